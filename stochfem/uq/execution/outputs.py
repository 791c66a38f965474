"""What comes back from a worker: the quantities of some samples, and the failures of the others."""

import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, SolverError, warn
from stochfem._types import Array
from stochfem.uq.layout import Shapes

MOST_FAILURES_AT_START = 64  # If all of these fail, the fault is the model's and skipping is no remedy.
SKIP_REMEDY = " If only some samples fail, on_failure='skip' goes on without them."
NEEDS_SKIP = "it has skipped failed samples, so it needs on_failure='skip'"


class ChangedShapes(InputError):
    """The model's quantities differ between samples. No one sample is at fault, so none can be skipped."""

    @classmethod
    def between(cls, shapes: Shapes, before: Shapes) -> Self:
        return cls(
            f"The model gave quantities of shapes {shapes}, but earlier {before}. "
            "Every sample must give the same names and shapes."
        )


@dataclass
class Failure:
    """Why a sample has no answer. Only the text of a traceback travels between processes."""

    sample: int
    reason: str
    bad_input: bool = False
    skippable: bool = True
    trace: str = ""
    cause: Exception | None = None

    @classmethod
    def of(cls, sample: int, error: Exception) -> Self:
        bad_input = isinstance(error, InputError)
        reason = str(error) if bad_input else f"{type(error).__name__}: {error}"
        trace = "".join(traceback.format_exception(error))
        return cls(sample, reason, bad_input, not isinstance(error, ChangedShapes), trace, error)

    def error(self, message: str) -> Exception:
        """An exception of this failure's kind, with its cause or else its traceback."""
        error = (InputError if self.bad_input else SolverError)(message)
        error.__cause__ = self.cause
        if self.trace and self.cause is None:
            error.add_note(f"On the worker:\n{self.trace}")
        return error

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"cause": None}


class Answer(NamedTuple):
    """The outcome of consecutive samples."""

    samples: range
    """Those that were tried."""
    values: dict[str, Any]
    """For each quantity, a row for each sample that did not fail, or a driver's summary of those rows.
    It is empty if they all failed."""
    failures: tuple[Failure, ...] = ()
    integers: frozenset[str] = frozenset()
    """The quantities that were given as booleans or integers, as an event or a count is."""

    @property
    def solved(self) -> Array:
        """The number of each row's sample."""
        failed = [failure.sample - self.samples.start for failure in self.failures]
        return np.delete(np.arange(self.samples.start, self.samples.stop), failed)

    @property
    def shapes(self) -> Shapes:
        """The shape of each quantity in one sample."""
        return {name: rows.shape[1:] for name, rows in self.values.items()}

    def before(self, failure: Failure) -> "Answer":
        """The part that precedes one of the failures. The values must still be rows."""
        earlier = tuple(other for other in self.failures if other.sample < failure.sample)
        samples = range(self.samples.start, failure.sample)
        values = {name: rows[: len(samples) - len(earlier)] for name, rows in self.values.items()}
        return Answer(samples, values, earlier)


class Rows:
    """Quantities gathered a sample at a time. They are copied, as a model may reuse its arrays.

    A quantity is held in integers until some sample of it is a float.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.count = 0
        self.shapes: Shapes = {}
        self.arrays: dict[str, Array] = {}

    def append(self, values: Mapping[str, Array]) -> None:
        shapes = {name: value.shape for name, value in values.items()}
        if not self.count:
            self.shapes = shapes
            self.arrays = {
                name: np.empty((self.capacity, *value.shape), int if np.can_cast(value.dtype, int) else float)
                for name, value in values.items()
            }
        elif shapes != self.shapes:
            raise ChangedShapes.between(shapes, self.shapes)
        for name, value in values.items():
            if self.arrays[name].dtype.kind == "i" and not np.can_cast(value.dtype, int):
                self.arrays[name] = self.arrays[name].astype(float)
            self.arrays[name][self.count] = value
        self.count += 1

    def filled(self) -> dict[str, Array]:
        return {name: array[: self.count] for name, array in self.arrays.items()}


def finite_part(answer: Answer, allow_infinite: bool) -> Answer:
    """The answer with each sample that holds a NaN or an infinity turned into a failure."""
    found: dict[int, Failure] = {}
    for name, rows in answer.values.items():
        with np.errstate(all="ignore"):
            if np.isfinite(rows.sum()):  # The quickest look at every value.
                continue
        good = ~np.isnan(rows) if allow_infinite else np.isfinite(rows)
        for row in np.flatnonzero(~good.reshape(len(rows), -1).all(axis=1)).tolist():
            index = [int(i) for i in np.unravel_index(np.argmin(good[row]), rows.shape[1:])]
            where = f" at {index}" if index else ""
            found.setdefault(
                row, Failure(int(answer.solved[row]), f"{name!r} is {rows[row, *index]}{where}.")
            )
    if not found:
        return answer
    failures = sorted([*answer.failures, *found.values()], key=lambda failure: failure.sample)
    values = {name: np.delete(rows, list(found), axis=0) for name, rows in answer.values.items()}
    return Answer(answer.samples, values, tuple(failures))


def skips(on_failure: str) -> bool:
    """Whether a study goes on without its failed samples."""
    return _checks.choice("on_failure", on_failure, ("stop", "skip")) == "skip"


def warn_of_skipped(failed: int, tried: int, example: Failure | None, remark: str = "") -> None:
    if failed:
        warn(
            f"{failed:,} of {tried:,} samples failed and were skipped; result.failed lists them. "
            "Failures seldom come at random, so the statistics may be biased by more than their errors show."
            + remark
            + (f" Sample {example.sample}: {example.reason}" if example else "")
        )
