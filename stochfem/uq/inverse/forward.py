"""The forward map from N(0, 1) inputs to probed values, through prior and model, with its gradient."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._model import Probe, Values
from stochfem._types import Array
from stochfem.fields.derivatives import Linearised, linearise, why_no_pullback
from stochfem.fields.inputs import input_names
from stochfem.mesh import Mesh, cells_holding, shape_values
from stochfem.uq.execution import Failure, Study, input_count, named, realize


class Prediction(NamedTuple):
    """The probed values of some samples."""

    values: Array
    """``(samples, data)``. A sample that could not be solved has a row of NaN."""
    failure: Failure | None
    """The first exception behind such a row, if there was one."""


class Linearisation(NamedTuple):
    """Solved samples whose gradients are at hand."""

    values: Array
    """``(samples, data)``. A sample that could not be solved has a row of NaN."""
    pullback: Callable[[Array], Array]
    """Weights ``(samples, data)`` -> the gradient of ``sum(weights * values)``, ``(samples, dimension)``."""


class ForwardMap:
    """``xi -> values`` of some probes. It pickles, and serves any number of threads.

    ``sizes`` are the numbers of values that the probes should read, and any other number is refused.
    ``obstacle`` is a clause that says why :meth:`linearise` cannot be used, or ``None`` if it can.
    """

    def __init__(self, study: Study, probes: Sequence[Probe], sizes: Sequence[int]) -> None:
        self.dimension = input_count(study.field, "infer")
        self.field = study.field
        self.batched = study.batched
        self.sizes = list(sizes)
        self.evaluator = study.evaluator(skip=True)
        own = [study.batched and study.quantities.get(probe.quantity) is None for probe in probes]
        self.observed_columns = np.repeat(own, sizes)
        self.observed = [probe for probe, is_own in zip(probes, own, strict=True) if is_own]
        self.evaluated = [
            _Reader(probe, size, study.mesh)
            for probe, size, is_own in zip(probes, sizes, own, strict=True)
            if not is_own
        ]
        given = input_names(study.field) or ["k"]
        self.needed = study.description.inputs | study.description.optional.intersection(given)
        self.observer = None
        if self.observed:
            assert self.evaluator.solver is not None
            self.observer = self.evaluator.solver.observer(self.observed)
            wanted = np.compress(own, sizes)
            for probe, found, size in zip(self.observed, self.observer.sizes, wanted, strict=True):
                _check_size(probe, found, size)
        self.obstacle = self._obstacle()

    def predict(self, xi: Array) -> Prediction:
        """The values at the inputs ``(samples, dimension)``."""
        values = np.full((len(xi), sum(self.sizes)), np.nan)
        failure = None
        if self.observer is not None:
            inputs, drawn = self._realised(xi)
            if drawn.any():
                with np.errstate(all="ignore"), self.observer.linearise(inputs) as solved:
                    values[np.ix_(drawn, self.observed_columns)] = solved.predicted
        if self.evaluated:
            answer = self.evaluator.at(xi)
            failure = next(iter(answer.failures), None)
            if len(answer.solved):
                parts = [reader.read(answer.values) for reader in self.evaluated]
                values[np.ix_(np.asarray(answer.solved), ~self.observed_columns)] = np.hstack(parts)
        values[~np.isfinite(values).all(axis=1)] = np.nan
        return Prediction(values, failure)

    @contextmanager
    def linearise(self, xi: Array) -> Iterator[Linearisation]:
        """Solve at the inputs ``(samples, dimension)``, and hold the factors until the block ends."""
        assert self.observer is not None
        with np.errstate(all="ignore"):
            drawn = np.asarray(np.isfinite(xi).all(axis=1))
            try:
                prior = self._prior_at(xi, drawn)
            except InputError:  # A provider may refuse a whole batch for one value out of range.
                drawn = self._realised(xi)[1]
                prior = self._prior_at(xi, drawn)

            with self.observer.linearise(named(prior.values)) as solved:
                failed = ~(drawn & np.isfinite(solved.predicted).all(axis=1))[:, None]

                def pullback(weights: Array) -> Array:
                    by_input = solved.pullback(np.where(failed, 0.0, weights))
                    if failed.any():
                        by_input = {name: np.nan_to_num(array) for name, array in by_input.items()}
                    bare = isinstance(prior.values, np.ndarray)
                    gradient = prior.pullback(by_input["k"] if bare else by_input)
                    return np.where(failed, np.nan, gradient) if failed.any() else gradient

                yield Linearisation(np.where(failed, np.nan, solved.predicted), pullback)

    def log_coefficient(self, xi: Array) -> Array:
        """``ln k`` (of a tensor's diagonal) as ``(samples, values)``; NaN where there is no such thing."""
        inputs, drawn = self._realised(xi)
        k = np.asarray(inputs.get("k", np.zeros(drawn.sum())), float)
        if k.ndim == 4:
            k = np.diagonal(k, axis1=2, axis2=3)
        logs = np.full((len(xi), k[:1].size or 1), np.nan)
        with np.errstate(all="ignore"):
            logs[drawn] = np.log(k.reshape(len(k), logs.shape[1]))
        return logs

    def _prior_at(self, xi: Array, drawn: Array) -> Linearised:
        return linearise(self.field, xi if drawn.all() else np.where(drawn[:, None], xi, 0.0))

    def _realised(self, xi: Array) -> tuple[Values, Array]:
        """The inputs of those rows that the prior can give, and a mask of those rows."""
        try:
            return named(realize(self.field, xi)), np.ones(len(xi), bool)
        except InputError:
            if len(xi) == 1:
                return {}, np.zeros(1, bool)
        drawn = np.concatenate([self._realised(row[None])[1] for row in xi])
        return named(realize(self.field, xi[drawn])) if drawn.any() else {}, drawn

    def _obstacle(self) -> str | None:
        if not self.batched:
            return "the model is a function"
        for reader in self.evaluated:
            return f"{reader.probe.quantity!r} comes from a function in quantities"
        if self.observer is None or not self.observer.differentiable:
            return "the model has no adjoint for these quantities"
        return why_no_pullback(self.field, self.needed)


class _Reader:
    """Takes a probe's values from what a user's function gave."""

    def __init__(self, probe: Probe, size: int, mesh: Mesh | None) -> None:
        self.probe = probe
        self.size = size
        self.mesh = mesh
        if probe.times is not None:
            raise InputError(
                f"{probe.quantity!r} comes from a function, which has no times. Let it return the values "
                "at the measured times, and leave out times=."
            )
        if probe.points is not None:
            if mesh is None:
                raise InputError(f"{probe.quantity!r} cannot be read at points: the prior has no mesh.")
            points = _checks.points("at", probe.points, mesh.dim)
            self.cells = cells_holding(mesh, "at", points)
            self.weights = shape_values(mesh, points, self.cells)

    def read(self, reported: Values) -> Array:
        values = reported[_checks.choice("The observed quantity", self.probe.quantity, reported)]
        if self.probe.points is not None:
            values = self._at_points(values)
        values = values.reshape(len(values), -1)
        _check_size(self.probe, values.shape[1], self.size)
        return values

    def _at_points(self, values: Array) -> Array:
        assert self.mesh is not None
        if values.shape[1:2] == (len(self.mesh.points),):
            return np.einsum("pv,spv...->sp...", self.weights, values[:, self.mesh.cells[self.cells]])
        if values.shape[1:2] == (len(self.mesh.cells),):
            return values[:, self.cells]
        raise InputError(
            f"{self.probe.quantity!r} has shape {values.shape[1:]}, which is not a value for each point or "
            "cell of the mesh, so it cannot be read at points. Leave out at=."
        )


def _check_size(probe: Probe, found: int, size: int) -> None:
    if found != size:
        hint = "If it is a field, say where it was measured with at=."
        if probe.points is not None:
            hint = f"The lengths differ: at has length {len(probe.points):,}. Give one point for each value."
        raise InputError(
            f"The model gives {found:,} values of {probe.quantity!r}, but {size:,} are expected. {hint}"
        )
