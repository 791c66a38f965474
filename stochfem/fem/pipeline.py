"""The one path from inputs to solutions: for ``solve``, ``solve_many``, the drivers and ``infer``.

A model supplies the solve of one block of samples. Checking, padding and cutting the inputs, the
sequence of solutions, and the rules for a sample that fails are here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Generic, TypeAlias, TypeVar, overload

import numpy as np

from stochfem._errors import InputError
from stochfem._frozen import Frozen, read_only
from stochfem._model import Batch, Probe, Values
from stochfem._types import Array
from stochfem.fem.input_map import Gradients
from stochfem.fem.samples import Faults, SampleBlock, padded, rows_of, sample_count
from stochfem.solvers.interface import Solver

_Stored = TypeVar("_Stored", bound=tuple)
"""A named tuple of the arrays that hold a model's solutions, samples first."""
_Solution = TypeVar("_Solution")

Transpose: TypeAlias = Callable[[Array], Gradients]
"""Weights on the data of a block, ``(data, samples)`` -> the gradient of their weighted sum."""


def _part(stored: Any, rows: int | slice) -> Any:
    return stored._make([array[rows] for array in stored])


class Solutions(Sequence[_Solution]):
    """The solutions of many samples, as views of a few large arrays. ``make`` takes one sample's rows."""

    def __init__(self, make: Callable[[Any, Values], _Solution], stored: Any, inputs: Values) -> None:
        self._make = make
        self._stored = stored._make(map(read_only, stored))
        self._inputs = {name: read_only(np.asarray(values)) for name, values in inputs.items()}

    @overload
    def __getitem__(self, index: int) -> _Solution: ...
    @overload
    def __getitem__(self, index: slice) -> "Solutions[_Solution]": ...
    def __getitem__(self, index: int | slice) -> "_Solution | Solutions[_Solution]":
        index = index if isinstance(index, slice) else range(len(self))[index]
        stored = _part(self._stored, index)
        inputs = {name: values[index] for name, values in self._inputs.items()}
        return (
            Solutions(self._make, stored, inputs) if isinstance(index, slice) else self._make(stored, inputs)
        )

    def __len__(self) -> int:
        return len(self._stored[0])

    def __repr__(self) -> str:
        mesh = f" on {self[0].mesh}" if self else ""  # type: ignore[attr-defined]
        return f"<{len(self):,} solutions{mesh}>"


class Pipeline(Frozen, ABC, Generic[_Stored, _Solution]):
    """A model that is set up for samples like a typical one. It serves any number of threads.

    A model that feeds on another holds that one's pipeline, and calls its :meth:`feed` for each block.
    """

    make_solution: Callable[[_Stored, Values], _Solution]
    """From one sample's rows and inputs. Solutions outlive the pipeline, so it must not refer to that."""

    @abstractmethod
    def working(self, inputs: Values) -> Values:
        """The inputs that the model reads, as floats of the shapes that it works with."""

    @abstractmethod
    def check(self, working: Values, first: int | None) -> None:
        """Refuse values that the model cannot take."""

    @abstractmethod
    def back_end(self) -> Solver | None:
        """The solver of the linear systems, which sets the size of a block. Without one, that is 1."""

    @abstractmethod
    def empty(self, samples: int) -> _Stored:
        """Room for the solutions of some samples."""

    @abstractmethod
    def solve_block(self, block: SampleBlock, out: _Stored) -> None:
        """Fill the rows of one block."""

    @abstractmethod
    def reported(self, stored: _Stored) -> Mapping[str, Array]:
        """The quantities that drivers report, samples first."""

    @abstractmethod
    def observer(self, probes: Sequence[Probe]) -> "BlockObserver":
        """Read only these values, with their derivatives."""

    def solutions(self, inputs: Values, first: int | None) -> Solutions[_Solution]:
        """Solve samples that count from ``first`` in messages. A single one, with ``None``, is not named."""
        return Solutions(self.make_solution, self._solved(inputs, first), inputs)

    def feed(self, block: SampleBlock) -> Solutions[_Solution]:
        """The solutions of another model's block, lanes and all, whose faults are then that block's."""
        working = self.working(block.inputs)
        stored = self.empty(sample_count(working))
        self.solve_block(block._replace(inputs=working), stored)
        return Solutions(self.make_solution, stored, block.inputs)

    def __call__(self, inputs: Values, first: int) -> Batch:
        stored = self._solved(inputs, first)
        return Batch(self.reported(stored), Solutions(self.make_solution, stored, inputs))

    def _solved(self, inputs: Values, first: int | None) -> _Stored:
        working = self.working(inputs)
        self.check(working, first)
        solver = self.back_end()
        lanes, size = (solver.lanes, solver.block_size) if solver else (1, 1)
        count = sample_count(working)
        stored = self.empty(count + -count % lanes)
        for start in range(0, count, size):
            rows = slice(start, start + size)
            faults = Faults(None if first is None else first + start)
            block = SampleBlock(padded(rows_of(working, rows), lanes), min(size, count - start), faults)
            self.solve_block(block, _part(stored, rows))
        return _part(stored, slice(count))


class BlockObserver(ABC):
    """Probes of one model, located once."""

    sizes: Sequence[int]
    differentiable: bool

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline

    @abstractmethod
    def predict(self, block: SampleBlock, keep: ExitStack) -> tuple[Array, Transpose]:
        """The data, ``(data, samples)``, and their transpose, whose factors last until ``keep`` closes."""

    @contextmanager
    def linearise(self, inputs: Values) -> Iterator["BlockLinearisation"]:
        """Solve these samples, and hold their factors until the block ends."""
        working = self._pipeline.working(inputs)
        solver = self._pipeline.back_end()
        filled = padded(working, solver.lanes if solver else 1)
        block = SampleBlock(filled, sample_count(working), Faults(samples=sample_count(filled)))
        with ExitStack() as keep:
            with np.errstate(all="ignore"):
                data, transpose = self.predict(block, keep)
            yield BlockLinearisation(block, data, transpose, inputs)


class BlockLinearisation:
    """A solved block, in which a sample that failed has NaN for its data and its gradients."""

    def __init__(self, block: SampleBlock, data: Array, transpose: Transpose, given: Values) -> None:
        self._shape = data.shape
        self._transpose = transpose
        self._given = given
        self.predicted = data.T[: block.size].copy()
        self._failed = block.faults.failed[: block.size]
        self._failed |= ~np.isfinite(self.predicted).all(axis=1)
        self.predicted[self._failed] = np.nan

    def pullback(self, weights: Array) -> Gradients:
        """The gradient of ``sum(weights * predicted)`` by each input."""
        count = len(self.predicted)
        columns = np.zeros(self._shape)
        columns[:, :count] = np.where(self._failed, 0, weights.T)
        with np.errstate(all="ignore"):
            gradients = rows_of(self._transpose(columns), slice(count))
        for values in gradients.values():
            values[self._failed] = np.nan
        return {name: _as_given(name, own, np.shape(self._given[name])) for name, own in gradients.items()}


def _as_given(name: str, gradient: Array, shape: tuple[int, ...]) -> Array:
    """The gradient by a working input as that by the given one, which may serve all cells."""
    if gradient.size == np.prod(shape):
        return gradient.reshape(shape)
    if gradient.shape[2:] != shape[1:]:
        raise InputError(f"A {name} of shape {shape[1:]} has no derivative. Give it as (cells, d, d).")
    return gradient.sum(axis=1)
