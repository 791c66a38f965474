"""VTK's cells and structured grids, as its XML files, its legacy files and PyVista all hold them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.raw_mesh import POLYHEDRA, SHAPES, RawMesh, positions_by_value, rows_at
from stochfem.io.source import CUT_SHORT
from stochfem.mesh.shapes import SHAPES as BOX_SHAPES

# The linear type first, then the quadratic, Lagrange and Bezier ones, all of which list their corners first.
_TYPES = {
    "vertex": (1,),
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quad": (9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}
_KINDS = {code: kind for kind, codes in _TYPES.items() for code in codes}
_LEXICOGRAPHIC = {8: ("quad", [0, 1, 3, 2]), 11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
_EMPTY = 0
_POLY_VERTEX = 2
_POLY_LINE = 4
_STRIP = 6
_POLYGON = 7
_CHAINS = {_POLY_VERTEX: "vertex", _POLY_LINE: "line", _STRIP: "triangle"}
_POLYHEDRA = (15, 16, 36, 41, 42)
_HIDDEN_CELL = 32
SURFACE_TYPES = (_POLY_VERTEX, _POLY_LINE, _POLYGON, _STRIP)
"""The type of each of the four lists of cells in polygonal data."""


def unstructured(
    points: Array, nodes: Array, starts: Array, sizes: Array, types: Array, cell_data: Mapping[str, Array]
) -> RawMesh:
    """Cell ``i`` is of ``types[i]``, with ``sizes[i]`` entries of ``nodes`` from ``starts[i]``."""
    if len(types) != len(sizes) or (len(sizes) and (sizes.min() < 0 or starts[-1] + sizes[-1] != len(nodes))):
        raise InputError(f"its list of cells does not add up. {CUT_SHORT}")
    cell_data = _one_row_a_cell(cell_data, len(types))
    if any(np.any(types == code) for code in (_EMPTY, *_CHAINS)):
        starts, sizes, types, parent = _unchained(starts, sizes, types)
        cell_data = {name: values[parent] for name, values in cell_data.items()}
    raw = RawMesh(points)
    for code, of_type in positions_by_value(types):
        for size, of_size in positions_by_value(sizes[of_type]):
            numbers = of_type[of_size]
            uniform = len(numbers) * size == len(nodes) > 0
            rows = nodes.reshape(-1, size) if uniform else rows_at(nodes, starts[numbers], size)
            raw.add(*_in_our_order(code, rows), numbers)
    for name, values in cell_data.items():
        raw.attach(name, values)
    return raw


def _one_row_a_cell(cell_data: Mapping[str, Array], count: int) -> Mapping[str, Array]:
    for name, values in cell_data.items():
        if len(values) != count:
            raise InputError(f"its array {name!r} has {len(values):,} rows for {count:,} cells. {CUT_SHORT}")
    return cell_data


def _unchained(starts: Array, sizes: Array, types: Array) -> tuple[Array, Array, Array, Array]:
    """Polylines and strips as their single lines and triangles, and the cell that each came from."""
    pieces = (types != _EMPTY).astype(np.int64)
    sizes = sizes.copy()
    types = types.copy()
    for code, kind in _CHAINS.items():
        chains = types == code
        corners = SHAPES[kind].corners
        pieces[chains] = np.maximum(sizes[chains] - corners + 1, 0)
        sizes[chains] = corners
        types[chains] = _TYPES[kind][0]
    parent = np.repeat(np.arange(len(types)), pieces)
    within = np.arange(len(parent)) - (np.cumsum(pieces) - pieces)[parent]
    return starts[parent] + within, sizes[parent], types[parent], parent


def _in_our_order(code: int, rows: Array) -> tuple[str, Array]:
    size = rows.shape[1]
    if code == _POLYGON and size <= 4:
        return ("quad" if size == 4 else "triangle"), rows
    if code in (_POLYGON, *_POLYHEDRA):
        raise InputError(POLYHEDRA)
    kind, order = _LEXICOGRAPHIC.get(code, (_KINDS.get(code), slice(None)))
    if kind is None:
        raise InputError(f"it has cells of VTK type {code}, which is not read. Save it with linear cells.")
    if code <= _TYPES["pyramid"][0] and size != SHAPES[kind].corners:
        raise InputError(f"it has a {kind} with {size} nodes. {CUT_SHORT}")
    return kind, rows[:, order]


def check_grid_size(shape: Sequence[int]) -> None:
    """Refuse a grid of ``shape`` points before building it: a few bytes of file can ask for any size."""
    if len(shape) != 3 or min(shape) < 1:
        raise InputError(f"its grid has {list(shape)} points along its axes. {CUT_SHORT}")
    count = math.prod(shape)
    dim = sum(length > 1 for length in shape)
    _checks.fits_in_memory(f"its grid of {count:,} points", 60 * dim**2 * count, "Use a coarser one.")


def grid_points(ticks: Sequence[Array]) -> Array:
    """The points of a grid with these coordinates along x, y and z, x fastest."""
    check_grid_size([len(axis) for axis in ticks])
    return np.column_stack([x.ravel() for x in np.meshgrid(*ticks[::-1], indexing="ij")[::-1]])


def structured(points: Array, shape: Sequence[int], cell_data: Mapping[str, Array]) -> RawMesh:
    """A grid of ``shape`` points, x fastest. Cells that the file hides are left out."""
    check_grid_size(shape)
    if len(points) != math.prod(shape):
        raise InputError(f"it has {len(points):,} points for a grid of {list(shape)}. {CUT_SHORT}")
    raw = RawMesh(points)
    lengths = [length for length in shape if length > 1]
    if not lengths:
        return raw
    box = BOX_SHAPES[len(lengths), 2 ** len(lengths)]
    lowest = np.arange(len(points)).reshape(lengths[::-1])[(slice(-1),) * box.dim]
    cells = lowest.reshape(-1, 1) + box.corners @ np.cumprod([1, *lengths[:-1]])
    ghosts = _one_row_a_cell(cell_data, len(cells)).get("vtkGhostType")
    shown = slice(None) if ghosts is None else ghosts.ravel() & _HIDDEN_CELL == 0
    raw.add(box.name, cells[shown])
    for name, values in cell_data.items():
        raw.attach(name, values[shown])
    return raw
