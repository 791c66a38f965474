"""Ensemble solvers, eigensolvers and all other compiled linear algebra."""
