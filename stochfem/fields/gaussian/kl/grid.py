"""The Galerkin matrix of a stationary kernel as a product: spread to a grid, convolve by FFT, gather.

Sampling a kernel at the grid's lags would alias its cusp, and add a constant to every eigenvalue.
So it is averaged with a B-spline first, and a filter then undoes the blur of all the splines.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import Polynomial
from scipy import sparse

from stochfem._types import Array
from stochfem.fields.averaging import along_axis
from stochfem.fields.gaussian.circulant import multiplicity, unpadded_inverse
from stochfem.fields.gaussian.kl.eigen import BLOCK
from stochfem.fields.gaussian.kl.quadrature import affordable_orders, along_axes, quadrature, rows_of
from stochfem.kernels import Covariance
from stochfem.mesh import Mesh, cell_shape
from stochfem.mesh.geometry import chunks, corners_of

# By Weyl's law, mode n has wavenumber**dim * measure = n times this.
_WEYL = np.array([np.pi, 4 * np.pi, 6 * np.pi**2])
_PHASE_STEP = 0.68  # Radians of the last mode in one interval.
_FEWEST_INTERVALS = 12  # Across a thin domain, for the curvature of the modes there.
_SMALLEST_GRID = {1: 2**12, 2: 2**13, 3: 2**13}  # Anything coarser would save no time worth having.
_MOST_QUADRATURE_POINTS = 2**22  # A few seconds' work. Beyond it, the highest orders are lowered.
# Quadrature orders, as base + slope * intervals spanned. They are lower in 3D, where each one is dear.
_ORDER_BY_SPAN = {"tetra": (1.0, 0.4), "hexahedron": (1.0, 0.8)}
_NUMBERS_AT_ONCE = 2**18  # Of spectra, so that they stay in cache.
# Share of an eigenvalue that may come from the grid's highest frequencies. About as much is lost beyond.
_TAIL_SHARE = 5e-4

_SPREAD_WIDTH = 3  # Grid intervals under the B-spline that takes a mesh function to the grid.
_AVERAGE_WIDTH = 6  # Intervals under the B-spline that averages the kernel. It damps aliases by that power.
_FILTER_REACH = 7  # Terms of the series that undoes the blur, enough for waves of four intervals.
_LAGS_AT_ONCE = 2**18  # They stay in cache.


class Grid(NamedTuple):
    """A box around the mesh, in coordinates where the correlation length is 1 along every axis."""

    axes: Array
    """The coordinates are ``(x - mesh.points[0]) @ axes``."""
    low: Array
    extent: Array
    intervals: Array

    @property
    def spacing(self) -> Array:
        return self.extent / self.intervals

    @property
    def shape(self) -> Array:
        return self.intervals + _SPREAD_WIDTH - 1

    @property
    def size(self) -> int:
        return math.prod(self.shape.tolist())

    def positions(self, offsets: Array) -> Array:
        """Where offsets from the mesh's first point lie, in intervals from the box's corner."""
        return (offsets @ self.axes - self.low) / self.spacing

    def stencil(self) -> Array:
        """The numbers of the splines that cover an interval, counted from the first of them."""
        return np.ravel_multi_index(np.indices([_SPREAD_WIDTH] * len(self.shape)), self.shape).ravel()  # type: ignore[arg-type]

    def refined(self, factors: Array) -> "Grid":
        """The same box with ``factors`` times as many intervals."""
        return self._replace(intervals=np.ceil(self.intervals * factors - 1e-6).astype(np.int64))


class Splines(NamedTuple):
    """The grid's tensor-product B-splines at some points."""

    first: Array
    """The number of the first spline that covers each point."""
    values: Array
    """``(points, stencil)``."""


Visitor = Callable[[Splines, Array], None]
"""Receives the splines at each batch of quadrature points, and the weights of those."""


def phase_step(mesh: Mesh, count: int) -> float:
    """About the radians that mode ``count`` turns through from one of the mesh's points to the next."""
    return float((count * _WEYL[mesh.dim - 1] / len(mesh.points)) ** (1 / mesh.dim))


