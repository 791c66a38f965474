"""A scalar quantity and its threshold, as a function of the standard normal inputs."""

import math

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._model import Probe
from stochfem._types import Array
from stochfem.uq.execution import Study, input_count
from stochfem.uq.inverse.forward import ForwardMap

_STEP = 1e-3  # Of a finite difference: far above a solver's round-off, and far below a deviation.
_VALUES_AT_ONCE = 2**21
_LEAST_BATCH = 8
_LARGEST_BATCH = 64


class ModelFailed(Exception):
    """Carries a ``Failure`` and its inputs from a worker, for the study to word the error."""


class LimitState:
    """The margin ``sign * (quantity - threshold)``, which is positive in a failure. It pickles."""

    def __init__(self, study: Study, probe: Probe, threshold: float, sign: int) -> None:
        self.dimension = input_count(study.field, "rare_event")
        self.name = probe.quantity
        self.threshold = threshold
        self.sign = sign
        self.evaluator = study.evaluator(np.zeros((1, self.dimension)), skip=True, infinite=True)
        is_probed = probe.points is not None or (study.batched and not study.quantities.get(self.name))
        self.forward = ForwardMap(study, [probe], [1]) if is_probed else None
        self.has_adjoint = self.forward is not None and self.forward.obstacle is None
        self.gradient_solves = 1 if self.has_adjoint else self.dimension + 1
        size = self.dimension + (0 if study.mesh is None else 4 * len(study.mesh.cells))
        self.batch_size = int(np.clip(_VALUES_AT_ONCE // size // 8 * 8, _LEAST_BATCH, _LARGEST_BATCH))

    def margins(self, xi: Array) -> Array:
        """The margins of samples that count. One that cannot be solved ends the study."""
        margins = self.trial_margins(xi)
        for row in np.flatnonzero(np.isnan(margins)):
            inputs = xi[row : row + 1]
            for failure in self.evaluator.at(inputs).failures:
                raise ModelFailed(failure, inputs)
            raise InputError(f"{self.name!r} is not a number for some of the inputs.")
        return margins

    def trial_margins(self, xi: Array) -> Array:
        """The margins, with NaN where the model fails, as it may at the extreme inputs of a search."""
        parts = [
            self._values(xi[start : start + self.batch_size]) for start in range(0, len(xi), self.batch_size)
        ]
        return self.sign * (np.concatenate(parts) - self.threshold)

    def gradient(self, point: Array) -> Array:
        """The margin's gradient at one point, by the adjoint or else by forward differences."""
        if self.forward is not None and self.has_adjoint:
            with self.forward.linearise(point[None]) as solved:
                return self.sign * solved.pullback(np.ones((1, 1)))[0]
        moved = []
        for start in range(0, self.dimension, self.batch_size):
            count = min(self.batch_size, self.dimension - start)
            moved.append(self.trial_margins(point + _STEP * np.eye(count, self.dimension, start)))
        with np.errstate(invalid="ignore"):
            return (np.concatenate(moved) - self.trial_margins(point[None])) / _STEP

    def _values(self, xi: Array) -> Array:
        if self.forward is not None:
            return self.forward.predict(xi).values[:, 0]
        answer = self.evaluator.at(xi)
        values = np.full(len(xi), np.nan)
        if len(answer.solved):
            rows = answer.values[_checks.choice("quantity", self.name, answer.values)]
            if math.prod(rows.shape[1:]) != 1:
                raise InputError(
                    f"quantity must be one number a sample, but {self.name!r} has shape {rows.shape[1:]}. "
                    "Give a point with at=, or a function that picks one value."
                )
            values[answer.solved] = rows.ravel()
        return values
