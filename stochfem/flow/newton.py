"""Newton's method for water tables and floors, on a factor that is reused while it contracts.

Under a water table the unknown is each node's potential, not its head, which keeps steps bounded where
the water is thin. The first steps take a symmetric matrix. That is exact on a flat bottom, and elsewhere
cannot see water running down a slope, so later steps take the exact Jacobian. A sample that
cycles starts again from a full aquifer, and drains it in pseudo-time.
"""

from collections.abc import Callable
from contextlib import closing
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stochfem._types import Array
from stochfem.fem.sparse_maps import column_maxima, summed
from stochfem.flow.equations import Equations, FlowState, Jacobian
from stochfem.flow.terms.base import Diagonal
from stochfem.solvers.interface import Solver

_TOLERANCE = 1e-9  # For the error as a share of the unknown, and the imbalance as a share of the flow.
_ROUND_OFF = 1e-13  # A step below this share of the unknown can gain nothing.
_MOST_STEPS = 150  # A front between wet and dry cells may move by only one cell a step.
_SYMMETRIC_STEPS = 2  # These are cheap, and remove most of the error of the first guess.
_SLOW = 0.1  # A step above this share of the last one asks for a new factor.
_NEAR = 0.01  # And so does one above this share of the unknown, after which the old factor is out of date.
_PATIENCE = 10  # From this step on, a large step that is no smaller than the last but one means a cycle.
_LATEST_RESTART = 30  # A sample that has not converged by this step starts again, cycle or not.
_FIRST_DAMPING = 0.01  # The storage that it then gets, as a share of each node's own conductance.
_AIMED_STEP = 0.2  # The damping is steered towards steps of this share of the unknown,
_FASTEST_CHANGE = 4.0  # by at most this factor a step,
_LAST_DAMPING = 1e-10  # and is dropped below this.


class Iteration(NamedTuple):
    """The end of :func:`iterate`."""

    state: FlowState
    converged: Array
    steps: int


def iterate(equations: Equations, solver: Solver) -> Iteration:
    """Solve the steady equations. Each sample takes its own decisions, and so ignores the others."""
    free = equations.free
    x = equations.highest()
    may_cycle = not (equations.conduction.is_linear and all(each.is_convex for each in equations.exchanges))
    progress = _Progress(equations.samples, can_restart=may_cycle)

    def state() -> FlowState:
        return FlowState(x, residual[free:].copy(), equations.flows(x))

    with closing(_Newton(equations, solver)) as newton:
        while True:
            residual = equations.residual(x)
            progress.check(lambda: equations.imbalance(state()))
            if not progress.running.any() or progress.steps == _MOST_STEPS:
                return Iteration(state(), progress.converged, progress.steps)
            newton.prepare(x, progress)
            restart = progress.record(newton.advance(x, residual[:free], progress.running))
            if restart.any():
                np.copyto(x, equations.full(), where=restart)


class _Progress:
    """What the sizes of its steps say of each sample."""

    def __init__(self, samples: int, can_restart: bool) -> None:
        self.steps = 0
        self.converged = np.zeros(samples, bool)
        self.running = np.ones(samples, bool)
        self.is_slow = np.zeros(samples, bool)
        self.damping = np.zeros(samples)
        self._can_restart = np.full(samples, can_restart)
        self._sizes = [np.full(samples, np.inf)] * 2
        self._error = np.full(samples, np.inf)

    def check(self, imbalance: Callable[[], Array]) -> None:
        """Stop the samples that have converged."""
        is_accurate = self.running & (self._error <= _TOLERANCE)
        if is_accurate.any():
            is_accurate &= imbalance() <= _TOLERANCE
        self.converged |= self.running & (is_accurate | (self._sizes[-1] <= _ROUND_OFF))
        self.running &= ~self.converged

    def damp(self, samples: Array) -> None:
        """Go on in pseudo-time in some samples."""
        self.damping[samples & (self.damping == 0)] = _FIRST_DAMPING

    def record(self, size: Array) -> Array:
        """Note a step, given as a share of the unknown. Returns the samples that must start again."""
        before, last = self._sizes
        self.steps += 1
        cycles = (self.steps >= _PATIENCE) & (size > _NEAR) & (size > before)
        restart = self.running & self._can_restart
        restart &= cycles | ~np.isfinite(size) | ((self.steps >= _LATEST_RESTART) & (size > _TOLERANCE))
        self._can_restart &= ~restart
        self.running &= restart | np.isfinite(size)

        is_damped = restart | (self.damping > 0)
        self.damping *= np.clip(size / _AIMED_STEP, 1 / _FASTEST_CHANGE, _FASTEST_CHANGE)
        self.damping = np.where(
            restart, _FIRST_DAMPING, np.where(self.damping > _LAST_DAMPING, self.damping, 0)
        )
        rate = np.where(np.isfinite(last), np.minimum(size / last, 1), 1)
        size = np.where(is_damped, np.inf, size)  # A damped step says nothing of the error.
        self._sizes = [last, size]
        self._error = size * rate
        self.is_slow = (size > _NEAR) | (size > _SLOW * last)
        return restart


