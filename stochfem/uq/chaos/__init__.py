"""Polynomial chaos by collocation."""
