"""The maximin order of a point set, and each point's nearest predecessors in it.

Both searches walk one balanced k-d tree, whose node ``i`` has the children ``2 i`` and ``2 i + 1``.
SciPy's tree cannot answer them, as they prune on values that are attached to the nodes.
"""

import numpy as np

from stochfem._compile import compiled, inlined
from stochfem._types import Array

_LEAF = 16  # Points in a leaf: scanning so many costs about as much as descending further.
_STACK = 128  # Nodes in waiting: two for each level of any tree that fits in memory.


class Maximin:
    """Points from coarse to fine: each is, to within 2%, the farthest from all those before it.

    ``order`` lists the points so. A point's position in that list is its place.
    ``nearby`` lists the places such that neighbours in the list are close in space.
    """

    def __init__(self, points: Array) -> None:
        count, dim = points.shape
        index, edges = _bisect(points)
        ordered = np.zeros((count, 3))
        ordered[:, :dim] = points[index]
        self._tree = (
            ordered,
            edges,
            _per_node(np.minimum, ordered, edges),
            _per_node(np.maximum, ordered, edges),
        )
        # On a grid, ties taken in storage order would make long chains, along which errors grow.
        priority = 1 + 0.04 * np.random.default_rng(0).random(count)
        first = int(np.argmin(np.square(ordered - ordered.mean(axis=0)).sum(axis=1)))
        self._slots = _farthest_first(*self._tree, priority, first)
        self.order = index[self._slots]
        self.nearby = np.argsort(self._slots)
        self._earliest = _per_node(np.minimum, self.nearby, edges)

    def predecessors(self, places: Array, result: Array) -> None:
        """Fill each row with the earlier places nearest to that of ``places``, or -1 if they run out."""
        result[:] = -1
        if result.size:
            queries = self._slots[places]
            _nearest_earlier(*self._tree, self.nearby, self._earliest, queries, np.argsort(queries), result)


def _bisect(points: Array) -> tuple[Array, Array]:
    """The points' numbers leaf by leaf, and where each leaf starts."""
    count = len(points)
    index = np.arange(count)
    edges = np.array([0, count])
    while count > _LEAF * (len(edges) - 1):
        ordered = points[index]
        low = np.minimum.reduceat(ordered, edges[:-1])
        width = np.maximum.reduceat(ordered, edges[:-1]) - low
        node = np.repeat(np.arange(len(low)), np.diff(edges))
        axis = width.argmax(axis=1)[node]
        along = (ordered[np.arange(count), axis] - low[node, axis]) / np.maximum(width[node, axis], 1e-300)
        index = index[np.argsort(2 * node + along, kind="stable")]
        edges = np.arange(2 * len(low) + 1) * count // (2 * len(low))
    return index, edges


def _per_node(operation: np.ufunc, values: Array, edges: Array) -> Array:
    """The least or greatest value under each node. Entry 0 is unused."""
    levels = [operation.reduceat(values, edges[:-1])]
    while len(levels[0]) > 1:
        levels.insert(0, operation(levels[0][::2], levels[0][1::2]))
    return np.concatenate([levels[0], *levels])


@inlined
def _squared_distance(low: Array, high: Array, box: int, points: Array, point: int) -> float:
    """The squared distance from the box ``low[box] ... high[box]`` to ``points[point]``."""
    total = 0.0
    for axis in range(3):
        x = points[point, axis]
        total += (x - min(max(x, low[box, axis]), high[box, axis])) ** 2
    return total


@compiled
def _farthest_first(
    points: Array, edges: Array, low: Array, high: Array, priority: Array, first: int
) -> Array:
    """Each node keeps its farthest point, and is updated only if the newest choice comes that close."""
    leaves = len(edges) - 1
    gap = np.full(len(points), np.inf)
    widest = np.full(2 * leaves, np.inf)
    farthest = np.empty(2 * leaves, np.int64)
    stack = np.empty(_STACK, np.int64)
    sequence = np.empty(len(points), np.int64)
    farthest[1] = first
    for place in range(len(points)):
        sequence[place] = newest = farthest[1]
        gap[newest] = -1.0
        stack[0] = 1
        top = 1
        while top:
            top -= 1
            node = stack[top]
            if node < 0:  # Both children are now up to date.
                child = -2 * node + (widest[1 - 2 * node] > widest[-2 * node])
                widest[-node] = widest[child]
                farthest[-node] = farthest[child]
            elif _squared_distance(low, high, node, points, newest) > widest[node]:
                continue
            elif node < leaves:
                stack[top] = -node
                stack[top + 1] = 2 * node
                stack[top + 2] = 2 * node + 1
                top += 3
            else:
                widest[node] = -1.0
                for point in range(edges[node - leaves], edges[node - leaves + 1]):
                    distance = _squared_distance(points, points, point, points, newest)
                    gap[point] = min(gap[point], priority[point] * distance)
                    if gap[point] > widest[node]:
                        widest[node] = gap[point]
                        farthest[node] = point
    return sequence


@compiled
def _nearest_earlier(
    points: Array,
    edges: Array,
    low: Array,
    high: Array,
    place: Array,
    earliest: Array,
    queries: Array,
    schedule: Array,
    result: Array,
) -> None:
    """Fill each row of ``result``, nearest first, in an order that suits the cache."""
    leaves = len(edges) - 1
    count = result.shape[1]
    best = np.empty(count)
    stack = np.empty(_STACK, np.int64)
    for row in schedule:
        query = queries[row]
        limit = place[queries[row]]
        best[:] = np.inf
        stack[0] = 1
        top = 1
        while top:
            top -= 1
            node = stack[top]
            if earliest[node] >= limit or _squared_distance(low, high, node, points, query) >= best[-1]:
                continue
            if node < leaves:
                left = _squared_distance(low, high, 2 * node, points, query)
                nearer = 2 * node + (_squared_distance(low, high, 2 * node + 1, points, query) < left)
                stack[top] = nearer ^ 1
                stack[top + 1] = nearer
                top += 2
                continue
            for point in range(edges[node - leaves], edges[node - leaves + 1]):
                distance = (
                    _squared_distance(points, points, point, points, query)
                    if place[point] < limit
                    else np.inf
                )
                if distance < best[-1]:
                    slot = count - 1
                    while slot and best[slot - 1] > distance:
                        best[slot] = best[slot - 1]
                        result[row, slot] = result[row, slot - 1]
                        slot -= 1
                    best[slot] = distance
                    result[row, slot] = place[point]
