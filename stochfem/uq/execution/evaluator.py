"""What a worker does: draw some realisations, run the model on them, and check its answers."""

import reprlib
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import numpy as np

from stochfem import _checks
from stochfem._arrays import as_array, is_labelled
from stochfem._errors import InputError, warn
from stochfem._model import BatchModel, BatchSolver, Values, batch_solver
from stochfem._protocols import RandomField
from stochfem._types import Array
from stochfem.uq.execution.outputs import Answer, Failure, Rows, finite_part

Realisations: TypeAlias = Array | Values
"""Samples first: the array of a plain field, or one for each named input."""

Model: TypeAlias = BatchModel | Callable[[Any], object]
Quantities: TypeAlias = Mapping[str, Callable[[Any], object] | None]
"""Name -> a function of the model's output, or ``None`` to leave out a quantity that the model reports."""
SampleInputs: TypeAlias = Callable[[int, int], Array]
"""The inputs ``xi`` of samples ``start ... stop - 1``."""


def draw(field: RandomField, samples: range, seed: int | None) -> Realisations:
    """These samples of the field's own stream."""
    return _checked(field, field.sample(len(samples), seed=seed, start=samples.start), len(samples))


def realize(field: RandomField, xi: Array) -> Realisations:
    """The realisations at ``(n, dimension)`` standard normal inputs, which are left as they are."""
    return _checked(field, field.realize(xi.copy()), len(xi))


def named(realisations: Realisations) -> Values:
    """The realisations by name. A plain field is the input ``k``."""
    return realisations if isinstance(realisations, Mapping) else {"k": realisations}


def _one_of(realisations: Realisations, row: int) -> Realisations:
    """One realisation, as a function model receives it."""
    if isinstance(realisations, Mapping):
        return {name: values[row] for name, values in realisations.items()}
    return realisations[row]


def input_count(field: RandomField, method: str) -> int:
    """The number of inputs of a field, for a method that chooses their values itself."""
    dimension = getattr(field, "dimension", None)
    if dimension is None:
        raise InputError(
            f"{method} needs a field that is a function of a fixed number of inputs, but "
            f"{type(field).__name__} has no dimension. Use monte_carlo with sampler='random'."
        )
    return _checks.integer("The field's dimension", dimension)


def _checked(field: RandomField, given: object, count: int) -> Realisations:
    provider = type(field).__name__

    def rows(values: object, what: str) -> Array:
        array = as_array(f"The {what} of {provider}", values)
        if array.shape[:1] != (count,):
            raise InputError(
                f"{provider} must give one realisation a row, shape ({count}, cells, ...), "
                f"but its {what} has shape {array.shape}."
            )
        return array

    if isinstance(given, Mapping):
        return {name: rows(values, f"input {name!r}") for name, values in given.items()}
    return rows(given, "output")


