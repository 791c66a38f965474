"""Conjugate gradients on eight systems at once, preconditioned by smoothed-aggregation multigrid.

Each level's patterns are found once, and its values for every eight samples, on ``(n, 8)`` blocks. Reading
memory is what takes the time, so each pass uses an entry for both triangles, and sums ride along.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochfem._compile import without_allocation
from stochfem._types import Array
from stochfem.solvers.aggregation import COARSEST, DAMPING, LEAST_DIAGONAL, aggregate_unknowns, membership
from stochfem.solvers.blocks import LANE_BYTES, LANES, empty_block
from stochfem.solvers.cholesky.multifrontal import Cholesky
from stochfem.solvers.cholesky.symbolic import Analysis
from stochfem.solvers.lanes import lanes_of, maximum, prefetch, splat

_TOLERANCE = 1e-11  # Of the estimated error, which leaves balances right to about ten digits.
_REPEAT_SHARE = 0.3  # The share of the finest level's work that all visits to a repeated level may take.

_ROWS_AHEAD = 16  # How early memory is asked for, so that it has come when it is needed.
_EDGES_AHEAD = 64  # The same distance, at four edges a row.


class CsrIndices(NamedTuple):
    """The indices of a CSR matrix."""

    starts: Array
    indices: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "CsrIndices":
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

    neighbours: CsrIndices
    """Both triangles of ``A``."""
    edge: Array
    """The edge behind each entry of ``neighbours``."""
    strong: Array
    """Whether each entry of ``neighbours`` takes part in smoothing ``P``."""
    aggregate: Array
    """Each unknown's aggregate, or -1 for one that the smoother alone must mend."""
    prolongator: CsrIndices
    coarse: CsrIndices
    """The strict lower triangle of ``P^T A P``."""


def _plan_coarsening(lower: CsrIndices, typical: Array) -> Coarsening | None:
    """The patterns that a typical sample's couplings give, or ``None`` if no unknowns can be grouped."""
    numbered = lower.holding(np.arange(1, len(lower.indices) + 1))
    both = sparse.csr_array(numbered + numbered.T)
    neighbours = CsrIndices.of(both)
    edge = both.data - 1
    aggregate, strong = aggregate_unknowns(neighbours.holding(typical[edge]))
    if aggregate.max() < 0:
        return None
    members = membership(aggregate)
    prolongator = sparse.csr_array(members + neighbours.holding(strong) @ members)
    coarse = sparse.csr_array(prolongator.T) @ (prolongator + both.astype(bool) @ prolongator)
    patterns = CsrIndices.of(prolongator), CsrIndices.of(sparse.csr_array(sparse.tril(coarse, -1)))
    return Coarsening(neighbours, edge.astype(np.uint32), strong, aggregate, *patterns)


