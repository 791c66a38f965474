"""The driver for rare events: choosing a method, and running its tasks until the error is small enough."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks, _streams
from stochfem._errors import InputError, warn
from stochfem._protocols import RandomField
from stochfem._types import Array, PathLike
from stochfem.fields.ensemble import ensemble_of
from stochfem.fields.inputs import derived_arguments
from stochfem.uq.execution.evaluator import Model, Quantities, realize
from stochfem.uq.execution.pools import ExecutorLike
from stochfem.uq.execution.run import Run
from stochfem.uq.execution.study import Study
from stochfem.uq.rare import estimators
from stochfem.uq.rare.design_points import MOST_DIFFERENCED, MOST_MODES, Search, find_design_points
from stochfem.uq.rare.estimators import Tally
from stochfem.uq.rare.limit_state import LimitState, ModelFailed, named_quantity, request_for
from stochfem.uq.rare.result import RareEvent
from stochfem.uq.storage import State

_BUDGET = 2_000_000
_LEAST_VARIANCE = 5.0  # Relative, of one solve. The solves are this over the square of the tolerance.
_MOST_SOLVES = 1e10

_PILOT = 64
_COMMON = 0.2  # The share of the pilot that may fail. An event of 5% exceeds it once in 100,000 studies.
# Subset simulation has a relative variance of a few hundred a solve, so worse importance sampling gives way.
_WORST_RELATIVE_VARIANCE = 200
_SAMPLES_ON_TRIAL = 2048
_LEAST_EXAMPLES = 8
_CAN_REACH = (
    "Check that the quantity can reach it. If it is flat on the way there, as one that is only 0 or 1, give "
    "the continuous quantity behind it, or use method='importance'."
)
_CHECKING_TASKS = 16  # Of importance sampling, which then finds a probability to about 7%.
_DISAGREEMENT = 3.5  # In standard errors.
# Of the independent random streams:
_PILOT_KEY, _SEARCH_KEY, _IMPORTANCE_KEY, _SUBSET_KEY, _CHECK_KEY = range(5)


def rare_event(
    model: Model,
    field: RandomField,
    quantity: str | Sequence[str] | Callable[[Any], object],
    *,
    above: float | None = None,
    below: float | None = None,
    tolerance: float = 0.1,
    method: str | None = None,
    seed: int | None = None,
    at: ArrayLike | None = None,
    time: float | None = None,
    on_failure: str = "stop",
    budget: int = _BUDGET,
    quantities: Quantities | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> RareEvent:
    """The small probability ``P(quantity > above)`` or ``P(quantity < below)``, with its standard error.

    Parameters
    ----------
    model, field
        As for ``monte_carlo``. The field needs a ``dimension``.
    quantity : str, list of str or function
        One number a sample: a name as for :class:`Observed`, several for their sum, or a function of the
        model's output. That may be infinite, like the travel time of a particle that never arrives.
    above, below : float
        The threshold, in the quantity's unit. Give one of them.
    tolerance : float
        Stop once ``error <= tolerance * probability``.
    method : {"importance", "subset"}, optional
        ``"importance"`` samples around the most likely failures, which it finds along gradients.
        ``"subset"`` needs no gradient, and about fifty times the solves. The default is the first where
        there is an adjoint, or a model of ours has at most 256 inputs, unless it then does badly.
    seed : int, optional
        Repeats the study. By default one is drawn, and recorded in the result.
    at : (dim,) array, optional
        The point at which a field, such as ``"head"``, is read, or that of one of several wells.
    time : float, optional
        When the quantity is read, within the run of a ``Transient``.
    on_failure : {"stop", "fails", "skip"}
        What a sample that cannot be solved does. ``"fails"`` counts it as the event. ``"skip"`` counts it as
        safe, and warns. Even with ``"stop"``, an aquifer that is pumped dry counts as the event if the
        quantity passes the threshold before it falls dry.
    budget : int
        No further task is begun after this many solves.
    quantities, workers, executor, checkpoint, progress
        As for ``monte_carlo``. A call with a smaller ``tolerance`` or a larger ``budget`` extends a
        checkpoint.

    Returns
    -------
    RareEvent
        With ``probability``, ``error``, ``solves`` and ``examples``.

    Raises
    ------
    InputError
        If a fifth of plain samples pass the threshold, or none does within the budget; or if no budget can
        reach the tolerance.

    Warns
    -----
    UserWarning
        If the budget ends before the tolerance is reached, or a failure mode may be missed.

    Examples
    --------
    The flow through a column is its conductivity, whose logarithm is here one standard normal.

    >>> import scipy.stats
    >>> flow = sf.Darcy(sf.box_mesh(1.0, 4), head={"xmin": 1, "xmax": 0})
    >>> inputs = sf.Inputs(k=scipy.stats.lognorm(1.0))
    >>> event = sf.rare_event(flow, inputs, "outflow:xmax", above=np.exp(4.5), seed=1)
    >>> bool(abs(event.probability - scipy.stats.norm.sf(4.5)) < 3 * event.error)
    True
    """
    if (above is None) == (below is None):
        raise InputError("Give the threshold as either above= or below=.")
    side = "below" if above is None else "above"
    threshold = _checks.number(side, below if above is None else above)
    tolerance = _checks.positive("tolerance", tolerance)
    budget = _checks.integer("budget", budget)
    if budget >= _BUDGET and tolerance**2 * min(100 * budget, _MOST_SOLVES) < _LEAST_VARIANCE:
        raise InputError(
            f"tolerance={tolerance:g} is the relative error of the probability, not the probability itself. "
            "No budget reaches it, since ten times the accuracy takes a hundred times the solves. Give "
            "0.1 for 10%, or 0.01 for 1%."
        )
    if method is not None:
        _checks.choice("method", method, ("importance", "subset"))
    _checks.choice("on_failure", on_failure, ("stop", "fails", "skip"))
    time = None if time is None else _checks.number("time", time)
    names, quantities = named_quantity(quantity, quantities)
    study = Study(model, field, seed, quantities, workers, executor, checkpoint, progress)
    limit = LimitState(study, request_for(study, names, at, time), threshold, side, on_failure)

    settings = {"driver": "rare_event", "quantity": limit.name, "side": side, "threshold": threshold}
    settings |= {"time": time, "on_failure": None if on_failure == "stop" else on_failure}
    try:
        with RareEventRun(study, settings, limit, method, budget) as run:
            run.sample(tolerance)
    except ModelFailed as failed:
        failure, inputs = failed.args
        can_count = failure.skippable and on_failure == "stop"
        afresh = "" if checkpoint is None else ", and another checkpoint"
        remark = f" To count such samples as the event, give on_failure='fails'{afresh}." if can_count else ""
        raise study.error(failure, inputs, remark) from failure.cause

    tally = run.tally
    if not len(tally.examples):
        raise run.never_reached(
            f"within budget={budget:,} solves", "Raise the budget, and check that the quantity can reach it."
        )
    if run.doubt:
        warn(run.doubt)
    if tally.skipped:
        warn(
            f"{tally.skipped:,} samples could not be solved, and count as safe, so the probability is a "
            "lower bound. on_failure='fails' counts them as the event, which gives an upper bound."
        )
    if not run.is_accurate(tolerance):
        raisable = "the budget, or the tolerance" if run.is_accurate(np.inf) else "the budget"
        warn(
            f"budget={budget:,} ended before tolerance={tolerance:g} was reached. The relative error is "
            f"{tally.error / tally.probability:.2g}, from {tally.estimates:,} independent estimates, and may "
            f"itself be too small. Raise {raisable}."
        )
    examples = ensemble_of(study.mesh, realize(field, run.examples()), derived_arguments(field))
    return RareEvent(settings | {"method": run.method}, run.history, examples, study.seed)


class RareEventRun(Run):
    """The estimate of a rare event so far, and the method that gives it."""

    def __init__(
        self, study: Study, settings: State, limit: LimitState, method: str | None, budget: int
    ) -> None:
        super().__init__(study, settings | {"method": method or "default"})
        self.limit = limit
        self.asked_method = method
        self.budget = budget
        self.centres = np.zeros((0, limit.dimension))
        """The design points. Without any, the method is subset simulation."""
        self.tally = Tally.empty(limit.dimension, 0)
        self.history = np.zeros((0, 3))
        """The solves, the probability and its error after each task."""
        self.largest_margin = -math.inf
        self.doubt = ""
        """Why the probability may be too low. A resumed study must say so too."""
        self._finished: State | None = None

    @property
    def method(self) -> str:
        return "importance" if len(self.centres) else "subset"

    def prepare(self) -> None:
        self.handle = self.pool.share(self.limit)

    def evidence(self) -> State:
        xi = _streams.normals(self.study.seed, 0, 2, self.limit.dimension)
        (margins,) = self.pool.map(_margins, [xi], self.handle)
        return {"quantity": margins}

    def state(self) -> State | None:
        return self._finished

    def restore(self, state: State) -> None:
        self.centres = state["centres"]
        self.tally = Tally(**state["tally"])
        self.history = state["history"]
        self.doubt = state.get("doubt", "")
        self.largest_margin = state["largest_margin"]
        self._finished = state

    def sample(self, tolerance: float) -> None:
        """Take tasks until the tolerance or the budget is reached."""
        if self._finished is None:
            self._start()
            self._commit(0)
        self.show_progress(None, self.tally.solves)
        while not self._is_done(tolerance):
            method = self.method
            with closing(self._tallies()) as tallies:
                for tally in tallies:
                    self._take(tally, tolerance)
                    if self.method != method or self._is_done(tolerance):
                        break

    def is_accurate(self, tolerance: float) -> bool:
        least = estimators.LEAST_SAMPLES if self.method == "importance" else estimators.LEAST_RUNS
        tally = self.tally
        return tally.estimates >= least and tally.total > 0 and tally.error <= tolerance * tally.probability

    def examples(self) -> Array:
        """Inputs that fail. A weighted draw of over half the effective samples would favour deep ones."""
        tally = self.tally
        if self.method == "subset" or not tally.total:
            return tally.examples
        return tally.examples[: max(round(tally.total**2 / tally.squares / 2), _LEAST_EXAMPLES)]

    def never_reached(self, why: str, remedy: str = _CAN_REACH) -> InputError:
        limit = self.limit
        nearest = limit.threshold + limit.sign * self.largest_margin
        return InputError(
            f"The threshold {limit.threshold:g} was never reached {why}: the nearest value of {limit.name!r} "
            f"was {nearest:g}. {remedy}{self._if_failures_count()}"
        )

    def _if_failures_count(self) -> str:
        if self.limit.on_failure != "skip":
            return ""
        return " If the model has no solution beyond it, as when a well falls dry, give on_failure='fails'."

    def _start(self) -> None:
        """Check that the event is rare, and look for design points if importance sampling may serve."""
        ((margins, solves, unsolved),) = self.pool.map(_pilot, [self._seed(_PILOT_KEY)], self.handle)
        self.largest_margin = float(margins.max())
        if (share := np.mean(margins > 0)) >= _COMMON:
            raise InputError(
                f"The threshold is not rare: {share:.0%} of {_PILOT} plain samples pass it. {unsolved}"
                "Check its side and its unit, or use monte_carlo with "
                f"{'1 - ' if self.limit.sign < 0 else ''}result[name].exceedance(threshold)."
                + (" With on_failure='skip', its result.failed lists those." if unsolved else "")
            )
        has_gradient = self.limit.has_adjoint or (
            self.study.batched and self.limit.dimension <= MOST_DIFFERENCED
        )
        if self.asked_method == "importance" or (self.asked_method is None and has_gradient):
            (search,) = self.pool.map(find_design_points, [self._seed(_SEARCH_KEY)], self.handle)
            solves += search.solves
            self._adopt(search)
        self.tally = Tally.empty(self.limit.dimension, solves)

    def _take(self, tally: Tally, tolerance: float) -> None:
        method = self.method
        self.tally = self.tally.merged(tally)
        row = (self.tally.solves, self.tally.probability, self.tally.error)
        self.history = np.vstack([self.history, row])
        self._give_up_poor_centres()
        if method == "subset" and self._is_check_due(tolerance):
            self._check_subsets()
        self._commit(tally.solves)

    def _commit(self, solves: int) -> None:
        """A task's check may take long, so an interruption saves the state from before that task."""
        with self.step(solves):
            self._finished = {
                "centres": self.centres,
                "tally": self.tally._asdict(),
                "history": self.history,
                "largest_margin": self.largest_margin,
                "doubt": self.doubt or None,
            }

    def _is_done(self, tolerance: float) -> bool:
        return self.tally.solves >= self.budget or self.is_accurate(tolerance)

    def _adopt(self, search: Search) -> None:
        points = search.points
        if search.is_incomplete:
            self.doubt = (
                "Widely drawn samples also fail in a way that no gradient shows, "
                "so the probability may be too low. Study that failure by a quantity of its own, or "
                f"use a field of at most {MOST_DIFFERENCED} inputs."
            )
        if self.asked_method is None:
            self.centres = points[:0] if len(points) >= MOST_MODES or search.has_steps else points
            return
        if not len(points):
            raise InputError(
                f"The threshold {self.limit.threshold:g} was never reached along the gradient of "
                f"{self.limit.name!r}, within ten deviations. Check that the quantity can reach it, or use "
                f"method='subset', which needs no gradient.{self._if_failures_count()}"
            )
        if len(points) >= MOST_MODES:
            self.doubt = (
                f"The search ended at {MOST_MODES} separate ways to fail, and importance sampling misses any "
                "others, so the probability may be too low. Use method='subset'."
            )
        elif search.has_steps:
            self.doubt = (
                f"{self.limit.name!r} also fails by a jump, as from a discrete input, which no gradient "
                "shows, so the probability may be far too low. Study the jump by a quantity of its own"
                f"{', or leave method out' if self.limit.dimension <= MOST_DIFFERENCED else ''}."
            )
        self.centres = points

    def _give_up_poor_centres(self) -> None:
        tally = self.tally
        if self.method == "subset" or self.asked_method or tally.estimates < _SAMPLES_ON_TRIAL:
            return
        if not tally.estimates * tally.error**2 < _WORST_RELATIVE_VARIANCE * tally.probability**2:
            self._start_over(self.centres[:0])

    def _is_check_due(self, tolerance: float) -> bool:
        """At the end; and whenever the runs have doubled, if another method may take over."""
        rounds, rest = divmod(self.tally.estimates, estimators.LEAST_RUNS)
        has_doubled = self.asked_method is None and not rest and rounds.bit_count() == 1
        return self.tally.solves < self.budget and (has_doubled or self.is_accurate(tolerance))

    def _check_subsets(self) -> None:
        """Chains follow the quantity, and can lose a failure mode that it approaches late or by a jump.

        Importance sampling can only miss modes too, so the larger estimate is the better one.
        """
        if not (self.limit.has_adjoint or self.limit.dimension <= MOST_DIFFERENCED):
            return
        (search,) = self.pool.map(find_design_points, [self._seed(_SEARCH_KEY)], self.handle)
        other = Tally.empty(self.limit.dimension, search.solves)
        seeds = [
            self._seed(_CHECK_KEY, number) for number in range(_CHECKING_TASKS if len(search.points) else 0)
        ]
        for part in self.pool.map(estimators.lower_bound, seeds, self.handle, self.pool.share(search.points)):
            other = other.merged(part)
        tally = self.tally = self.tally._replace(solves=self.tally.solves + other.solves)
        self.history[-1] = (tally.solves, tally.probability, tally.error)
        if other.probability - tally.probability <= _DISAGREEMENT * math.hypot(other.error, tally.error):
            return
        if self.asked_method is None and len(search.points) < MOST_MODES:
            self._start_over(search.points)
            return
        self.doubt = (
            f"Subset simulation has missed a failure mode: importance sampling finds {other.probability:.2g} "
            f"+- {other.error:.1g}, so this probability is too low. Study each mode by a quantity of its own"
            f"{', or leave method out' if len(search.points) < MOST_MODES else ''}."
        )

    def _start_over(self, centres: Array) -> None:
        self.centres = centres
        self.tally = Tally.empty(self.limit.dimension, self.tally.solves)
        self.history = self.history[:0]

    def _tallies(self) -> Generator[Tally, None, None]:
        numbers = itertools.count(len(self.history))
        if self.method == "importance":
            seeds = (self._seed(_IMPORTANCE_KEY, number) for number in numbers)
            yield from self.pool.map(
                estimators.importance_tally, seeds, self.handle, self.pool.share(self.centres)
            )
            return
        seeds = (self._seed(_SUBSET_KEY, number) for number in numbers)
        with closing(
            self.pool.map(estimators.subset_run, seeds, self.handle, self.pool.share(self.budget))
        ) as runs:
            for subset in runs:
                self.largest_margin = max(self.largest_margin, subset.largest_margin)
                if self.largest_margin <= 0 and subset.exhausted:
                    raise self.never_reached(f"down to a probability of {estimators.SMALLEST_PROBABILITY:g}")
                if self.largest_margin <= 0 and self.tally.estimates >= estimators.LEAST_RUNS:
                    raise self.never_reached(f"in {self.tally.solves:,} solves")
                yield subset.tally

    def _seed(self, *key: int) -> int:
        return _streams.child_seed(self.study.seed, *key)


def _margins(limit: LimitState, xi: Array) -> Array:
    return limit.counting().margins(xi)


def _pilot(limit: LimitState, seed: int) -> tuple[Array, int, str]:
    """The margins of plain samples, the solves, and a sentence on those that pass by not being solved."""
    limit = limit.counting()
    xi = _streams.normals(seed, 0, _PILOT, limit.dimension)
    margins = limit.margins(xi)
    if limit.skipped == len(xi) and (failure := limit.failure(xi[0])):
        raise ModelFailed(failure, xi[:1])
    failure = limit.failure(xi[margins.argmax()]) if np.isposinf(margins).any() else None
    unsolved = f"Some cannot be solved: {failure.reason.rstrip('.')}. " if failure else ""
    return margins, limit.solves, unsolved
