"""Measurements and their errors."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._model import Probe
from stochfem._types import Array
from stochfem.mesh import Mesh, cells_holding

_ASYMMETRY = 1e-8  # In correlations. A matrix that was computed or printed is symmetric to about this.


class Observed(Frozen):
    """Measurements of one quantity, with Gaussian errors: ``values = truth + error``.

    Parameters
    ----------
    quantity : str
        A name that the model or ``quantities=`` reports, such as ``"head"`` or ``"outflow:river"``.
    values : float or array
        What was measured, in the model's units. An array of several axes is read row by row.
    at : array, shape (n, dim), optional
        Where each value of a field such as ``"head"`` was measured. One point serves a whole time series.
    times : float or array of shape (n,), optional
        When each value was measured, for a transient model. Any time within the run will do.
    std : float or array, optional
        The standard deviation of the errors, which are then independent: one for all, or one for each
        value. Include what the model itself cannot reproduce.
    covariance : array, shape (n, n), optional
        The covariance of correlated errors, in place of ``std``.

    Attributes
    ----------
    quantity, at, times, covariance
        As given, or ``None``.
    values, std : array, shape (n,)
        With a ``covariance``, ``std`` is the square root of its diagonal.

    Raises
    ------
    InputError
        If a value is missing, lengths differ, a deviation is not positive, or the covariance is not
        symmetric and positive definite.

    Examples
    --------
    >>> sf.Observed("head", [11.2, 10.7], at=[(20, 50), (60, 40)], std=0.05)
    Observed('head', 2 values, std 0.05)
    """

    def __init__(
        self,
        quantity: str,
        values: ArrayLike,
        *,
        at: ArrayLike | None = None,
        times: ArrayLike | None = None,
        std: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        if not isinstance(quantity, str):
            raise InputError(f"quantity must be a name such as 'head', got {reprlib.repr(quantity)}.")
        measured = _measured(quantity, values)
        if (std is None) == (covariance is None):
            raise InputError(f"Give the errors of {quantity!r} by either std= or covariance=.")
        self.quantity = quantity
        self.values = measured.flatten()
        self.at = None if at is None else _places(at, measured)
        self.times = None if times is None else _one_each("times", times, measured)
        self.covariance = None if covariance is None else _covariance(covariance, measured.size)
        self.std = _deviations(std, measured) if self.covariance is None else np.diag(self.covariance) ** 0.5

    def __repr__(self) -> str:
        count = len(self.values)
        low = self.std.min()
        high = self.std.max()
        std = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
        return f"Observed({self.quantity!r}, {count:,} value{'s' * (count > 1)}, std {std})"


class Data:
    """All the measurements of a study, end to end, and the map ``W`` that makes their errors N(0, I)."""

    def __init__(self, data: Observed | Sequence[Observed]) -> None:
        parts = [data] if isinstance(data, Observed) else data
        if not (isinstance(parts, Sequence) and parts and all(isinstance(one, Observed) for one in parts)):
            raise InputError(f"data must be an Observed or a list of them, got {reprlib.repr(data)}.")
        self.parts = tuple(parts)
        self.sizes = [len(part.values) for part in parts]
        self.values = np.concatenate([part.values for part in parts])
        self.std = np.concatenate([part.std for part in parts])
        ends = np.cumsum(self.sizes).tolist()
        self.columns = [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]
        self.factors = []
        for part, columns in zip(parts, self.columns, strict=True):
            if part.covariance is not None:
                factor = np.linalg.cholesky(_correlation(part.covariance))
                self.factors.append((columns, factor, np.linalg.inv(factor)))

    def __len__(self) -> int:
        return len(self.values)

    def probes(self, mesh: Mesh | None) -> list[Probe]:
        """What the model must report."""
        return [Probe(part.quantity, _points(part, mesh), part.times) for part in self.parts]

    def residuals(self, simulated: Array) -> Array:
        """``W (simulated - values)``, row by row."""
        scaled = (simulated - self.values) / self.std
        for columns, _, inverse in self.factors:
            scaled[:, columns] = scaled[:, columns] @ inverse.T
        return scaled

    def weights(self, by_residual: Array) -> Array:
        """``W'`` times each row: weights of the residuals as weights of the simulated values."""
        weights = np.array(by_residual)
        for columns, _, inverse in self.factors:
            weights[:, columns] = weights[:, columns] @ inverse
        return weights / self.std

    def simulated(self, residuals: Array) -> Array:
        """The inverse of :meth:`residuals`."""
        scaled = np.array(residuals)
        for columns, factor, _ in self.factors:
            scaled[:, columns] = scaled[:, columns] @ factor.T
        return self.values + self.std * scaled

    def label(self, column: int) -> str:
        """One datum, for a message."""
        number = next(number for number, columns in enumerate(self.columns) if column < columns.stop)
        index = column - self.columns[number].start
        return f"value {index} of {self.parts[number].quantity!r} in data[{number}]"


