"""A linear problem at any times, without time steps: the sum of its responses to each change in the load."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import SolverError
from stochfem._types import Array
from stochfem.fem.sparse_maps import column_sums
from stochfem.flow.terms.storage import Release
from stochfem.flow.transient.problem import TransientAdjoint, TransientBlock, TransientProblem
from stochfem.flow.transient.rational import StepResponses, fill_basis, retrace_basis
from stochfem.solvers.blocks import empty_block
from stochfem.solvers.interface import Factor, Solver
from stochfem.solvers.matrices import Matrices

_ERROR_SHARE = 0.5  # Of the tolerance, for each mode. Their errors partly add up.
_TIMES_AT_ONCE = 32  # Enough for a fast matrix product, and no more memory than the basis takes.
_LEAST_IMBALANCE = 1e-6  # As a share of a load. Round-off may leave this much, as it may in steady flow.
_SINGULAR = (
    "The transient equations{of} are singular in double precision. Bound the extreme values of the "
    "conductivity and the storage, or end the run sooner."
)


class Stretch(NamedTuple):
    """A span of time with one matrix. Its heads are those at its start plus ``coefficients @ basis``.

    Each load is a residual at the start: that of period ``base`` if it ``is_loaded``, and then those of
    ``others``, less that of ``base``.
    """

    base: int
    is_loaded: bool
    others: list[int]
    outputs: Array
    """The numbers of the times that lie in it."""
    coefficients: Array
    """``(outputs, loads * basis size)``. If another stretch follows, a further row gives its start."""


class LinearPlan:
    """The stretches and shifts for some times, which serve every sample."""

    def __init__(self, problem: TransientProblem, times: Array) -> None:
        self._problem = problem
        self._times = times
        self.periods = problem.schedule.period_of(times)
        self._later = np.flatnonzero(self.periods > 0)
        self.stretches: list[Stretch] = []
        if not len(self._later):
            return
        starts = problem.schedule.starts[1 : self.periods[-1] + 1]
        ages = times[self._later] - starts[self.periods[self._later] - 1]
        error = _ERROR_SHARE * problem.tolerance
        spans = np.concatenate([ages, np.diff(starts)])
        self.responses = StepResponses(spans.min(), spans.max(), error)
        if problem.schedule.is_additive(problem.system):
            # A pumping test ends as it began, so that its last period often needs no load of its own.
            combination = problem.schedule.combination(0 if problem.starts_steady else len(starts))
            loads = len(combination.periods) + (not problem.starts_steady)
            responses = StepResponses(ages.min(), times[-1], error)
            if loads * responses.size <= len(starts) * self.responses.size:
                self.responses = responses
                self.stretches = [self._whole(starts, *combination)]
                return
        self.stretches = [self._one_period(period, starts) for period in range(1, len(starts) + 1)]

    def _whole(self, starts: Array, base: int, others: list[int], weights: Array) -> Stretch:
        is_loaded = not self._problem.starts_steady
        levels = weights[:, 1 : len(starts) + 1]
        if is_loaded:
            levels = np.vstack([np.ones(len(starts)), levels])
        table = self.responses.coefficients(starts, np.diff(levels, prepend=0.0), self._times[self._later])
        return Stretch(
            base, is_loaded, others, self._later, table.transpose(1, 0, 2).reshape(len(self._later), -1)
        )

    def _one_period(self, period: int, starts: Array) -> Stretch:
        outputs = np.flatnonzero(self.periods == period)
        ages = np.concatenate([self._times[outputs], starts[period : period + 1]]) - starts[period - 1]
        return Stretch(
            period, True, [], outputs, self.responses.coefficients(np.zeros(1), np.ones((1, 1)), ages)[0]
        )


class LinearRun:
    """One block of samples. With ``keep``, the factors and bases stay for an adjoint."""

    def __init__(self, plan: LinearPlan, block: TransientBlock, solver: Solver, keep: bool = False) -> None:
        self._plan = plan
        self._block = block
        self._store = block.store
        self._solver = solver
        self._keep = keep
        self._factors: dict[float, Factor] = {}
        self._matrices: dict[float, Matrices] = {}
        self._factored = 0
        """The period whose matrix the factors have."""
        self._kept: list[tuple[Array, Array]] = []

    def heads(self, start: Array) -> Iterator[tuple[int, Array]]:
        """The number of each time after 0, with its heads."""
        plan = self._plan
        block = self._block
        free = start[: block.free]
        for stretch in plan.stretches:
            basis, used = self._basis(stretch, free)
            if self._keep:
                self._kept.append((free, basis))
            table = stretch.coefficients[:, used]
            vectors = basis.reshape(len(table.T), free.size)
            for first in range(0, len(table), _TIMES_AT_ONCE):
                rows = table[first : first + _TIMES_AT_ONCE] @ vectors
                rows = rows.reshape(len(rows), *free.shape)
                for number, change in zip(stretch.outputs[first:], rows, strict=False):
                    change += free
                    yield number, block.heads(plan.periods[number], change)
            if len(table) > len(stretch.outputs):
                free = free + rows[-1]

    def retrace(self, pullback: TransientAdjoint, by_heads: Callable[[int], Array | None]) -> Array | float:
        """The derivative by the free heads at time 0, given that at each time, if there is any."""
        by_start: Array | None = None
        for stretch, (free, basis) in zip(reversed(self._plan.stretches), reversed(self._kept), strict=True):
            seeds = [*map(by_heads, stretch.outputs), by_start]
            rows = [row for row, seed in enumerate(seeds) if seed is not None]
            if rows:
                stacked = np.array([seeds[row] for row in rows])
                by_basis = stretch.coefficients[rows].T @ stacked.reshape(len(rows), -1)
                by_loads = self._retrace_basis(pullback, stretch, basis, by_basis.reshape(basis.shape))
                by_start = stacked.sum(axis=0) + self._retrace_loads(pullback, stretch, free, by_loads)
        return 0.0 if by_start is None else by_start

    def _retrace_basis(
        self, pullback: TransientAdjoint, stretch: Stretch, basis: Array, by_basis: Array
    ) -> Array:
        """The derivative by each load. That by the matrix and the mass goes to ``pullback``."""
        block = self._block
        equations = block.equations(stretch.base)
        adjoint = pullback.adjoint(stretch.base)
        by_loads = np.zeros((len(basis), *basis.shape[3:]))
        by_mass = np.zeros(basis.shape[3:])
        total = block.padded(0.0)
        for number, shift in enumerate(self._plan.responses.shifts):
            factor = self._factor(stretch, shift)
            for by_load, vectors, weights in zip(
                by_loads, basis[:, number], by_basis[:, number], strict=True
            ):
                for p, solved, multiplied in retrace_basis(
                    factor, shift * self._store.mass, vectors, weights
                ):
                    equations.pull_back(block.padded(solved), block.padded(p), adjoint)
                    total[: block.free] += p
                    by_mass += shift * p * (multiplied - solved)
                by_load += p
        # Only the matrix acted on those solutions, and it is the residual less its value at zero.
        equations.pull_back(block.padded(0.0), -total, adjoint)
        self._store.pull_back_mass(by_mass, pullback.gradients)
        return by_loads

    def _retrace_loads(
        self, pullback: TransientAdjoint, stretch: Stretch, free: Array, by_loads: Array
    ) -> Array:
        """The derivative by the heads at the stretch's start."""
        block = self._block
        by_others = by_loads[int(stretch.is_loaded) :]
        by_base = (by_loads[0] if stretch.is_loaded else 0.0) - by_others.sum(axis=0)
        result = np.zeros(free.shape)
        for period, weights in zip([stretch.base, *stretch.others], [by_base, *by_others], strict=True):
            by_x = pullback.through_residual(period, block.heads(period, free), block.padded(weights))
            result += pullback.through_heads(period, by_x)
        return result

    def _residual(self, period: int, free: Array) -> Array:
        return self._block.equations(period).residual(self._block.heads(period, free))[: len(free)]

    def _basis(self, stretch: Stretch, free: Array) -> tuple[Array, Array]:
        """``(loads, shifts, terms, free, samples)``, and which columns of the coefficients it has."""
        responses = self._plan.responses
        base = self._residual(stretch.base, free)
        loads = [base] * stretch.is_loaded + [
            self._residual(period, free) - base for period in stretch.others
        ]
        is_used = np.array([self._keep or load.any() for load in loads], bool)
        loads = [load for load, used in zip(loads, is_used, strict=True) if used]
        shape = (len(loads), len(responses.shifts), responses.terms, *free.shape)
        _checks.fits_in_memory(
            f"The response to {len(loads)} schedules", 8 * np.prod(shape, dtype=float), "Coarsen the mesh."
        )
        basis = empty_block(int(np.prod(shape[:-1])), free.shape[1]).reshape(shape)
        for number, shift in enumerate(responses.shifts if loads else ()):
            factor = self._factor(stretch, shift)
            for load, vectors in zip(loads, basis[:, number], strict=True):
                fill_basis(factor, shift * self._store.mass, load, vectors)
                self._check_balance(self._matrices[shift], load, vectors[0])
            if not self._keep and len(self._plan.stretches) == 1:
                factor.close()
        return basis, np.repeat(is_used, responses.size)

    def _factor(self, stretch: Stretch, shift: float) -> Factor:
        block = self._block
        names = block.problem.system.matrix_inputs
        if block.problem.schedule.differs(names, stretch.base, self._factored):
            self.close()
        self._factored = stretch.base
        if shift not in self._factors:
            equations = block.equations(stretch.base)
            x = equations.rest()
            self._matrices[shift] = equations.matrices(x, Release(self._store, shift).derivative(x))
            self._factors[shift] = self._solver.factor(self._matrices[shift])
        return self._factors[shift]

    def _check_balance(self, matrices: Matrices, load: Array, solved: Array) -> None:
        """Refuse samples in which round-off has lost water, as it does where a matrix is nearly singular."""
        block = self._block
        pattern = block.problem.system.pattern
        to_fixed = np.arange(pattern.sparsity.inner, len(pattern.low))
        to_fixed = to_fixed[pattern.low[to_fixed] < block.free]
        taken = column_sums(matrices.row_sums * solved)
        taken += column_sums(matrices.couplings[to_fixed] * solved[pattern.low[to_fixed]])
        allowed = max(block.problem.tolerance, _LEAST_IMBALANCE) * column_sums(np.abs(load))
        is_lost = ~(np.abs(taken - column_sums(load)) <= allowed)
        block.faults.report(is_lost[None], lambda *_: _SINGULAR, SolverError)

    def close(self) -> None:
        """Free the factors."""
        while self._factors:
            self._factors.popitem()[1].close()
