"""Drivers that estimate from random samples."""
