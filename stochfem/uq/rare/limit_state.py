"""A scalar quantity and its threshold, as a function of the standard normal inputs."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import by_axis
from stochfem._errors import InputError, SolverError
from stochfem._types import Array
from stochfem.uq.execution.evaluator import Quantities, input_count
from stochfem.uq.execution.outputs import Failure
from stochfem.uq.execution.study import Study
from stochfem.uq.forward import ForwardMap, Request, is_own, summed_names

_FUNCTION_NAME = "quantity"  # What a quantity that is given as a function is called.
_STEP = 1e-3  # Of a finite difference: far above a solver's round-off, and far below a deviation.
_VALUES_AT_ONCE = 2**21
_LEAST_BATCH = 8
_LARGEST_BATCH = 64
_BISECTIONS = 30  # Of the way to a dry sample. A head falls as a square root there, so this finds it to 1e-4.


class ModelFailed(Exception):
    """Carries a ``Failure`` and its inputs from a worker, for the study to word the error."""


class LimitState:
    """The margin ``sign * (quantity - threshold)``, which is positive in a failure. It pickles.

    A task works on its own :meth:`counting` copy, which counts its ``solves`` and its ``skipped`` samples.
    """

    def __init__(self, study: Study, request: Request, threshold: float, side: str, on_failure: str) -> None:
        self.threshold = threshold
        self.sign = 1 if side == "above" else -1
        self.on_failure = on_failure
        self.dimension = input_count(study.field, "rare_event")
        self.name = " + ".join(request.names)
        self.evaluator = study.evaluator(np.zeros((1, self.dimension)), skip=True, infinite=True)
        is_plain = request.points is None and request.times is None and len(request.names) == 1
        self.forward = None if is_plain and not is_own(study, self.name) else ForwardMap(study, [request])
        self.has_adjoint = self.forward is not None and self.forward.why_no_adjoint is None
        self.wells = _well_heads(study, request) if self.on_failure == "fails" else None
        size = self.dimension + (0 if study.mesh is None else 4 * len(study.mesh.cells))
        self.batch_size = int(np.clip(_VALUES_AT_ONCE // size // 8 * 8, _LEAST_BATCH, _LARGEST_BATCH))
        self.solves = 0
        self.skipped = 0

    def counting(self) -> Self:
        return copy.copy(self)

    def margins(self, xi: Array) -> Array:
        """The margins of samples that count. By default, one that cannot be solved ends the study."""
        margins = self.trial_margins(xi)
        unsolved = np.isnan(margins)
        if unsolved.any() and self.on_failure == "stop":
            inputs = xi[unsolved][:1]
            infinite = Failure(0, f"{self.name!r} is not a finite number", bad_input=True)
            raise ModelFailed(self.failure(inputs[0]) or infinite, inputs)
        self.skipped += int(unsolved.sum())
        return np.where(unsolved, -np.inf, margins)

    def trial_margins(self, xi: Array) -> Array:
        """The margins, with NaN where the model fails and that says nothing of the event."""
        margins = self._solved_margins(xi)
        unsolved = np.flatnonzero(np.isnan(margins))
        if self.on_failure == "fails":
            margins[unsolved] = np.inf
        elif self.on_failure == "stop" and self.evaluator.solver is not None:
            dry = np.array([row for row in unsolved if _has_no_solution(self.failure(xi[row]))], int)
            margins[dry[self._passes_on_the_way(xi[dry])]] = np.inf
        return margins

    def failure(self, point: Array) -> Failure | None:
        """Why the model fails at one point. An observer gives only NaN, where a full solve says why."""
        self.solves += 1
        return next(iter(self.evaluator.at(point[None]).failures), None)

    def gradient(self, point: Array) -> Array:
        """The margin's gradient at one point, by the adjoint or else by forward differences."""
        if self.forward is not None and self.has_adjoint:
            self.solves += 1
            with self.forward.linearise(point[None]) as solved:
                return self.sign * solved.pullback(np.ones((1, 1)))[0]
        here = self._solved_margins(point[None])
        if not np.isfinite(here[0]):
            return np.full(self.dimension, np.nan)
        moved = []
        for start in range(0, self.dimension, self.batch_size):
            count = min(self.batch_size, self.dimension - start)
            moved.append(self._solved_margins(point + _STEP * np.eye(count, self.dimension, start)))
        return (np.concatenate(moved) - here) / _STEP

    def towards_failure(self, point: Array) -> Array:
        """At a point just short of those that cannot be solved, a gradient that leads to them.

        The well that falls dry need not be the one whose head is asked for. It is the one that falls fastest.
        """
        if self.wells is None:
            return self.gradient(point)
        self.solves += 1
        with self.wells.linearise(point[None]) as solved:
            falls = np.vstack([solved.pullback(-row[None]) for row in np.eye(solved.values.shape[1])])
        return falls[np.argmax(falls @ point)]

    def _passes_on_the_way(self, xi: Array) -> Array:
        """Whether the quantity passes its threshold before the aquifer falls dry, coming from the median.

        Such a sample lies beyond the limit surface, as a dry bore is below any level above its bottom.
        """
        passes = np.zeros(len(xi), bool)
        wet = np.zeros(len(xi))
        for step in 0.5 ** np.arange(1, _BISECTIONS + 1):
            if not (rows := np.flatnonzero(~passes)).size:
                break
            margins = self._solved_margins((wet[rows, None] + step) * xi[rows])
            passes[rows] = margins > 0
            wet[rows] += step * ~np.isnan(margins)
        return passes

    def _solved_margins(self, xi: Array) -> Array:
        self.solves += len(xi)
        parts = [
            self._values(xi[start : start + self.batch_size]) for start in range(0, len(xi), self.batch_size)
        ]
        return self.sign * (np.concatenate(parts) - self.threshold)

    def _values(self, xi: Array) -> Array:
        if self.forward is not None:
            return self.forward.predict(xi).values[:, 0]
        answer = self.evaluator.at(xi)
        for failure in filter(self.evaluator.ends_at, answer.failures):
            raise ModelFailed(failure, xi[failure.sample][None])
        values = np.full(len(xi), np.nan)
        if len(answer.solved):
            rows = answer.values[_checks.choice("quantity", self.name, answer.values)]
            if math.prod(rows.shape[1:]) != 1:
                raise InputError(
                    f"quantity must be one number a sample, but {self.name!r} has shape {rows.shape[1:]}. "
                    "Give a function that picks one value, or for a field on the mesh a point with at=."
                )
            values[answer.solved] = rows.ravel()
        return values


