"""Finding where cells touch without being connected: at coincident nodes, along edges and over faces."""

from collections.abc import Iterable

import numpy as np
import scipy

from stochfem._types import Array
from stochfem.io.faces import edges_round, runs_of
from stochfem.mesh.geometry import edge_lengths, round_off
from stochfem.mesh.locating import BoxTree
from stochfem.mesh.topology import components

_TOUCHING = 1e-3  # Of the shortest edge at a node; wide enough for coordinates printed with six digits.
_MOST_NOISE = 0.1  # Likewise. However coarse the coordinates, a node never reaches its own neighbour.


def reach_of(points: Array, edges: Iterable[Array]) -> Array:
    """How far each node may lie from what it touches, given batches of edges. It is -1 if it is in none."""
    noise = np.linalg.norm(round_off(points))
    sizes = np.full(len(points), np.inf)
    for pairs in edges:
        lengths = edge_lengths(points, pairs)
        for ends in pairs[lengths > noise].T:
            np.minimum.at(sizes, ends, lengths[lengths > noise])
    if np.abs(points).max() < 1e38 and np.array_equal(points, points.astype(np.float32)):
        noise = np.finfo(np.float32).eps * np.linalg.norm(np.abs(points).max(axis=0))
    return np.where(np.isinf(sizes), -1, np.minimum(_TOUCHING * sizes + noise, _MOST_NOISE * sizes))


def first_coincident(points: Array, reach: Array) -> Array:
    """For each node, the first one at the same place."""
    order = np.lexsort(points.T)
    is_new = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    place = np.empty(len(points), np.int64)
    place[order] = np.cumsum(is_new) - 1
    places = points[order[is_new]]
    limits = np.minimum.reduceat(np.where(reach < 0, np.inf, reach)[order], np.flatnonzero(is_new))
    limits[np.isinf(limits)] = 0
    pairs = scipy.spatial.KDTree(places, balanced_tree=False).query_pairs(limits.max(), output_type="ndarray")
    distances = edge_lengths(places, pairs)
    return first_of_group(components(pairs[distances <= limits[pairs].min(axis=1)], len(places))[place])


def first_of_group(groups: Array) -> Array:
    """For each entry, the position of the first with the same value."""
    _, first, which = np.unique(groups, return_index=True, return_inverse=True)
    return first[which]


class HangingNodes:
    """The nodes that lie within an edge. Both are looked for among ``edges (n, 2)`` of unpaired faces."""

    def __init__(self, points: Array, edges: Array, reach: Array) -> None:
        self._count = len(points)
        edges = np.unique(np.sort(edges[edges[:, 0] != edges[:, 1]]), axis=0)
        nodes = np.unique(edges)
        node, edge = _within_boxes(points[nodes], points[edges], reach[edges].max(axis=1))
        node = nodes[node]
        along = points[edges[edge, 1]] - points[edges[edge, 0]]
        offset = points[node] - points[edges[edge, 0]]
        length = np.linalg.norm(along, axis=1)
        distance = (offset * along).sum(axis=1) / length
        aside = np.linalg.norm(offset - along * (distance / length)[:, None], axis=1)
        hangs = np.flatnonzero(
            (aside <= reach[node]) & (np.minimum(distance, length - distance) > reach[node])
        )
        hangs = hangs[np.lexsort([distance[hangs], edge[hangs]])]
        self.nodes = node[hangs]
        self.hosts = edges[edge[hangs]]
        """The edge on which each node hangs."""

    def split(self, edges: Array) -> tuple[Array, Array]:
        """The edges cut at their hanging nodes, each piece in its edge's direction, and that edge's row."""
        low, high = np.sort(edges).T
        hosts = self.hosts @ (self._count, 1)
        first = np.searchsorted(hosts, low * self._count + high)
        cuts = np.searchsorted(hosts, low * self._count + high, side="right") - first
        parent, place = runs_of(cuts + 1)
        nodes = np.append(self.nodes, -1)
        start = np.where(place == 0, low[parent], nodes[first[parent] + place - 1])
        end = np.where(place == cuts[parent], high[parent], nodes[first[parent] + place])
        pieces = np.column_stack([start, end])
        return np.where((edges[:, :1] > edges[:, 1:])[parent], pieces[:, ::-1], pieces), parent


def coverings(points: Array, faces: Array, centres: Array, reach: Array) -> tuple[Array, Array, Array]:
    """Among unpaired faces in 3D: rows ``small`` that tile rows ``large``, and rows that only overlap."""
    spokes = points[edges_round(faces)] - centres[:, None, None]
    normals = np.cross(spokes[:, :, 0], spokes[:, :, 1]).sum(axis=1)
    areas = np.linalg.norm(normals, axis=1)
    normals /= np.where(areas > 0, areas, 1)[:, None]
    warp = np.abs(np.einsum("fvi,fi->fv", spokes[:, :, 0], normals)).max(axis=1)
    slack = reach[faces].min(axis=1)
    small, large = _within_boxes(centres, points[faces], slack)

    def outside(at: Array) -> Array:
        """How far each point lies beyond the outline of its large face, or off its surface."""
        offsets = at - centres[large]
        inward = np.cross(normals[large, None], spokes[large, :, 1] - spokes[large, :, 0])
        lengths = np.linalg.norm(inward, axis=2)
        beyond = np.einsum("fvi,fvi->fv", spokes[large, :, 0] - offsets[:, None], inward)
        off = np.abs((offsets * normals[large]).sum(axis=1)) - warp[large]
        return np.maximum((beyond / np.where(lengths > 0, lengths, 1)).max(axis=1), off)

    touches = (small != large) & (areas[large] > 0) & (outside(centres[small]) <= slack[large])
    # The top and the bottom of a thin, warped cell lie within each other's warp, but do not touch.
    gap = np.linalg.norm(points[faces[small], None] - points[faces[large]][:, None], axis=3).min(axis=(1, 2))
    touches &= (warp[large] <= slack[large]) | (gap == 0) | (areas[small] < 0.5 * areas[large])
    small = small[touches]
    large = large[touches]
    within = np.max([outside(points[vertex]) for vertex in faces[small].T], axis=0) <= slack[large]
    share = areas[small] * np.abs((normals[small] * normals[large]).sum(axis=1)) / areas[large]
    tiled = np.abs(np.bincount(large[within], share[within], len(faces)) - 1) < 10 * _TOUCHING
    good = within & tiled[large] & (share < 1 - 10 * _TOUCHING)
    settled = np.zeros(len(faces), bool)
    settled[small[good]] = settled[large[good]] = True
    return small[good], large[good], np.unique(large[~settled[large]])


def _within_boxes(points: Array, shapes: Array, slack: Array) -> tuple[Array, Array]:
    """Each pair of a point and one of ``shapes (n, vertices, dim)`` whose bounding box holds it."""
    low = shapes.min(axis=1) - slack[:, None]
    high = shapes.max(axis=1) + slack[:, None]
    pairs = BoxTree(low.T, high.T, scipy.spatial.KDTree(low + high).indices).pairs(points.T)
    point, shape = np.hstack([np.empty((2, 0), np.int64), *pairs])
    return point, shape
