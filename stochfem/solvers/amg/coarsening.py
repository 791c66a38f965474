"""One level of smoothed aggregation: patterns found once, values computed for every eight samples."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochfem._compile import compiled
from stochfem._types import Array
from stochfem.solvers.amg.aggregation import aggregate_unknowns, membership
from stochfem.solvers.lanes import lanes_of, splat


class Pattern(NamedTuple):
    """The indices of a CSR matrix."""

    starts: Array
    indices: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Pattern":
        matrix.sort_indices()
        return cls(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32))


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
    """The patterns that a typical sample's conductances give, or ``None`` if no unknowns can be grouped."""
    shape, (starts, indices) = (len(lower.starts) - 1,) * 2, (array.astype(np.int32) for array in lower)
    numbered = sparse.csr_array((np.arange(1, len(indices) + 1), indices, starts), shape=shape)
    both = sparse.csr_array(numbered + numbered.T)
    neighbours, edge = Pattern.of(both), both.data - 1

    def holding(values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, both.indices, both.indptr), shape=shape)

    aggregate, strong = aggregate_unknowns(holding(typical[edge]))
    if aggregate.max() < 0:
        return None
    members = membership(aggregate)
    prolongator = sparse.csr_array(members + holding(strong) @ members)
    coarse = sparse.csr_array(prolongator.T) @ (prolongator + both.astype(bool) @ prolongator)
    patterns = Pattern.of(prolongator), Pattern.of(sparse.csr_array(sparse.tril(coarse, -1)))
    return Coarsening(neighbours, edge.astype(np.uint32), strong, aggregate, *patterns)


@compiled
def smooth_prolongator(
    plan: Coarsening, conductances: Array, diagonal: Array, scratch: Array, out: Array
) -> None:
    """One damped Jacobi step, along the strong edges, on the aggregates' indicator functions."""
    c, d, sums, p = lanes_of(conductances), lanes_of(diagonal), lanes_of(scratch), lanes_of(out)
    (starts, index), (p_starts, p_index), aggregate = plan.neighbours, plan.prolongator, plan.aggregate
    for i in range(len(diagonal)):
        for e in range(p_starts[i], p_starts[i + 1]):
            sums[p_index[e]] = 0.0
        ground, pull = d[i], splat(0.0)
        for e in range(starts[i], starts[i + 1]):
            ground -= c[plan.edge[e]]
            if plan.strong[e] and aggregate[index[e]] >= 0:
                sums[aggregate[index[e]]] += abs(c[plan.edge[e]])
                pull += abs(c[plan.edge[e]])
        ground = (ground + abs(ground)) * 0.5
        damping = (2 / 3 if aggregate[i] >= 0 else 1.0) / (pull + ground + 1e-12 * d[i])
        for e in range(p_starts[i], p_starts[i + 1]):
            p[e] = damping * sums[p_index[e]] + (1 / 3 if p_index[e] == aggregate[i] else 0.0)


@compiled
def galerkin_product(
    plan: Coarsening,
    conductances: Array,
    diagonal: Array,
    prolongator: Array,
    scratch: Array,
    coarse_conductances: Array,
    coarse_diagonal: Array,
) -> None:
    """``P^T A P``, a row of ``A P`` at a time."""
    c, d, p, row = lanes_of(conductances), lanes_of(diagonal), lanes_of(prolongator), lanes_of(scratch)
    out, out_diagonal = lanes_of(coarse_conductances), lanes_of(coarse_diagonal)
    (starts, index), (p_starts, p_index), (c_starts, c_index) = plan.neighbours, plan.prolongator, plan.coarse
    for e in range(len(c_index)):
        out[e] = 0.0
    for i in range(len(coarse_diagonal)):
        out_diagonal[i] = row[i] = 0.0
    for i in range(len(diagonal)):
        for f in range(p_starts[i], p_starts[i + 1]):
            row[p_index[f]] = d[i] * p[f]
        for e in range(starts[i], starts[i + 1]):
            conductance = c[plan.edge[e]]
            for f in range(p_starts[index[e]], p_starts[index[e] + 1]):
                row[p_index[f]] -= conductance * p[f]
        for f in range(p_starts[i], p_starts[i + 1]):
            weight, target = p[f], p_index[f]
            out_diagonal[target] += weight * row[target]
            for g in range(c_starts[target], c_starts[target + 1]):
                out[g] -= weight * row[c_index[g]]
        for f in range(p_starts[i], p_starts[i + 1]):
            row[p_index[f]] = 0.0
        for e in range(starts[i], starts[i + 1]):
            for f in range(p_starts[index[e]], p_starts[index[e] + 1]):
                row[p_index[f]] = 0.0
