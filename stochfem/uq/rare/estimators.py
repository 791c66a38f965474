"""The two estimators of a small probability, and the sums of their independent estimates.

Importance sampling draws unit normals around the design points. Subset simulation (Au and Beck) takes the
probability as a product of conditional ones of about a tenth. The samples within one of its runs are
correlated, so its error comes from the scatter between independent runs.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import scipy

from stochfem import _streams
from stochfem._types import Array
from stochfem.uq.rare.limit_state import LimitState

_MOST_EXAMPLES = 100
_EXAMPLE_VALUES = 2**23  # A large field has fewer examples, so that they take about 64 MB.

_SAMPLES_A_TASK = 64
LEAST_SAMPLES = 256
"""The weights are skewed, so an error from fewer samples is too often small by chance."""

_EVEN_SHARE = 0.1  # Spread evenly over the points, as a first-order estimate of their shares may be far off.

LEAST_RUNS = 24
"""The estimates of runs are skewed, so an error from fewer is too often small by chance."""
SMALLEST_PROBABILITY = 1e-20
"""A run ends here, since a bounded quantity would approach its bound for ever."""

_CHAINS = 48
_STEPS = 10  # Of each chain in a level. The best tenth of a level starts the chains of the next.
_ACCEPTANCE = 0.44  # The best for a move that matters in one direction only.
_FIRST_ANGLE = 0.7  # Of a pCN move, in radians; a right angle gives an independent draw.
_ADAPTATION = 0.5  # The change in the angle's logarithm for each unit of excess acceptance.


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
    ) -> Self:
        """``failures`` are rows of inputs, and ``weights`` their shares. ``limit`` has counted the solves."""
        with np.errstate(divide="ignore"):
            keys = np.log(weights) + generator.gumbel(size=len(weights))
        total = float(estimates.sum())
        squares = float(estimates @ estimates)
        return cls(len(estimates), total, squares, limit.solves, *_drawn(keys, failures), limit.skipped)

    @classmethod
    def empty(cls, dimension: int, solves: int) -> Self:
        return cls(0, 0.0, 0.0, solves, np.zeros(0), np.zeros((0, dimension)))

    def merged(self, other: Self) -> Self:
        keys = np.concatenate([self.keys, other.keys])
        examples = np.concatenate([self.examples, other.examples])
        return type(self)(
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


def importance_tally(limit: LimitState, centres: Array, seed: int) -> Tally:
    """One task's samples. A failure counts by the ratio of the inputs' density to the sampled one."""
    limit = limit.counting()
    generator = _streams.stream(seed)
    distances = np.linalg.norm(centres, axis=1)
    shares = scipy.special.softmax(scipy.special.log_ndtr(-distances))
    shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(centres)

    xi = generator.standard_normal((_SAMPLES_A_TASK, limit.dimension))
    xi += centres[generator.choice(len(centres), _SAMPLES_A_TASK, p=shares)]
    fails = limit.margins(xi) > 0
    ratios = np.exp(-scipy.special.logsumexp(xi @ centres.T - distances**2 / 2, b=shares, axis=1))
    return Tally.of(ratios * fails, limit, xi[fails], ratios[fails], generator)


def lower_bound(limit: LimitState, centres: Array, seed: int) -> Tally:
    """The same, as a check of another method, which a sample that cannot be solved must not end."""
    limit = limit.counting()
    limit.on_failure = "fails" if limit.on_failure == "fails" else "skip"
    return importance_tally(limit, centres, seed)


class SubsetRun(NamedTuple):
    """One run's estimate, and the margin nearest to failure that it saw."""

    tally: Tally
    largest_margin: float
    exhausted: bool
    """Whether it reached ``SMALLEST_PROBABILITY`` without a failure."""


class _SubsetLevel:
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


def subset_run(limit: LimitState, most_solves: int, seed: int) -> SubsetRun:
    """One independent run. One that cannot go on within ``most_solves`` makes no estimate."""
    limit = limit.counting()
    generator = _streams.stream(seed)
    level = _SubsetLevel(limit.dimension)
    for _ in range(_STEPS):
        xi = generator.standard_normal((_CHAINS, limit.dimension))
        level.add(xi, limit.margins(xi))
    probability = 1.0
    angle = _FIRST_ANGLE

    # Each level's intermediate threshold is the margin that its best samples exceed.
    while (threshold := np.sort(level.margins)[-_CHAINS - 1]) <= 0:
        above = np.flatnonzero(level.best_margins > threshold)  # Fewer than the chains, if some tie.
        if not len(above) or probability < SMALLEST_PROBABILITY:
            break
        if limit.solves + len(level.margins) > most_solves:
            return SubsetRun(Tally.empty(limit.dimension, limit.solves), level.best_margins[0], False)
        probability *= len(above) / len(level.margins)
        starts = np.resize(generator.permutation(above), _CHAINS)
        level, angle = _next_level(
            limit, level.best[starts], level.best_margins[starts], threshold, angle, generator
        )

    estimate = probability * np.mean(level.margins > 0)
    weights = np.full(len(level.last_failures), probability)
    tally = Tally.of(np.array([estimate]), limit, level.last_failures, weights, generator)
    return SubsetRun(tally, level.best_margins[0], not estimate and probability < SMALLEST_PROBABILITY)


def _next_level(
    limit: LimitState,
    xi: Array,
    margins: Array,
    threshold: float,
    angle: float,
    generator: np.random.Generator,
) -> tuple[_SubsetLevel, float]:
    """Move each chain within ``margin > threshold`` by pCN, which keeps the normal law in any dimension."""
    level = _SubsetLevel(limit.dimension)
    for _ in range(_STEPS):
        proposed = np.cos(angle) * xi + np.sin(angle) * generator.standard_normal(xi.shape)
        proposed_margins = limit.margins(proposed)
        accepted = proposed_margins > threshold
        xi = np.where(accepted[:, None], proposed, xi)
        margins = np.where(accepted, proposed_margins, margins)
        level.add(xi, margins)
        angle = min(angle * np.exp(_ADAPTATION * (accepted.mean() - _ACCEPTANCE)), np.pi / 2)
    return level, angle
