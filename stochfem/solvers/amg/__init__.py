"""Smoothed-aggregation multigrid, eight matrices at a time."""
