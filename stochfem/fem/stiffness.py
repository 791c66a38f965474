"""The stiffness matrix as a linear map from cell coefficients to the couplings between unknowns.

A stiffness matrix annihilates constants, so its entries above the diagonal determine it. Working
with those, and with differences of head, keeps mass balances exact whatever the datum.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from stochfem._types import Array
from stochfem.fem.linear_map import LinearMap, flat_rows, in_lanes
from stochfem.fem.pattern import Pattern
from stochfem.fem.spaces import Lagrange
from stochfem.fem.sparse_maps import scatter
from stochfem.solvers.blocks import as_block, empty_block


class Stiffness:
    """``integral of grad v . K grad u``. Coefficients ``ks`` are ``(samples, cells)`` or hold tensors."""

    def __init__(self, space: Lagrange, pattern: Pattern) -> None:
        self.space = space
        self.pattern = pattern
        self.cell_dofs = pattern.number[space.dofs]
        self.cell_edges = pattern.pair_edges(self.cell_dofs)
        self.pairs = np.triu_indices(space.dofs.shape[1], 1)
        """The two local unknowns of each of a cell's edges."""

    @cached_property
    def gradients(self) -> Array:
        """``(cells, dim, functions)``: each basis function's mean gradient over the cell."""
        result = np.empty((len(self.cell_dofs), self.space.mesh.dim, self.cell_dofs.shape[1]))
        for rule in self.space.cell_rules(self.space.stiffness_order):
            shares = rule.weights / rule.weights.sum(axis=1, keepdims=True)
            result[rule.cells] = np.einsum("idcq,cq->cdi", rule.gradients, shares)
        return result

    def map_for(self, ks: Array) -> LinearMap:
        """The map to the couplings from coefficients like these. Of a tensor it reads the upper triangle."""
        return self.scalar_map if ks.ndim == 2 else self.tensor_map

    @cached_property
    def scalar_map(self) -> LinearMap:
        """The map from one number a cell."""
        identity = np.eye(self.space.mesh.dim)[None]
        return LinearMap(self._local_forms(identity), self.cell_edges, None, np.zeros(1, np.int32))

    @cached_property
    def tensor_map(self) -> LinearMap:
        """The map from the upper triangle of one tensor a cell."""
        dim = self.space.mesh.dim
        rows, columns = np.triu_indices(dim)
        units = np.zeros((len(rows), dim, dim))
        units[range(len(rows)), rows, columns] = 1
        units[range(len(rows)), columns, rows] = 1
        return LinearMap(self._local_forms(units), self.cell_edges, None, dim * rows + columns)

    def _local_forms(self, tensors: Array) -> Array:
        """Minus the integral of ``grad phi_i . T grad phi_j``, by cell, pair ``i < j`` and tensor ``T``."""
        result = np.empty((*self.cell_edges.shape, len(tensors)))
        for rule in self.space.cell_rules(self.space.stiffness_order):
            weighted = rule.gradients * -rule.weights
            for pair, (i, j) in enumerate(zip(*self.pairs, strict=True)):
                products = np.einsum("acq,bcq->cab", weighted[i], rule.gradients[j])
                result[rule.cells, pair] = np.tensordot(products, tensors, ([1, 2], [1, 2]))
        return result

    def couplings(self, ks: Array) -> Array:
        """``(edges, samples)``: minus the entries beside the diagonal."""
        result = empty_block(len(self.pattern.low), len(ks))
        result[:] = 0
        self.map_for(ks).add(ks, result)
        return result

    def flux(self, ks: Array, x: Array, out: Array, dofs: Array | None = None) -> None:
        """Write each cell's mean of ``-K grad x`` to ``out``, ``(samples, cells, dim)``.

        ``dofs`` gives each cell's rows of ``x``, if those are not its unknowns.
        """
        dofs = self.cell_dofs if dofs is None else dofs
        if in_lanes(len(ks)):
            from stochfem.fem import loops

            room = empty_block(out.shape[2])
            loops.cell_flux(flat_rows(ks), self.gradients, dofs, as_block(x), room, out.reshape(len(out), -1))
        else:
            out[:] = -times(ks, self.mean_gradient(x[dofs]))

    @cached_property
    def _cells_at_nodes(self) -> sparse.csr_array:
        return scatter(self.cell_dofs, self.pattern.count)

    def node_minima(self, values: Array) -> Array:
        """The least of a block of per-cell values around each unknown."""
        around = self._cells_at_nodes
        return np.minimum.reduceat(values[around.indices], around.indptr[:-1])

    def mean_gradient(self, local: Array, cells: Array | slice = slice(None)) -> Array:
        """``(samples, cells, dim)``, from values ``(cells, functions, samples)`` at the cells' unknowns."""
        return np.einsum("cdi,cis->scd", self.gradients[cells], local - local[:, :1])


def times(ks: Array, vectors: Array) -> Array:
    """Coefficients times vectors ``(samples, cells, dim)``."""
    return ks[..., None] * vectors if ks.ndim == 2 else np.einsum("scab,scb->sca", ks, vectors)


def scaled(ks: Array, factors: Array) -> Array:
    """Coefficients times a block of factors, ``(cells, samples)`` or one that broadcasts to it."""
    return np.multiply(ks, factors.T if ks.ndim == 2 else factors.T[..., None, None], order="C")


def add_to_cells(out: Array, cells: Array, values: Array) -> None:
    """``out[:, cells] += values``, where a cell may be listed several times."""
    np.add.at(out.swapaxes(0, 1), cells, values.swapaxes(0, 1))
