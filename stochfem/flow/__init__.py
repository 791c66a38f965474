"""Darcy flow by finite elements."""

from stochfem.flow.darcy import Darcy
from stochfem.flow.problem.wells import Well
from stochfem.flow.solution import Solution
from stochfem.flow.upscaling import apparent_permeability

__all__ = ["Darcy", "Solution", "Well", "apparent_permeability"]
