"""The arithmetic behind a kernel, on checked points: what fields use, and sums and products of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import reduce
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array

PerAxis: TypeAlias = float | tuple[float, ...]
Correlation: TypeAlias = Callable[[list[Array]], Array]
"""Maps one array of scaled separations for each principal axis to the correlation."""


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

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Product(Combination):
    """The covariance of a product of independent fields."""

    _operation = np.multiply

    def __repr__(self) -> str:
        return " * ".join(f"({part!r})" if isinstance(part, Sum) else repr(part) for part in self.parts)


def split_nugget(kernel: Covariance) -> tuple[list[Covariance], float]:
    """The terms of a sum without their white noise, and that noise's variance.

    A term that is not stationary keeps its noise, which may vary from place to place.
    """
    terms = []
    nugget = 0.0
    for term in kernel.parts if isinstance(kernel, Sum) else [kernel]:
        continuous = term.continuous() if term.stationary else term
        if continuous is not term:
            origin = np.zeros((1, term.dim() or 1))
            left = 0.0 if continuous is None else continuous.diagonal(origin)[0]
            nugget += float(term.diagonal(origin)[0] - left)
        if continuous is not None:
            terms.append(continuous)
    return terms, nugget


def _rotation(angles: ArrayLike, dim: int) -> Array:
    """The principal axes as columns, after turns about z, then y, then x, as in GSTools."""
    result = np.eye(3)
    for angle, (first, second) in zip(np.atleast_1d(angles), [(0, 1), (2, 0), (1, 2)], strict=False):
        turn = np.eye(3)
        turn[first, first] = turn[second, second] = np.cos(angle)
        turn[second, first] = np.sin(angle)
        turn[first, second] = -np.sin(angle)
        result = turn @ result
    return result[:dim, :dim]


def _scaled(vectors: Array, metric: Array) -> list[Array]:
    """The components of ``vectors @ metric``. Unlike BLAS, it rounds equal vectors alike."""
    return [
        reduce(np.add, (vectors[..., axis] * column[axis] for axis in np.flatnonzero(column)))
        for column in metric.T
    ]


def per_axis(name: str, value: ArrayLike) -> PerAxis:
    array = _checks.finite(name, value)
    if array.ndim > 1 or not 1 <= array.size <= 3:
        raise InputError(f"{name} must be one number, or a list of up to three, got shape {array.shape}.")
    return array.item() if array.size == 1 else tuple(array.tolist())


def axis_text(value: PerAxis) -> str:
    return f"({', '.join(map(axis_text, value))})" if isinstance(value, tuple) else f"{value:g}"


def squared_norm(offsets: list[Array]) -> Array:
    """``r**2`` from the components of a separation."""
    total = offsets[0] ** 2
    for offset in offsets[1:]:
        total += offset**2
    return total


class Scaled(Covariance):
    """``variance`` times a correlation of the separation along the principal axes, in units of ``length``."""

    def __init__(
        self, text: str, correlation: Correlation, variance: float, length: PerAxis, angles: PerAxis
    ) -> None:
        self._text = text
        self.correlation = correlation
        self.variance = variance
        self.length = length
        self.angles = angles

    def matrix(self, x: Array, y: Array) -> Array:
        # Map coordinates would lose their last digits in the rotation, so move them to the origin first.
        metric = self.metric(x.shape[1])
        pairs = zip(_scaled(x - y[:1], metric), _scaled(y - y[:1], metric), strict=True)
        return self.variance * self.correlation([np.subtract.outer(*pair) for pair in pairs])

    def at_lags(self, lags: Array) -> Array:
        return self.variance * self.correlation(_scaled(lags, self.metric(lags.shape[-1])))

    def blocks(self, x: Array) -> Array:
        components = _scaled(x - x[:, :1], self.metric(x.shape[2]))
        return self.variance * self.correlation([part[:, :, None] - part[:, None] for part in components])

    def metric(self, dim: int) -> Array:
        return _rotation(self.angles, dim) / np.asarray(self.length)

    def dim(self) -> int | None:
        return len(self.length) if isinstance(self.length, tuple) else None

    def check_dim(self, dim: int) -> None:
        super().check_dim(dim)
        allowed = dim * (dim - 1) // 2
        if np.atleast_1d(self.angles)[allowed:].any():
            raise InputError(f"angles is {axis_text(self.angles)}, but {dim}D has {allowed}. Drop the rest.")

    def __repr__(self) -> str:
        return self._text
