"""A stationary kernel as a convolution on a regular grid.

Sampling a kernel at the grid's lags would alias its cusp, and add a constant to every eigenvalue.
So it is averaged with a B-spline first, and a filter then undoes the blur of all the splines.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import Polynomial
from scipy import sparse

from stochfem._types import Array
from stochfem.fields.gaussian.kl.quadrature import rows_of

SPREAD_WIDTH = 3
"""Grid intervals under the B-spline that takes a mesh function to the grid."""
_AVERAGE_WIDTH = 6  # Intervals under the B-spline that averages the kernel. It damps aliases by that power.
_FILTER_REACH = 7  # Terms of the series that undoes the blur, enough for waves of four intervals.
_LAGS_AT_ONCE = 2**18  # They stay in cache.
_WIDEST_FOLDED = 320  # Grid points along an axis, beyond which the FFT's fewer operations win.


def spline_weights(fractions: Array, width: int) -> Array:
    """Values ``(width, n)`` of the uniform B-splines that cover a point ``fractions`` into an interval."""
    weights = np.ones((1, len(fractions)))
    for degree in range(1, width):
        rising = weights * (fractions + np.arange(degree)[::-1, None]) / degree
        weights = np.vstack([weights - rising, np.zeros_like(fractions)])
        weights[1:] += rising
    return weights


class Symbol:
    """The real FFT of the grid's kernel, on a ``padded`` shape where the convolution does not wrap.

    ``spacing`` and the lags that ``covariance`` takes are in correlation lengths. ``tails[axis]`` is the
    part of ``values`` that the filter's last terms contribute: what the grid only just resolves.
    """

    def __init__(self, covariance: Callable[[Array], Array], spacing: Array, shape: Array) -> None:
        self.shape = tuple(shape.tolist())
        self.padded = [scipy.fft.next_fast_len(2 * size - 1, real=True) for size in self.shape]
        table = _averaged(covariance, spacing, shape - 1 + _FILTER_REACH)
        whole = _sharpening_filter(0)
        tail = _sharpening_filter(_FILTER_REACH - 1)
        axes = range(len(shape))
        self.values = self._transform(table, [whole for _ in axes])
        self.tails = [self._transform(table, [tail if a == axis else whole for a in axes]) for axis in axes]

    def _transform(self, table: Array, filters: list[Array]) -> Array:
        for axis, taps in enumerate(filters):
            table = sliding_window_view(table, len(taps), axis) @ taps
        wrapped = np.zeros(self.padded)
        wrapped[np.ix_(*(np.arange(size) - size // 2 for size in table.shape))] = table
        return np.ascontiguousarray(scipy.fft.rfftn(wrapped).real)


class FoldedConvolution:
    """The convolution of many vectors on a 2D grid as dense products, which fill vector registers.

    A kernel that is even along both axes keeps the four parities of a function apart. Along the first axis
    each is taken to cosines or sines. For each of those, one small matrix then acts along the second.
    """

    @staticmethod
    def suits(symbol: Symbol) -> bool:
        """Whether the grid is a small plane, and the kernel even along its axes."""
        if len(symbol.shape) != 2 or max(symbol.shape) > _WIDEST_FOLDED:
            return False
        return bool(np.abs(symbol.values[1:] - symbol.values[:0:-1]).max() <= 1e-14 * symbol.values.max())

    def __init__(self, symbol: Symbol) -> None:
        self._shape = rows, columns = symbol.shape
        period = symbol.padded[0]
        frequencies = np.arange(period // 2 + 1)
        angles = np.outer(2 * np.pi * frequencies / period, np.arange((rows + 1) // 2) - (rows - 1) / 2)
        self._waves = [np.cos(angles), np.sin(angles)]
        self._counted = [waves * _once_each(rows) for waves in self._waves]
        mirrored = np.where(2 * frequencies % period == 0, 1.0, 2.0) / period
        by_lag = scipy.fft.irfft(symbol.values[frequencies], symbol.padded[1]) * mirrored[:, None]
        i, j = np.ogrid[: (columns + 1) // 2, : (columns + 1) // 2]
        direct = by_lag[:, abs(i - j)]
        across = by_lag[:, columns - 1 - i - j]
        self._matrices = [
            np.ascontiguousarray((direct + sign * across) * _once_each(columns) / 2) for sign in (1, -1)
        ]

    def __call__(self, columns: Array) -> Array:
        """``K @ columns``."""
        halves = _folded(columns.reshape(*self._shape, -1))
        for half, counted, waves in zip(halves, self._counted, self._waves, strict=True):
            quarters = _folded(half.swapaxes(0, 1))
            for quarter, matrices in zip(quarters, self._matrices, strict=True):
                grid = quarter.swapaxes(0, 1)
                spectrum = (counted @ grid.reshape(len(grid), -1)).reshape(len(waves), *grid.shape[1:])
                np.matmul(
                    waves.T, (matrices @ spectrum).reshape(len(waves), -1), out=grid.reshape(len(grid), -1)
                )
            _unfold(*quarters, half.swapaxes(0, 1))
        result = np.empty_like(columns, order="C")
        _unfold(*halves, result.reshape(*self._shape, -1))
        return result


def _once_each(size: int) -> Array:
    """Weights for the first half of an axis. A fold counts the middle point of an odd one twice."""
    return np.where(2 * np.arange((size + 1) // 2) == size - 1, 0.5, 1.0)


def _folded(values: Array) -> tuple[Array, Array]:
    """Twice the even and the odd part along the first axis, on its first half."""
    half = (len(values) + 1) // 2
    even, odd = (np.empty_like(values[:half]) for _ in range(2))
    return np.add(values[:half], values[::-1][:half], out=even), np.subtract(
        values[:half], values[::-1][:half], out=odd
    )


def _unfold(even: Array, odd: Array, result: Array) -> None:
    np.add(even, odd, out=result[: len(even)])
    np.subtract(even, odd, out=result[::-1][: len(even)])


def _averaged(covariance: Callable[[Array], Array], spacing: Array, reach: Array) -> Array:
    """The B-spline averages of the kernel about the lags ``-reach ... reach``."""
    order = 2 if len(spacing) == 3 else 3
    lags, averages = zip(
        *(_axis_rule(*axis, order) for axis in zip(spacing, reach, strict=True)), strict=True
    )
    slabs = []
    count = math.prod(len(axis) for axis in lags) // _LAGS_AT_ONCE + 1
    for first in np.array_split(lags[0], min(count, len(lags[0]))):
        slab = covariance(
            np.moveaxis(np.array(np.meshgrid(first, *lags[1:], indexing="ij", copy=False)), 0, -1)
        )
        for axis in range(1, len(lags)):
            slab = _along(averages[axis], slab, axis)
        slabs.append(slab)
    return _along(averages[0], np.concatenate(slabs), 0)


def _axis_rule(spacing: float, reach: int, order: int) -> tuple[Array, sparse.csr_array]:
    """Lags along one axis, and the matrix from a kernel's values there to its averages.

    The Gauss rules end on grid lines, where kernels have their kinks. If the kernel decays within
    an interval or so, they are graded towards zero.
    """
    half = reach + _AVERAGE_WIDTH // 2
    ends = np.arange(-half, half + 1.0)
    if spacing > 0.5:
        graded = 2 ** -np.arange(-1.5, np.log2(8 * spacing), 0.5)
        ends = np.unique(np.concatenate([ends, graded, -graded]))
    roots, shares = scipy.special.roots_sh_legendre(order)
    places = (ends[:-1, None] + np.outer(np.diff(ends), roots)).ravel()
    weights = spline_weights(places % 1, _AVERAGE_WIDTH) * np.outer(np.diff(ends), shares).ravel()
    columns = np.floor(places)[:, None] + half + np.arange(_AVERAGE_WIDTH)
    matrix = rows_of(weights.T, columns, 2 * half + _AVERAGE_WIDTH - 1)
    return places * spacing, sparse.csr_array(matrix.T)[_AVERAGE_WIDTH - 1 : 1 - _AVERAGE_WIDTH]


def _along(matrix: sparse.csr_array, array: Array, axis: int) -> Array:
    moved = np.moveaxis(array, axis, 0)
    return np.moveaxis((matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, axis)


def _sharpening_filter(first_term: int) -> Array:
    """Taps that invert the splines' ``sinc(theta / 2)**width``, as a series in ``s = sin(theta / 2)``.

    All terms of ``(arcsin(s) / s)**width`` are positive, so the filtered kernel is still a covariance.
    """
    n = np.arange(_FILTER_REACH + 1)
    arcsine = Polynomial(scipy.special.comb(2 * n, n) / 4.0**n / (2 * n + 1))
    series: Array = (arcsine ** (_AVERAGE_WIDTH + 2 * SPREAD_WIDTH)).coef[n] * (n >= first_term)
    taps = series[-1:]
    for coefficient in series[-2::-1]:
        taps = np.convolve(taps, [-0.25, 0.5, -0.25])
        taps[len(taps) // 2] += coefficient
    return taps
