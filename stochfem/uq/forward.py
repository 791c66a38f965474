"""The forward map of ``infer`` and ``rare_event``, from N(0, 1) inputs to probed values, and its gradient."""

import math
import reprlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._model import Probe, Values
from stochfem._types import Array
from stochfem.fields.derivatives import Linearised, linearise, why_no_pullback
from stochfem.fields.inputs import input_names
from stochfem.mesh import Mesh, cells_holding, shape_values
from stochfem.uq.execution.evaluator import input_count, named, realize
from stochfem.uq.execution.outputs import Failure
from stochfem.uq.execution.study import Study
from stochfem.uq.layout import has_rows_on, is_by_cell


class Request(NamedTuple):
    """The sum of some quantities, at ``points`` and ``times`` as in a ``Probe``."""

    names: tuple[str, ...]
    points: Array | None
    times: Array | None
    shape: tuple[int, ...]
    """Of the values that are expected."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class SignedProbe(NamedTuple):
    """A probe, and how it enters a request."""

    probe: Probe
    sign: int
    request: Request
    is_own: bool
    """Whether the model's observer reads it, and not a user's function."""


def summed_names(quantity: object, wanted: str) -> tuple[str, ...]:
    """One name, or those in a list."""
    names = tuple(quantity) if isinstance(quantity, list | tuple) else (quantity,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"quantity must be {wanted}, or a list of names to sum, got {reprlib.repr(quantity)}."
        )
    if len(set(names)) < len(names):
        raise InputError(f"quantity lists a name twice, which would count double: {quantity}. Give it once.")
    return names


def is_own(study: Study, name: str) -> bool:
    """Whether a quantity is read by the model's observer."""
    return study.batched and study.quantities.get(name) is None


def _terms(study: Study, request: Request) -> list[SignedProbe]:
    """The probes whose signed sum is the request."""
    found = []
    for name in request.names:
        probe = Probe(name, request.points, request.times)
        if name != "drawdown" or not is_own(study, name):
            found.append(SignedProbe(probe, 1, request, is_own(study, name)))
            continue
        if study.description.times is None:
            raise InputError(
                "'drawdown' is the initial head less the head, so it needs a Transient. For a steady model, "
                "use 'head', or define it in quantities={'drawdown': function}."
            )
        head = probe._replace(quantity="head")
        initial = head._replace(times=np.zeros(request.size))
        found += [SignedProbe(head, -1, request, True), SignedProbe(initial, 1, request, True)]
    return found


def _check_shape(term: SignedProbe, reported: tuple[int, ...], *, has_times: bool = False) -> None:
    """Refuse values that are not the ``reported`` ones, row by row. Axes may be merged, but not swapped."""
    probe = term.probe
    expected = term.request
    name = " + ".join(expected.names)
    found = math.prod(reported)
    if found != expected.size:
        wells = ", or has a value for each well" if term.is_own else ""
        hint = f"If it is a field{wells}, say where with at=."
        if has_times and probe.times is None:
            hint = f"Say when each was measured with times=. {hint}"
        if probe.points is not None and probe.times is None and found > len(probe.points) == expected.size:
            hint = "It has several at each point. Pick one by a function in quantities, and leave out at=."
        elif probe.points is not None:
            hint = f"The lengths differ: at has length {len(probe.points):,}. Give one point for each value."
        raise InputError(
            f"The model gives {found:,} values of {name!r}, but {expected.size:,} are expected. {hint}"
        )
    ours, theirs = (set(np.cumprod((1, *shape))) for shape in (expected.shape, reported))
    if not (ours <= theirs or theirs <= ours):
        raise InputError(
            f"The values of {name!r} have shape {expected.shape}, but the model's have shape {reported}. "
            "If the table is transposed, give values.T. If it is meant row by row, give np.ravel(values)."
        )


