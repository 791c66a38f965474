"""Covariances of the separation, rotated and measured in correlation lengths."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.kernels.covariance import Covariance

PerAxis: TypeAlias = float | tuple[float, ...]
Correlation: TypeAlias = Callable[[list[Array]], Array]
"""Maps one array of scaled separations for each principal axis to the correlation."""


def rotation(angles: ArrayLike, dim: int) -> Array:
    """The principal axes as columns, after turns about z, then y, then x, as in GSTools."""
    result = np.eye(3)
    for angle, (first, second) in zip(np.atleast_1d(angles), [(0, 1), (2, 0), (1, 2)], strict=False):
        turn = np.eye(3)
        turn[first, first] = turn[second, second] = np.cos(angle)
        turn[second, first] = np.sin(angle)
        turn[first, second] = -np.sin(angle)
        result = turn @ result
    return result[:dim, :dim]


def scaled(vectors: Array, metric: Array) -> list[Array]:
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
        pairs = zip(scaled(x - y[:1], metric), scaled(y - y[:1], metric), strict=True)
        return self.variance * self.correlation([np.subtract.outer(*pair) for pair in pairs])

    def at_lags(self, lags: Array) -> Array:
        return self.variance * self.correlation(scaled(lags, self.metric(lags.shape[-1])))

    def blocks(self, x: Array) -> Array:
        components = scaled(x - x[:, :1], self.metric(x.shape[2]))
        return self.variance * self.correlation([part[:, :, None] - part[:, None] for part in components])

    def metric(self, dim: int) -> Array:
        return rotation(self.angles, dim) / np.asarray(self.length)

    def dim(self) -> int | None:
        return len(self.length) if isinstance(self.length, tuple) else None

    def check_dim(self, dim: int) -> None:
        super().check_dim(dim)
        allowed = dim * (dim - 1) // 2
        if np.atleast_1d(self.angles)[allowed:].any():
            raise InputError(f"angles is {axis_text(self.angles)}, but {dim}D has {allowed}. Drop the rest.")

    def __repr__(self) -> str:
        return self._text
