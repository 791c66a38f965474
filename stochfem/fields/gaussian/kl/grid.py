"""The Galerkin matrix of a stationary kernel as a product: spread to a grid, convolve by FFT, gather."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse

from stochfem._types import Array
from stochfem.fields.gaussian.kl.eigen import BLOCK
from stochfem.fields.gaussian.kl.quadrature import affordable_orders, along_axes, quadrature, rows_of
from stochfem.fields.gaussian.kl.symbol import SPREAD_WIDTH, Symbol, spline_weights
from stochfem.kernels import Covariance
from stochfem.mesh import Mesh, cell_shape
from stochfem.mesh.geometry import chunks, corners_of

_PHASE_STEP = 0.68  # Radians of the last mode in one interval.
_FEWEST_INTERVALS = 12
_SMALLEST_GRID = {1: 2**12, 2: 2**13, 3: 2**13}  # Anything coarser would save no time worth having.
_MOST_QUADRATURE_POINTS = 2**22
# Quadrature orders, as base + slope * intervals spanned. They are lower in 3D, where each one is dear.
_ORDER_BY_SPAN = {"tetra": (1.0, 0.4), "hexahedron": (1.0, 0.8)}
_NUMBERS_AT_ONCE = 2**18
# Share of an eigenvalue that may come from the grid's highest frequencies. About as much is lost beyond.
_TAIL_SHARE = 5e-4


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
        return self.intervals + SPREAD_WIDTH - 1

    @property
    def size(self) -> int:
        return math.prod(self.shape.tolist())

    def positions(self, offsets: Array) -> Array:
        """Where offsets from the mesh's first point lie, in intervals from the box's corner."""
        return (offsets @ self.axes - self.low) / self.spacing

    def refined(self, factors: Array) -> "Grid":
        """The same box with ``factors`` times as many intervals."""
        return self._replace(intervals=np.ceil(self.intervals * factors - 1e-6).astype(np.int64))


def first_grid(mesh: Mesh, metric: Array, count: int) -> Grid:
    """A grid that should resolve ``count`` modes, whose wave number is estimated by Weyl's law."""
    axes = _box_axes(mesh, metric)
    coordinates = (mesh.points - mesh.points[0]) @ axes
    extent = np.ptp(coordinates, axis=0)
    # A thin domain fills its long directions first: take the least over lines, sheets and the solid.
    measures = np.cumprod(np.sort(extent)[::-1])
    measures[-1] = mesh.volumes.sum() * abs(np.linalg.det(axes))
    per_mode = np.array([np.pi, 4 * np.pi, 6 * np.pi**2])[: mesh.dim]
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

    def __init__(self, mesh: Mesh, kernel: Covariance, grid: Grid) -> None:
        self._shape = tuple(grid.shape.tolist())
        self._gather = _spline_integrals(mesh, grid)
        to_lags = np.linalg.inv(grid.axes)
        self._symbol = Symbol(lambda lags: kernel.at_lags(lags @ to_lags), grid.spacing, grid.shape)

    def __call__(self, columns: Array) -> Array:
        """``C @ columns``."""
        loads = np.ascontiguousarray((self._gather.T @ columns).T)
        step = max(_NUMBERS_AT_ONCE // self._symbol.values.size, 1)
        for part in np.split(loads, range(step, len(loads), step)):
            spectrum = self._transform(part)
            spectrum *= self._symbol.values
            part[:] = self._transform_back(spectrum)
        return self._gather @ loads.T

    def matrix(self) -> Array:
        """``C`` itself."""
        size = self._gather.shape[0]
        return np.hstack([self(np.eye(size, min(BLOCK, size - i), -i)) for i in range(0, size, BLOCK)])

    def refinement(self, vectors: Array) -> Array:
        """How much finer each axis must be for these modes: all ones if the grid resolved them.

        Fast oscillation, a jump at the boundary and a thin part of the domain all show as high frequencies.
        """
        shares = np.zeros(len(self._shape))
        for vector in vectors:
            power = np.abs(self._transform((self._gather.T @ vector)[None])[0]) ** 2
            power[..., 1 : (self._symbol.padded[-1] + 1) // 2] *= 2  # The real FFT omits mirror images.
            tails = np.array([np.vdot(power, tail) for tail in self._symbol.tails])
            shares = np.maximum(shares, tails / np.vdot(power, self._symbol.values))
        if shares.max() <= _TAIL_SHARE:
            return np.ones(len(shares))
        # The share falls at least as the cube of the spacing. Aim well below the limit, not just at it.
        return np.clip(np.cbrt(3 * shares / _TAIL_SHARE), 1.0, 4 ** (1 / len(shares)))

    def _transform(self, rows: Array) -> Array:
        """Padding one axis at a time spares the transforms of lines that are all zero."""
        spectrum = scipy.fft.rfft(rows.reshape(-1, *self._shape), self._symbol.padded[-1])
        for axis in range(len(self._shape) - 1, 0, -1):
            spectrum = scipy.fft.fft(spectrum, self._symbol.padded[axis - 1], axis, overwrite_x=True)
        return spectrum

    def _transform_back(self, spectrum: Array) -> Array:
        for axis in range(1, len(self._shape)):
            kept = (slice(None),) * axis + (slice(self._shape[axis - 1]),)
            spectrum = scipy.fft.ifft(spectrum, axis=axis, overwrite_x=True)[kept]
        return scipy.fft.irfft(spectrum, self._symbol.padded[-1])[..., : self._shape[-1]].reshape(
            len(spectrum), -1
        )


def _spline_integrals(mesh: Mesh, grid: Grid) -> sparse.csr_array:
    """``S``, as ``(mesh points, grid points)``, by rules that resolve the grid inside large cells."""
    positions, spans = grid.positions(mesh.points - mesh.points[0]), np.empty((len(mesh.cells), mesh.dim))
    first, second = np.triu_indices(mesh.cells.shape[1], 1)
    for part in chunks(len(spans)):
        corners = corners_of(positions, mesh.cells[part])
        spans[part] = along_axes(cell_shape(mesh), np.abs(corners[first] - corners[second]).max(axis=1).T)
    base, slope = _ORDER_BY_SPAN.get(mesh.cell_type, (1.5, 1.0))
    orders = affordable_orders(mesh, base + slope * spans, _MOST_QUADRATURE_POINTS)
    parts = (
        sparse.csr_array(nodes.loads().T) @ _splines(grid, nodes.points) for nodes in quadrature(mesh, orders)
    )
    return sum(parts)


def _splines(grid: Grid, offsets: Array) -> sparse.csr_array:
    """Values of the grid's tensor-product B-splines, ``(points, grid points)``."""
    values, first, stencil = (
        np.ones((1, len(offsets))),
        np.zeros(len(offsets), np.int32),
        np.zeros(1, np.int32),
    )
    for position, intervals, size in zip(
        grid.positions(offsets).T, grid.intervals, grid.shape.tolist(), strict=True
    ):
        interval = np.clip(position, 0, intervals - 1).astype(np.int32)
        values = (values[:, None] * spline_weights(position - interval, SPREAD_WIDTH)).reshape(
            -1, len(offsets)
        )
        first = first * size + interval
        stencil = np.add.outer(stencil * size, np.arange(SPREAD_WIDTH, dtype=np.int32)).ravel()
    return rows_of(values.T, first[:, None] + stencil, grid.size)
