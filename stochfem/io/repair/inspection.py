"""Faults that leave a mesh solvable but its answers wrong: repeated cells, folds, and seams not joined.

Cells and facets are matched by fingerprint: the sum of a random 64-bit weight for each vertex. This is
several times faster than numbering the facets. Among a million cells, two different facets share a
fingerprint with a chance below one in a million.
"""

import numpy as np
import scipy

from stochfem import _checks
from stochfem._types import Array
from stochfem.io.faces import node_weights
from stochfem.io.raw_mesh import Report
from stochfem.io.source import counted
from stochfem.mesh import Mesh, cell_shape, topology_of
from stochfem.mesh.geometry import chunks, edge_lengths, inverted_corners, middle_text, round_off
from stochfem.mesh.topology import components

_TOUCHING = 1e-6  # Of the length of the edges nearby.

_SLOTS = 2**19  # A table that stays in the cache, yet has a free slot for most outer facets.


def inspect(mesh: Mesh, report: Report, is_merged: bool) -> None:
    """Warn of each kind of fault once, with a place to look."""
    outer, folds = outer_and_folded(mesh)
    if len(folds):
        _ = topology_of(mesh)  # Three cells on one facet look like a fold, and are refused here.
        place = middle_text(mesh.points, folds[0])
        report.add(
            f"Cells fold over their neighbours at {counted(len(folds) // 2, 'facet')}, the first at {place}. "
            "Results are wrong near a fold; remesh there.",
            warn=True,
        )
    if not cell_shape(mesh).is_simplex:
        _check_corners(mesh, report)
    if not len(folds):  # A folded boundary lies upon itself, and would look like a seam.
        _check_seams(mesh, outer, report, "remesh there" if is_merged else "read it with merge=True")


def _check_corners(mesh: Mesh, report: Report) -> None:
    if (inverted := inverted_corners(mesh.points, mesh.cells)).any():
        cells = np.flatnonzero(inverted.any(axis=1))
        place = middle_text(mesh.points, mesh.cells[cells[0]])
        report.add(
            f"Cells that are not convex fold over themselves: {len(cells):,} of them, the first at {place}. "
            "Results are inaccurate there; remesh, or use triangles or tetrahedra.",
            warn=True,
        )


def _check_seams(mesh: Mesh, facets: Array, report: Report, remedy: str) -> None:
    """Where cells touch without sharing nodes, both sides are among the outer ``facets``."""
    nodes, local = np.unique(facets, return_inverse=True)
    points = mesh.points[nodes]
    edges = _edges(local.reshape(facets.shape))
    tree = scipy.spatial.KDTree(points, balanced_tree=False)
    noise = np.linalg.norm(round_off(points))

    # In 1D there are no edges, and the shortest cell sets the scale.
    sizes = np.full(len(nodes), np.inf if len(edges) else mesh.volumes.min())
    lengths = edge_lengths(points, edges)
    np.minimum.at(sizes, edges.ravel(), np.repeat(lengths, 2))
    distances, nearest = tree.query(points, k=2)
    if len(pairs := nodes[nearest[distances[:, 1] <= _TOUCHING * sizes + noise]]):
        _report_coincident(mesh, pairs, report, remedy)

    # A node within an edge is nearer to its middle than its ends are.
    middles = points[edges].mean(axis=1)
    distances, nearest = tree.query(middles)
    near = np.flatnonzero(distances < 0.499 * lengths)
    offsets = points[nearest[near]] - middles[near]
    along = points[edges[near, 0]] - middles[near]
    offsets -= along * ((offsets * along).sum(axis=1) / (along * along).sum(axis=1))[:, None]
    hanging = np.unique(nearest[near][np.linalg.norm(offsets, axis=1) <= _TOUCHING * lengths[near] + noise])
    if len(hanging):
        report.add(
            f"Cells touch without being connected at {counted(len(hanging), 'hanging node')}, the first at "
            f"{_checks.point_text(points[hanging[0]])}. Nothing flows through the facets there. "
            f"To make it conform, {remedy}.",
            warn=True,
        )


def _edges(facets: Array) -> Array:
    """The distinct edges of facets."""
    if facets.shape[1] < 3:
        return facets if facets.shape[1] == 2 else np.empty((0, 2), np.int64)
    following = np.roll(facets, 1, axis=1)
    count = facets.max() + 1
    keys = np.sort(np.minimum(facets, following) * count + np.maximum(facets, following), axis=None)
    return np.column_stack(np.divmod(keys[np.diff(keys, prepend=-1) > 0], count))


def _report_coincident(mesh: Mesh, pairs: Array, report: Report, remedy: str) -> None:
    neighbours = topology_of(mesh).facet_cells
    part_of_cell = components(neighbours[neighbours[:, 1] >= 0], len(mesh.cells))
    parts = part_of_cell.max() + 1
    part_of_node = np.empty(len(mesh.points), np.int64)
    part_of_node[mesh.cells] = part_of_cell[:, None]
    apart = part_of_node[pairs[:, 0]] != part_of_node[pairs[:, 1]]
    place = _checks.point_text(mesh.points[pairs[np.argmax(apart), 0]])
    effect = f"leave {parts:,} parts unconnected" if apart.any() else "form a slit"
    report.add(
        f"{len(pairs):,} nodes are coincident with another, as at {place}, and {effect}. "
        f"Nothing flows across there. Unless that is meant, {remedy}.",
        warn=True,
    )


def may_repeat(cells: Array, node_count: int) -> bool:
    """Whether two cells may have the same nodes."""
    weights = node_weights(node_count)
    prints = np.empty(len(cells), np.int64)
    for part in chunks(len(cells)):
        prints[part] = weights.take(cells[part].T).sum(axis=0)
    prints.sort()
    return bool(np.any(prints[1:] == prints[:-1]))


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