def first_grid(mesh: Mesh, metric: Array, count: int) -> Grid:
    """A grid that should resolve ``count`` modes, whose wave number is estimated by Weyl's law."""
    axes = _box_axes(mesh, metric)
    coordinates = (mesh.points - mesh.points[0]) @ axes
    extent = np.ptp(coordinates, axis=0)
    # A thin domain fills its long directions first: take the least over lines, sheets and the solid.
    measures = np.cumprod(np.sort(extent)[::-1])
    measures[-1] = mesh.volumes.sum() * abs(np.linalg.det(axes))
    per_mode = _WEYL[: mesh.dim]
    wavenumber = np.min((count * per_mode / measures) ** (1 / np.arange(1, mesh.dim + 1)))
    intervals = np.maximum(extent * wavenumber / _PHASE_STEP, _FEWEST_INTERVALS)
    spare = max(_SMALLEST_GRID[mesh.dim] / intervals.prod(), 1.0) ** (1 / mesh.dim)
    return Grid(axes, coordinates.min(axis=0), extent, intervals).refined(np.full(mesh.dim, spare))


def _box_axes(mesh: Mesh, metric: Array) -> Array:
    """The kernel's own axes, along which it may have kinks, unless the domain's need a far smaller box."""
    coordinates = (mesh.points - mesh.points[0]) @ metric
    centres = (mesh.centroids - mesh.points[0]) @ metric
    turn = np.linalg.eigh(np.atleast_2d(np.cov(centres.T, aweights=mesh.volumes, ddof=0)))[1]
    saving = np.ptp(coordinates, axis=0).prod() / np.ptp(coordinates @ turn, axis=0).prod()
    return metric @ turn if saving > 2.5 else metric


