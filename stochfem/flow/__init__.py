"""Steady Darcy flow by finite elements."""

from stochfem.flow.apparent import apparent_permeability
from stochfem.flow.darcy import Darcy
from stochfem.flow.solution import Solution

__all__ = ["Darcy", "Solution", "apparent_permeability"]
