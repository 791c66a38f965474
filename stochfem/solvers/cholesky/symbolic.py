"""The analysis of a sparse Cholesky factor: an order, and the dense fronts that compute it."""

from typing import NamedTuple

import numpy as np
import pymetis
from scipy import sparse

from stochfem._compile import compiled, inlined
from stochfem._types import Array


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


class Analysis:
    """Nested dissection of a strict lower triangle, with the cost of its factor."""

    def __init__(self, lower: sparse.csr_array) -> None:
        size = lower.shape[0]
        self._entries = np.repeat(np.arange(size), np.diff(lower.indptr)), lower.indices
        order = _nested_dissection(*self._entries, size)
        high, low = self._renumbered(order)
        pattern = _pattern(high, low, size)
        parent, below = _elimination_tree(pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64))
        self.flops = float(np.square(below + 1.0).sum())
        """Operations of a factorisation, without the zeros that fronts add."""

        postorder = _postorder(parent)
        rank = _inverse(postorder)
        parent, below = np.where(parent < 0, -1, rank[parent])[postorder], below[postorder]
        tops, front_of, self._widths = np.unique(
            _amalgamate(parent, below), return_inverse=True, return_counts=True
        )
        self._order = order[postorder][np.argsort(front_of, kind="stable")]
        self._parent = np.where(parent[tops] < 0, -1, front_of[parent[tops]])
        self._heights = below[tops]
        self._panel = _starts(self._widths * (self._widths + self._heights))
        self._update, scratch = _stack_updates(self._parent, self._heights**2)
        self.factor_size, self.scratch_size = int(self._panel[-1]), int(scratch)

    def _renumbered(self, order: Array) -> tuple[Array, Array]:
        a, b = (_inverse(order)[ends] for ends in self._entries)
        return np.maximum(a, b), np.minimum(a, b)

    def fronts(self) -> Fronts:
        """Every index that the numerical factorisation needs."""
        count, size = len(self._widths), len(self._order)
        first, row_start = _starts(self._widths), _starts(self._heights)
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
        in_parent = place(self._parent[owner], rows)
        child, sibling = _children(self._parent)
        return Fronts(
            order=self._order.astype(np.uint32),
            first=first,
            row_start=row_start,
            rows=rows.astype(np.uint32),
            in_parent=in_parent.astype(np.uint32),
            child=child,
            sibling=sibling,
            panel=self._panel,
            update=self._update,
            edge_start=_starts(np.bincount(front, minlength=count)),
            edge=edge.astype(np.uint32),
            edge_slot=slot.astype(np.uint32),
        )


def _starts(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def _inverse(order: Array) -> Array:
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank


def _pattern(rows: Array, columns: Array, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))


def _nested_dissection(rows: Array, columns: Array, size: int) -> Array:
    if (
        rows - columns <= 3
    ).all():  # A narrow band, as in 1D, is best left alone; and METIS crashes on no nodes.
        return np.arange(size)
    both = _pattern(np.concatenate([rows, columns]), np.concatenate([columns, rows]), size)
    adjacency = pymetis.CSRAdjacency(both.indptr.astype(np.int64), both.indices.astype(np.int64))
    return np.asarray(pymetis.nested_dissection(adjacency)[0], dtype=np.int64)


@compiled
def _elimination_tree(starts: Array, columns: Array) -> tuple[Array, Array]:
    """Each column's parent, and its count of entries below the diagonal.

    Row ``i`` of the factor is the union of the tree paths from the matrix's entries in that row.
    """
    size = len(starts) - 1
    parent, below, seen = np.full(size, -1), np.full(size, 0), np.full(size, -1)
    for i in range(size):
        seen[i] = i
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while seen[j] != i:
                seen[j] = i
                below[j] += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
    return parent, below


@compiled
def _children(parent: Array) -> tuple[Array, Array]:
    child, sibling = np.full(len(parent), -1), np.full(len(parent), -1)
    for j in range(len(parent)):
        if parent[j] >= 0:
            sibling[j], child[parent[j]] = child[parent[j]], j
    return child, sibling


@compiled
def _postorder(parent: Array) -> Array:
    """An order that keeps each subtree together, for a tree whose parents follow their children."""
    size = len(parent)
    weight, free, order = np.full(size, 1), np.full(size + 1, size - 1), np.full(size, 0)
    for j in range(size):
        if parent[j] >= 0:
            weight[parent[j]] += weight[j]
    for j in range(size - 1, -1, -1):
        place = free[parent[j]]  # Roots share the spare last slot.
        order[place], free[j] = j, place - 1
        free[parent[j]] -= weight[j]
    return order


@inlined
def _cycles(width: int, height: int) -> float:
    """A front's cost: arithmetic, memory traffic of the factor, passing the update on, and loop overhead."""
    arithmetic = width * (height * height + width * height + width * width / 3) / 2
    return arithmetic + 20.0 * width * (width + height) + 2.0 * height * height + 250.0


@compiled
def _amalgamate(parent: Array, below: Array) -> Array:
    """The last column of each column's front. A front joins its parent if that is cheaper, zeros and all."""
    size = len(parent)
    width, top = np.full(size, 1), np.full(size, -1)
    child, sibling = _children(parent)
    for j in range(size):
        c = child[j]
        while c >= 0:
            if _cycles(width[c] + width[j], below[j]) <= _cycles(width[c], below[c]) + _cycles(
                width[j], below[j]
            ):
                width[j] += width[c]
                top[c] = j
            c = sibling[c]
    for j in range(size - 1, -1, -1):
        top[j] = j if top[j] < 0 else top[top[j]]
    return top


@compiled
def _front_rows(rows: Array, fronts: Array, front_of: Array, parent: Array, row_start: Array) -> Array:
    """The rows of every front, from the matrix entries sorted by row and the fronts that own them."""
    result, filled, seen = np.full(row_start[-1], 0), np.full(len(parent), 0), np.full(len(parent), -1)
    for entry in range(len(rows)):
        row, front = rows[entry], fronts[entry]
        while front != front_of[row] and seen[front] != row:
            seen[front] = row
            result[row_start[front] + filled[front]] = row
            filled[front] += 1
            front = parent[front]
    return result


@compiled
def _stack_updates(parent: Array, sizes: Array) -> tuple[Array, int]:
    """Offsets of the Schur complements, and the memory that they take.

    Fronts at odd and even depths use two stacks, so that a front writes beside its children's
    updates and nothing is ever moved.
    """
    count = len(parent)
    side, offset, consumed = np.full(count, 0), np.full(count, 0), np.full(count, 0)
    for s in range(count - 1, -1, -1):
        if parent[s] >= 0:
            side[s] = 1 - side[parent[s]]
            consumed[parent[s]] += sizes[s]
    top, peak = np.full(2, 0), np.full(2, 0)
    for s in range(count):
        offset[s] = top[side[s]]
        top[side[s]] += sizes[s]
        top[1 - side[s]] -= consumed[s]
        peak[side[s]] = max(peak[side[s]], top[side[s]])
    for s in range(count):
        offset[s] += side[s] * peak[0]
    return offset, peak[0] + peak[1]
