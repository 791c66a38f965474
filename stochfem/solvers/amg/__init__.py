"""Smoothed-aggregation multigrid: eight matrices at a time in lanes, or one on SciPy."""
