"""Multilevel Monte Carlo: many samples on coarse meshes, corrected by a few on fine ones."""

from stochfem.uq.multilevel.driver import multilevel
from stochfem.uq.multilevel.result import MultilevelResult, restore

__all__ = ["MultilevelResult", "multilevel", "restore"]