def _measured(quantity: str, values: ArrayLike) -> Array:
    measured = _checks.floats("values", values, masked="nan")
    if not measured.size:
        raise InputError(f"values holds no measurement of {quantity!r}.")
    missing = np.flatnonzero(~np.isfinite(measured))
    if missing.size:
        raise InputError(
            f"values must be finite, but {missing.size} of the {measured.size} for {quantity!r} are missing "
            f"or infinite, the first at index {missing[0]}. Leave those out, with their points and times."
        )
    return measured


def _one_each(name: str, value: ArrayLike, measured: Array) -> Array:
    array = _checks.finite(name, value)
    if array.ndim and array.size != measured.size:
        raise InputError(
            f"{name} has length {array.size}, but values has length {measured.size}. "
            "Give one for each value, or a single number."
        )
    if array.ndim > 1 and array.squeeze().shape != measured.squeeze().shape:
        raise InputError(f"{name} has shape {array.shape}, but values has shape {measured.shape}.")
    return np.broadcast_to(array.ravel(), measured.size).copy()


def _deviations(std: ArrayLike | None, measured: Array) -> Array:
    assert std is not None
    deviations = _one_each("std", std, measured)
    if deviations.min() <= 0:
        raise InputError(
            f"std must be positive, but is {deviations.min():g} for value {deviations.argmin()}. "
            "Even an exact measurement needs a small one, for the error of the model."
        )
    return deviations


def _places(at: ArrayLike, measured: Array) -> Array:
    """Only the mesh can tell one bare point from several in 1D, so :func:`_points` checks the rest."""
    places = _checks.finite("at", at).copy()
    rows = len(np.atleast_1d(places))
    bare_point = places.ndim == 1 and 0 < rows <= 3
    per_point = rows in measured.shape  # A vector, or a whole series, has several values at a point.
    count = measured.size
    if places.ndim > 2 or not (rows in (1, count) or bare_point or per_point):
        raise InputError(
            f"at has shape {places.shape}, but values has length {count}. Give one point for each value."
        )
    return places


def _points(part: Observed, mesh: Mesh | None) -> Array | None:
    if part.at is None or mesh is None:
        return part.at
    points = _checks.points("at", part.at, mesh.dim)
    count = len(part.values)
    cells_holding(mesh, "at", points)
    if len(points) == 1 and part.times is not None:
        return np.repeat(points, count, axis=0)
    return points


def _correlation(covariance: Array) -> Array:
    std = np.sqrt(np.diag(covariance))
    return covariance / std / std[:, None]


def _covariance(covariance: ArrayLike, count: int) -> Array:
    matrix = np.atleast_2d(_checks.finite("covariance", covariance)).copy()
    if matrix.shape != (count, count):
        raise InputError(
            f"covariance must have shape ({count}, {count}) for these values, got {matrix.shape}."
        )
    if np.diag(matrix).min() <= 0:
        raise InputError(
            f"covariance must be positive definite, but its diagonal has {np.diag(matrix).min():g}."
        )
    correlation = _correlation(matrix)
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        raise InputError("covariance must be symmetric.")
    try:
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise InputError(
            "covariance must be positive definite. Add each value's own error variance to its diagonal."
        ) from None
    return matrix
