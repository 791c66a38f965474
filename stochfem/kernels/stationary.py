"""Kernels of the separation, rotated and measured in correlation lengths."""

from abc import abstractmethod
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.kernels.base import Kernel

PerAxis = float | tuple[float, ...]


def rotation(angles: ArrayLike, dim: int) -> Array:
    """The principal axes as columns, after turns about z, then y, then x, as in GSTools."""
    result = np.eye(3)
    for angle, (first, second) in zip(np.atleast_1d(angles), [(0, 1), (2, 0), (1, 2)], strict=False):
        turn = np.eye(3)
        turn[first, first] = turn[second, second] = np.cos(angle)
        turn[second, first], turn[first, second] = np.sin(angle), -np.sin(angle)
        result = turn @ result
    return result[:dim, :dim]


def scaled(vectors: Array, metric: Array) -> list[Array]:
    """The components of ``vectors @ metric``. Unlike BLAS, it rounds equal vectors alike."""
    return [
        reduce(np.add, (vectors[..., axis] * column[axis] for axis in np.flatnonzero(column)))
        for column in metric.T
    ]


def _per_axis(name: str, value: Any) -> PerAxis:
    array = _checks.finite(name, value)
    if array.ndim > 1 or not 1 <= array.size <= 3:
        raise InputError(f"{name} must be one number, or a list of up to three, got shape {array.shape}.")
    return array.item() if array.size == 1 else tuple(array.tolist())


def _text(value: PerAxis) -> str:
    return f"({', '.join(map(_text, value))})" if isinstance(value, tuple) else f"{value:g}"


class Stationary(Kernel):
    """``variance`` times a correlation of the separation along the principal axes, in units of ``length``.

    ``length`` is one number, or one for each principal axis. ``angles`` turns those axes: in 2D one
    angle in radians, anticlockwise from x; in 3D up to three, about z, y and x in that order.
    """

    _shown: tuple[str, ...] = ("variance", "length")

    def __init__(self, variance: float = 1.0, length: ArrayLike = 1.0, angles: ArrayLike = 0.0) -> None:
        self.variance = _checks.positive("variance", variance, or_zero=True)
        name = self._shown[-1]
        self.length = _per_axis(name, length)
        if np.min(self.length) <= 0:
            raise InputError(f"{name} must be positive, got {_text(self.length)}.")
        self.angles = _per_axis("angles", angles)
        if np.max(np.abs(self.angles)) > 2 * np.pi:
            warn(f"angles={_text(self.angles)} is read as radians. For degrees, pass np.radians(...).")
        if isinstance(self.length, tuple):
            self._check_dim(len(self.length))

    @abstractmethod
    def _correlation(self, offsets: list[Array]) -> Array:
        """The correlation, from one array of scaled separations per principal axis."""

    def _matrix(self, x: Array, y: Array) -> Array:
        # Map coordinates would lose their last digits in the rotation, so move them to the origin first.
        metric = self._metric(x.shape[1])
        pairs = zip(scaled(x - y[:1], metric), scaled(y - y[:1], metric), strict=True)
        return self.variance * self._correlation([np.subtract.outer(*pair) for pair in pairs])

    def _at_lags(self, lags: Array) -> Array:
        return self.variance * self._correlation(scaled(lags, self._metric(lags.shape[-1])))

    def _blocks(self, x: Array) -> Array:
        components = scaled(x - x[:, :1], self._metric(x.shape[2]))
        return self.variance * self._correlation([part[:, :, None] - part[:, None] for part in components])

    def _metric(self, dim: int) -> Array:
        return rotation(self.angles, dim) / np.asarray(self.length)

    def _dim(self) -> int | None:
        return len(self.length) if isinstance(self.length, tuple) else None

    def _check_dim(self, dim: int) -> None:
        super()._check_dim(dim)
        allowed = dim * (dim - 1) // 2
        if np.atleast_1d(self.angles)[allowed:].any():
            raise InputError(f"angles is {_text(self.angles)}, but {dim}D has {allowed}. Drop the rest.")

    def __repr__(self) -> str:
        names = self._shown + (("angles",) if np.any(self.angles) else ())
        return f"{type(self).__name__}({', '.join(f'{name}={_text(getattr(self, name))}' for name in names)})"


def squared_norm(offsets: list[Array]) -> Array:
    """``r**2`` from the components of a separation."""
    total = offsets[0] ** 2
    for offset in offsets[1:]:
        total += offset**2
    return total


class Exponential(Stationary):
    """Covariance ``variance * exp(-r)``, with ``r`` the distance in units of ``length``.

    Realisations are continuous but rough, so KL eigenvalues decay slowly.
    """

    def _correlation(self, offsets: list[Array]) -> Array:
        return np.exp(-np.sqrt(squared_norm(offsets)))


class SeparableExponential(Stationary):
    """Covariance ``variance * exp(-sum |r_k|)``, with ``r_k`` the separation along axis k over its length.

    On a box its KL expansion is known in closed form.
    """

    def _correlation(self, offsets: list[Array]) -> Array:
        return np.exp(-reduce(np.add, map(np.abs, offsets)))


class SquaredExponential(Stationary):
    """Covariance ``variance * exp(-r**2)``, with ``r`` the distance in units of ``length``.

    Realisations are infinitely smooth, so a few KL terms hold nearly all the variance.
    """

    def _correlation(self, offsets: list[Array]) -> Array:
        return np.exp(-squared_norm(offsets))


class SincSquared(Stationary):
    """Covariance ``variance * prod (sin(pi r_k / 2) / (pi r_k / 2))**2``, ``r_k`` in units of ``length``.

    It is band-limited, and ``length`` is its integral scale along each axis.
    """

    def _correlation(self, offsets: list[Array]) -> Array:
        return reduce(np.multiply, (np.sinc(offset / 2) for offset in offsets)) ** 2


class Spherical(Stationary):
    """Covariance ``variance * (1 - 3 r / 2 + r**3 / 2)``, and 0 beyond the range ``length``, where r = 1."""

    def _correlation(self, offsets: list[Array]) -> Array:
        r = np.minimum(np.sqrt(squared_norm(offsets)), 1.0)
        return (1 - r) ** 2 * (1 + r / 2)


class PowerLaw(Stationary):
    """Covariance ``variance * (1 + r**2)**(-beta / 2)``, with ``r`` the distance in units of ``cutoff``.

    The tail is the fractal ``r**-beta``. Capping that at a cutoff would not be positive definite.
    """

    _shown = ("variance", "beta", "cutoff")

    def __init__(
        self, variance: float = 1.0, beta: float = 0.5, cutoff: ArrayLike = 1.0, angles: ArrayLike = 0.0
    ) -> None:
        self.beta = _checks.positive("beta", beta)
        super().__init__(variance, cutoff, angles)
        self.cutoff = self.length

    def _correlation(self, offsets: list[Array]) -> Array:
        return (1 + squared_norm(offsets)) ** (-self.beta / 2)