def _observed_shape(study: Study, probe: Probe, size: int) -> tuple[int, ...]:
    """The shape of the ``size`` values that an observer reads: by point, time or cell, and then the rest."""
    description = study.description
    rows = size
    if probe.times is None and probe.points is not None:
        rows = len(probe.points)
    elif probe.times is None and description.times is not None:
        rows = len(description.times)
    elif probe.times is None and probe.quantity in description.locations:
        rows = len(getattr(study.mesh, description.locations[probe.quantity]))
    return (size,) if size % rows else (rows, size // rows)


class Prediction(NamedTuple):
    """The probed values of some samples."""

    values: Array
    """``(samples, data)``. A sample that could not be solved has a row of NaN."""
    failure: Failure | None
    """The first exception behind such a row, if there was one."""


class ForwardLinearisation(NamedTuple):
    """Solved samples whose gradients are at hand."""

    values: Array
    """``(samples, data)``. A sample that could not be solved has a row of NaN."""
    pullback: Callable[[Array], Array]
    """Weights ``(samples, data)`` -> the gradient of ``sum(weights * values)``, ``(samples, dimension)``."""


class ForwardMap:
    """``xi -> values`` of some requests. It pickles, and serves any number of threads.

    ``why_no_adjoint`` is a clause for a message, or ``None`` if :meth:`linearise` can be used.
    """

    def __init__(self, study: Study, requests: Sequence[Request]) -> None:
        self.dimension = input_count(study.field, "infer")
        self.field = study.field
        self.batched = study.batched
        self.evaluator = study.evaluator(skip=True)
        by_request = [_terms(study, request) for request in requests]
        every = [term for part in by_request for term in part]
        self.combination = _combination(by_request)
        self.transpose = self.combination.T
        self.observed_columns = np.repeat([term.is_own for term in every], [t.request.size for t in every])
        self.evaluated = [_Reader(term, study.mesh) for term in every if not term.is_own]
        given = input_names(study.field) or ["k"]
        self.needed = study.description.inputs | study.description.optional.intersection(given)
        self.read = None if self.evaluated else self.needed
        """The inputs on which the values depend, or ``None`` if a function may read any."""
        self.observer = None
        if observed := [term for term in every if term.is_own]:
            assert self.evaluator.solver is not None
            self.observer = self.evaluator.solver.observer([term.probe for term in observed])
            for term, size in zip(observed, self.observer.sizes, strict=True):
                shape = _observed_shape(study, term.probe, size)
                _check_shape(term, shape, has_times=study.description.times is not None)
        self.why_no_adjoint = self._why_no_adjoint()

    def predict(self, xi: Array) -> Prediction:
        """The values at the inputs ``(samples, dimension)``."""
        values = np.full((len(xi), len(self.observed_columns)), np.nan)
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
        values = self._combined(values)
        values[~np.isfinite(values).all(axis=1)] = np.nan
        return Prediction(values, failure)

    @contextmanager
    def linearise(self, xi: Array) -> Iterator[ForwardLinearisation]:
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
                    by_input = solved.pullback(self._spread(np.where(failed, 0.0, weights)))
                    if failed.any():
                        by_input = {name: np.nan_to_num(array) for name, array in by_input.items()}
                    bare = isinstance(prior.values, np.ndarray)
                    gradient = prior.pullback(by_input["k"] if bare else by_input)
                    return np.where(failed, np.nan, gradient) if failed.any() else gradient

                yield ForwardLinearisation(
                    np.where(failed, np.nan, self._combined(solved.predicted)), pullback
                )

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

    def _combined(self, probed: Array) -> Array:
        return np.ascontiguousarray((self.combination @ probed.T).T)

    def _spread(self, weights: Array) -> Array:
        return np.ascontiguousarray((self.transpose @ weights.T).T)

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

    def _why_no_adjoint(self) -> str | None:
        if not self.batched:
            return "the model is a function"
        if self.evaluated:
            return f"{self.evaluated[0].probe.quantity!r} comes from a function in quantities"
        if self.observer is None or not self.observer.differentiable:
            return "the model has no adjoint for these quantities"
        return why_no_pullback(self.field, self.needed)


def _combination(by_request: Sequence[Sequence[SignedProbe]]) -> sparse.csr_array:
    """The matrix from the values of all terms to those of the requests."""
    blocks = [
        sparse.hstack([term.sign * sparse.eye(term.request.size) for term in part]) for part in by_request
    ]
    return sparse.csr_array(sparse.block_diag(blocks))


class _Reader:
    """Takes a probe's values from what a user's function gave."""

    def __init__(self, term: SignedProbe, mesh: Mesh | None) -> None:
        self.term = term
        self.probe = probe = term.probe
        self.mesh = mesh
        if probe.times is not None:
            raise InputError(
                f"{probe.quantity!r} comes from a function, which has no times. Let it return the values "
                "at the measured times, and leave out times=."
            )
        if probe.points is not None:
            if mesh is None:
                raise InputError(
                    f"{probe.quantity!r} cannot be read at points: the inputs have no mesh. "
                    "Let the function return the values at those points, and leave out at=."
                )
            points = _checks.points("at", probe.points, mesh.dim)
            self.cells = cells_holding(mesh, "at", points)
            self.weights = shape_values(mesh, points, self.cells)

    def read(self, reported: Values) -> Array:
        values = reported[_checks.choice("The observed quantity", self.probe.quantity, reported)]
        if self.probe.points is not None:
            values = self._at_points(values)
        _check_shape(self.term, values.shape[1:])
        return values.reshape(len(values), -1)

    def _at_points(self, values: Array) -> Array:
        assert self.mesh is not None
        if has_rows_on(self.mesh, "points", values.shape[1:]):
            return np.einsum("pv,spv...->sp...", self.weights, values[:, self.mesh.cells[self.cells]])
        if is_by_cell(self.mesh, values):
            return values[:, self.cells]
        raise InputError(
            f"{self.probe.quantity!r} has shape {values.shape[1:]}, which is not a value for each point or "
            "cell of the mesh, so it cannot be read at points. Leave out at=."
        )
