"""VTK's cells and structured grids, as PyVista hands them over."""

import math
from collections.abc import Sequence

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.faces import padded, runs_of
from stochfem.io.library_calls import Arrays
from stochfem.io.raw_mesh import (
    GHOSTS,
    POLYHEDRA,
    SHAPES,
    RawMesh,
    array_left_out,
    positions_by_value,
    rows_at,
    welded,
)
from stochfem.io.source import damaged
from stochfem.mesh.uniform_grid import grid_cells, grid_points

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
_POLYHEDRON = 42
_DIVISIBLE = (15, 16, 36, 41)  # Prisms of five and six sides, curved polygons, and convex hulls.
_HIDDEN_POINT = 2
_HIDDEN_CELL = 32


def whole_mesh(pieces: list[RawMesh]) -> RawMesh:
    """The pieces of a file in one mesh, with its materials as groups."""
    if not (pieces := [piece for piece in pieces if piece.count]):
        raise damaged("it has no cells")
    raw = welded(pieces)
    raw.group_by_material()
    return raw


def raw_mesh(arrays: Arrays) -> RawMesh:
    """One dataset. A cell that has a hidden point is marked as hidden."""
    if not arrays:
        return RawMesh(np.empty((0, 3)))
    if "shape" in arrays:
        check_grid_size(arrays["shape"])
        raw = structured(_points_of_grid(arrays), arrays["shape"])
        parent = np.arange(raw.count)
    else:
        raw, parent = _unstructured(arrays)
    count = len(arrays.get("types", parent))
    for name, values in arrays["cell_data"].items():
        if len(values) == count:
            raw.attach(name, values[parent])
        else:
            raw.warnings.append(array_left_out(name, f"has {len(values):,} rows for {count:,} cells"))
    is_hidden = np.asarray(arrays["point_flags"], np.uint8) & _HIDDEN_POINT > 0
    if is_hidden.any():
        raw.check_nodes()
        flags = raw.cell_data.setdefault(GHOSTS, np.zeros(raw.count, np.uint8))
        for _, corners, numbers in raw.blocks:
            flags[numbers[is_hidden[corners].reshape(len(corners), -1).any(axis=1)]] = _HIDDEN_CELL
    return raw


def _points_of_grid(arrays: Arrays) -> Array:
    if "placement" not in arrays:
        return arrays["points"] if "points" in arrays else grid_points(arrays["axes"])
    steps = grid_points([np.arange(length) for length in arrays["shape"]]) + arrays["first"]
    return steps @ arrays["placement"][:3, :3].T + arrays["placement"][:3, 3]


def _unstructured(arrays: Arrays) -> tuple[RawMesh, Array]:
    """The elements, and the cell of the dataset that each came from."""
    nodes, offsets = arrays["cells"]
    types = arrays["types"]
    if len(types) + 1 != len(offsets) or np.diff(offsets).min() < 0 or offsets[-1] != len(nodes):
        raise damaged("its list of cells does not add up")
    starts, sizes, types, parent = _unchained(offsets[:-1], np.diff(offsets), types)
    raw = RawMesh(arrays["points"])
    for code, of_type in positions_by_value(types):
        if code == _POLYHEDRON and "faces" in arrays:
            faces, face_offsets = arrays["faces"]
            sides, side_offsets = arrays["sides"]
            rows = padded(faces, np.diff(face_offsets))[sides]
            raw.add_polyhedra(padded(rows, np.diff(side_offsets)[parent[of_type]]), of_type)
            continue
        for size, of_size in positions_by_value(sizes[of_type]):
            numbers = of_type[of_size]
            uniform = len(numbers) * size == len(nodes) > 0
            rows = nodes.reshape(-1, size) if uniform else rows_at(nodes, starts[numbers], size)
            raw.add(*_in_our_order(code, rows), numbers)
    return raw, parent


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
    parent, within = runs_of(pieces)
    return starts[parent] + within, sizes[parent], types[parent], parent


def _in_our_order(code: int, rows: Array) -> tuple[str, Array]:
    size = rows.shape[1]
    if code == _POLYGON:
        return "polygon", rows
    if code == _POLYHEDRON:
        raise InputError(POLYHEDRA)
    kind, order = _LEXICOGRAPHIC.get(code, (_KINDS.get(code), slice(None)))
    if kind is None:
        remedy = (
            "Cut them with PyVista's triangulate()" if code in _DIVISIBLE else "Save it with linear cells"
        )
        raise InputError(f"it has cells of VTK type {code}, which is not read. {remedy}.")
    if code <= _TYPES["pyramid"][0] and size != SHAPES[kind].corners:
        raise damaged(f"it has a {kind} with {size} nodes")
    return kind, rows[:, order]


def check_grid_size(shape: Sequence[int]) -> None:
    """Refuse a grid of ``shape`` points before building it: a few bytes of file can ask for any size."""
    if len(shape) != 3 or min(shape) < 1:
        raise damaged(f"its grid has {list(shape)} points along its axes")
    count = math.prod(shape)
    dim = sum(length > 1 for length in shape)
    _checks.fits_in_memory(f"its grid of {count:,} points", 60 * dim**2 * count, "Use a coarser one.")


def structured(points: Array, shape: Sequence[int]) -> RawMesh:
    """A grid of ``shape`` points, x fastest."""
    check_grid_size(shape)
    if len(points) != math.prod(shape):
        raise damaged(f"it has {len(points):,} points for a grid of {list(shape)}")
    raw = RawMesh(points)
    if lengths := [length for length in shape if length > 1]:
        raw.add(("line", "quad", "hexahedron")[len(lengths) - 1], grid_cells(lengths))
    return raw
