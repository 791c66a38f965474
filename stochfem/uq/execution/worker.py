"""What a worker does: draw some realisations, run the model on them, and check its answers."""

import reprlib
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stochfem._errors import InputError
from stochfem._model import BatchModel, batch_solver
from stochfem._protocols import RandomField
from stochfem._types import Array

Quantities = Mapping[str, Callable[[Any], Any]]
Shapes = dict[str, tuple[int, ...]]


class Task(NamedTuple):
    """Samples ``start ... stop - 1``: at the inputs ``xi``, or else from the field's own stream."""

    start: int
    stop: int
    xi: Array | None

    def single(self, sample: int) -> "Task":
        row = sample - self.start
        return Task(sample, sample + 1, None if self.xi is None else self.xi[row : row + 1])


@dataclass
class Failure:
    """Why a sample has no answer. Only the text of a traceback travels between processes."""

    reason: str
    bad_input: bool = False
    trace: str = ""
    cause: Exception | None = None

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        bad_input = isinstance(error, InputError)
        reason = str(error) if bad_input else f"{type(error).__name__}: {error}"
        return cls(reason, bad_input, "".join(traceback.format_exception(error)), error)

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (self.reason, self.bad_input, self.trace)


class Answer(NamedTuple):
    """The quantities of ``done`` samples from ``start`` on, and the failure of the next if there is one."""

    start: int
    done: int
    values: dict[str, Any]
    failure: Failure | None = None


class Evaluator:
    """A model and its field, as one picklable function from a task to its answer."""

    def __init__(
        self, model: Any, field: RandomField, quantities: Quantities, seed: int | None, typical: Array
    ) -> None:
        self.batched = isinstance(model, BatchModel)
        self.model = batch_solver(model, {"k": np.asarray(typical)[None]}) if self.batched else model
        self.field, self.quantities, self.seed = field, dict(quantities), seed

    def __call__(self, task: Task) -> Answer:
        try:
            realisations = draw(self.field, task, self.seed)
            solve = self._solve_together if self.batched else self._solve_in_turn
            answer = solve(task, realisations)
        except Exception as error:
            if task.stop - task.start > 1:
                return self._find_failure(task)
            return Answer(task.start, 0, {}, Failure.of(error))
        return _finite_part(answer)

    def _solve_together(self, task: Task, realisations: Array) -> Answer:
        batch = self.model({"k": realisations}, task.start)
        values = dict(batch.arrays)
        if self.quantities:
            rows = _Rows(len(realisations))
            for output in batch.outputs:
                rows.append(self._derived(output, values))
            values |= rows.filled()
        return Answer(task.start, len(realisations), values)

    def _solve_in_turn(self, task: Task, realisations: Array) -> Answer:
        rows = _Rows(len(realisations))
        for realisation in realisations:
            try:
                output = self.model(realisation)
                reported = self._reported(output)
                rows.append(reported | self._derived(output, reported))
            except Exception as error:
                return Answer(task.start, rows.count, rows.filled(), Failure.of(error))
        return Answer(task.start, rows.count, rows.filled())

    def _find_failure(self, task: Task) -> Answer:
        """A batch fails as a whole, so repeat it a sample at a time."""
        rows = _Rows(task.stop - task.start)
        for sample in range(task.start, task.stop):
            answer = self(task.single(sample))
            if answer.failure:
                return Answer(task.start, rows.count, rows.filled(), answer.failure)
            rows.append({name: array[0] for name, array in answer.values.items()})
        return Answer(task.start, rows.count, rows.filled())

    def _reported(self, output: Any) -> dict[str, Array]:
        """The quantities in a plain function's output. Any other object is left to ``quantities``."""
        if isinstance(output, Mapping):
            if not (output or self.quantities) or not all(isinstance(name, str) for name in output):
                raise InputError(f"The model's mapping needs names as keys, got {reprlib.repr(output)}.")
            return {name: _numbers(name, value) for name, value in output.items()}
        try:
            return {"value": _numbers("value", output)}
        except InputError:
            if self.quantities:
                return {}
            raise

    def _derived(self, output: Any, reported: Mapping[str, Array]) -> dict[str, Array]:
        for name in self.quantities.keys() & reported.keys():
            raise InputError(f"quantities names {name!r}, which the model reports already. Rename it.")
        return {name: _numbers(name, function(output)) for name, function in self.quantities.items()}


def draw(field: RandomField, task: Task, seed: int | None) -> Array:
    """The realisations of a task."""
    count = task.stop - task.start
    if task.xi is None:
        realisations = np.asarray(field.sample(count, seed=seed, start=task.start))
    else:
        realisations = np.asarray(field.realize(task.xi.copy()))
    if realisations.shape[:1] != (count,):
        raise InputError(
            f"{type(field).__name__} must give one realisation a row, shape ({count}, cells, ...), "
            f"but gave shape {realisations.shape}."
        )
    return realisations


def changed_shapes(shapes: Shapes, before: Shapes) -> str:
    """The complaint about a model whose quantities differ between samples."""
    return (
        f"The model gave quantities of shapes {shapes}, but earlier {before}. "
        "Every sample must give the same names and shapes."
    )


class _Rows:
    """Quantities gathered a sample at a time. They are copied, as a model may reuse its arrays."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.count = capacity, 0
        self.shapes: Shapes = {}
        self.arrays: dict[str, Array] = {}

    def append(self, values: Mapping[str, Array]) -> None:
        shapes = {name: value.shape for name, value in values.items()}
        if not self.count:
            self.shapes = shapes
            self.arrays = {name: np.empty((self.capacity, *shape)) for name, shape in shapes.items()}
        elif shapes != self.shapes:
            raise InputError(changed_shapes(shapes, self.shapes))
        for name, value in values.items():
            self.arrays[name][self.count] = value
        self.count += 1

    def filled(self) -> dict[str, Array]:
        return {name: array[: self.count] for name, array in self.arrays.items()}


def _numbers(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or not array.size or np.ma.is_masked(value):
        raise InputError(
            f"The quantity {name!r} must be a real number or an array of them, got {reprlib.repr(value)}. "
            "Return those from the model, or take them from its output with quantities={name: function}."
        )
    return array


def _finite_part(answer: Answer) -> Answer:
    """The answer up to its first sample with a NaN or an infinity, which counts as a failure."""
    for name in answer.values:
        good = np.isfinite(answer.values[name])
        if not good.all():
            row, *index = (int(i) for i in np.unravel_index(np.argmin(good), good.shape))
            where = f" at {index}" if index else ""
            failure = Failure(f"{name!r} is {answer.values[name][row, *index]}{where}.")
            before = {key: array[:row] for key, array in answer.values.items()}
            answer = Answer(answer.start, row, before, failure)
    return answer
