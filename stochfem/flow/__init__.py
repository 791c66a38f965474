"""Steady Darcy flow by finite elements."""

from stochfem.flow.darcy import Darcy
from stochfem.flow.solution import Solution
from stochfem.flow.upscaling import apparent_permeability

__all__ = ["Darcy", "Solution", "apparent_permeability"]
