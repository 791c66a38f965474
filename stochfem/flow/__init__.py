"""Darcy flow by finite elements."""

from stochfem.flow.darcy import Darcy
from stochfem.flow.solution import Solution
from stochfem.flow.upscaling import apparent_permeability
from stochfem.flow.wells.well import Well

__all__ = ["Darcy", "Solution", "Well", "apparent_permeability"]
