"""The numbering of the unknowns, and the edges along which a matrix couples them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stochfem._types import Array
from stochfem.fem.linear_map import in_lanes
from stochfem.fem.sparse_maps import gather, summed
from stochfem.solvers.blocks import as_block, empty_block
from stochfem.solvers.matrices import Sparsity

_MOST_PASSES = 20  # A pass gains the digits that the contrast leaves, and at a contrast of 1e15 that is one.


class Pattern:
    """Unknowns renumbered with the free ones first, and with neighbours kept close.

    ``dofs`` lists each cell's unknowns, and ``links`` any further pairs that are coupled. ``dirichlet``
    flags the given unknowns. In each connected part with none of those and no ``robin`` term, one
    unknown is pinned, and is numbered among them.
    """

    def __init__(self, dofs: Array, dirichlet: Array, robin: Array, links: Array | None = None) -> None:
        self.count = count = len(dirichlet)
        ends = [dofs[:, local].ravel() for local in np.triu_indices(dofs.shape[1], 1)]
        if links is not None:
            ends = [np.append(end, more) for end, more in zip(ends, links.T, strict=True)]
        adjacency = sparse.csr_matrix((np.ones(len(ends[0]), bool), tuple(ends)), shape=(count, count))
        adjacency = adjacency + adjacency.T
        self.parts, part = csgraph.connected_components(adjacency, directed=False)
        self.floating = np.flatnonzero(np.bincount(part, dirichlet | robin) == 0)
        """The parts that are pinned."""
        given = dirichlet.copy()
        given[np.unique(part, return_index=True)[1][self.floating]] = True

        order = csgraph.reverse_cuthill_mckee(adjacency, symmetric_mode=True)
        self.order = np.concatenate([order[~given[order]], np.flatnonzero(given)])
        """The space's number for each of ours."""
        self.number = np.empty(count, np.int32)
        """Our number for each of the space's."""
        self.number[self.order] = np.arange(count)
        self.free = count - int(given.sum())
        self.part = part[self.order]
        """The connected part of each unknown, in our numbering."""

        lower = sparse.csr_array(sparse.tril(adjacency[self.order][:, self.order], -1))
        lower.sort_indices()
        self.low = lower.indices.astype(np.int32)
        self.high = np.repeat(np.arange(count, dtype=np.int32), np.diff(lower.indptr))
        self.sparsity = Sparsity(self.low, self.high, self.free)
        edges = np.arange(len(self.low), dtype=np.int32)
        self._edge_at = sparse.csr_array((edges, lower.indices, lower.indptr), shape=lower.shape)

    def pair_edges(self, dofs: Array) -> Array:
        """The edge of each pair ``i < j`` within the rows of ``dofs``, which are in our numbering."""
        a, b = (dofs[:, local] for local in np.triu_indices(dofs.shape[1], 1))
        if not a.size:
            return a
        return np.asarray(self._edge_at[np.maximum(a, b).ravel(), np.minimum(a, b).ravel()]).reshape(a.shape)

    def outer_products(self, dofs: Array, values: Array) -> sparse.csr_array:
        """``(rows, edges)``: the couplings of the matrix ``v v'``, where ``v`` has ``values`` at ``dofs``."""
        a, b = np.triu_indices(dofs.shape[1], 1)
        return gather(self.pair_edges(dofs), -values[:, a] * values[:, b], len(self.low))

    def incidence(self, first: int = 0) -> sparse.csr_array:
        """The map from values to their drop, ``low`` less ``high``, along the edges from ``first`` on."""
        return gather(np.column_stack([self.low[first:], self.high[first:]]), [1.0, -1.0], self.count)

    @cached_property
    def drop(self) -> sparse.csr_array:
        """The incidence of all edges."""
        return self.incidence()

    def subtract_divergence(self, couplings: Array, x: Array, out: Array) -> None:
        """``out -= A x`` for the matrix with these couplings and no row sums, from differences of ``x``."""
        if in_lanes(x.shape[1]):
            self.subtract_directed(couplings, couplings, x, out)
        else:
            out -= self.drop.T @ (couplings * (self.drop @ x))

    def subtract_directed(self, at_low: Array, at_high: Array, x: Array, out: Array) -> None:
        """The same, where each end of an edge has its own coupling."""
        if in_lanes(x.shape[1]):
            from stochfem.fem import loops

            loops.subtract_divergence(
                self.low, self.high, as_block(at_low), as_block(at_high), as_block(x), out
            )
        else:
            drops = self.drop @ x
            out -= summed(self.low, at_low * drops, self.count) - summed(
                self.high, at_high * drops, self.count
            )

    def edge_products(self, x: Array, y: Array) -> Array:
        """The gradient of ``y' A x`` by the couplings."""
        if not in_lanes(x.shape[1]):
            return (self.drop @ x) * (self.drop @ y)
        from stochfem.fem import loops

        result = empty_block(len(self.low), x.shape[1])
        loops.edge_products(self.low, self.high, as_block(x), as_block(y), result)
        return result


def refine(
    pattern: Pattern, couplings: Array, solve: Callable[[Array], None], x: Array, load: Array, settled: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield each correction of ``x``, and the drops along the edges with all corrections so far.

    At high contrast the drop across a conductive cell is below the last digit of ``x``. So a
    correction is never added to ``x``: drops are formed from each, and those are added.
    The caller updates ``load``, and flags the ``settled`` columns, in place between passes.
    """
    drops = pattern.drop @ x
    for _ in range(_MOST_PASSES):
        if settled.all():
            return
        step = np.ascontiguousarray(load - pattern.drop.T @ (couplings * drops))
        step[pattern.free :] = 0
        step[:, settled] = 0
        solve(step[: pattern.free])
        drops += pattern.drop @ step
        yield step, drops