def named_quantity(
    quantity: object, quantities: Quantities | None
) -> tuple[tuple[str, ...], Quantities | None]:
    """The names of the quantity's terms, and only the functions that they need."""
    if callable(quantity):
        return (_FUNCTION_NAME,), {_FUNCTION_NAME: quantity}
    names = summed_names(quantity, "a name or a function of the model's output")
    if isinstance(quantities, Mapping) and all(map(quantities.get, names)):
        return names, {name: quantities[name] for name in names}
    return names, quantities


def request_for(study: Study, names: tuple[str, ...], at: ArrayLike | None, time: float | None) -> Request:
    """One number: the sum of these quantities, at any point and time."""
    return Request(names, _point(study, at), _times(study, names, time), ())


def _point(study: Study, at: ArrayLike | None) -> Array | None:
    if at is None:
        return None
    point = _checks.finite("at", by_axis(at)).reshape(1, -1)
    if study.mesh is not None and point.size != study.mesh.dim:
        raise InputError(
            f"at must be one point of {study.mesh.dim} coordinates, got {point.size} numbers. For the worst "
            "of several points, leave out at= and time=, and give a function as the quantity, such as "
            "lambda s: s.head_at(points).max() for the highest head."
        )
    return point


def _times(study: Study, names: Sequence[str], time: float | None) -> Array | None:
    times = study.description.times
    has_times = times is not None and all(is_own(study, name) for name in names)
    if time is not None and not has_times:
        raise InputError(
            "time= is for a quantity that a Transient reports by name. Leave it out: a steady model has no "
            "times, and a function picks its own."
        )
    if time is not None:
        return np.array([time])
    if times is not None and has_times and len(times) > 1:
        raise InputError(
            f"The model has {len(times):,} times, so say when {' + '.join(names)!r} is read, as in "
            f"time={times[-1]:g}. For the worst of all times, leave out at=, and give a function as the "
            "quantity, such as lambda s: s.head.min() for the lowest head."
        )
    return times if has_times else None


def _well_heads(study: Study, request: Request) -> ForwardMap | None:
    """The heads of several wells, at the request's time or else the last, if they have an adjoint."""
    description = study.description
    if description.wells is None or len(description.wells) < 2:
        return None
    count = len(description.wells)
    times = description.times if request.times is None else request.times
    heads = Request(("well_heads",), None, None if times is None else np.full(count, times[-1]), (count,))
    forward = ForwardMap(study, [heads])
    return None if forward.why_no_adjoint else forward


def _has_no_solution(failure: Failure | None) -> bool:
    """An aquifer that is pumped dry is both kinds of error: the solver is sound, and has nothing to find."""
    return failure is not None and failure.bad_input and isinstance(failure.cause, SolverError)
