"""A kernel on a fixed set of points, in the forms that the factors of ``LU`` read."""

from functools import lru_cache

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.kernels import Covariance

_lower_triangle = lru_cache(maxsize=4)(np.tril_indices)


class Correlations:
    """The kernel divided by its deviations. A point without variance is independent of all others."""

    def __init__(self, kernel: Covariance, points: Array) -> None:
        self._kernel = kernel
        self._points = points
        self._coordinates = np.ascontiguousarray(points.T)
        variance = kernel.diagonal(points)
        if variance.min() < 0:
            raise InputError(
                f"The kernel {kernel!r} is not a valid covariance: its variance at "
                f"{_checks.point_text(points[variance.argmin()])} is {variance.min():g}, below zero."
            )
        self.deviation = np.sqrt(variance)
        self._inverse = np.divide(1, self.deviation, out=np.zeros(len(points)), where=variance > 0)

    def rows(self, which: Array) -> Array:
        """The correlations of some points with all."""
        result = self._kernel.matrix(self._points[which], self._points)
        result *= self._inverse
        result *= self._inverse[which, None]
        result[np.arange(len(which)), which] = 1.0
        return result

    def triangles(self, sets: Array) -> Array:
        """For sets of point numbers ``(m, sets)``, their lower triangles ``(m (m + 1) / 2, sets)``."""
        rows, columns = _lower_triangle(len(sets))
        if self._kernel.stationary:
            held = self._coordinates[:, sets]
            lags = held.take(rows, axis=1) - held.take(columns, axis=1)
            result = self._kernel.at_lags(np.moveaxis(lags, 0, -1)) * self._inverse[0] ** 2
        else:
            inverse = self._inverse[sets]
            result = self._kernel.blocks(self._points[sets.T])[:, rows, columns].T
            result *= inverse[rows] * inverse[columns]
        result[rows == columns] = 1.0
        return np.ascontiguousarray(result)

    def isotropic_points(self) -> Array:
        """The points, moved and stretched so that nearer ones are more strongly correlated."""
        centred = self._points - self._points[0]
        metric = self._kernel.metric(centred.shape[1]) if self._kernel.stationary else None
        return centred @ (self._fitted_metric() if metric is None else metric)

    def _fitted_metric(self) -> Array:
        """For a plain function: fit ``(-ln correlation)^p = h^T Q h`` near a few points, and factor Q."""
        count, dim = self._points.shape
        lags = []
        decays = []
        for probe in np.linspace(0, count - 1, 10).astype(int)[1:-1]:
            row = self.rows(probe[None])[0]
            near = np.flatnonzero((row > 0) & (row < 1))
            near = near[np.argsort(-row[near], kind="stable")[:200]]
            lags.append(self._points[near] - self._points[probe])
            decays.append(-np.log(row[near]))
        lag = np.concatenate(lags)
        decay = np.concatenate(decays)
        if len(decay) < 30:
            return np.eye(dim)
        products = np.einsum("ni,nj->nij", lag, lag).reshape(len(lag), -1)
        designs = [products / decay[:, None] ** power for power in (1, 1.25, 1.5, 2, 3)]
        fits = [(design, np.linalg.lstsq(design, np.ones(len(lag)))[0]) for design in designs]
        _, best = min(fits, key=lambda fit: np.square(fit[0] @ fit[1] - 1).sum())
        stiffness, axes = np.linalg.eigh(best.reshape(dim, dim))
        return axes * np.sqrt(stiffness) if stiffness[0] > 0 else np.eye(dim)
