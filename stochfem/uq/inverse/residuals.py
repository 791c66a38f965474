"""What every method works on: the residuals ``W (G(xi) - y)``, and their derivatives by ``xi``.

``G`` is the forward map, ``y`` the data, and ``W`` makes their errors N(0, I). ``J`` is the Jacobian.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import numpy as np

from stochfem import _streams
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.uq.execution.outputs import Failure
from stochfem.uq.forward import ForwardLinearisation, ForwardMap
from stochfem.uq.inverse.data import Data

# In prior deviations. It leaves four digits, and is far above the noise of an iterative solver.
_DIFFERENCE = 1e-4
_SOLVES_PER_ADJOINT = 0.5  # What a pullback costs, against a solve that must factorise.


@dataclass
class SolveCount:
    """The solves of a task."""

    solves: int = 0
    failed: int = 0
    failure: Failure | None = None
    """The first exception."""
    failing: bool = False
    """Whether the last solve raised one, in which case the model may have broken down for good."""

    @property
    def successes(self) -> int:
        return self.solves - self.failed

    def add(self, later: Self) -> None:
        self.solves += later.solves
        self.failed += later.failed
        self.failure = self.failure or later.failure
        self.failing = later.failing


class Residuals:
    """The residuals as a function of rows of ``xi``. Each task has its own, which counts its solves."""

    def __init__(self, forward: ForwardMap, data: Data) -> None:
        self.forward = forward
        self.data = data
        self.dimension = forward.dimension
        self.count = len(data)
        self.has_adjoint = forward.why_no_adjoint is None
        self.counted = SolveCount()

    def __call__(self, xi: Array) -> Array:
        """``(samples, data)``, with a row of NaN for a sample that cannot be solved."""
        values, failure = self.forward.predict(xi)
        self._count(values, failure)
        return self.data.residuals(values)

    @contextmanager
    def linearise(self, xi: Array) -> Iterator[ForwardLinearisation]:
        """The residuals, and the product of rows of weights with ``J``."""
        with self.forward.linearise(xi) as solved:
            self._count(solved.values, None)
            yield ForwardLinearisation(
                self.data.residuals(solved.values),
                lambda weights: solved.pullback(self.data.weights(weights)),
            )

    def tangent(self, xi: Array, residuals: Array, directions: Array) -> Array:
        """``J`` times each direction, by a difference from the ``residuals`` at ``xi``."""
        lengths = np.sqrt(dot(directions, directions))[:, None]
        steps = _DIFFERENCE / np.where(lengths > 0, lengths, 1.0)
        return (self(xi + steps * directions) - residuals) / steps

    @property
    def by_columns(self) -> bool:
        """Whether ``J`` is best found by a difference for each input, not an adjoint for each datum."""
        return not self.has_adjoint or self.dimension < _SOLVES_PER_ADJOINT * self.count

    def jacobians(self, xi: Array, residuals: Array) -> Array:
        """``J`` at each row, ``(samples, data, dimension)``."""
        result = np.empty((len(xi), self.count, self.dimension))
        if self.by_columns:
            for column in range(self.dimension):
                directions = np.zeros_like(xi)
                directions[:, column] = 1.0
                result[:, :, column] = self.tangent(xi, residuals, directions)
            return result
        with self.linearise(xi) as solved:
            for row in range(self.count):
                weights = np.zeros_like(residuals)
                weights[:, row] = 1.0
                result[:, row] = solved.pullback(weights)
        return result

    def jacobian(self, point: Array, width: int) -> Array:
        """``J`` at one point, whose rows or columns fill the lanes.

        Beyond ``width``, columns are added to earlier ones with random signs. This count sketch keeps
        ``J J'`` within a factor of about ``1 + 2 sqrt(data / width)`` in every direction.
        """
        width = min(width, self.dimension)
        signs = _streams.stream(0).choice([-1.0, 1.0], self.dimension)
        signs[:width] = 1.0
        result = np.zeros((self.count, width))
        copies = np.repeat(point[None], LANES, axis=0)
        if self.by_columns:
            residuals = self(point[None])
            for start in range(0, self.dimension, LANES):
                columns = np.arange(start, min(start + LANES, self.dimension))
                directions = np.eye(len(columns), self.dimension, start) * signs
                result[:, columns % width] += self.tangent(copies[: len(columns)], residuals, directions).T
            return result
        with self.linearise(copies) as solved:
            for start in range(0, self.count, LANES):
                rows = solved.pullback(np.eye(LANES, self.count, start))[: self.count - start] * signs
                for first in range(0, self.dimension, width):
                    part = rows[:, first : first + width]
                    result[start : start + LANES, : part.shape[1]] += part
        return result

    def _count(self, values: Array, failure: Failure | None) -> None:
        failed = ~is_solved(values)
        self.counted.add(SolveCount(len(values), int(failed.sum()), failure, bool(failure and failed[-1])))


def is_solved(rows: Array) -> Array:
    """Which samples have values. One that could not be solved has a whole row of NaN."""
    return ~np.isnan(rows[:, 0])


def dot(first: Array, second: Array) -> Array:
    """The scalar product of each row of one with that of the other."""
    return np.einsum("ij,ij->i", first, second)
