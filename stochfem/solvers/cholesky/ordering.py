"""An order of the unknowns that keeps the factor sparse: by METIS where it is installed, or else our own."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stochfem._compile import without_allocation
from stochfem._types import Array

_NARROW_BAND = 3  # As in 1D, where the given order has no fill.
_SMALLEST_PART = 4  # One front takes so few unknowns in any case.


def pattern_of(rows: Array, columns: Array, size: int) -> sparse.csr_array:
    """The boolean matrix with these entries."""
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))


def nested_dissection(rows: Array, columns: Array, size: int) -> Array:
    """The unknown to eliminate at each step, from the entries of a strict lower triangle."""
    if (rows - columns <= _NARROW_BAND).all():  # This also spares METIS an empty graph, which crashes it.
        return np.arange(size)
    graph = pattern_of(np.concatenate([rows, columns]), np.concatenate([columns, rows]), size)
    try:
        import pymetis
    except ImportError:
        return _by_distances(graph)
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    return np.asarray(pymetis.nested_dissection(adjacency)[0], dtype=np.int64)


def _by_distances(graph: sparse.csr_array) -> Array:
    """Cut every connected part in two, again and again. The first separators are eliminated last."""
    nodes = np.arange(graph.shape[0])
    removed = []
    while len(nodes):
        part = csgraph.connected_components(graph, connection="strong")[1]
        leaving = _separators(graph, part) | (np.bincount(part)[part] <= _SMALLEST_PART)
        removed.append(nodes[leaving])
        staying = np.flatnonzero(~leaving)
        staying = staying[np.argsort(part[staying], kind="stable")]
        nodes = nodes[staying]
        graph = graph[staying][:, staying]
    return np.concatenate(removed[::-1])


def _separators(graph: sparse.csr_array, part: Array) -> Array:
    """Which nodes cut their part in two. Distances from four far corners stand in for coordinates."""
    starts = graph.indptr.astype(np.int64)
    neighbours = graph.indices.astype(np.int32)
    size = len(part)
    sizes = np.bincount(part)

    def from_greatest(values: Array) -> Array:
        best = np.zeros(len(sizes), np.int64)
        np.maximum.at(best, part, values * size + np.arange(size))
        distances = np.full(size, -1)
        _breadth_first(starts, neighbours, np.resize(best % size, size), len(sizes), distances)
        return distances

    west = from_greatest(from_greatest(np.zeros(size, np.int64)))
    east = from_greatest(west)
    north = from_greatest(2 * np.minimum(west, east) + np.maximum(west, east))
    south = from_greatest(north)
    x = west - east
    y = north - south
    chosen = np.ones(size, bool)  # A part that has no cut goes whole.
    least = np.full(len(sizes), np.inf)
    for coordinate in (x, y, x + y, x - y, west, east, north, south):
        beyond = coordinate > (np.bincount(part, coordinate) / sizes)[part]
        cut = ~beyond & (graph @ beyond)
        length = np.bincount(part, cut)
        far = np.bincount(part, beyond)
        near = sizes - far - length
        cost = np.divide(length, near * far, out=np.full(len(sizes), np.inf), where=near * far > 0)
        chosen = np.where((cost < least)[part], cut, chosen)
        least = np.minimum(least, cost)
    return chosen


@without_allocation
def _breadth_first(starts: Array, neighbours: Array, queue: Array, sources: int, distances: Array) -> None:
    """Each node's distance from the nearest of ``queue[:sources]``, where the distance is still negative."""
    for i in range(sources):
        distances[queue[i]] = 0
    end = sources
    for i in range(len(queue)):
        node = queue[i]
        for entry in range(starts[node], starts[node + 1]):
            if distances[neighbours[entry]] < 0:
                distances[neighbours[entry]] = distances[node] + 1
                queue[end] = neighbours[entry]
                end += 1
