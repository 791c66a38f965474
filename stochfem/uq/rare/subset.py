"""Subset simulation (Au and Beck): a small probability as a product of conditional ones of about a tenth.

The samples within a run are correlated, so the error comes from the scatter between independent runs.
"""

from typing import NamedTuple

import numpy as np

from stochfem import _streams
from stochfem._types import Array
from stochfem.uq.rare.limit_state import LimitState
from stochfem.uq.rare.tally import Tally

LEAST_RUNS = 24
"""The estimates of runs are skewed, so an error from fewer is too often small by chance."""
SMALLEST_PROBABILITY = 1e-20
"""A run ends here, since a bounded quantity would approach its bound for ever."""

_CHAINS = 48
_STEPS = 10  # Of each chain in a level. The best tenth of a level starts the chains of the next.
_ACCEPTANCE = 0.44  # The best for a move that matters in one direction only.
_FIRST_ANGLE = 0.7  # Of a pCN move, in radians; a right angle gives an independent draw.
_ADAPTATION = 0.5  # The change in the angle's logarithm for each unit of excess acceptance.


class Run(NamedTuple):
    """One run's estimate, and the margin nearest to failure that it saw."""

    tally: Tally
    largest_margin: float
    exhausted: bool
    """Whether it reached ``SMALLEST_PROBABILITY`` without a failure."""


class _Leaders:
    """The margins of a level, and the inputs of only its best samples, since a field's may be large."""

    def __init__(self, dimension: int) -> None:
        self.margins = np.zeros(0)
        self.best_margins = np.zeros(0)
        self.best = np.zeros((0, dimension))
        self.last_failures = self.best
        """Among the latest samples. These serve as examples, since the best are not typical failures."""

    def add(self, xi: Array, margins: Array) -> None:
        self.margins = np.concatenate([self.margins, margins])
        self.last_failures = xi[margins > 0]
        candidates = np.concatenate([self.best_margins, margins])
        kept = np.argsort(-candidates, kind="stable")[:_CHAINS]
        self.best_margins = candidates[kept]
        self.best = np.concatenate([self.best, xi])[kept]


def subset_run(limit: LimitState, most_solves: int, seed: int) -> Run:
    """One independent run. One that cannot go on within ``most_solves`` makes no estimate."""
    limit = limit.counting()
    generator = _streams.stream(seed)
    level = _Leaders(limit.dimension)
    for _ in range(_STEPS):
        xi = generator.standard_normal((_CHAINS, limit.dimension))
        level.add(xi, limit.margins(xi))
    probability = 1.0
    angle = _FIRST_ANGLE

    while (bar := np.sort(level.margins)[-_CHAINS - 1]) <= 0:
        above = np.flatnonzero(level.best_margins > bar)  # Fewer than the chains, if some tie with the bar.
        if not len(above) or probability < SMALLEST_PROBABILITY:
            break
        if limit.solves + len(level.margins) > most_solves:
            return Run(Tally.empty(limit.dimension, limit.solves), level.best_margins[0], False)
        probability *= len(above) / len(level.margins)
        starts = np.resize(generator.permutation(above), _CHAINS)
        level, angle = _next_level(
            limit, level.best[starts], level.best_margins[starts], bar, angle, generator
        )

    estimate = probability * np.mean(level.margins > 0)
    weights = np.full(len(level.last_failures), probability)
    tally = Tally.of(np.array([estimate]), limit, level.last_failures, weights, generator)
    return Run(tally, level.best_margins[0], not estimate and probability < SMALLEST_PROBABILITY)


def _next_level(
    limit: LimitState, xi: Array, margins: Array, bar: float, angle: float, generator: np.random.Generator
) -> tuple[_Leaders, float]:
    """Move each chain within ``margin > bar`` by pCN, which keeps the normal law in any dimension."""
    level = _Leaders(limit.dimension)
    for _ in range(_STEPS):
        proposed = np.cos(angle) * xi + np.sin(angle) * generator.standard_normal(xi.shape)
        proposed_margins = limit.margins(proposed)
        accepted = proposed_margins > bar
        xi = np.where(accepted[:, None], proposed, xi)
        margins = np.where(accepted, proposed_margins, margins)
        level.add(xi, margins)
        angle = min(angle * np.exp(_ADAPTATION * (accepted.mean() - _ACCEPTANCE)), np.pi / 2)
    return level, angle
