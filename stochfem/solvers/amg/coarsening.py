"""One level of smoothed aggregation: patterns found once, values computed for every eight samples."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochfem._compile import without_allocation
from stochfem._types import Array
from stochfem.solvers.amg.aggregation import DAMPING, LEAST_DIAGONAL, aggregate_unknowns, membership
from stochfem.solvers.lanes import lanes_of, maximum, splat


class Pattern(NamedTuple):
    """The indices of a CSR matrix."""

    starts: Array
    indices: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Pattern":
        matrix.sort_indices()
        return cls(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32))

    def holding(self, values: Array) -> sparse.csr_array:
        """The square matrix with these entries."""
        shape = (len(self.starts) - 1,) * 2
        return sparse.csr_array(
            (values, self.indices.astype(np.int32), self.starts.astype(np.int32)), shape=shape
        )


class Coarsening(NamedTuple):
    """How a level's matrix ``A`` gives its prolongator ``P`` and the next level's matrix."""

    neighbours: Pattern
    """Both triangles of ``A``."""
    edge: Array
    """The edge behind each entry of ``neighbours``."""
    strong: Array
    """Whether each entry of ``neighbours`` takes part in smoothing ``P``."""
    aggregate: Array
    """Each unknown's aggregate, or -1 for one that the smoother alone must mend."""
    prolongator: Pattern
    coarse: Pattern
    """The strict lower triangle of ``P^T A P``."""


def plan_coarsening(lower: Pattern, typical: Array) -> Coarsening | None:
    """The patterns that a typical sample's couplings give, or ``None`` if no unknowns can be grouped."""
    numbered = lower.holding(np.arange(1, len(lower.indices) + 1))
    both = sparse.csr_array(numbered + numbered.T)
    neighbours = Pattern.of(both)
    edge = both.data - 1
    aggregate, strong = aggregate_unknowns(neighbours.holding(typical[edge]))
    if aggregate.max() < 0:
        return None
    members = membership(aggregate)
    prolongator = sparse.csr_array(members + neighbours.holding(strong) @ members)
    coarse = sparse.csr_array(prolongator.T) @ (prolongator + both.astype(bool) @ prolongator)
    patterns = Pattern.of(prolongator), Pattern.of(sparse.csr_array(sparse.tril(coarse, -1)))
    return Coarsening(neighbours, edge.astype(np.uint32), strong, aggregate, *patterns)


@without_allocation
def smooth_prolongator(
    plan: Coarsening, couplings: Array, diagonal: Array, scratch: Array, out: Array
) -> None:
    """One damped Jacobi step, along the strong edges, on the aggregates' indicator functions."""
    sums = lanes_of(scratch)
    starts, index = plan.neighbours
    p_starts, p_index = plan.prolongator
    for i in range(len(diagonal)):
        for e in range(p_starts[i], p_starts[i + 1]):
            sums[p_index[e]] = 0.0
        row_sum = lanes_of(diagonal)[i]
        strong_sum = splat(0.0)
        for e in range(starts[i], starts[i + 1]):
            coupling = lanes_of(couplings)[plan.edge[e]]
            row_sum -= coupling
            if plan.strong[e] and plan.aggregate[index[e]] >= 0:
                sums[plan.aggregate[index[e]]] += abs(coupling)
                strong_sum += abs(coupling)
        filtered = strong_sum + maximum(row_sum, 0.0) + LEAST_DIAGONAL * lanes_of(diagonal)[i]
        weight = (DAMPING if plan.aggregate[i] >= 0 else 1.0) / filtered
        for e in range(p_starts[i], p_starts[i + 1]):
            lanes_of(out)[e] = weight * sums[p_index[e]] + (
                1 - DAMPING if p_index[e] == plan.aggregate[i] else 0.0
            )


@without_allocation
def galerkin_product(
    plan: Coarsening,
    couplings: Array,
    diagonal: Array,
    prolongator: Array,
    row: Array,
    out: Array,
    out_diagonal: Array,
) -> None:
    """Add ``P^T A P`` to the coarse couplings and diagonal, a ``row`` of ``A P`` at a time, from zeros."""
    p = lanes_of(prolongator)
    product = lanes_of(row)
    starts, index = plan.neighbours
    p_starts, p_index = plan.prolongator
    c_starts, c_index = plan.coarse
    for i in range(len(diagonal)):
        for f in range(p_starts[i], p_starts[i + 1]):
            product[p_index[f]] = lanes_of(diagonal)[i] * p[f]
        for e in range(starts[i], starts[i + 1]):
            coupling = lanes_of(couplings)[plan.edge[e]]
            for f in range(p_starts[index[e]], p_starts[index[e] + 1]):
                product[p_index[f]] -= coupling * p[f]
        for f in range(p_starts[i], p_starts[i + 1]):
            weight = p[f]
            target = p_index[f]
            lanes_of(out_diagonal)[target] += weight * product[target]
            for g in range(c_starts[target], c_starts[target + 1]):
                lanes_of(out)[g] -= weight * product[c_index[g]]
        for f in range(p_starts[i], p_starts[i + 1]):
            product[p_index[f]] = 0.0
        for e in range(starts[i], starts[i + 1]):
            for f in range(p_starts[index[e]], p_starts[index[e] + 1]):
                product[p_index[f]] = 0.0
