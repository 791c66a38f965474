"""The analysis of a sparse Cholesky factor: an order, and the dense fronts that compute it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochfem._types import Array
from stochfem.solvers.cholesky import tree
from stochfem.solvers.cholesky.ordering import nested_dissection, pattern_of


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
        order = nested_dissection(*self._entries, size)
        pattern = pattern_of(*self._renumbered(order), size)
        parent, below = tree.elimination_tree(pattern)
        self.flops = float(np.square(below + 1.0).sum())
        """Operations of a factorisation, without the zeros that fronts add."""

        postorder = tree.postorder(parent)
        parent = np.where(parent < 0, -1, _inverse(postorder)[parent])[postorder]
        below = below[postorder]
        tops, front_of, self._widths = np.unique(
            tree.amalgamate(parent, below), return_inverse=True, return_counts=True
        )
        self._order = order[postorder][np.argsort(front_of, kind="stable")]
        self._parent = np.where(parent[tops] < 0, -1, front_of[parent[tops]])
        self._heights = below[tops]
        self._panel = _starts(self._widths * (self._widths + self._heights))
        self._update, self.scratch_size = tree.stack_updates(self._parent, self._heights**2)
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
        rows = tree.front_rows(high[by_row], front_of[low[by_row]], front_of, self._parent, row_start)
        owner = np.repeat(np.arange(count), self._heights)
        keys = owner * size + rows

        def place(front: Array, row: Array) -> Array:
            below = np.searchsorted(keys, front * size + row) - row_start[front] + self._widths[front]
            return np.where(row < first[front + 1], row - first[front], below)

        edge = np.argsort(low, kind="stable")
        front = front_of[low[edge]]
        slot = place(front, high[edge]) * self._widths[front] + low[edge] - first[front]
        parents = self._parent[owner]
        child, sibling = tree.children(self._parent)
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
