"""Measurements on cells, and the kriging that conditions every Gaussian provider on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from stochfem import _checks
from stochfem._arrays import aligned, is_labelled
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.fields.gaussian.factor import CovarianceFactor, blocks, pivoted_cholesky, rowwise_product
from stochfem.mesh import Mesh, cells_holding

# A datum whose variance, given the others, is below this share of its own is fixed by them.
_REDUNDANT = 1e-12
_FAR = 6  # Deviations from the prior's mean. One datum in 500 million lies so far by chance.
_NUMBERS_KEPT = 2**25  # The largest gain matrix that is stored: 256 MB.


class CellData(NamedTuple):
    """Measured values, the cells that hold them, and the variances of their errors."""

    cells: Array
    values: Array
    noise: Array

    def joined(self, other: "CellData") -> "CellData":
        """These data and then the others."""
        return CellData(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


def located(mesh: Mesh, points: ArrayLike, values: ArrayLike, noise: ArrayLike) -> CellData:
    """The checked arguments of ``condition``. Labelled ones are paired by label."""
    values = aligned("values", values, points)
    noise = aligned("noise", noise, points if is_labelled(points) else values)
    where = _checks.points("points", points, mesh.dim)
    measured = np.atleast_1d(_checks.finite("values", values))
    variances = _checks.finite("noise", noise)
    count = len(where)
    if measured.shape != (count,):
        raise InputError(f"values must have shape ({count},), one for each point, got {measured.shape}.")
    if variances.shape not in ((), (count,)):
        raise InputError(f"noise must be one variance or {count}, got shape {variances.shape}.")
    if np.any(variances < 0):
        raise InputError(f"noise is a variance and must be zero or positive, got {variances.min():g}.")
    return CellData(cells_holding(mesh, "points", where), measured.copy(), np.full(count, variances))


def merged(data: CellData) -> CellData:
    """One datum a cell: the average of its exact data, or else the precision-weighted mean of all."""
    cells, group = np.unique(data.cells, return_inverse=True)
    least = np.full(len(cells), np.inf)
    np.minimum.at(least, group, data.noise)
    weights = np.divide(least[group], data.noise, out=np.ones(len(group)), where=data.noise > 0)
    total = np.bincount(group, weights)
    values = np.bincount(group, weights * data.values) / total
    spread = np.abs(data.values - values[group])
    differing = np.unique(data.cells[(data.noise == 0) & (spread > 1e-12 * np.abs(data.values))])
    if len(differing):
        warn(
            f"Exact data that share a cell differ, and were averaged. This concerns {len(differing)} of "
            f"{len(cells)} cells with data, the first being cell {differing[0]}. "
            "Give noise, or refine the mesh if their points differ."
        )
    return CellData(cells, values, least / total)


class Kriging:
    """The weights ``W = C[:, obs] (C[obs, obs] + noise)^-1`` of one covariance and one set of data.

    A field ``mean + Z`` becomes ``kriging.mean + kriging.fluctuation(Z, errors)``.
    With ``L L^T = C[obs, obs] + noise``, the covariance drops by ``G^T G``, where ``G = L^-1 C[obs, :]``.

    ``rows(cells)`` gives ``C[cells, :]``. ``combine(cells, weights)`` gives ``weights @ C[cells, :]``
    without those rows, so that a large ``G`` is never stored.
    """

    def __init__(
        self,
        data: CellData,
        mean: Array,
        rows: Callable[[Array], Array],
        combine: Callable[[Array, Array], Array],
    ) -> None:
        self.data = data = merged(data)
        self.exact = data.cells[data.noise == 0]
        self.noisy = np.flatnonzero(data.noise > 0)
        count = len(data.cells)
        self._size = len(mean)
        stored = count * self._size <= _NUMBERS_KEPT
        _checks.fits_in_memory(
            f"Conditioning on {count:,} data",
            8 * count * (4 * count + 2 * stored * self._size),
            "Thin the data, or use a coarser mesh.",
        )
        among = np.empty((count, count))
        cross = np.empty((count if stored else 0, self._size))
        for part in blocks(count, self._size):
            block = rows(data.cells[part])
            among[part] = block[:, data.cells]
            if stored:
                cross[part] = block
        self._whitener = _whitener(among + np.diag(data.noise))
        self._combine = None if stored else combine
        self._gain = self._whitener @ cross if stored else np.empty(0)
        self.mean = self._kriged(mean, np.sqrt(among.diagonal().max()))
        _warn_if_far(data, mean[data.cells], among.diagonal())

    def fluctuation(self, prior: Array, errors: Array) -> Array:
        """``Z - W (Z[obs] + e)`` for zero-mean rows ``Z``, with ``e`` from one N(0, 1) per noisy datum."""
        measured = prior[:, self.data.cells]
        measured[:, self.noisy] += errors * np.sqrt(self.data.noise[self.noisy])
        result = prior - self._interpolate(measured)
        result[:, self.exact] = 0.0  # W is the identity there; this removes its round-off.
        return result

    def transposed(self, weights: Array, at_data: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The weights that ``sum(weights * fluctuation(Z, errors))`` puts on ``Z`` and on ``errors``.

        ``at_data(rows)`` gives ``rows @ C[:, obs]``, and is called only if ``G`` is not stored.
        """
        result = weights.copy()
        result[:, self.exact] = 0.0
        if self._combine is None:
            white = rowwise_product(result, self._gain.T)
        else:
            white = rowwise_product(at_data(result), self._whitener.T)
        on_data = rowwise_product(white, self._whitener)
        result[:, self.data.cells] -= on_data
        return result, -on_data[:, self.noisy] * np.sqrt(self.data.noise[self.noisy])

    def explained_variance(self) -> Array:
        """The diagonal of ``G^T G``."""
        total = np.zeros(self._size)
        identity = np.eye(len(self._whitener))
        for part in blocks(len(identity), self._size):
            gain = self._gain[part] if self._combine is None else self._times_gain(identity[part])
            total += np.einsum("ij,ij->j", gain, gain)
        return total

    def explained_by(self, cross: Array) -> Array:
        """Part of that diagonal from the same columns of ``C[obs, :]``, where those are cheap to form."""
        return np.square(self._whitener @ cross).sum(axis=0)

    def _times_gain(self, white: Array) -> Array:
        if self._combine is None:
            return rowwise_product(white, self._gain)
        return self._combine(self.data.cells, rowwise_product(white, self._whitener))

    def _interpolate(self, residuals: Array) -> Array:
        """``residuals @ W^T``."""
        return self._times_gain(rowwise_product(residuals, self._whitener.T))

    def _kriged(self, mean: Array, deviation: float) -> Array:
        """The conditional mean, with a warning if the covariance cannot pass through the data."""
        cells, values, noise = self.data
        residuals = values - mean[cells]
        shift = self._interpolate(residuals[None])[0]
        scale = max(np.abs(residuals).max(), deviation)
        misfit = np.abs(shift[cells] - residuals)[noise == 0].max(initial=0.0)
        if misfit > 1e-3 * scale or np.abs(shift).max() > 10 * scale:
            warn(
                "The covariance is too smooth for these data. Exact data are kept in their own cells, "
                f"but the field jumps by up to {misfit:.3g} there and strays by up to "
                f"{np.abs(shift).max():.3g} elsewhere. Give noise, use a rougher kernel, or add a nugget, "
                "as in LU(mesh, sf.Nugget(0.01) + kernel)."
            )
        result = mean + shift
        result[self.exact] = values[noise == 0]
        return result


