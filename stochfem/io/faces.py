"""Cells as lists of faces, which suits polygons and polyhedra as well as ordinary cells.

Faces of different sizes share one array: a short row repeats its last vertex. In 2D a face is an edge.
"""

from collections.abc import Sequence

import numpy as np

from stochfem import _checks
from stochfem._types import Array
from stochfem.io.source import CUT_SHORT, damaged
from stochfem.mesh.shapes import FACES, TETRA

_TABLES = {
    "line": [[0], [1]],
    "tetra": TETRA.facets.tolist(),
    "pyramid": FACES[3, 5],
    "wedge": FACES[3, 6],
    "hexahedron": FACES[3, 8],
}
# The numbers of triangles and quads round an ordinary cell, the size of its base, and its number of corners.
_ORDINARY = {
    "tetra": (4, 0, 3, 4),
    "pyramid": (4, 1, 4, 5),
    "wedge": (2, 3, 3, 6),
    "hexahedron": (0, 6, 4, 8),
}


def node_weights(count: int) -> Array:
    """A random 64-bit number for each node. Their sum over a set of nodes is its fingerprint."""
    return np.random.SFC64(0).random_raw(count).view(np.int64)


def runs_of(counts: Array) -> tuple[Array, Array]:
    """For runs of these lengths end to end: the run that each entry is in, and its place within it."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def padded(values: Array, sizes: Array) -> Array:
    """Successive runs of ``values``, with these ``sizes``, as rows of one length."""
    if sizes.min(initial=1) < 1 or sizes.sum() != len(values):
        raise damaged("its polygons or polyhedra do not add up")
    _checks.fits_in_memory(
        "its polyhedra", 8 * len(sizes) * sizes.max(initial=1) * values[:1].nbytes, CUT_SHORT
    )
    starts = np.cumsum(sizes) - sizes
    return values[starts[:, None] + np.minimum(np.arange(sizes.max(initial=1)), sizes[:, None] - 1)]


def stacked(arrays: Sequence[Array]) -> Array:
    """Padded arrays, one after the other."""
    shape = np.max([array.shape[1:] for array in arrays], axis=0)
    widths = ([(0, 0), *((0, extra) for extra in shape - array.shape[1:])] for array in arrays)
    return np.concatenate([np.pad(a, width, mode="edge") for a, width in zip(arrays, widths, strict=True)])


def faces_of(kind: str, corners: Array) -> Array:
    """The faces ``(cells, faces, vertices)`` of cells of one kind. Some may have collapsed."""
    if kind == "polyhedron":
        # A face that only pads the list becomes a single point.
        repeats = np.pad((corners[:, 1:] == corners[:, :-1]).all(axis=2), ((0, 0), (1, 0)))
        return np.where(repeats[:, :, None], corners[:, :, :1], corners)
    if kind in _TABLES:
        return corners[:, stacked([np.array([face]) for face in _TABLES[kind]])]
    return edges_round(corners)


def edges_round(rows: Array) -> Array:
    """Each vertex of a polygon with the next, on a new last axis."""
    return np.stack([rows, np.roll(rows, -1, axis=-1)], axis=-1)


def compacted(rows: Array) -> tuple[Array, Array]:
    """Polygons with their repeated vertices moved to the end, and the number of the others."""
    kept = rows != np.roll(rows, 1, axis=-1)
    sizes = np.maximum(kept.sum(axis=-1), 1)
    places = np.minimum(np.arange(rows.shape[-1]), sizes[..., None] - 1)
    order = np.take_along_axis(np.argsort(~kept, axis=-1, kind="stable"), places, axis=-1)
    return np.take_along_axis(rows, order, axis=-1), sizes


def sums_over(values: Array, rows: Array, sizes: Array) -> Array:
    """The sum of ``values`` over the vertices of each compacted polygon."""
    total = values[rows[..., 0]]
    for place in range(1, rows.shape[-1]):
        total[sizes > place] += values[rows[..., place][sizes > place]]
    return total


def ordinary_cells(polyhedra: Array) -> list[tuple[str, Array, Array]]:
    """Sort polyhedra ``(cells, faces, vertices)`` by what they are: a kind, its corners and its rows."""
    faces, sizes = compacted(faces_of("polyhedron", polyhedra))
    left = np.ones(len(faces), bool)
    found = []
    for kind, (triangles, quads, base_size, count) in _ORDINARY.items():
        fits = ((sizes == 3).sum(axis=1) == triangles) & ((sizes == 4).sum(axis=1) == quads)
        if not len(rows := np.flatnonzero(fits & (sizes <= 4).all(axis=1))):
            continue
        base = faces[rows, (sizes[rows] == base_size).argmax(axis=1), :base_size]
        edges = edges_round(faces[rows]).reshape(len(rows), -1, 2)
        start, end = np.hstack([edges, edges[:, :, ::-1]]).transpose(2, 0, 1)  # Faces turn either way.
        leaves_base = (end[:, :, None] != base[:, None]).all(axis=2)
        rising = [(leaves_base & (start == vertex[:, None])).argmax(axis=1) for vertex in base.T]
        corners = np.hstack([base, np.take_along_axis(end, np.column_stack(rising), axis=1)])[:, :count]
        # The right numbers of faces do not prove that they enclose such a cell.
        distinct = (np.diff(np.sort(corners), axis=1) > 0).all(axis=1)
        good = distinct & (start[:, :, None] == corners[:, None]).any(axis=2).all(axis=1)
        found.append((kind, corners[good], rows[good]))
        left[rows[good]] = False
    return [*found, ("polyhedron", polyhedra[left], np.flatnonzero(left))]
