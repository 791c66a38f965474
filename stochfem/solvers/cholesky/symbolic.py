"""The analysis of a sparse Cholesky factor: an order, its elimination tree, and the dense fronts.

The order is nested dissection: by METIS where it is installed, or else our own. In every tree here a parent
follows its children, and a root has the parent -1. The compiled loops are handed their arrays, since code
that allocates takes twice as long to compile.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stochfem._compile import inlined, without_allocation
from stochfem._types import Array

# What a front costs beside its arithmetic, in cycles. The time changes little with any of them.
_CYCLES_PER_ENTRY = 20.0  # Writing an entry of the factor to memory, and reading it back.
_CYCLES_PER_UPDATE = 2.0  # Passing an entry of the Schur complement to the parent.
_CYCLES_PER_FRONT = 250.0  # Starting its loops.

_NARROW_BAND = 3  # As in 1D, where the given order has no fill.
_SMALLEST_PART = 4  # One front takes so few unknowns in any case.


class Fronts(NamedTuple):
    """Supernodes in postorder. Front ``s`` eliminates columns ``first[s] ... first[s + 1] - 1``."""

    order: Array
    """The unknown that each column stands for."""
    first: Array
    row_start: Array
    rows: Array
    """For each front, from ``row_start[s]``: the sorted rows below its columns."""
    in_parent: Array
    """The place of each of ``rows`` in the parent's front."""
    eliminated: Array
    """How many of a front's rows are among its parent's columns."""
    child: Array
    sibling: Array
    """A front's first child and next sibling, or -1."""
    panel: Array
    """Where a front's ``(columns + rows, columns)`` block starts in the factor."""
    update: Array
    """Where its ``(rows, rows)`` Schur complement starts in the scratch memory."""
    edge_start: Array
    edge: Array
    edge_slot: Array
    """For each front, from ``edge_start[s]``: its matrix entries, and their places in its block."""
    edge_flipped: Array
    """Whether the new order has moved each of those entries across the diagonal."""


class Analysis:
    """Nested dissection of a strict lower triangle, with the cost of its factor."""

    def __init__(self, lower: sparse.csr_array) -> None:
        size = lower.shape[0]
        self._entries = (np.repeat(np.arange(size), np.diff(lower.indptr)), lower.indices)
        order = _nested_dissection(*self._entries, size)
        pattern = _pattern_of(*self._renumbered(order), size)
        parent, below = _elimination_tree(pattern)
        self.flops = float(np.square(below + 1.0).sum())
        """Operations of a factorisation, without the zeros that fronts add."""

        postorder = _postorder(parent)
        parent = np.where(parent < 0, -1, _inverse(postorder)[parent])[postorder]
        below = below[postorder]
        tops, front_of, self._widths = np.unique(
            _amalgamate(parent, below), return_inverse=True, return_counts=True
        )
        self._order = order[postorder][np.argsort(front_of, kind="stable")]
        self._parent = np.where(parent[tops] < 0, -1, front_of[parent[tops]])
        self._heights = below[tops]
        self._panel = _starts(self._widths * (self._widths + self._heights))
        self._update, self.scratch_size = _stack_updates(self._parent, self._heights**2)
        self.factor_size = int(self._panel[-1])

    def _renumbered(self, order: Array) -> tuple[Array, Array]:
        """The row and the column of each entry, in the lower triangle."""
        a, b = (_inverse(order)[ends] for ends in self._entries)
        return np.maximum(a, b), np.minimum(a, b)

    def fronts(self) -> Fronts:
        """Every index that the numerical factorisation needs."""
        count = len(self._widths)
        size = len(self._order)
        first = _starts(self._widths)
        row_start = _starts(self._heights)
        front_of = np.repeat(np.arange(count), self._widths)
        high, low = self._renumbered(self._order)
        by_row = np.argsort(high, kind="stable")
        rows = _front_rows(high[by_row], front_of[low[by_row]], front_of, self._parent, row_start)
        owner = np.repeat(np.arange(count), self._heights)
        keys = owner * size + rows

        def place(front: Array, row: Array) -> Array:
            below = np.searchsorted(keys, front * size + row) - row_start[front] + self._widths[front]
            return np.where(row < first[front + 1], row - first[front], below)

        edge = np.argsort(low, kind="stable")
        front = front_of[low[edge]]
        slot = place(front, high[edge]) * self._widths[front] + low[edge] - first[front]
        parents = self._parent[owner]
        child, sibling = _children(self._parent)
        return Fronts(
            order=self._order.astype(np.uint32),
            first=first,
            row_start=row_start,
            rows=rows.astype(np.uint32),
            in_parent=place(parents, rows).astype(np.uint32),
            eliminated=np.bincount(owner[rows < first[parents + 1]], minlength=count),
            child=child,
            sibling=sibling,
            panel=self._panel,
            update=self._update,
            edge_start=_starts(np.bincount(front, minlength=count)),
            edge=edge.astype(np.uint32),
            edge_slot=slot.astype(np.uint32),
            edge_flipped=(self._order[high] != self._entries[0])[edge],
        )


