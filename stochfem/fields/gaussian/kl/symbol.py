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
_AVERAGE_WIDTH = 6
_FILTER_REACH = 7
_LAGS_AT_ONCE = 2**18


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
        self.padded = [scipy.fft.next_fast_len(2 * size - 1, real=True) for size in shape.tolist()]
        table = _averaged(covariance, spacing, shape - 1 + _FILTER_REACH)
        whole, tail, axes = _sharpening_filter(0), _sharpening_filter(_FILTER_REACH - 1), range(len(shape))
        self.values = self._transform(table, [whole for _ in axes])
        self.tails = [self._transform(table, [tail if a == axis else whole for a in axes]) for axis in axes]

    def _transform(self, table: Array, filters: list[Array]) -> Array:
        for axis, taps in enumerate(filters):
            table = sliding_window_view(table, len(taps), axis) @ taps
        wrapped = np.zeros(self.padded)
        wrapped[np.ix_(*(np.arange(size) - size // 2 for size in table.shape))] = table
        return np.ascontiguousarray(scipy.fft.rfftn(wrapped).real)


def _averaged(covariance: Callable[[Array], Array], spacing: Array, reach: Array) -> Array:
    """The B-spline averages of the kernel about the lags ``-reach ... reach``."""
    order = 2 if len(spacing) == 3 else 3
    lags, averages = zip(
        *(_axis_rule(*axis, order) for axis in zip(spacing, reach, strict=True)), strict=True
    )
    slabs, count = [], math.prod(len(axis) for axis in lags) // _LAGS_AT_ONCE + 1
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
