"""Assembly as a linear map from cell coefficients to the conductances between unknowns.

A stiffness matrix annihilates constants, so its entries above the diagonal determine it. Working
with those, and with differences of head, keeps mass balances exact whatever the datum.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stochfem._types import Array
from stochfem.fem.spaces import Lagrange


class Circuit:
    """The edges between a space's unknowns, renumbered: free ones first, with neighbours kept close.

    In each connected part that nothing holds, one unknown is pinned along with the fixed ones.
    """

    def __init__(self, space: Lagrange, fixed: Array, anchored: Array) -> None:
        """``fixed`` and ``anchored`` flag the unknowns of given head, and those that leak."""
        self.space, count = space, space.count
        self.pairs = a, b = np.triu_indices(space.dofs.shape[1], 1)
        links = (space.dofs[:, a].ravel(), space.dofs[:, b].ravel())
        adjacency = sparse.csr_matrix((np.ones(len(links[0]), bool), links), shape=(count, count))
        adjacency = adjacency + adjacency.T
        self.parts, self.part = csgraph.connected_components(adjacency, directed=False)
        """The connected part of each unknown, in the space's numbering."""
        self.floating = np.flatnonzero(np.bincount(self.part, fixed | anchored) == 0)
        held = fixed.copy()
        held[np.unique(self.part, return_index=True)[1][self.floating]] = True

        order = csgraph.reverse_cuthill_mckee(adjacency, symmetric_mode=True)
        self.order = np.concatenate([order[~held[order]], np.flatnonzero(held)])
        """The space's number for each of ours."""
        self.number = np.empty(count, np.int32)
        self.number[self.order] = np.arange(count)
        self.free = count - int(held.sum())

        lower = sparse.csr_array(sparse.tril(adjacency[self.order][:, self.order], -1))
        lower.sort_indices()
        self.low = lower.indices.astype(np.int32)
        self.high = np.repeat(np.arange(count, dtype=np.int32), np.diff(lower.indptr))
        self._edge_at = sparse.csr_array(
            (np.arange(len(self.low), dtype=np.int32), lower.indices, lower.indptr), shape=lower.shape
        )
        self.cell_dofs = self.number[space.dofs]
        self.cell_edges = self.edges_between(space.dofs[:, a], space.dofs[:, b])

    def edges_between(self, a: Array, b: Array) -> Array:
        """The edge that joins each pair of unknowns, given in the space's numbering."""
        a, b = self.number[a], self.number[b]
        if not a.size:
            return a
        return np.asarray(self._edge_at[np.maximum(a, b).ravel(), np.minimum(a, b).ravel()]).reshape(a.shape)

    def incidence(self, first: int = 0) -> sparse.csr_array:
        """The map from heads to their drop, ``low`` less ``high``, along the edges from ``first`` on."""
        ends = np.stack([self.low[first:], self.high[first:]], axis=1)
        entries = np.tile([1.0, -1.0], len(ends)), ends.ravel(), np.arange(0, ends.size + 1, 2)
        return sparse.csr_array(entries, shape=(len(ends), len(self.order)))

    @cached_property
    def gradients(self) -> Array:
        """``(cells, dim, functions)``: each basis function's mean gradient over the cell."""
        result = np.empty((len(self.cell_dofs), self.space.mesh.dim, self.cell_dofs.shape[1]))
        for rule in self.space.cell_rules(self.space.stiffness_order):
            shares = rule.weights / rule.weights.sum(axis=1, keepdims=True)
            result[rule.cells] = np.einsum("idcq,cq->cdi", rule.gradients, shares)
        return result

    def weights(self, k: Array) -> Array:
        """``(cells, edges, components)``: what each component of a coefficient like ``k`` adds to each edge.

        A tensor's components are its upper triangle, row by row.
        """
        return self._scalar_weights if k.ndim == 1 else self._tensor_weights

    @cached_property
    def _scalar_weights(self) -> Array:
        return self._local_forms(np.eye(self.space.mesh.dim)[None])

    @cached_property
    def _tensor_weights(self) -> Array:
        dim = self.space.mesh.dim
        rows, columns = np.triu_indices(dim)
        units = np.zeros((len(rows), dim, dim))
        units[range(len(rows)), rows, columns] = units[range(len(rows)), columns, rows] = 1
        return self._local_forms(units)

    def _local_forms(self, tensors: Array) -> Array:
        """Minus the integral of ``grad phi_i . T grad phi_j``, by cell, pair ``i < j`` and tensor ``T``."""
        (a, b), result = self.pairs, np.empty((*self.cell_edges.shape, len(tensors)))
        for rule in self.space.cell_rules(self.space.stiffness_order):
            weighted = rule.gradients * -rule.weights
            for pair, (i, j) in enumerate(zip(a, b, strict=True)):
                products = np.einsum("acq,bcq->cab", weighted[i], rule.gradients[j])
                result[rule.cells, pair] = np.tensordot(products, tensors, ([1, 2], [1, 2]))
        return result

    def conductances(self, k: Array) -> Array:
        """The conductance of each edge, for one coefficient."""
        components = k[:, None] if k.ndim == 1 else k[:, *np.triu_indices(k.shape[1])]
        local = np.einsum("cpq,cq->cp", self.weights(k), components)
        return np.bincount(self.cell_edges.ravel(), local.ravel(), len(self.low))

    def mean_gradient(self, heads: Array) -> Array:
        """``(cells, dim)``, for heads in this numbering."""
        local = heads[self.cell_dofs]
        return np.einsum("cdi,ci->cd", self.gradients, local - local[:, :1])
