"""Gaussian providers, and the kriging that conditions them on data."""
