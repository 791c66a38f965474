"""Where on a mesh some values belong, and the colour scale that suits them."""

from typing import NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize

from stochfem._types import Array
from stochfem.mesh import Mesh, shape_values

_NEAR_A_WELL = 0.03  # Of the mesh's extent. Within it the head is singular, and does not set the scale.
_LEAST_SHARE_AWAY = 0.5  # With wells everywhere, all values set the scale.
_ROUND_OFF = 1e-11


class Sites(NamedTuple):
    """The points or the cells of a mesh."""

    mesh: Mesh
    at_points: bool
    wells: Array | None = None
    """``(wells, dim)``, to be marked."""
    sliced: bool = False
    """Whether a 3D body is cut open, rather than seen from outside."""

    def in_cells(self, values: Array) -> Array:
        return values[self.mesh.cells].mean(axis=1) if self.at_points else values

    def at(self, values: Array, points: Array, cells: Array) -> Array:
        """Scalar values at points in the given cells, and NaN where the cell is -1."""
        result = np.full(cells.shape, np.nan)
        inside = cells >= 0
        if self.at_points:
            weights = shape_values(self.mesh, points[inside], cells[inside])
            result[inside] = (weights * values[self.mesh.cells[cells[inside]]]).sum(axis=1)
        else:
            result[inside] = values[cells[inside]]
        return result

    def away_from_wells(self, values: Array) -> Array:
        """The values that set a colour scale."""
        mesh = self.mesh
        if self.wells is None or not len(self.wells) or mesh.dim == 1:
            return values
        places = mesh.points if self.at_points else mesh.centroids
        cell_sizes = mesh.volumes[mesh.locate(self.wells)] ** (1 / mesh.dim)
        radii = np.maximum(_NEAR_A_WELL * np.ptp(mesh.points, axis=0).max(), cell_sizes)
        away = np.ones(len(places), bool)
        for well, radius in zip(self.wells, radii, strict=True):
            away &= np.linalg.norm(places - well, axis=1) > radius
        return values[away] if away.mean() > _LEAST_SHARE_AWAY else values


def suits_log(values: Array) -> bool:
    """Whether values span over a decade, and a linear scale would crowd them at its low end."""
    finite = values[np.isfinite(values)]
    if not len(finite) or finite.min() <= 0:
        return False
    ends = np.quantile(finite, [0.005, 0.5, 1])
    if ends[2] < 10 * ends[0]:
        return False
    linear, logarithmic = ((x[1] - x[0]) / (x[2] - x[0]) for x in (ends, np.log(ends)))
    return bool(abs(logarithmic - 0.5) < abs(linear - 0.5) or (ends[2] > 1e3 * ends[0] and linear < 0.4))


def value_range(values: Array) -> tuple[float, float]:
    """The least and greatest finite value, parted if they differ by no more than round-off."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    if high - low > _ROUND_OFF * abs(high):
        return low, high
    margin = 0.05 * abs(high) or 1.0
    return low - margin, high + margin


def colour_scale(values: Array, colours: str = "viridis", *, log: bool | None = None) -> ScalarMappable:
    """A scale for ``values``, logarithmic where that suits them unless ``log`` decides."""
    if not (suits_log(values) if log is None else log):
        return ScalarMappable(Normalize(*value_range(values)), colours)
    # A few values near zero, as at a stagnation point, would otherwise take most of the colours.
    lowest = np.nanquantile(values, 0.005) / 3
    return ScalarMappable(LogNorm(*value_range(np.maximum(values, lowest))), colours)
