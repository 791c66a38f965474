"""Where the entries of a problem's matrix and load lie, in one array with a sample a column."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stochfem._types import Array
from stochfem.forms.terms import Integral
from stochfem.solvers.matrices import Matrices, Sparsity

_ASYMMETRY = 1e-14  # Of the diagonal: the round-off in summing an entry.


class EntryLayout:
    """The unknowns renumbered, free ones first and neighbours close, and the edges between them.

    The rows of an array of *entries* are: minus the upper triangle by edge, the diagonal, the load, and,
    only for a matrix that is not symmetric, minus the lower triangle.
    """

    def __init__(self, terms: Sequence[Integral], count: int, fixed: Array) -> None:
        adjacency = sparse.csr_array((count, count), dtype=bool)
        for term in terms:
            if term.is_bilinear:
                dofs = term.basis.element_dofs
                items = np.tile(np.arange(dofs.shape[1]), len(dofs))
                incidence = sparse.csr_array(
                    (np.ones(dofs.size, bool), (dofs.ravel(), items)), (count, dofs.shape[1])
                )
                adjacency += incidence @ incidence.T
        nearby = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(adjacency), symmetric_mode=True)
        self.order = np.concatenate([nearby[~np.isin(nearby, fixed)], fixed])
        """scikit-fem's number for each of ours."""
        self.number = np.argsort(self.order)
        self.count = count
        self.free = count - len(fixed)

        lower = sparse.csr_array(sparse.tril(adjacency[self.order][:, self.order], -1)).sorted_indices()
        high = np.repeat(np.arange(count, dtype=np.int32), np.diff(lower.indptr))
        self.sparsity = Sparsity(lower.indices.astype(np.int32), high, self.free)
        self._edges = len(high)
        self._diagonal = slice(self._edges, self._edges + count)
        self._load = slice(self._diagonal.stop, self._diagonal.stop + count)
        boundary = np.arange(self.sparsity.inner, self._edges)
        self._lifted = boundary[self.sparsity.low[boundary] < self.free]
        """The edges from a free unknown to a Dirichlet one."""

    def rows(self, symmetric: bool) -> int:
        """The length of an array of entries."""
        return self._load.stop + (0 if symmetric else self._edges)

    def targets(self, term: Integral, symmetric: bool) -> tuple[Array, Array]:
        """The row of each local entry of a term, ``(items, entries)``, and the sign that each has there."""
        test, trial = term.pairs(symmetric)
        dofs = self.number[term.basis.element_dofs.T]
        row = dofs[:, test]
        if not term.is_bilinear:
            return (self._load.start + row).astype(np.int32), np.ones(len(test))
        column = dofs[:, trial]
        keys = self.sparsity.high.astype(np.int64) * self.count + self.sparsity.low
        edge = np.searchsorted(keys, np.maximum(row, column) * self.count + np.minimum(row, column))
        if not symmetric:
            edge[row > column] += self._load.stop
        # On a periodic mesh two functions of a cell may share an unknown. A triangle then counts twice.
        sign = np.where(row == column, 1.0 + (symmetric & (test != trial)), -1.0)
        return np.where(row == column, self._diagonal.start + row, edge).astype(np.int32), sign

    def diagonal(self, entries: Array) -> Array:
        """The diagonal of the free unknowns."""
        return entries[self._diagonal][: self.free]

    def is_symmetric(self, entries: Array) -> Array:
        """Whether each sample's matrix is so, to round-off."""
        if len(entries) == self._load.stop:
            return np.ones(entries.shape[1], bool)
        root = np.sqrt(np.abs(entries[self._diagonal]))
        allowed = _ASYMMETRY * root[self.sparsity.low] * root[self.sparsity.high]
        return np.all(np.abs(entries[: self._edges] - entries[self._load.stop :]) <= allowed, axis=0)

    def matrices(self, entries: Array) -> Matrices:
        """The symmetric matrices of the free unknowns."""
        return Matrices(entries[: self._edges], diagonal=self.diagonal(entries))

    def matrix(self, entries: Array) -> sparse.csc_array:
        """The matrix of the free unknowns, for one sample."""
        upper = self.sparsity.lower(entries).T
        lower = self.sparsity.lower(entries[self._load.stop :]) if len(entries) > self._load.stop else upper.T
        return sparse.csc_array(sparse.diags_array(self.diagonal(entries)) - upper - lower)

    def condensed_load(self, entries: Array, x: Array) -> Array:
        """The load of the free unknowns, less what the Dirichlet values in ``x`` exert on them."""
        load = entries[self._load][: self.free].copy()
        edges = self._lifted
        np.add.at(load, self.sparsity.low[edges], entries[edges] * x[self.sparsity.high[edges]])
        return load

    def pullback(self, entries: Array, x: Array, adjoint: Array) -> tuple[Array, Array]:
        """The gradient of ``adjoint . (load - A x)`` by the entries, and by the Dirichlet values.

        ``adjoint`` is zero at the Dirichlet unknowns.
        """
        low = self.sparsity.low
        high = self.sparsity.high
        upper = adjoint[low] * x[high]
        lower = adjoint[high] * x[low]
        symmetric = len(entries) == self._load.stop
        parts = [upper + lower, -adjoint * x, adjoint] if symmetric else [upper, -adjoint * x, adjoint, lower]
        by_values = np.zeros_like(x[self.free :])
        np.add.at(
            by_values, high[self._lifted] - self.free, entries[self._lifted] * adjoint[low[self._lifted]]
        )
        return np.concatenate(parts), by_values
