"""Grids of boxes: building one, and recognising a uniform one however its cells are ordered."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochfem._frozen import read_only
from stochfem._types import Array
from stochfem.mesh.geometry import bounds, chunks, corners_of
from stochfem.mesh.shapes import SHAPES

_TOLERANCE = 2e-4  # Of the spacing; single precision reaches it at a few thousand cells a side.


class Lattice(NamedTuple):
    """A uniform grid along the axes. Every member has x first."""

    origin: Array
    """The lowest corner of the box."""
    spacing: Array
    shape: tuple[int, ...]
    """Cells along each axis."""
    index: Array  # type: ignore[assignment]
    """The position of each cell of the mesh in the grid, counted with x fastest."""


def find_lattice(points: Array, cells: Array) -> Lattice | None:
    """The grid whose boxes are exactly these cells, if there is one."""
    if cells.shape[1] != 2 ** points.shape[1]:
        return None
    low, high = bounds(points)
    shape = tuple(round(count) for count in (high - low) / np.ptp(points[cells[0]], axis=0))
    if math.prod(shape) != len(cells):
        return None
    spacing = (high - low) / shape
    position = (points - low) / spacing
    nodes = np.rint(position).astype(np.int32)
    if np.abs(position - nodes).max() > _TOLERANCE:
        return None
    index = np.empty(len(cells), np.int64)
    for part in chunks(len(cells)):
        corners = corners_of(nodes, cells[part])
        lowest = corners.min(axis=0)
        if (corners.max(axis=0) != lowest + 1).any():
            return None
        index[part] = np.ravel_multi_index(tuple(lowest), shape, order="F")
    if np.bincount(index).max() > 1:
        return None
    return Lattice(read_only(low), read_only(spacing), shape, read_only(index))


def grid_points(ticks: Sequence[Array]) -> Array:
    """The points of a grid with these coordinates along each axis, x fastest."""
    return np.column_stack([x.ravel() for x in np.meshgrid(*ticks[::-1], indexing="ij")[::-1]])


def grid_cells(lengths: Sequence[int]) -> Array:
    """The boxes of a grid that has ``lengths`` points along its axes, x fastest."""
    dim = len(lengths)
    lowest = np.arange(math.prod(lengths)).reshape(lengths[::-1])[(slice(-1),) * dim]
    return lowest.reshape(-1, 1) + SHAPES[dim, 2**dim].corners @ np.cumprod([1, *lengths[:-1]])