class GridProduct:
    """``C = S K S^T``, where ``S`` integrates the basis against B-splines and ``K`` is a convolution."""

    def __init__(self, mesh: Mesh, kernel: Covariance, grid: Grid, visit: Visitor | None = None) -> None:
        self._shape = tuple(grid.shape.tolist())
        self.gather = _spline_integrals(mesh, grid, visit)
        to_lags = np.linalg.inv(grid.axes)
        self.symbol = Symbol(lambda lags: kernel.at_lags(lags @ to_lags), grid.spacing, grid.shape)

    def __call__(self, columns: Array) -> Array:
        """``C @ columns``."""
        return self.gather @ self.convolve(self.gather.T @ columns)

    def convolve(self, columns: Array) -> Array:
        """``K @ columns``."""
        loads = columns.T.copy()
        step = max(_NUMBERS_AT_ONCE // self.symbol.values.size, 1)
        for part in np.split(loads, range(step, len(loads), step)):
            spectrum = self._transform(part)
            spectrum *= self.symbol.values
            part[:] = unpadded_inverse(spectrum, self._shape, self.symbol.padded[-1])
        return loads.T

    def matrix(self) -> Array:
        """``C`` itself."""
        size = self.gather.shape[0]
        return np.hstack([self(np.eye(size, min(BLOCK, size - i), -i)) for i in range(0, size, BLOCK)])

    def refinement(self, vectors: Array) -> Array:
        """How much finer each axis must be for these modes: all ones if the grid resolved them.

        Fast oscillation, a jump at the boundary and a thin part of the domain all show as high frequencies.
        """
        shares = np.zeros(len(self._shape))
        for vector in vectors:
            power = np.abs(self._transform((self.gather.T @ vector)[None])[0]) ** 2
            power *= multiplicity(self.symbol.padded[-1])  # The real FFT omits mirror images.
            tails = np.array([np.vdot(power, tail) for tail in self.symbol.tails])
            shares = np.maximum(shares, tails / np.vdot(power, self.symbol.values))
        if shares.max() <= _TAIL_SHARE:
            return np.ones(len(shares))
        # The share falls at least as the cube of the spacing. Aim well below the limit, not just at it.
        return np.clip(np.cbrt(3 * shares / _TAIL_SHARE), 1.0, 4 ** (1 / len(shares)))

    def _transform(self, rows: Array) -> Array:
        """Padding one axis at a time spares the transforms of lines that are all zero."""
        spectrum = scipy.fft.rfft(rows.reshape(-1, *self._shape), self.symbol.padded[-1])
        for axis in range(len(self._shape) - 1, 0, -1):
            spectrum = scipy.fft.fft(spectrum, self.symbol.padded[axis - 1], axis, overwrite_x=True)
        return spectrum


def _spline_integrals(mesh: Mesh, grid: Grid, visit: Visitor | None) -> sparse.csr_array:
    """``S``, as ``(mesh points, grid points)``, by rules that resolve the grid inside large cells."""
    positions = grid.positions(mesh.points - mesh.points[0])
    spans = np.empty((len(mesh.cells), mesh.dim))
    first, second = np.triu_indices(mesh.cells.shape[1], 1)
    for part in chunks(len(spans)):
        corners = corners_of(positions, mesh.cells[part])
        spans[part] = along_axes(cell_shape(mesh), np.abs(corners[first] - corners[second]).max(axis=1).T)
    base, slope = _ORDER_BY_SPAN.get(mesh.cell_type, (1.5, 1.0))
    orders = affordable_orders(mesh, base + slope * spans, _MOST_QUADRATURE_POINTS)
    stencil = grid.stencil().astype(np.int32)
    sums: list[sparse.csr_array] = []
    for number, nodes in enumerate(quadrature(mesh, orders), 1):
        splines = _splines(grid, nodes.points)
        if visit:
            visit(splines, nodes.weights)
        at_nodes = rows_of(splines.values, splines.first[:, None] + stencil, grid.size)
        sums.append(sparse.csr_array(nodes.loads().T) @ at_nodes)
        for _ in range((number & -number).bit_length() - 1):  # Summed in pairs, no entry is copied often.
            sums.append(sums.pop() + sums.pop())
    return sum(sums[-2::-1], sums[-1])


def _splines(grid: Grid, offsets: Array) -> Splines:
    values = np.ones((1, len(offsets)))
    first = np.zeros(len(offsets), np.int32)
    for position, intervals, size in zip(
        grid.positions(offsets).T, grid.intervals, grid.shape.tolist(), strict=True
    ):
        interval = np.clip(position, 0, intervals - 1).astype(np.int32)
        weights = _spline_weights(position - interval, _SPREAD_WIDTH)
        values = (values[:, None] * weights).reshape(-1, len(offsets))
        first = first * size + interval
    return Splines(first, np.ascontiguousarray(values.T))


def _spline_weights(fractions: Array, width: int) -> Array:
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
        table = _spline_averages(covariance, spacing, shape - 1 + _FILTER_REACH)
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


def _spline_averages(covariance: Callable[[Array], Array], spacing: Array, reach: Array) -> Array:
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
            slab = along_axis(averages[axis], slab, axis)
        slabs.append(slab)
    return along_axis(averages[0], np.concatenate(slabs), 0)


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
    weights = _spline_weights(places % 1, _AVERAGE_WIDTH) * np.outer(np.diff(ends), shares).ravel()
    columns = np.floor(places)[:, None] + half + np.arange(_AVERAGE_WIDTH)
    matrix = rows_of(weights.T, columns, 2 * half + _AVERAGE_WIDTH - 1)
    return places * spacing, sparse.csr_array(matrix.T)[_AVERAGE_WIDTH - 1 : 1 - _AVERAGE_WIDTH]


def _sharpening_filter(first_term: int) -> Array:
    """Taps that invert the splines' ``sinc(theta / 2)**width``, as a series in ``s = sin(theta / 2)``.

    All terms of ``(arcsin(s) / s)**width`` are positive, so the filtered kernel is still a covariance.
    """
    n = np.arange(_FILTER_REACH + 1)
    arcsine = Polynomial(scipy.special.comb(2 * n, n) / 4.0**n / (2 * n + 1))
    series: Array = (arcsine ** (_AVERAGE_WIDTH + 2 * _SPREAD_WIDTH)).coef[n] * (n >= first_term)
    taps = series[-1:]
    for coefficient in series[-2::-1]:
        taps = np.convolve(taps, [-0.25, 0.5, -0.25])
        taps[len(taps) // 2] += coefficient
    return taps
