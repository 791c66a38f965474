"""Faults that leave a mesh solvable but its answers wrong: folds, and seams that are not joined."""

import numpy as np

from stochfem import _checks
from stochfem._types import Array
from stochfem.io.repair.fingerprints import outer_and_folded
from stochfem.io.repair.report import Report, counted
from stochfem.mesh import Mesh, cell_shape, topology_of
from stochfem.mesh.geometry import inverted_corners, round_off
from stochfem.mesh.topology import components

_TOUCHING = 1e-6  # Of the length of the edges nearby.


def inspect(mesh: Mesh, report: Report, is_merged: bool) -> None:
    """Warn of each kind of fault once, with a place to look."""
    outer, folds = outer_and_folded(mesh)
    if len(folds):
        _ = topology_of(mesh)  # Three cells on one facet look like a fold, and are refused here.
        place = _checks.point_text(mesh.points[folds[0]].mean(axis=0))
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
        place = _checks.point_text(mesh.points[mesh.cells[cells[0]]].mean(axis=0))
        report.add(
            f"Cells that are not convex fold over themselves: {len(cells):,} of them, the first at {place}. "
            "Results are inaccurate there; remesh, or use triangles or tetrahedra.",
            warn=True,
        )


def _check_seams(mesh: Mesh, facets: Array, report: Report, remedy: str) -> None:
    """Where cells touch without sharing nodes, both sides are among the outer ``facets``."""
    from scipy.spatial import KDTree

    nodes, local = np.unique(facets, return_inverse=True)
    points = mesh.points[nodes]
    edges = _edges(local.reshape(facets.shape))
    tree = KDTree(points, balanced_tree=False)
    noise = np.linalg.norm(round_off(points))

    # In 1D there are no edges, and the shortest cell sets the scale.
    sizes = np.full(len(nodes), np.inf if len(edges) else mesh.volumes.min())
    lengths = np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1)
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
