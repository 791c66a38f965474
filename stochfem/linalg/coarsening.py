"""One level of smoothed aggregation: patterns found once, values computed for every eight samples."""

from typing import NamedTuple

import numpy as np
from pyamg.aggregation import standard_aggregation
from scipy import sparse

from stochfem._compile import compiled
from stochfem._types import Array
from stochfem.linalg.lanes import lanes_of, splat

_STRONG = 0.25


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


def plan_coarsening(lower: Pattern, typical: Array) -> Coarsening:
    """Group unknowns along the edges that are strong in a typical sample."""
    size, edges = len(lower.starts) - 1, len(lower.indices)
    numbered = sparse.csr_array(
        (np.arange(1, edges + 1), lower.indices.astype(np.int32), lower.starts.astype(np.int32)),
        shape=(size, size),
    )
    both = sparse.csr_array(numbered + numbered.T)
    neighbours, edge = Pattern.of(both), both.data - 1
    rows, values = np.repeat(np.arange(size), np.diff(both.indptr)), typical[edge]
    strongest = np.zeros(size)
    np.maximum.at(strongest, rows, values)
    strong = (values > 0) & (values >= _STRONG * strongest[rows])
    mutual = strong & (values >= _STRONG * strongest[both.indices])

    def flags(chosen: Array) -> sparse.csr_array:
        ends = rows[chosen].astype(np.int32), both.indices[chosen].astype(np.int32)
        return sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(size, size))

    members = sparse.csr_array(standard_aggregation(sparse.csr_matrix(flags(mutual)))[0], dtype=bool)
    members.eliminate_zeros()
    aggregate = np.full(size, -1, np.int32)
    aggregate[np.diff(members.indptr) > 0] = members.indices
    prolongator = sparse.csr_array(members + flags(strong) @ members)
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
