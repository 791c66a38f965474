"""Choosing a method for a rare event, and running its tasks until the error is small enough."""

import itertools
import math
from collections.abc import Generator, Iterator
from contextlib import closing

import numpy as np

from stochfem import _streams
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.uq.execution import Pool, Study
from stochfem.uq.rare import importance, subset
from stochfem.uq.rare.design_points import MOST_WAYS, Search, find_design_points
from stochfem.uq.rare.limit_state import LimitState
from stochfem.uq.rare.tally import Tally
from stochfem.uq.storage import State

_PILOT = 64
_COMMON = 0.2  # The share of the pilot that may fail. An event of 5% exceeds it once in 100,000 studies.
_MOST_DIFFERENCED = 256  # Inputs up to which differences on a model of ours are worth their cost.
# Subset simulation has a relative variance of a few hundred a solve, so worse importance sampling gives way.
_WORST_RELATIVE_VARIANCE = 200
_SAMPLES_ON_TRIAL = 2048
_LEAST_EXAMPLES = 8
_PILOT_KEY, _SCOUT_KEY, _IMPORTANCE_KEY, _SUBSET_KEY = range(4)  # Of the independent random streams.


class Estimation:
    """The state of a study of a rare event, which a checkpoint holds between tasks."""

    def __init__(self, study: Study, limit: LimitState, method: str | None, budget: int) -> None:
        self.study = study
        self.limit = limit
        self.asked_method = method
        self.budget = budget
        self.centres = np.zeros((0, limit.dimension))
        """The design points. Without any, the method is subset simulation."""
        self.tally = Tally.empty(limit.dimension, 0)
        self.history: list[tuple[int, float, float]] = []
        self.largest_margin = -math.inf

    @property
    def method(self) -> str:
        return "importance" if len(self.centres) else "subset"

    def start(self, pool: Pool, handle: object) -> None:
        """Check that the event is rare, and look for design points if importance sampling may serve."""
        (margins,) = pool.map(_pilot_margins, [self._seed(_PILOT_KEY)], handle)
        self.largest_margin = float(margins.max())
        if (share := np.mean(margins > 0)) >= _COMMON:
            raise InputError(
                f"The threshold is not rare: {share:.0%} of {_PILOT} plain samples pass it. Check its side "
                "and its unit, or use monte_carlo with result[name].exceedance(threshold)."
            )
        solves = _PILOT
        has_gradient = self.limit.has_adjoint or (
            self.study.batched and self.limit.dimension <= _MOST_DIFFERENCED
        )
        if self.asked_method == "importance" or (self.asked_method is None and has_gradient):
            (search,) = pool.map(find_design_points, [self._seed(_SCOUT_KEY)], handle)
            solves += search.solves
            self._adopt(search)
        self.tally = Tally.empty(self.limit.dimension, solves)

    def run(self, pool: Pool, handle: object, tolerance: float) -> Iterator[int]:
        """Take tasks until the tolerance or the budget is reached, and yield the solves of each."""
        while not self._is_done(tolerance):
            method = self.method
            with closing(self._tallies(pool, handle)) as tallies:
                for tally in tallies:
                    self.tally = self.tally.merged(tally)
                    self.history.append((self.tally.solves, self.tally.probability, self.tally.error))
                    self._give_up_poor_centres()
                    yield tally.solves
                    if self.method != method or self._is_done(tolerance):
                        break

    def is_accurate(self, tolerance: float) -> bool:
        least = importance.LEAST_SAMPLES if self.method == "importance" else subset.LEAST_RUNS
        tally = self.tally
        return tally.estimates >= least and tally.total > 0 and tally.error <= tolerance * tally.probability

    def examples(self) -> Array:
        """Inputs that fail. A weighted draw of over half the effective samples would favour deep ones."""
        tally = self.tally
        if self.method == "subset" or not tally.total:
            return tally.examples
        return tally.examples[: max(round(tally.total**2 / tally.squares / 2), _LEAST_EXAMPLES)]

    def state(self) -> State:
        return {
            "centres": self.centres,
            "tally": self.tally._asdict(),
            "history": np.reshape(self.history, (-1, 3)),
            "largest_margin": self.largest_margin,
        }

    def restore(self, state: State) -> None:
        self.centres = state["centres"]
        self.tally = Tally(**state["tally"])
        self.history = [tuple(row) for row in state["history"]]
        self.largest_margin = state["largest_margin"]

    def never_reached(self, why: str) -> InputError:
        limit = self.limit
        nearest = limit.threshold + limit.sign * self.largest_margin
        return InputError(
            f"The threshold {limit.threshold:g} was never reached {why}: the nearest value of {limit.name!r} "
            f"was {nearest:g}. Check that the quantity can reach it, and that it changes on the way there."
        )

    def _is_done(self, tolerance: float) -> bool:
        return self.tally.solves >= self.budget or self.is_accurate(tolerance)

    def _adopt(self, search: Search) -> None:
        points = search.points
        if self.asked_method is None:
            self.centres = points[:0] if len(points) >= MOST_WAYS or search.has_steps else points
            return
        if not len(points):
            raise InputError(
                f"The threshold {self.limit.threshold:g} was never reached along the gradient of "
                f"{self.limit.name!r}, within ten deviations. Check that the quantity can reach it, or use "
                "method='subset', which needs no gradient."
            )
        if len(points) >= MOST_WAYS:
            warn(
                f"The search ended at {MOST_WAYS} separate ways to fail, and importance sampling misses any "
                "others, so the probability may be too low. Use method='subset'."
            )
        elif search.has_steps:
            warn(
                f"{self.limit.name!r} also fails by a jump, as from a discrete input, which no gradient "
                "shows, so the probability may be far too low. Use method='subset'."
            )
        self.centres = points

    def _give_up_poor_centres(self) -> None:
        tally = self.tally
        if self.method == "subset" or self.asked_method or tally.estimates < _SAMPLES_ON_TRIAL:
            return
        if not tally.estimates * tally.error**2 < _WORST_RELATIVE_VARIANCE * tally.probability**2:
            self.centres = self.centres[:0]
            self.tally = Tally.empty(self.limit.dimension, tally.solves)
            self.history = []

    def _tallies(self, pool: Pool, handle: object) -> Generator[Tally, None, None]:
        numbers = itertools.count(len(self.history))
        if self.method == "importance":
            seeds = (self._seed(_IMPORTANCE_KEY, number) for number in numbers)
            yield from pool.map(importance.importance_tally, seeds, handle, pool.share(self.centres))
            return
        seeds = (self._seed(_SUBSET_KEY, number) for number in numbers)
        with closing(pool.map(subset.subset_run, seeds, handle, pool.share(self.budget))) as runs:
            for run in runs:
                self.largest_margin = max(self.largest_margin, run.largest_margin)
                if self.largest_margin <= 0 and run.exhausted:
                    raise self.never_reached(f"down to a probability of {subset.SMALLEST_PROBABILITY:g}")
                if self.largest_margin <= 0 and self.tally.estimates >= subset.LEAST_RUNS:
                    raise self.never_reached(f"in {self.tally.solves:,} solves")
                yield run.tally

    def _seed(self, *key: int) -> int:
        return _streams.child_seed(self.study.seed, *key)


def _pilot_margins(limit: LimitState, seed: int) -> Array:
    return limit.margins(_streams.normals(seed, 0, _PILOT, limit.dimension))
