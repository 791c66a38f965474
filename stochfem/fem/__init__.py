"""Finite-element spaces, and operators as linear maps of their coefficients."""
