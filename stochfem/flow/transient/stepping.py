"""Water tables and floors at any times, by steps whose length follows their estimated error.

Each sample has its own clock and takes its own decisions, so its answer does not depend on the others.
They meet at every stop: a time that is asked for, or a change in the schedule.
"""

from collections.abc import Callable, Iterator

import numpy as np

from stochfem._errors import SolverError
from stochfem._types import Array
from stochfem.fem.sparse_maps import column_maxima
from stochfem.flow.equations import DryError
from stochfem.flow.steady import check_wet
from stochfem.flow.transient.problem import TransientAdjoint, TransientBlock
from stochfem.flow.transient.runge_kutta import TimeStep, retrace_step, take_step
from stochfem.solvers.interface import Solver

_STEP_SHARE = 1.0  # Of the tolerance, for the estimated error of one step.
_ITERATION_SHARE = 0.03  # Of that, for the last correction of a stage.
_ADJOINT_SHARE = 1e-5  # The same where an adjoint follows, which takes the stages to be exact.
_ROUND_OFF = 1e-11  # An error below this share of the heads themselves is not worth a shorter step.
_SAFETY = 0.85  # Aims below the allowed error, since a rejected step is wasted.
_LEAST_GROWTH = 0.1  # From one step to the next. The estimate means little beyond these two.
_MOST_GROWTH = 4.0
_AFTER_FAILURE = 0.25  # The share of a step that is tried when its stages do not converge.
_RUNGS = 4  # Lengths in a doubling. Rounded to these, steps stay the same under a small change of the inputs.
_SHORTEST = 1e-13  # As a share of the time since the last stop. A shorter step is lost in round-off.
_MOST_ATTEMPTS = 20_000  # Between two stops. The tightest tolerance takes a few thousand.


class SteppedRun:
    """One block of samples. With ``keep``, the steps stay for an adjoint."""

    def __init__(self, times: Array, block: TransientBlock, solver: Solver, keep: bool = False) -> None:
        self._times = times
        self._block = block
        self._solver = solver
        self._keep = keep
        self._history: list[TimeStep | int] = []
        """The steps, and between them the numbers of the times that were reached."""
        self._proposal = np.full(block.before.samples, times[-1])
        """The length of each sample's next step."""
        self._change = np.zeros(block.before.samples)
        """The largest change of head so far, which the tolerance is a share of."""

    def heads(self, start: Array) -> Iterator[tuple[int, Array]]:
        """The number of each time after 0, with its heads."""
        block = self._block
        schedule = block.problem.schedule
        periods = schedule.period_of(self._times)
        self._start = start[: block.free]
        self._initial = free = block.store.wet(self._start)
        self._size = column_maxima(np.abs(start - block.before.conduction.base))
        for period in range(1, periods[-1] + 1):
            jump = block.equations(period).forcing.dirichlet - start[block.free :]
            self._change = np.maximum(self._change, column_maxima(np.abs(jump)))
            now = schedule.starts[period]
            for number in np.flatnonzero(periods == period).tolist():
                free = self._advance(period, free, now, self._times[number])
                now = self._times[number]
                if self._keep:
                    self._history.append(number)
                yield number, block.heads(period, free)
            if period < periods[-1] and schedule.starts[period + 1] > now:
                free = self._advance(period, free, now, schedule.starts[period + 1])

    def retrace(self, pullback: TransientAdjoint, by_heads: Callable[[int], Array | None]) -> Array:
        """The derivative by the free heads at time 0, given that at each time, if there is any."""
        by_free = np.zeros(self._start.shape)
        for event in reversed(self._history):
            if not isinstance(event, TimeStep):
                by_free = by_free if (seed := by_heads(event)) is None else by_free + seed
            elif by_free.any():
                by_free = retrace_step(self._block, self._solver, event, by_free, pullback)
        return self._block.store.pull_back_wet(self._start, by_free, pullback.gradients)

    def _advance(self, period: int, free: Array, now: float, stop: float) -> Array:
        block = self._block
        span = stop - now
        done = np.zeros(len(self._proposal))
        running = block.sound()
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            if not running.any():
                break
            rung = span * 2 ** (np.floor(_RUNGS * np.log2(self._proposal / span)) / _RUNGS)
            steps_left = np.maximum(np.ceil(np.round((span - done) / rung, 9)), 1)
            length = np.where(running, (span - done) / steps_left, span)
            step, estimate = take_step(block, self._solver, period, free, length, running, self._precision)
            error = self._relative_error(step, estimate)
            taken = error <= 1
            if taken.any():
                if self._keep:
                    self._history.append(step._replace(solved=taken))
                free = np.where(taken, step.stages[-1][: block.free], free)
                done += taken * length
                self._check_wet(step, taken, now + done, stop)
            self._propose(length, error, running)
            running = running & ~(taken & (steps_left == 1))
            is_lost = self._proposal < _SHORTEST * np.maximum(done, _SHORTEST * span)
            self._report_stuck(running & (is_lost | (attempt == _MOST_ATTEMPTS)), now + done)
            running &= block.sound()
        return free

    def _relative_error(self, step: TimeStep, estimate: Array) -> Array:
        """As a share of the allowed one. It is infinite where the step was not solved."""
        wet = self._block.store.wet
        reached = step.stages[-1][: self._block.free]
        # A step that is rejected as inexact still shows how far the heads will have moved by the next stop.
        self._change = self._largest_change(reached)
        error = column_maxima(np.abs(wet(reached + estimate) - wet(reached)))
        return np.where(step.solved, error / self._allowed(self._change), np.inf)

    def _largest_change(self, free: Array) -> Array:
        return np.maximum(self._change, column_maxima(np.abs(self._block.store.wet(free) - self._initial)))

    def _allowed(self, change: Array, share: float = 1.0) -> Array:
        noise = _ROUND_OFF * (self._size + change) + np.finfo(float).tiny
        return share * _STEP_SHARE * self._block.problem.tolerance * change + noise

    def _precision(self, free: Array) -> Array:
        return self._allowed(self._largest_change(free), _ADJOINT_SHARE if self._keep else _ITERATION_SHARE)

    def _propose(self, length: Array, error: Array, running: Array) -> None:
        growth = np.clip(_SAFETY * error ** (-1 / 3), _LEAST_GROWTH, _MOST_GROWTH)
        proposal = length * np.where(np.isfinite(error), growth, _AFTER_FAILURE)
        # A step that was cut short to meet a stop says nothing against a longer one.
        is_no_test = (growth == _MOST_GROWTH) & (proposal < self._proposal)
        np.copyto(self._proposal, proposal, where=running & ~is_no_test)

    def _check_wet(self, step: TimeStep, samples: Array, times: Array, stop: float) -> None:
        block = self._block
        if block.before.conduction.is_linear:
            return
        state = block.state(step.period, times, step.stages[-1])
        try:
            check_wet(block.problem.flow, block.equations(step.period), state, block.faults, samples)
        except DryError as error:
            raise DryError(f"{error} This happens before time {stop:g}.") from None

    def _report_stuck(self, stuck: Array, times: Array) -> None:
        self._block.faults.report(
            stuck[None],
            lambda _, sample: (
                f"The time steps{{of}} cannot get past time {times[sample]:g}. "
                "Bound the contrast in conductivity, or give every cell some storage."
            ),
            SolverError,
        )