class KrigedFactor(CovarianceFactor):
    """What kriging leaves of a factor. The last inputs are the errors of the noisy data."""

    def __init__(self, prior: CovarianceFactor, kriging: Kriging) -> None:
        self._prior = prior
        self._kriging = kriging
        self.inputs = prior.inputs + len(kriging.noisy)
        self.cells = prior.cells

    def times(self, xi: Array) -> Array:
        own, errors = np.hsplit(xi, [self._prior.inputs])
        return self._kriging.fluctuation(self._prior.times(own), errors)

    def transposed(self, weights: Array) -> Array:
        def at_data(rows: Array) -> Array:
            return self._prior.times(self._prior.transposed(rows))[:, self._kriging.data.cells]

        on_prior, on_errors = self._kriging.transposed(weights, at_data)
        return np.hstack([self._prior.transposed(on_prior), on_errors])

    def covariance(self, cells: Array) -> Array:
        # C - C[:, obs] W^T is what kriging leaves of the rows of C.
        no_errors = np.zeros((len(cells), len(self._kriging.noisy)))
        rows = self._kriging.fluctuation(self._prior.covariance(cells), no_errors)
        rows[np.isin(cells, self._kriging.exact)] = 0.0
        return rows

    def variance(self) -> Array:
        variance = np.maximum(self._prior.variance() - self._kriging.explained_variance(), 0.0)
        variance[self._kriging.exact] = 0.0
        return variance


def _warn_if_far(data: CellData, mean: Array, variance: Array) -> None:
    """Simple kriging takes the mean as known, and returns to it between the data however far off it is."""
    deviation = np.sqrt(np.maximum(variance + data.noise, 0.0))
    gaps = np.abs(data.values - mean)
    far = (gaps > _FAR * deviation) & (deviation > 0)
    if 2 * far.sum() > len(far):
        warn(
            f"{far.sum():,} of {len(far):,} data lie about {np.median(gaps[far] / deviation[far]):.2g} "
            "deviations from the field's mean, to which it returns between them. Give the field the mean (of "
            "a LogNormal, the median) and the variance of the data. A Gaussian field takes ln K, and its "
            "LogNormal takes K."
        )


def _whitener(covariance: Array) -> Array:
    """``L^-1`` as ``(rank, data)``, with zero columns for data that the others already fix."""
    factor, pivots = pivoted_cholesky(covariance, _REDUNDANT)
    result = np.zeros((len(pivots), len(covariance)))
    if len(pivots):
        result[:, pivots] = solve_triangular(factor[pivots], np.eye(len(pivots)), lower=True)
    return result
