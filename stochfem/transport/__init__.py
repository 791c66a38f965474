"""Particles carried by a flow, with or without spatially correlated noise."""

from stochfem.transport.paths import Paths, detailed_lines
from stochfem.transport.tracking import track

__all__ = ["Paths", "detailed_lines", "track"]
