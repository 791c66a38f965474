"""Matching cells and facets by fingerprint: the sum of a random 64-bit weight for each vertex.

This is several times faster than numbering the facets. Among a million cells,
two different facets share a fingerprint with a chance below one in a million.
"""

import numpy as np

from stochfem._types import Array
from stochfem.io.faces import node_weights
from stochfem.mesh import Mesh, cell_shape
from stochfem.mesh.geometry import chunks

_SLOTS = 2**19  # A table that stays in the cache, yet has a free slot for most outer facets.


def may_repeat(cells: Array, node_count: int) -> bool:
    """Whether two cells may have the same nodes."""
    weights = node_weights(node_count)
    prints = np.empty(len(cells), np.int64)
    for part in chunks(len(cells)):
        prints[part] = weights.take(cells[part].T).sum(axis=0)
    # Most cells get a slot of a table to themselves, so that only the rest need sorting.
    table = np.empty(4 << len(cells).bit_length(), np.int32)
    own = np.arange(len(cells), dtype=np.int32)
    slots = prints & (len(table) - 1)
    table[slots] = own
    holders = table.take(slots)
    ousted = np.flatnonzero(holders != own)
    rest = np.sort(prints[ousted])
    return bool(np.any(prints[ousted] == prints[holders[ousted]]) or np.any(rest[1:] == rest[:-1]))


def outer_and_folded(mesh: Mesh) -> tuple[Array, Array]:
    """The vertices of the cells' sides that have no neighbour, and of those with one on the same side.

    Cells are positively oriented, so proper neighbours go round their common facet in opposite senses.
    """
    facets = cell_shape(mesh).facets
    weights = node_weights(len(mesh.points))
    prints = np.empty((len(facets), len(mesh.cells)), np.int64)
    for part in chunks(len(mesh.cells)):
        vertices = np.ascontiguousarray(mesh.cells[part].T)
        own = weights.take(vertices)
        for side, facet in enumerate(facets):
            sense = _sense(*vertices[facet]) if mesh.dim > 1 else bool(side)
            prints[side, part] = own[facet].sum(axis=0) * (2 * sense - 1)
    suspects = _not_cancelled(prints.ravel())
    signed = prints.ravel()[suspects]
    sides, cells = np.divmod(suspects, len(mesh.cells))
    rows = mesh.cells[cells[:, None], facets[sides]]
    return rows[_occurrences(np.abs(signed)) == 1], rows[_occurrences(signed) > 1]


def _not_cancelled(prints: Array) -> Array:
    """Where a fingerprint may lack its negative. Summed in a small table, those that have it cancel."""
    slots = np.abs(prints)
    slots &= _SLOTS - 1
    sums = np.zeros(_SLOTS, np.int64)
    np.add.at(sums, slots, prints)
    return np.flatnonzero((sums != 0).take(slots))


def _occurrences(values: Array) -> Array:
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return counts[which]


def _sense(*vertices: Array) -> Array:
    """A bit for each facet, which is the same wherever its cycle of vertices starts, and flips with it."""
    if len(vertices) == 2:
        return vertices[0] < vertices[1]
    if len(vertices) == 3:
        a, b, c = vertices
        return (a < b) ^ (b < c) ^ (c < a)
    a, b, c, d = vertices
    return (a < c) ^ (b < d) ^ (np.minimum(a, c) < np.minimum(b, d))
