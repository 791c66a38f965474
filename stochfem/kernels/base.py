"""What every kernel can do, and the kernels made of other kernels."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._types import Array


class Kernel(Frozen, ABC):
    """A covariance function. Kernels add, multiply, and scale by a positive number."""

    __array_ufunc__ = None  # Makes a NumPy number on the left of * defer to __rmul__.

    _stationary = True
    """Whether the covariance is known to depend on ``x - y`` alone."""
    _trusted = True
    """Whether the kernel is positive semidefinite by construction."""

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Covariances ``(n, m)`` between points ``(n, dim)`` and ``(m, dim)``. In 1D, ``(n,)`` works too."""
        x, y = _checks.finite("x", x), _checks.finite("y", y)
        dim = x.shape[1] if x.ndim == 2 else y.shape[1] if y.ndim == 2 else self._dim() or 1
        x, y = _checks.points("x", x, dim), _checks.points("y", y, dim)
        if not 1 <= dim <= 3:
            raise InputError(f"Points must have 1, 2 or 3 coordinates, one point a row, got shape {x.shape}.")
        self._check_dim(dim)
        if len(x) == 0 or len(y) == 0:
            return np.zeros((len(x), len(y)))
        _checks.fits_in_memory(
            f"A covariance matrix of {len(x):,} x {len(y):,}", 16 * len(x) * len(y), "Evaluate it in blocks."
        )
        return self._matrix(x, y)

    @abstractmethod
    def _matrix(self, x: Array, y: Array) -> Array:
        """``__call__`` for checked points. The result is a new array."""

    def _at_lags(self, lags: Array) -> Array:
        """A stationary kernel's covariances ``(...)`` at separations ``(..., dim)``."""
        flat = lags.reshape(-1, lags.shape[-1])
        return self._matrix(flat, np.zeros((1, flat.shape[1]))).reshape(lags.shape[:-1])

    def _diagonal(self, x: Array) -> Array:
        """The variances ``k(x, x)``."""
        return np.full(len(x), self._at_lags(np.zeros((1, x.shape[1])))[0])

    def _blocks(self, x: Array) -> Array:
        """Covariance matrices ``(b, m, m)`` of the point sets ``(b, m, dim)``."""
        return self._at_lags(x[:, :, None] - x[:, None])

    def _metric(self, dim: int) -> Array | None:
        """``A`` such that ``|(x - y) @ A|`` is the distance in correlation lengths, if that is known."""
        return None

    def _continuous(self) -> "Kernel | None":
        """The kernel without its white noise, or ``None`` if nothing else is left."""
        return self

    def _split_nugget(self) -> "tuple[Kernel | None, float]":
        """The kernel without its white noise, and that noise's variance if it is the same everywhere."""
        return self, 0.0

    def _dim(self) -> int | None:
        """The only dimension in which the kernel makes sense, if there is just one."""
        return None

    def _check_dim(self, dim: int) -> None:
        """Refuse points with ``dim`` coordinates if the parameters are for another dimension."""
        if self._dim() not in (None, dim):
            raise InputError(
                f"{self!r} is for {self._dim()}D, but the points are {dim}D. "
                "Give one length, or one for each axis."
            )

    def __add__(self, other: Any) -> "Kernel":
        if isinstance(other, Real) and other == 0:  # The built-in sum starts from 0.
            return self
        return Sum([self, _operand(other)])

    def __mul__(self, other: Any) -> "Kernel":
        if isinstance(other, Real):
            return Product([Constant(_checks.positive("A kernel's factor", other)), self])
        return Product([self, _operand(other)])

    __radd__ = __add__
    __rmul__ = __mul__


def _operand(other: Any) -> Kernel:
    from stochfem.kernels.foreign import as_kernel

    return as_kernel(other)


class Nugget(Kernel):
    """White noise: covariance ``variance`` where two points coincide, and 0 elsewhere."""

    def __init__(self, variance: float = 1.0) -> None:
        self.variance = _checks.positive("variance", variance, or_zero=True)

    def _matrix(self, x: Array, y: Array) -> Array:
        same = [x[:, axis, None] == y[:, axis] for axis in range(x.shape[1])]
        return self.variance * reduce(np.logical_and, same)

    def _continuous(self) -> None:
        return None

    def _split_nugget(self) -> tuple[None, float]:
        return None, self.variance

    def __repr__(self) -> str:
        return f"Nugget(variance={self.variance:g})"


class Constant(Kernel):
    """The same covariance between any two points: a number as a factor of a product."""

    def __init__(self, value: float) -> None:
        self._value = value

    def _matrix(self, x: Array, y: Array) -> Array:
        return np.full((len(x), len(y)), self._value)

    def __repr__(self) -> str:
        return f"{self._value:g}"


class Combination(Kernel):
    """Kernels joined point by point with ``_operation``."""

    _operation: np.ufunc

    def __init__(self, parts: Iterable[Kernel]) -> None:
        self._parts: list[Kernel] = []
        for part in parts:
            self._parts += part._parts if isinstance(part, type(self)) else [part]
        self._stationary = all(part._stationary for part in self._parts)
        self._trusted = all(part._trusted for part in self._parts)
        if len({part._dim() for part in self._parts} - {None}) > 1:
            raise InputError(f"The parts of {self!r} are for different dimensions. Give them the same axes.")

    def _matrix(self, x: Array, y: Array) -> Array:
        return reduce(self._operation, (part._matrix(x, y) for part in self._parts))

    def _at_lags(self, lags: Array) -> Array:
        return reduce(self._operation, (part._at_lags(lags) for part in self._parts))

    def _diagonal(self, x: Array) -> Array:
        return reduce(self._operation, (part._diagonal(x) for part in self._parts))

    def _blocks(self, x: Array) -> Array:
        return reduce(self._operation, (part._blocks(x) for part in self._parts))

    def _metric(self, dim: int) -> Array | None:
        """Inverse squared lengths add, so in each direction the shortest length prevails."""
        known = [metric for part in self._parts if (metric := part._metric(dim)) is not None]
        if len(known) < 2:
            return known[0] if known else None
        return np.linalg.qr(np.hstack(known).T).R.T

    def _dim(self) -> int | None:
        return next(filter(None, (part._dim() for part in self._parts)), None)

    def _check_dim(self, dim: int) -> None:
        for part in self._parts:
            part._check_dim(dim)

    def _continuous(self) -> Kernel | None:
        parts = [part._continuous() for part in self._parts]
        if parts == self._parts:
            return self
        left = [part for part in parts if part is not None]
        if not left or (self._operation is np.multiply and left != parts):
            return None
        return left[0] if len(left) == 1 else type(self)(left)


class Sum(Combination):
    """The covariance of a sum of independent fields."""

    _operation = np.add

    def _split_nugget(self) -> tuple[Kernel | None, float]:
        parts, nuggets = zip(*(part._split_nugget() for part in self._parts), strict=True)
        left = [part for part in parts if part is not None]
        return Sum(left) if len(left) > 1 else next(iter(left), None), sum(nuggets)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._parts))


class Product(Combination):
    """The covariance of a product of independent fields."""

    _operation = np.multiply

    def _split_nugget(self) -> tuple[Kernel | None, float]:
        if not self._stationary:
            return self, 0.0
        continuous, origin = self._continuous(), np.zeros((1, self._dim() or 1))
        below = 0.0 if continuous is None else continuous._diagonal(origin)[0]
        return continuous, float(self._diagonal(origin)[0] - below)

    def __repr__(self) -> str:
        return " * ".join(f"({part!r})" if isinstance(part, Sum) else repr(part) for part in self._parts)
