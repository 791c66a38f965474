"""The design points, one for each failure mode: the points of the limit surface nearest to the origin."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from stochfem import _streams
from stochfem._types import Array
from stochfem.uq.rare.limit_state import LimitState

MOST_MODES = 8
"""With this many failure modes there are probably more, and subset simulation is the safer method."""

_RAY = np.linspace(0, 10, 9)  # Distances tried along a direction. Beyond 10 lies a probability of 1e-23.
_MOST_TURNS = 12
_TURNS = (1.0, 0.5, 0.2)  # Shares of the way to the gradient's direction, tried until one comes nearer.
_ALIGNED = 0.99  # The cosine between a point and its gradient that ends a search. Sampling needs no more.
_SAME_MODE = 0.9  # The cosine above which two directions are one failure mode.

# To explore, samples are drawn so widely that the nearest failure is 1.5 of their deviations away. In any
# dimension, 128 of them then miss an equally likely failure mode with a probability of 1e-4.
_WIDE_SAMPLES = 128
_REACH = 1.5
_USUAL_DISTANCE = 4.5  # Sets that width where no failure is known yet.
_EXPLAINED = 0.75  # A failed sample this close to a known design point belongs to the same failure mode.
_FRUITLESS_SOLVES = 300  # Spent on starts that lead to nothing new, before the search ends.
_LEAST_FRUITLESS = 2
_MOST_RETRIED = 4  # Of those starts, how many are followed without gradients.
_UNRELATED = 0.25  # A failed sample no closer than this to any design point is of another failure mode.
_FLAT = 1e-9  # A component of a unit gradient that is only round-off.
_SHORT = 0.85  # Of the way to a design point. Failure from here is ten times as likely, at one in a million.
_BEFORE_EDGE = 0.9  # Of the way to the surface: short of its uncertainty, so the model can be solved there.

# Where no gradient shows the way, samples around a point of the surface give its normal: to about 15 degrees.
_SAMPLES_AN_INPUT = 24
_LEAST_SAMPLES = 128
MOST_DIFFERENCED = 256
"""Inputs up to which solves in proportion to their number are worth their cost."""


class Search(NamedTuple):
    """Design points ``(modes, dimension)``, and the solves that finding them took."""

    points: Array
    solves: int
    has_steps: bool
    """Whether failure also comes by an input that gradients do not show, such as a discrete one."""
    is_incomplete: bool
    """Whether failures were seen that no point explains, in too many inputs to follow without a gradient."""


def find_design_points(limit: LimitState, seed: int) -> Search:
    """Search from the origin, and then from each widely drawn failure that no known point explains."""
    search = _Searcher(limit)
    search.follow(np.zeros(limit.dimension))
    distance = np.linalg.norm(search.points, axis=1).min() if len(search.points) else _USUAL_DISTANCE
    width = max(distance / _REACH, 1.0)
    samples = search.wide_failures(seed, width)
    wasted = 0
    fruitless: list[Array] = []
    while len(samples) and len(search.points) < MOST_MODES:
        closeness = search.closeness(samples)
        best = int(closeness.argmin())
        has_stalled = len(fruitless) >= _LEAST_FRUITLESS and wasted >= _FRUITLESS_SOLVES
        if closeness[best] > _EXPLAINED or has_stalled:
            break
        before = search.solves
        if not search.follow(samples[best]):
            wasted += search.solves - before
            fruitless.append(samples[best])
        samples = np.delete(samples, best, axis=0)
    has_steps = search.has_steps(seed, width)
    # The first fruitless starts are those that the known points explain least.
    missed = [search.follow_without_gradient(start, seed) for start in fruitless[:_MOST_RETRIED]]
    return Search(search.points, search.solves, has_steps, any(missed))


class _Searcher:
    """The iteration of Hasofer, Lind, Rackwitz and Fiessler, with each point put on the surface.

    Only directions and signs are used, so a quantity and its exponential give the same search.
    """

    def __init__(self, limit: LimitState) -> None:
        self.limit = limit.counting()
        self.points = np.zeros((0, limit.dimension))
        self._directions: dict[bytes, Array | None] = {}

    @property
    def solves(self) -> int:
        return self.limit.solves

    def closeness(self, samples: Array) -> Array:
        """How far each sample lies towards a known design point, as a share of that point's distance."""
        return (samples @ self.points.T / np.sum(self.points**2, axis=1)).max(axis=1, initial=-np.inf)

    def wide_failures(self, seed: int, widths: Array | float, centre: Array | float = 0.0) -> Array:
        failing = []
        for start in range(0, _WIDE_SAMPLES, self.limit.batch_size):
            count = min(self.limit.batch_size, _WIDE_SAMPLES - start)
            samples = centre + widths * _streams.normals(seed, start, count, self.limit.dimension)
            failing.append(samples[self.limit.trial_margins(samples) > 0])
        return np.concatenate(failing)

    def has_steps(self, seed: int, width: float) -> bool:
        """Whether inputs that have no gradient, before or after, turn a safe point into a failure."""
        flat = (np.abs(self.points) < _FLAT).all(axis=0)
        if not len(self.points) or not flat.any():
            return False
        safe = _SHORT * self.points[np.linalg.norm(self.points, axis=1).argmin()]
        failing = self.wide_failures(seed, width * flat, safe)
        if len(failing) in (0, _WIDE_SAMPLES):
            return False
        uphill = self._uphill(failing[0])
        return uphill is None or bool((np.abs(uphill[flat]) < _FLAT).all())

    def follow(self, start: Array) -> bool:
        """Add the design point that the gradient at ``start`` leads to. Returns whether it is new."""
        direction = self._uphill(start)
        if direction is None and (ray := _unit(start)) is not None:
            direction = self._uphill_before(ray, self._edge(start))
        return direction is not None and self._descend(direction, self._uphill_before)

    def follow_without_gradient(self, start: Array, seed: int) -> bool:
        """The same for a failure that no gradient shows. Returns whether a failure mode is missed."""
        closeness = self.closeness(start[None])[0]
        if closeness > _EXPLAINED or len(self.points) >= MOST_MODES:
            return False
        gradient = self._uphill(start)
        if gradient is not None:
            sloping = np.abs(gradient) >= _FLAT
            if sloping.all() or self.limit.trial_margins((start * sloping)[None])[0] > 0:
                return False
        if self.limit.dimension > MOST_DIFFERENCED:
            return gradient is None and closeness < _UNRELATED
        direction = self._normal(seed, start / np.linalg.norm(start), self._edge(start))
        if direction is not None:
            self._descend(direction, partial(self._normal, seed))
        return False

    def _descend(self, direction: Array, normal: Callable[[Array, float], Array | None]) -> bool:
        """Turn a direction towards the ``normal`` where it meets the surface, until the two agree."""
        if self._is_known(direction):
            return False
        distance = self._distance(direction)
        for _ in range(_MOST_TURNS):
            uphill = normal(direction, distance)
            if uphill is None or uphill @ direction > _ALIGNED:
                break
            turned = self._turned(direction, distance, uphill)
            if turned is None:
                break
            direction, distance = turned
            if self._is_known(direction):
                return False
        if np.isinf(distance):
            return False
        self.points = np.vstack([self.points, distance * direction])
        return True

    def _uphill_before(self, direction: Array, distance: float) -> Array | None:
        """The gradient's direction at the surface, or just before it if there is none beyond."""
        if np.isinf(distance):
            return self._uphill(_USUAL_DISTANCE * direction)
        uphill = self._uphill(distance * direction)
        if uphill is None:
            return _unit(self.limit.towards_failure(_BEFORE_EDGE * distance * direction))
        return uphill

    def _normal(self, seed: int, direction: Array, distance: float) -> Array | None:
        """The direction in which the failing samples lie, among those around a point of the surface."""
        dimension = self.limit.dimension
        offsets = _streams.normals(
            seed, _WIDE_SAMPLES, max(_SAMPLES_AN_INPUT * dimension, _LEAST_SAMPLES), dimension
        )
        fails = (
            self.limit.trial_margins(
                (_USUAL_DISTANCE if np.isinf(distance) else distance) * direction + offsets
            )
            > 0
        )
        return _unit(np.linalg.lstsq(offsets - offsets.mean(axis=0), fails - fails.mean(), rcond=None)[0])

    def _turned(self, direction: Array, distance: float, uphill: Array) -> tuple[Array, float] | None:
        for share in _TURNS:
            trial = _unit(direction + share * (uphill - direction))
            if trial is not None and (nearer := self._distance(trial)) < distance:
                return trial, nearer
        return None

    def _edge(self, start: Array) -> float:
        """How far towards a failed sample failure begins. In many inputs that is beyond the usual ray."""
        stretch = float(np.linalg.norm(start))
        return stretch / _RAY[-1] * self._distance(start / _RAY[-1])

    def _distance(self, direction: Array) -> float:
        """How far along a direction failure begins, to about 0.1, or infinity."""
        coarse = self.limit.trial_margins(np.outer(_RAY[1:], direction))
        # Failure may also begin just before the inputs at which the model breaks down.
        ends = coarse > 0 if (coarse > 0).any() else np.isnan(coarse)
        if not ends.any():
            return np.inf
        first = int(ends.argmax())
        finer = np.linspace(_RAY[first], _RAY[first + 1], len(_RAY))
        margins = self.limit.trial_margins(np.outer(finer[1:], direction))
        if not (margins > 0).any():
            return np.inf
        first = int(np.argmax(margins > 0))
        if first == 0 or not np.isfinite(margins[first - 1 : first + 1]).all():
            return float(finer[first + 1])
        rise = margins[first] - margins[first - 1]
        return float(finer[first + 1] - (finer[1] - finer[0]) * margins[first] / rise)

    def _is_known(self, direction: Array) -> bool:
        return bool((self.points @ direction > _SAME_MODE * np.linalg.norm(self.points, axis=1)).any())

    def _uphill(self, point: Array) -> Array | None:
        """A fruitless start is asked twice, and differences cost a solve for each input."""
        if (key := point.tobytes()) not in self._directions:
            self._directions[key] = _unit(self.limit.gradient(point))
        return self._directions[key]


def _unit(vector: Array) -> Array | None:
    largest = np.abs(vector).max()
    if not 0 < largest < np.inf:
        return None
    return vector / largest / np.linalg.norm(vector / largest)
