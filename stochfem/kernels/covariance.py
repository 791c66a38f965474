"""The arithmetic behind a kernel, on checked points: what fields use, and sums and products of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import reduce

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array


class Covariance(ABC):
    """A covariance function of points ``(n, dim)``. Its ``repr`` is that of the user's kernel."""

    stationary = True
    """Whether the covariance is known to depend on ``x - y`` alone."""
    trusted = True
    """Whether the kernel is positive semidefinite by construction."""

    @abstractmethod
    def matrix(self, x: Array, y: Array) -> Array:
        """The covariances ``(n, m)`` between two sets of points, as a new array."""

    def at_lags(self, lags: Array) -> Array:
        """A stationary kernel's covariances ``(...)`` at separations ``(..., dim)``."""
        flat = lags.reshape(-1, lags.shape[-1])
        return self.matrix(flat, np.zeros((1, flat.shape[1]))).reshape(lags.shape[:-1])

    def diagonal(self, x: Array) -> Array:
        """The variances ``k(x, x)``."""
        return np.full(len(x), self.at_lags(np.zeros((1, x.shape[1])))[0])

    def blocks(self, x: Array) -> Array:
        """Covariance matrices ``(b, m, m)`` of the point sets ``(b, m, dim)``."""
        return self.at_lags(x[:, :, None] - x[:, None])

    def metric(self, dim: int) -> Array | None:
        """``A`` such that ``|(x - y) @ A|`` is the distance in correlation lengths, if that is known."""
        return None

    def continuous(self) -> Covariance | None:
        """The kernel without its white noise, or ``None`` if nothing else is left."""
        return self

    def split_nugget(self) -> tuple[Covariance | None, float]:
        """The kernel without its white noise, and that noise's variance if it is the same everywhere."""
        return self, 0.0

    def dim(self) -> int | None:
        """The only dimension in which the kernel makes sense, if there is just one."""
        return None

    def check_dim(self, dim: int) -> None:
        """Refuse points with ``dim`` coordinates if the parameters are for another dimension."""
        if self.dim() not in (None, dim):
            raise InputError(
                f"{self!r} is for {self.dim()}D, but the points are {dim}D. "
                "Give one length, or one for each axis."
            )


class WhiteNoise(Covariance):
    """White noise: covariance ``variance`` where two points coincide, and 0 elsewhere."""

    def __init__(self, variance: float) -> None:
        self.variance = variance

    def matrix(self, x: Array, y: Array) -> Array:
        same = [x[:, axis, None] == y[:, axis] for axis in range(x.shape[1])]
        return self.variance * reduce(np.logical_and, same)

    def continuous(self) -> None:
        return None

    def split_nugget(self) -> tuple[None, float]:
        return None, self.variance

    def __repr__(self) -> str:
        return f"Nugget(variance={self.variance:g})"


class Constant(Covariance):
    """The same covariance between any two points: a number as a factor of a product."""

    def __init__(self, value: float) -> None:
        self._value = value

    def matrix(self, x: Array, y: Array) -> Array:
        return np.full((len(x), len(y)), self._value)

    def __repr__(self) -> str:
        return f"{self._value:g}"


class Combination(Covariance):
    """Covariances joined point by point with ``_operation``."""

    _operation: np.ufunc

    def __init__(self, parts: Iterable[Covariance]) -> None:
        self.parts: list[Covariance] = []
        for part in parts:
            self.parts += part.parts if isinstance(part, type(self)) else [part]
        self.stationary = all(part.stationary for part in self.parts)
        self.trusted = all(part.trusted for part in self.parts)
        if len({part.dim() for part in self.parts} - {None}) > 1:
            raise InputError(f"The parts of {self!r} are for different dimensions. Give them the same axes.")

    def matrix(self, x: Array, y: Array) -> Array:
        return reduce(self._operation, (part.matrix(x, y) for part in self.parts))

    def at_lags(self, lags: Array) -> Array:
        return reduce(self._operation, (part.at_lags(lags) for part in self.parts))

    def diagonal(self, x: Array) -> Array:
        return reduce(self._operation, (part.diagonal(x) for part in self.parts))

    def blocks(self, x: Array) -> Array:
        return reduce(self._operation, (part.blocks(x) for part in self.parts))

    def metric(self, dim: int) -> Array | None:
        """Inverse squared lengths add, so in each direction the shortest length prevails."""
        known = [metric for part in self.parts if (metric := part.metric(dim)) is not None]
        if len(known) < 2:
            return known[0] if known else None
        return np.linalg.qr(np.hstack(known).T).R.T

    def dim(self) -> int | None:
        return next(filter(None, (part.dim() for part in self.parts)), None)

    def check_dim(self, dim: int) -> None:
        for part in self.parts:
            part.check_dim(dim)

    def continuous(self) -> Covariance | None:
        parts = [part.continuous() for part in self.parts]
        if parts == self.parts:
            return self
        left = [part for part in parts if part is not None]
        if not left or (self._operation is np.multiply and left != parts):
            return None
        return left[0] if len(left) == 1 else type(self)(left)


class Sum(Combination):
    """The covariance of a sum of independent fields."""

    _operation = np.add

    def split_nugget(self) -> tuple[Covariance | None, float]:
        parts, nuggets = zip(*(part.split_nugget() for part in self.parts), strict=True)
        left = [part for part in parts if part is not None]
        return Sum(left) if len(left) > 1 else next(iter(left), None), sum(nuggets)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Product(Combination):
    """The covariance of a product of independent fields."""

    _operation = np.multiply

    def split_nugget(self) -> tuple[Covariance | None, float]:
        if not self.stationary:
            return self, 0.0
        continuous = self.continuous()
        origin = np.zeros((1, self.dim() or 1))
        below = 0.0 if continuous is None else continuous.diagonal(origin)[0]
        return continuous, float(self.diagonal(origin)[0] - below)

    def __repr__(self) -> str:
        return " * ".join(f"({part!r})" if isinstance(part, Sum) else repr(part) for part in self.parts)