@without_allocation
def _smooth_prolongator(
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
def _galerkin_product(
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


@dataclass
class _Level:
    """One thread's values on a level: the transfer to the next one, and that one's system."""

    residual: Array
    prolongator: Array
    couplings: Array
    diagonal: Array
    b: Array
    x: Array
    first_x: Array

    @classmethod
    def allocate(cls, plan: Coarsening) -> "_Level":
        return cls(*(empty_block(size) for size in _level_sizes(plan)))

    def compute(self, plan: Coarsening, couplings: Array, diagonal: Array) -> tuple[Array, Array]:
        _smooth_prolongator(plan, couplings, diagonal, self.x, self.prolongator)
        self.x[:] = self.couplings[:] = self.diagonal[:] = 0
        _galerkin_product(plan, couplings, diagonal, self.prolongator, self.x, self.couplings, self.diagonal)
        return self.couplings, self.diagonal


def _level_sizes(plan: Coarsening) -> list[int]:
    return [
        len(plan.aggregate),
        len(plan.prolongator.indices),
        len(plan.coarse.indices),
        *[len(plan.coarse.starts) - 1] * 4,
    ]


@dataclass
class Workspace:
    """Memory for one thread."""

    levels: list[_Level]
    coarsest: tuple[Array, Array]
    vectors: list[Array]
    sums: Array
    indefinite: Array
    """Which samples the last solve found not to be positive definite."""

    def net_residual(self) -> Array:
        """The sum of each sample's residual after a solve."""
        return np.einsum("ij->j", self.vectors[0])


class Multigrid:
    """Aggregates come from one typical sample. Prolongators and coarse matrices are each sample's own."""

    def __init__(self, lower: sparse.csr_array, couplings: Array, diagonal: Array) -> None:
        self._patterns = [CsrIndices.of(lower)]
        self._plans: list[Coarsening] = []
        while len(diagonal) > COARSEST:
            plan = _plan_coarsening(self._patterns[-1], couplings[:, 0])
            if plan is None:
                break
            couplings, diagonal = _Level.allocate(plan).compute(plan, couplings, diagonal)
            self._plans.append(plan)
            self._patterns.append(plan.coarse)
        coarsest = self._patterns[-1]
        self._coarsest = Cholesky(Analysis(coarsest.holding(np.ones(len(coarsest.indices)))))
        self._size = lower.shape[0]
        self._repeated: list[int] = []
        """Levels cheap enough to visit twice, which keeps the count of steps from growing with the mesh."""
        for depth, pattern in enumerate(self._patterns[:-1]):
            if 2 ** (len(self._repeated) + 1) * len(pattern.indices) < _REPEAT_SHARE * lower.nnz:
                self._repeated.append(depth)
        lanes = 3 * self._size + sum(sum(_level_sizes(plan)) for plan in self._plans)
        self.workspace_bytes = LANE_BYTES * lanes + self._coarsest.nbytes

    def workspace(self) -> Workspace:
        """Memory for one thread."""
        levels = [_Level.allocate(plan) for plan in self._plans]
        coarsest = (self._coarsest.panels.take(), self._coarsest.scratch.take())
        vectors = [empty_block(self._size) for _ in range(3)]
        return Workspace(levels, coarsest, vectors, empty_block(2), np.zeros(LANES, bool))

    def _cycle(self, work: Workspace, depth: int, matrix: tuple[Array, ...], b: Array, x: Array) -> None:
        """Approximate ``A^-1 b`` in ``x``, and leave ``b . x`` and ``x . x`` in the workspace's sums."""
        if depth == len(self._plans):
            x[:] = b
            self._coarsest.solve(*work.coarsest, x)
            if not depth:
                work.sums[:] = (b * x).sum(axis=0), (x * x).sum(axis=0)
            return
        level = work.levels[depth]
        transfer = (*self._plans[depth].prolongator, level.prolongator)
        coarse = (*self._patterns[depth + 1], level.couplings, level.diagonal)
        _sweep_forward(*matrix, b, x, level.residual)
        _restrict(*transfer, level.residual, level.b)
        self._cycle(work, depth + 1, coarse, level.b, level.x)
        if depth + 1 in self._repeated:
            level.first_x[:] = 0
            _update_direction(*coarse, np.zeros((1, LANES)), level.first_x, level.x, work.sums)
            level.b -= level.x
            self._cycle(work, depth + 1, coarse, level.b, level.x)
            level.x += level.first_x
        _prolong(*transfer, level.x, x)
        _sweep_backward(*matrix, b, x, level.residual, work.sums)

    def set_up(self, work: Workspace, couplings: Array, diagonal: Array) -> None:
        """Compute eight samples' prolongators and coarse matrices, and factor the coarsest."""
        for plan, level in zip(self._plans, work.levels, strict=True):
            couplings, diagonal = level.compute(plan, couplings, diagonal)
        self._coarsest.solve(*work.coarsest, np.zeros(diagonal.shape), (couplings, couplings, diagonal))

    def solve(
        self,
        work: Workspace,
        couplings: Array,
        diagonal: Array,
        b: Array,
        x: Array,
        limit: int,
        tolerance: float | None,
    ) -> Array:
        """Solve ``A x = b`` for eight samples. Returns each one's count of steps, or -1 if it failed.

        A sample stops when its estimated error is below the tolerance both in energy and in value.
        From then on it takes steps of length zero, so its answer does not depend on the other seven.
        """
        tolerance = tolerance or _TOLERANCE
        work.indefinite[:] = False
        matrix = (*self._patterns[0], couplings, diagonal)
        residual, search, direction = work.vectors
        residual[:] = b
        direction[:] = x[:] = 0
        energy, size = np.zeros((2, 1, LANES))
        previous = np.ones(LANES)
        steps = np.full(LANES, -1)
        active = np.ones(LANES, bool)
        with np.errstate(all="ignore"):
            for step in range(limit + 1):
                self._cycle(work, 0, matrix, residual, search)
                error, change = work.sums.copy()
                if step == 0:
                    goal = tolerance**2 * error
                steps[active & (error >= 0) & (error <= goal) & (change <= tolerance**2 * size[0])] = step
                work.indefinite |= active & ~(error >= 0)
                active &= (steps < 0) & (error > 0)
                if not active.any():
                    break
                _update_direction(
                    *matrix, np.where(active, error / previous, 0)[None], direction, search, energy
                )
                work.indefinite |= active & ~(energy[0] > 0)
                active &= energy[0] > 0
                _advance(np.where(active, error / energy, 0), direction, search, x, residual, size)
                previous = error
        return steps


@without_allocation
def _update_direction(
    starts: Array,
    low: Array,
    couplings: Array,
    diagonal: Array,
    beta: Array,
    x: Array,
    search: Array,
    energy: Array,
) -> None:
    """``x = search + beta * x``, then ``search = A x`` and ``energy = x . A x``."""
    c = lanes_of(couplings)
    v = lanes_of(x)
    y = lanes_of(search)
    kept = lanes_of(beta)[0]
    total = splat(0.0)
    for i in range(len(x)):
        v[i] = own = y[i] + kept * v[i]
        lower = splat(0.0)
        for e in range(starts[i], starts[i + 1]):
            prefetch(c + (e + _EDGES_AHEAD))
            lower += c[e] * v[low[e]]
            y[low[e]] -= c[e] * own
        scaled = lanes_of(diagonal)[i] * own
        y[i] = scaled - lower
        total += own * (scaled - 2.0 * lower)
    lanes_of(energy)[0] = total


@without_allocation
def _advance(alpha: Array, direction: Array, image: Array, x: Array, residual: Array, size: Array) -> None:
    """``x += alpha * direction``, ``residual -= alpha * image`` and ``size = x . x``."""
    length = lanes_of(alpha)[0]
    total = splat(0.0)
    for i in range(len(x)):
        lanes_of(x)[i] = own = lanes_of(x)[i] + length * lanes_of(direction)[i]
        lanes_of(residual)[i] -= length * lanes_of(image)[i]
        total += own * own
    lanes_of(size)[0] = total


@without_allocation
def _sweep_forward(
    starts: Array, low: Array, couplings: Array, diagonal: Array, b: Array, x: Array, residual: Array
) -> None:
    """One Gauss-Seidel sweep from ``x = 0``, with the residual that it leaves."""
    c = lanes_of(couplings)
    for i in range(len(x)):
        total = lanes_of(b)[i]
        for e in range(starts[i], starts[i + 1]):
            total += c[e] * lanes_of(x)[low[e]]
        lanes_of(x)[i] = own = total * (1.0 / lanes_of(diagonal)[i])
        lanes_of(residual)[i] = 0.0
        for e in range(starts[i], starts[i + 1]):
            prefetch(c + (e + _EDGES_AHEAD))
            lanes_of(residual)[low[e]] += c[e] * own


@without_allocation
def _sweep_backward(
    starts: Array,
    low: Array,
    couplings: Array,
    diagonal: Array,
    b: Array,
    x: Array,
    above: Array,
    sums: Array,
) -> None:
    """One backward Gauss-Seidel sweep, which leaves ``b . x`` and ``x . x`` in ``sums``.

    ``above`` starts at zero, and collects each row's upper triangle.
    """
    c = lanes_of(couplings)
    bx = xx = splat(0.0)
    for i in range(len(x) - 1, -1, -1):
        total = load = lanes_of(b)[i]
        for e in range(starts[i + 1] - 1, starts[i] - 1, -1):  # Downwards too, for the prefetcher.
            total += c[e] * lanes_of(x)[low[e]]
        prefetch(lanes_of(diagonal) + (i - _ROWS_AHEAD))
        prefetch(lanes_of(b) + (i - _ROWS_AHEAD))
        lanes_of(x)[i] = own = (total + lanes_of(above)[i]) * (1.0 / lanes_of(diagonal)[i])
        bx += load * own
        xx += own * own
        for e in range(starts[i], starts[i + 1]):
            prefetch(c + (e - _EDGES_AHEAD))
            lanes_of(above)[low[e]] += c[e] * own
    lanes_of(sums)[0] = bx
    lanes_of(sums)[1] = xx


@without_allocation
def _restrict(starts: Array, index: Array, prolongator: Array, fine: Array, coarse: Array) -> None:
    """``coarse = P^T fine``, and clear ``fine``."""
    for i in range(len(coarse)):
        lanes_of(coarse)[i] = 0.0
    for i in range(len(fine)):
        own = lanes_of(fine)[i]
        lanes_of(fine)[i] = 0.0
        for e in range(starts[i], starts[i + 1]):
            lanes_of(coarse)[index[e]] += lanes_of(prolongator)[e] * own


@without_allocation
def _prolong(starts: Array, index: Array, prolongator: Array, coarse: Array, fine: Array) -> None:
    """``fine += P coarse``."""
    for i in range(len(fine)):
        total = lanes_of(fine)[i]
        for e in range(starts[i], starts[i + 1]):
            total += lanes_of(prolongator)[e] * lanes_of(coarse)[index[e]]
        lanes_of(fine)[i] = total
