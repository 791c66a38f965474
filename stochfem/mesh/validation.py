"""Checks of the arrays from which a mesh is built."""

import reprlib
from collections.abc import Mapping
from itertools import combinations
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import as_array
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.mesh.geometry import chunks, flat_cells, middle_text, signed_volumes
from stochfem.mesh.shapes import SHAPES, shape_of

Value = TypeVar("Value")


class FlatCellsError(InputError):
    """Some cells have no volume."""


def checked_points(value: ArrayLike) -> Array:
    """A private copy of the coordinates, as ``(n, dim)``."""
    points = _checks.finite("points", value)
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or len(points) < 2:
        raise InputError(
            f"points must have shape (n, dim), with n at least 2 and dim 1, 2 or 3, got shape {points.shape}."
        )
    return np.array(points, order="C")


def indices(name: str, value: ArrayLike, count: int) -> Array:
    """A private copy of an array of integers from 0 to ``count - 1``."""
    array = as_array(name, value)
    if array.size and array.dtype.kind not in "iu":
        raise InputError(f"{name} must be integers, got {reprlib.repr(value)}.")
    if array.size and not 0 <= array.min() <= array.max() < count:
        wrong = array.min() if array.min() < 0 else array.max()
        raise InputError(f"{name} holds the index {wrong}, but indices run from 0 to {count - 1}.")
    return np.array(array, np.int64, order="C")


def checked_cells(value: ArrayLike, points: Array) -> Array:
    """A private copy of the cells, each positively oriented."""
    cells = indices("cells", value, len(points))
    dim = points.shape[1]
    if cells.ndim != 2 or not len(cells) or (dim, cells.shape[1]) not in SHAPES:
        forms = " or ".join(f"(n, {size}) for {s.plural}" for (d, size), s in SHAPES.items() if d == dim)
        raise InputError(
            f"With {dim}D points, cells must have shape {forms}, with n at least 1, got shape {cells.shape}. "
            "A flat mesh takes one coordinate for each of its own dimensions. To have its plane found, call "
            "as_mesh(meshio.Mesh(points, [('triangle', cells)])), or with 'line'."
        )
    volumes = signed_volumes(points, cells)
    if len(flat := flat_cells(points, cells, volumes)):
        place = middle_text(points, cells[flat[0]])
        remedy = "Remove them or remesh there, and check that vertices are in VTK's order."
        if len(flat) == len(cells) and (dim, cells.shape[1]) == (3, 4):
            remedy += " If they are quads, call as_mesh(meshio.Mesh(points, [('quad', cells)]))."
        raise FlatCellsError(
            f"{len(flat):,} of {len(cells):,} cells have zero volume; the first is cell {flat[0]} "
            f"at {place}. {remedy}"
        )
    if not shape_of(points, cells).is_simplex and len(collapsed := collapsed_cells(cells)):
        raise InputError(
            f"Cell {collapsed[0]} at {middle_text(points, cells[collapsed[0]])} lists a vertex twice. "
            "To cut such cells into simplices, call "
            f"as_mesh(meshio.Mesh(points, [({shape_of(points, cells).name!r}, cells)]))."
        )
    mirrored = np.flatnonzero(volumes < 0)
    cells[mirrored] = cells[mirrored][:, shape_of(points, cells).mirror]
    return cells


def collapsed_cells(cells: Array) -> Array:
    """The indices of the cells that list a vertex twice, as they do where a layer pinches out."""
    repeats = np.empty(len(cells), bool)
    for part in chunks(len(cells)):
        columns = np.ascontiguousarray(cells[part].T)
        repeats[part] = np.any([a == b for a, b in combinations(columns, 2)], axis=0)
    return np.flatnonzero(repeats)


def used_points(points: Array, cells: Array) -> Array:
    """A mask of the points that belong to a cell. Warns of the others, which would have no equation."""
    used = np.zeros(len(points), bool)
    used[cells] = True
    if not used.all():
        warn(
            f"{np.count_nonzero(~used):,} of {len(points):,} points belong to no cell and are dropped, "
            f"point {np.argmin(used)} first. Values at points follow the order of mesh.points."
        )
    return used


def named(what: str, value: Mapping[str, Value] | None) -> dict[str, Value]:
    """A mapping with text for keys. A table stands for its columns, and ``None`` for an empty mapping."""
    if value is None:
        return {}
    if hasattr(value, "columns") and hasattr(value, "items"):
        value = dict(value.items())
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a mapping from names to arrays, got {reprlib.repr(value)}.")
    for name in value:
        if not isinstance(name, str) or not name:
            raise InputError(f"Names in {what} must be text that is not empty, got {name!r}.")
    return dict(value)


def checked_cell_data(value: Mapping[str, ArrayLike] | None, count: int) -> dict[str, Array]:
    """Private copies of arrays with one row for each cell. Masked entries become NaN."""
    arrays = {}
    for name, given in named("cell_data", value).items():
        arrays[name] = array = as_array(f"cell_data[{name!r}]", given, masked="nan").copy()
        if array.shape[:1] != (count,) or array.dtype.kind not in "biuf":
            raise InputError(
                f"cell_data[{name!r}] must be numbers with one row for each of the {count:,} cells, "
                f"got {array.dtype} of shape {array.shape}."
            )
    return arrays