class _Newton:
    """The factor of each sample's matrix at its own earlier heads, and the steps that it gives."""

    def __init__(self, equations: Equations, solver: Solver) -> None:
        self._equations = equations
        self._conduction = equations.conduction
        self._solver = solver
        self._point = equations.full()
        self._factor = solver.factor(equations.matrices(self._point))
        self._is_general = False
        self._slopes = self._conduction.slopes(self._point)
        self._kinked = [term for each, term in equations.exchanges.items() if not each.is_linear]
        self._site_slopes = [term.slopes(self._point) for term in self._kinked]
        self._limiting = [term for term in self._kinked if not term.exchange.is_convex]
        self._span = column_maxima(np.abs(self._point))
        self._damping = np.zeros(equations.samples)

    def prepare(self, x: Array, progress: _Progress) -> None:
        """Renew the factor of the samples that need it. The others get theirs again, bit for bit."""
        stale = self._passed_kinks(x)
        general_from = _PATIENCE if self._conduction.is_flat else _SYMMETRIC_STEPS
        if not self._conduction.is_linear and progress.steps >= _SYMMETRIC_STEPS:
            stale |= progress.is_slow | (progress.steps == general_from)
        if self._limiting or (self._kinked and not progress.steps):
            progress.damp(self._is_adrift())
        stale |= (progress.damping > 0) | (self._damping > 0)
        stale &= progress.running
        if stale.any():
            np.copyto(self._point, x, where=True if stale.all() else stale)
            self._damping = np.where(stale, progress.damping, self._damping)
            self._renew(progress.steps >= general_from)

    def _passed_kinks(self, x: Array) -> Array:
        """The samples in which the slope of an exchange has changed since the last call, as at a floor."""
        result = np.zeros(self._equations.samples, bool)
        for number, term in enumerate(self._kinked):
            slopes = term.slopes(x)
            result |= column_maxima(slopes != self._site_slopes[number], False)
            self._site_slopes[number] = slopes
        return result

    def _is_adrift(self) -> Array:
        """The samples whose matrix is singular, as no exchange has a slope in a part with no fixed head."""
        equations = self._equations
        pattern = equations.system.pattern
        slopes = np.zeros((pattern.parts, equations.samples))
        slopes[pattern.part[pattern.free :]] = 1
        site_slopes = dict(zip(self._kinked, self._site_slopes, strict=True))
        for exchange, term in equations.exchanges.items():
            if not exchange.is_internal:
                own = site_slopes[term] if term in site_slopes else term.slopes(self._point)
                slopes += summed(exchange.row_parts, own, pattern.parts)
        return (slopes == 0).any(axis=0)

    def _renew(self, is_general: bool) -> None:
        equations = self._equations
        self.close()
        storage = [Diagonal(self._damping * self._conductances)] if self._damping.any() else []
        general = Jacobian(equations, self._point, *storage).factor(self._solver) if is_general else None
        self._is_general = general is not None
        self._factor = general or self._solver.factor(equations.matrices(self._point, *storage))
        self._slopes = self._conduction.slopes(self._point, nodal=self._is_general)

    @cached_property
    def _conductances(self) -> Array:
        """The size of each free unknown's row of the matrix, in a full aquifer."""
        pattern, at_low, at_high = self._conduction.derivative(self._equations.full())
        rows = summed(pattern.low, np.abs(at_low), pattern.count) + summed(
            pattern.high, np.abs(at_high), pattern.count
        )
        return rows[: pattern.free]

    def advance(self, x: Array, residual: Array, samples: Array) -> Array:
        """Move some samples of ``x`` by one step. Returns its size, as a share of the unknown."""
        step = residual
        if not samples.all():
            step[:, ~samples] = 0
        self._factor.solve(step)
        before = x.copy() if self._limiting else x
        if self._conduction.is_linear:
            size, largest = self._conduction.advance(x, step, samples, nodal=False)
            largest = np.maximum(self._span, largest)  # The solution may lie at the datum itself.
        else:
            size, largest = self._advance_potential(x, step, samples)
        for term in self._limiting:
            term.exchange.limit(before, x, **term.values)
        return size / np.maximum(largest, np.finfo(float).tiny)

    def _advance_potential(self, x: Array, step: Array, samples: Array) -> tuple[Array, Array]:
        """Leakage is linear in the head, not in the potential, so its nodes take the shorter of those steps.

        Otherwise a stiff river would overshoot its bed, fall loose from the aquifer, and start a cycle.
        """
        slopes = self._slopes
        if self._is_general:
            step *= slopes[: len(step)]
        leaky = self._equations.system.exchanging
        start = x[leaky]
        linear = start + step[leaky] / slopes[leaky]
        sizes = self._conduction.advance(x, step, samples, nodal=self._is_general)
        if len(start):
            moved = x[leaky]
            x[leaky] = np.where(np.abs(linear - start) < np.abs(moved - start), linear, moved)
        return sizes

    def close(self) -> None:
        """Free the factor."""
        self._factor.close()
