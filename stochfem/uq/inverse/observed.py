"""Measurements and their errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import is_labelled
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._types import Array
from stochfem.uq.inverse import tables
from stochfem.uq.inverse.requests import summed_names

_ASYMMETRY = 1e-8  # In correlations. A matrix that was computed or printed is symmetric to about this.
_HEADS = ("head", "drawdown", "well_heads")  # One number at a point, so a table of them is one in time.


class Observed(Frozen):
    """Measurements of one quantity, with Gaussian errors: ``values = truth + error``.

    Parameters
    ----------
    quantity : str or list of str
        A name that the model or ``quantities=`` reports, such as ``"head"`` or ``"outflow:river"``, or
        several, for their sum. A ``Transient`` also has ``"drawdown"``: the initial head less the head.
    values : float or array
        What was measured, in the model's units. An array of several axes is read row by row. A table in
        time has a row for each time and a column for each point. Gaps (NaN) in a time series are left out.
    at : array, shape (n, dim), optional
        Where each value, or each column of a table, was measured: in a field such as ``"head"``, or at
        which of several wells. One point serves a whole time series.
    times : float or array, optional
        When each value, or each row of a table, was measured. Any time within the run will do. For heads
        in a pandas object, the default is its index.
    std : float or array, optional
        The standard deviation of the errors, which are then independent: one for all, for each value, or
        for each column of a table in time. Include what the model itself cannot reproduce.
    covariance : array, shape (n, n), optional
        The covariance of correlated errors, in place of ``std``.

    Attributes
    ----------
    quantity : str
        Several names are joined by ``" + "``.
    at, times, covariance
        Of the values, or ``None``. pandas objects are paired by their labels, in the order of ``values``.
    values, std : array, shape (n,)
        With a ``covariance``, ``std`` is the square root of its diagonal.

    Raises
    ------
    InputError
        If a value without a time is missing, lengths differ, a table is transposed, a deviation is not
        positive, or the covariance is not symmetric and positive definite.

    Examples
    --------
    >>> sf.Observed("head", [11.2, 10.7], at=[(20, 50), (60, 40)], std=0.05)
    Observed('head', 2 values, std 0.05)
    >>> table = [[0.1, 0.0], [0.3, np.nan], [0.4, 0.2]]
    >>> sf.Observed("drawdown", table, at=[(20, 50), (60, 40)], times=[1, 2, 3], std=[0.01, 0.02])
    Observed('drawdown', 5 values, std 0.01 to 0.02)
    """

    def __init__(
        self,
        quantity: str | Sequence[str],
        values: ArrayLike,
        *,
        at: ArrayLike | None = None,
        times: ArrayLike | None = None,
        std: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        self._names = summed_names(quantity, "a name such as 'head'")
        self.quantity = " + ".join(self._names)
        if (std is None) == (covariance is None):
            raise InputError(f"Give the errors of {self.quantity!r} by either std= or covariance=.")
        given = tables.by_label(tables.Given(values, at, times, std, covariance), self.quantity in _HEADS)
        measured = _measured(self.quantity, given.values, gaps=given.times is not None)
        present = ~np.isnan(measured)
        kept = present.ravel()
        shape = measured.shape
        is_table = given.times is not None and measured.ndim == 2
        self.values = measured[present]
        self._shape = shape if kept.all() else self.values.shape
        self._table = given.values.copy() if at is None and is_labelled(given.values) else None

        moments = None
        if given.times is not None:
            moments = tables.for_each("times", given.times, shape, 0 if is_table else None)
            tables.check_order("times", moments.ravel(), shape)
        self.times = None if moments is None else _checks.finite("times", moments[present])

        points = None if at is None else tables.places(given.at, shape, moments)
        if points is not None:
            tables.check_order("at", points, shape)
        self.at = None if points is None else _without_gaps(points, kept)

        if covariance is None:
            self.covariance = None
            self.std = _deviations(tables.for_each("std", given.std, shape, 1 if is_table else None)[present])
        else:
            self.covariance = _covariance(given.covariance, kept)
            self.std = np.diag(self.covariance) ** 0.5

    def __repr__(self) -> str:
        count = len(self.values)
        low = self.std.min()
        high = self.std.max()
        std = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
        return f"Observed({self.quantity!r}, {count:,} value{'s' * (count > 1)}, std {std})"


def _measured(quantity: str, values: ArrayLike, gaps: bool) -> Array:
    measured = _checks.floats("values", values, masked="nan")
    if not measured.size or (gaps and np.isnan(measured).all()):
        raise InputError(f"values holds no measurement of {quantity!r}.")
    missing = np.flatnonzero(np.isinf(measured) if gaps else ~np.isfinite(measured))
    if missing.size:
        raise InputError(
            f"values must be finite, but {missing.size} of the {measured.size} for {quantity!r} are missing "
            f"or infinite, the first at index {missing[0]}. Leave those out, with their points and times."
        )
    return measured


def _without_gaps(points: Array, kept: Array) -> Array:
    if kept.all() or points.shape[:1] != kept.shape:
        return points
    if points.ndim == 1 and len(points) <= 3:
        raise InputError(
            f"at has {len(points)} numbers for as many values with a gap, so it may be one point or several. "
            "Give it a row for each point, as in [(x, y)] or [[x1], [x2]]."
        )
    return points[kept]


def _deviations(std: Array) -> Array:
    deviations = _checks.finite("std", std)
    if deviations.min() <= 0:
        raise InputError(
            f"std must be positive, but is {deviations.min():g} for value {deviations.argmin()}. "
            "Even an exact measurement needs a small one, for the error of the model."
        )
    return deviations


def correlation_of(covariance: Array) -> Array:
    std = np.sqrt(np.diag(covariance))
    return covariance / std / std[:, None]


def _covariance(covariance: ArrayLike, kept: Array) -> Array:
    matrix = np.atleast_2d(_checks.finite("covariance", covariance)).copy()
    count = int(kept.sum())
    if matrix.shape == 2 * kept.shape:
        matrix = matrix[np.ix_(kept, kept)]
    if matrix.shape != (count, count):
        raise InputError(
            f"covariance must have shape ({count}, {count}) for these values, got {matrix.shape}."
        )
    if np.diag(matrix).min() <= 0:
        raise InputError(
            f"covariance must be positive definite, but its diagonal has {np.diag(matrix).min():g}."
        )
    correlation = correlation_of(matrix)
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        raise InputError("covariance must be symmetric.")
    try:
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise InputError(
            "covariance must be positive definite. Add each value's own error variance to its diagonal."
        ) from None
    return matrix