def _starts(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def _inverse(order: Array) -> Array:
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank


def _elimination_tree(lower: sparse.csr_array) -> tuple[Array, Array]:
    """Each column's parent, and its count of entries below the factor's diagonal."""
    parent = np.full(lower.shape[0], -1)
    below = np.zeros_like(parent)
    _walk_row_subtrees(
        lower.indptr.astype(np.int64), lower.indices.astype(np.int64), parent.copy(), parent, below
    )
    return parent, below


@without_allocation
def _walk_row_subtrees(starts: Array, columns: Array, seen: Array, parent: Array, below: Array) -> None:
    """Row ``i`` of the factor is the union of the tree paths from the matrix's entries in that row."""
    for i in range(len(parent)):
        seen[i] = i
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while seen[j] != i:
                seen[j] = i
                below[j] += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]


def _children(parent: Array) -> tuple[Array, Array]:
    """Each node's last child, and the sibling before it, or -1."""
    child = np.full(len(parent) + 1, -1)  # Roots share the spare last slot.
    np.maximum.at(child, parent, np.arange(len(parent)))
    families = np.argsort(parent, kind="stable")
    sibling = np.full(len(parent), -1)
    sibling[families[1:]] = np.where(np.diff(parent[families]) == 0, families[:-1], -1)
    return child[:-1], sibling


def _postorder(parent: Array) -> Array:
    """An order that keeps each subtree together."""
    size = len(parent)
    order = np.empty_like(parent)
    _place_subtrees(parent, np.full(size + 1, 1), np.full(size + 1, size - 1), order)
    return order


@without_allocation
def _place_subtrees(parent: Array, weight: Array, free: Array, order: Array) -> None:
    for j in range(len(parent)):
        weight[parent[j]] += weight[j]  # Roots share the spare last slot.
    for j in range(len(parent) - 1, -1, -1):
        place = free[parent[j]]
        order[place] = j
        free[j] = place - 1
        free[parent[j]] -= weight[j]


def _amalgamate(parent: Array, below: Array) -> Array:
    """The last column of each column's front. A front joins its parent if that is cheaper, zeros and all."""
    top = np.arange(len(parent))
    _merge_fronts(*_children(parent), below, np.ones_like(top), top)
    return top


@inlined
def _front_cost(width: int, height: int) -> float:
    arithmetic = width * (height * height + width * height + width * width / 3) / 2
    memory = _CYCLES_PER_ENTRY * width * (width + height) + _CYCLES_PER_UPDATE * height * height
    return arithmetic + memory + _CYCLES_PER_FRONT


@without_allocation
def _merge_fronts(child: Array, sibling: Array, below: Array, width: Array, top: Array) -> None:
    for j in range(len(top)):
        c = child[j]
        while c >= 0:
            apart = _front_cost(width[c], below[c]) + _front_cost(width[j], below[j])
            if _front_cost(width[c] + width[j], below[j]) <= apart:
                width[j] += width[c]
                top[c] = j
            c = sibling[c]
    for j in range(len(top) - 1, -1, -1):
        top[j] = top[top[j]]


def _front_rows(rows: Array, fronts: Array, front_of: Array, parent: Array, row_start: Array) -> Array:
    """The rows of every front, from the matrix entries sorted by row and the fronts that own them."""
    result = np.empty(row_start[-1], np.int64)
    _pass_rows_up(rows, fronts, front_of, parent, row_start.copy(), np.full(len(parent), -1), result)
    return result


@without_allocation
def _pass_rows_up(
    rows: Array, fronts: Array, front_of: Array, parent: Array, free: Array, seen: Array, out: Array
) -> None:
    for entry in range(len(rows)):
        row = rows[entry]
        front = fronts[entry]
        while front != front_of[row] and seen[front] != row:
            seen[front] = row
            out[free[front]] = row
            free[front] += 1
            front = parent[front]


def _stack_updates(parent: Array, sizes: Array) -> tuple[Array, int]:
    """Offsets of the Schur complements, and the memory that they take.

    Fronts at odd and even depths use two stacks, so that a front writes beside its children's
    updates and nothing is ever moved.
    """
    odd = parent >= 0
    ancestor = parent
    while (rising := ancestor >= 0).any():  # Each pass doubles the path whose parity is known.
        odd = odd ^ (rising & odd[ancestor])
        ancestor = np.where(rising, ancestor[ancestor], -1)
    consumed = np.zeros(len(parent) + 1, np.int64)
    np.add.at(consumed, parent, sizes)
    offsets = np.zeros_like(sizes)
    total = 0
    for side in (~odd, odd):
        top = np.cumsum(np.where(side, sizes, -consumed[:-1]))
        offsets[side] = total + (top - sizes)[side]
        total += int(top.max(initial=0))
    return offsets, total


def _pattern_of(rows: Array, columns: Array, size: int) -> sparse.csr_array:
    """The boolean matrix with these entries."""
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))


def _nested_dissection(rows: Array, columns: Array, size: int) -> Array:
    """The unknown to eliminate at each step, from the entries of a strict lower triangle."""
    if (rows - columns <= _NARROW_BAND).all():  # This also spares METIS an empty graph, which crashes it.
        return np.arange(size)
    graph = _pattern_of(np.concatenate([rows, columns]), np.concatenate([columns, rows]), size)
    try:
        import pymetis
    except ImportError:
        return _dissection_by_distances(graph)
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    return np.asarray(pymetis.nested_dissection(adjacency)[0], dtype=np.int64)


def _dissection_by_distances(graph: sparse.csr_array) -> Array:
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
