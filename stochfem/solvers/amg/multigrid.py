"""Conjugate gradients on eight systems at once, preconditioned by smoothed-aggregation multigrid."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stochfem._types import Array
from stochfem.solvers.amg import cycles
from stochfem.solvers.amg.aggregation import COARSEST
from stochfem.solvers.amg.coarsening import (
    Coarsening,
    Pattern,
    galerkin_product,
    plan_coarsening,
    smooth_prolongator,
)
from stochfem.solvers.blocks import LANE_BYTES, LANES, empty_block
from stochfem.solvers.cholesky.multifrontal import Cholesky
from stochfem.solvers.cholesky.symbolic import Analysis

_TOLERANCE = 1e-11  # Of the estimated error, which leaves balances right to about ten digits.
_REPEAT_SHARE = 0.3  # The share of the finest level's work that all visits to a repeated level may take.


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
        smooth_prolongator(plan, couplings, diagonal, self.x, self.prolongator)
        self.x[:] = self.couplings[:] = self.diagonal[:] = 0
        galerkin_product(plan, couplings, diagonal, self.prolongator, self.x, self.couplings, self.diagonal)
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
        self._patterns = [Pattern.of(lower)]
        self._plans: list[Coarsening] = []
        while len(diagonal) > COARSEST:
            plan = plan_coarsening(self._patterns[-1], couplings[:, 0])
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
        coarsest = (empty_block(self._coarsest.factor_size), self._coarsest.scratch())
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
        cycles.sweep_forward(*matrix, b, x, level.residual)
        cycles.restrict(*transfer, level.residual, level.b)
        self._cycle(work, depth + 1, coarse, level.b, level.x)
        if depth + 1 in self._repeated:
            level.first_x[:] = 0
            cycles.update_direction(*coarse, np.zeros((1, LANES)), level.first_x, level.x, work.sums)
            level.b -= level.x
            self._cycle(work, depth + 1, coarse, level.b, level.x)
            level.x += level.first_x
        cycles.prolong(*transfer, level.x, x)
        cycles.sweep_backward(*matrix, b, x, level.residual, work.sums)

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
                cycles.update_direction(
                    *matrix, np.where(active, error / previous, 0)[None], direction, search, energy
                )
                work.indefinite |= active & ~(energy[0] > 0)
                active &= energy[0] > 0
                cycles.step(np.where(active, error / energy, 0), direction, search, x, residual, size)
                previous = error
        return steps