class Evaluator:
    """A model and its field as one function of sample numbers. It pickles, and serves any threads.

    It raises nothing: an answer ends at its first failure, or with ``skip`` lists them all.
    NaN is a failure, and so is an infinity unless ``infinite`` is set.
    """

    def __init__(
        self,
        model: Model,
        field: RandomField,
        quantities: Quantities,
        seed: int,
        typical: Realisations,
        design: SampleInputs | None,
        skip: bool,
        infinite: bool,
    ) -> None:
        self.field = field
        self.seed = seed
        self.typical = named(typical)
        self.design = design
        self.skip = skip
        self.infinite = infinite
        self.quantities = {name: function for name, function in quantities.items() if function is not None}
        self.dropped = quantities.keys() - self.quantities.keys()
        self._labels: dict[str, list[Any]] = {}
        self.solver: BatchSolver | None = None
        if isinstance(model, BatchModel):
            self.solver = batch_solver(model, self.typical)
        else:
            self.function = model

    def __call__(self, samples: range) -> Answer:
        """The quantities of these samples of the design, or else of the field's own stream."""
        return self._answer(samples, self.design(samples.start, samples.stop) if self.design else None)

    def at(self, xi: Array, first: int = 0) -> Answer:
        """The quantities at ``(n, dimension)`` inputs, which are numbered from ``first``."""
        return self._answer(range(first, first + len(xi)), xi)

    def ends_at(self, failure: Failure) -> bool:
        """Whether the study cannot go on after this failure."""
        return not (self.skip and failure.skippable)

    def solves_typical(self, _: object = None) -> bool:
        """Whether the solver can solve the sample that it is tuned to."""
        try:
            return self.solver is None or bool(self.solver(self.typical, 0))
        except Exception:
            return False

    def unread(self, names: Collection[str]) -> set[str]:
        """Those of these inputs without which the typical sample has the same ``quantities``."""

        def without(left_out: str | None) -> list[Array] | None:
            try:
                values = self._together({k: v for k, v in self.typical.items() if k != left_out}, 0)
            except Exception:
                return None
            return [values[name] for name in self.quantities]

        if (whole := without(None)) is None:
            return set()
        return {name for name in names if (part := without(name)) and all(map(np.array_equal, part, whole))}

    def _answer(self, samples: range, xi: Array | None) -> Answer:
        answer = finite_part(self._attempt(samples, xi), self.infinite)
        last = next(filter(self.ends_at, answer.failures), None)
        if last is not None:
            earlier = answer.before(last)
            answer = Answer(range(samples.start, last.sample + 1), earlier.values, (*earlier.failures, last))
        if len(answer.failures) == len(answer.samples):
            return answer._replace(values={})
        integers = {
            name: rows.astype(float) for name, rows in answer.values.items() if rows.dtype.kind == "i"
        }
        return answer._replace(values=answer.values | integers, integers=frozenset(integers))

    def _attempt(self, samples: range, xi: Array | None) -> Answer:
        """Drawing and solving together fail as a whole, and are then repeated a sample at a time."""

        def realisations(first: int, count: int) -> Realisations:
            if xi is None:
                return draw(self.field, samples[first : first + count], self.seed)
            return realize(self.field, xi[first : first + count])

        def alone(row: int) -> Mapping[str, Array]:
            if self.solver is None:
                return self._single(_one_of(realisations(row, 1), 0))
            values = self._together(named(realisations(row, 1)), samples[row])
            return {name: rows[0] for name, rows in values.items()}

        try:
            drawn = realisations(0, len(samples))
            if self.solver is not None:
                return Answer(samples, self._together(named(drawn), samples.start))
        except Exception as error:
            if len(samples) == 1:
                return Answer(samples, {}, (Failure.of(samples.start, error),))
        else:
            return self._in_turn(samples, lambda row: self._single(_one_of(drawn, row)))
        return self._in_turn(samples, alone)

    def _in_turn(self, samples: range, solve: Callable[[int], Mapping[str, Array]]) -> Answer:
        rows = Rows(len(samples))
        failures = []
        for row, sample in enumerate(samples):
            try:
                rows.append(solve(row))
            except Exception as error:
                failures.append(Failure.of(sample, error))
                if self.ends_at(failures[-1]):
                    break
        return Answer(samples[: rows.count + len(failures)], rows.filled(), tuple(failures))

    def _together(self, inputs: Values, first: int) -> dict[str, Array]:
        assert self.solver is not None
        batch = self.solver(inputs, first)
        values = {name: batch.arrays[name] for name in self._wanted(batch.arrays)}
        if not self.quantities:
            return values
        rows = Rows(len(batch.outputs))
        for output in batch.outputs:
            rows.append(self._derived(output))
        return values | rows.filled()

    def _single(self, realisation: Realisations) -> dict[str, Array]:
        """The quantities in a function's output. Any other object is left to ``quantities``."""
        output = self.function(realisation)
        reported = output if isinstance(output, Mapping) else {"value": output}
        if not (reported or self.quantities) or not all(isinstance(name, str) for name in reported):
            raise InputError(f"The model's mapping needs names as keys, got {reprlib.repr(output)}.")
        if reported is not output and self.quantities and not _holds_numbers(output):
            reported = {}
        values = {name: self._by_position(name, reported[name]) for name in self._wanted(reported)}
        return values | self._derived(output)

    def _wanted(self, reported: Collection[str]) -> list[str]:
        """The names to keep of those that the model reports."""
        names = list(reported)
        for name in self.quantities.keys() & names:
            raise InputError(f"quantities names {name!r}, which the model reports already. Rename it.")
        for name in self.dropped.difference(names):
            raise InputError(
                f"quantities leaves out {name!r}, which the model does not report."
                f"{_checks.suggestion(name, names)} It reports: {', '.join(names)}."
            )
        wanted = [name for name in names if name not in self.dropped]
        if not (wanted or self.quantities):
            raise InputError("quantities leaves out all that the model reports. Add a function to it.")
        return wanted

    def _derived(self, output: object) -> dict[str, Array]:
        return {name: self._by_position(name, function(output)) for name, function in self.quantities.items()}

    def _by_position(self, name: str, value: Any) -> Array:
        """A quantity's numbers. Its labels are not read, so they should be the same in every sample."""
        if is_labelled(value):
            first = self._labels.setdefault(name, value.axes)
            if not all(own.equals(other) for own, other in zip(value.axes, first, strict=False)):
                self._labels[name] = []  # Once is enough.
                warn(
                    f"The labels of {name!r} differ between samples, but its values are paired by position. "
                    "To pair them by label, give it .reindex(labels). If position is meant, use .to_numpy()."
                )
        return _numbers(name, value)


def _holds_numbers(output: object) -> bool:
    try:
        array = as_array("The output", output, masked="nan")
    except InputError:
        return False
    return array.dtype.kind in "biuf" and array.size > 0


def _numbers(name: str, value: object) -> Array:
    array = np.asarray(value) if isinstance(value, float) else as_array(f"The quantity {name!r}", value)
    if array.dtype.kind not in "biuf" or not array.size:
        raise InputError(
            f"The quantity {name!r} must be a real number or an array of them, got {reprlib.repr(value)}. "
            "Return those from the model, or take them from its output with quantities={name: function}. "
            f"If the model reports it beside others, leave it out with quantities={{{name!r}: None}}."
        )
    return array
