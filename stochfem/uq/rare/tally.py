"""Independent estimates of a probability, summed as they arrive, with a few of the failures behind them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from stochfem._types import Array
from stochfem.uq.rare.limit_state import LimitState

_MOST_EXAMPLES = 100
_EXAMPLE_VALUES = 2**23  # A large field has fewer examples, so that they take about 64 MB.


class Tally(NamedTuple):
    """Unbiased estimates: one for each weighted sample, or for each run of subset simulation."""

    estimates: int
    total: float
    squares: float
    solves: int
    keys: Array
    """Of each example, its log weight plus a Gumbel variable. The largest keys are a weighted draw."""
    examples: Array
    """The inputs of some failures, ``(examples, dimension)``."""
    skipped: int = 0
    """Samples that could not be solved, and count as safe."""

    @classmethod
    def of(
        cls,
        estimates: Array,
        limit: LimitState,
        failures: Array,
        weights: Array,
        generator: np.random.Generator,
    ) -> Tally:
        """``failures`` are rows of inputs, and ``weights`` their shares. ``limit`` has counted the solves."""
        with np.errstate(divide="ignore"):
            keys = np.log(weights) + generator.gumbel(size=len(weights))
        squares = float(estimates @ estimates)
        return cls(
            len(estimates),
            float(estimates.sum()),
            squares,
            limit.solves,
            *_drawn(keys, failures),
            limit.skipped,
        )

    @classmethod
    def empty(cls, dimension: int, solves: int) -> Tally:
        return cls(0, 0.0, 0.0, solves, np.zeros(0), np.zeros((0, dimension)))

    def merged(self, other: Tally) -> Tally:
        keys = np.concatenate([self.keys, other.keys])
        examples = np.concatenate([self.examples, other.examples])
        return Tally(
            self.estimates + other.estimates,
            self.total + other.total,
            self.squares + other.squares,
            self.solves + other.solves,
            *_drawn(keys, examples),
            self.skipped + other.skipped,
        )

    @property
    def probability(self) -> float:
        return self.total / max(self.estimates, 1)

    @property
    def error(self) -> float:
        """The standard error, from the scatter of the estimates."""
        if self.estimates < 2:
            return math.inf
        scatter = max(self.squares - self.total * self.probability, 0.0)
        return math.sqrt(scatter / (self.estimates - 1) / self.estimates)


def _drawn(keys: Array, examples: Array) -> tuple[Array, Array]:
    most = int(np.clip(_EXAMPLE_VALUES // examples.shape[1], 2, _MOST_EXAMPLES))
    kept = np.argsort(-keys, kind="stable")[:most]
    return keys[kept], examples[kept]
