"""Exact stationary fields on box meshes, by FFT."""

import math

import numpy as np
import scipy

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.fields.arguments import PerCell
from stochfem.fields.gaussian.base import GaussianField
from stochfem.fields.gaussian.embedding import embed, multiplicity
from stochfem.fields.gaussian.factor import Factor, blocks
from stochfem.fields.gaussian.resolution import checked_covariance, warn_of_long_cells
from stochfem.kernels import Covariance, KernelLike
from stochfem.mesh import Mesh, lattice
from stochfem.mesh.uniform_grid import Lattice

_INPUTS_AT_ONCE = 2**16  # So many stay in cache through the transform.
_CLUSTER = 16  # Neighbouring cells among which a function is tested for stationarity.


class Circulant(GaussianField):
    """A stationary Gaussian field ``Y`` on a uniform grid, by circulant embedding and the FFT.

    The grid is padded until the periodic covariance has no negative eigenvalue, so that the realisations
    have exactly the kernel's covariance at the centroids.

    Parameters
    ----------
    mesh : Mesh
        A uniform grid of lines, quads or hexahedra along the axes, with its cells in any order.
    kernel : Kernel, function k(x, y), GSTools model or scikit-learn kernel
        The covariance of ``Y``, which must depend on ``x - y`` alone.
    mean : float, array of shape (cells,), mapping by region, or function of points
        The mean of ``Y``.

    Warns
    -----
    UserWarning
        If cells are longer than the correlation length, or no affordable padding is exact.

    Raises
    ------
    InputError
        If the mesh is no such grid, the kernel is not stationary, or the best padding misses the covariance
        by over 0.02 of the variance.

    Examples
    --------
    >>> field = sf.Circulant(sf.box_mesh(4.0, 4), sf.Exponential())
    >>> field.covariance([0]).round(3)
    array([[1.   , 0.368, 0.135, 0.05 ]])
    """

    def __init__(self, mesh: Mesh, kernel: KernelLike, *, mean: PerCell = 0.0) -> None:
        super().__init__(mesh, mean)
        covariance = checked_covariance(mesh, kernel)
        grid = lattice(mesh)
        if grid is None:
            raise InputError(
                "Circulant needs a box mesh: a uniform grid of lines, quads or hexahedra along the axes. "
                f"Use LU on {mesh!r}."
            )
        _check_stationary(covariance, mesh.centroids)
        self._waves = _Waves(covariance, grid)
        warn_of_long_cells(mesh, covariance)
        self._set_factor(self._waves)
        self._kernel_text = repr(covariance)

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self._waves.shape[::-1]))
        periods = " x ".join(map(str, self._waves.periods[::-1]))
        return f"Circulant({shape} cells, {self._kernel_text}, embedded in {periods})"


class _Waves(Factor):
    """Pairs of inputs are the complex amplitudes of the waves, so one transform makes a field."""

    def __init__(self, kernel: Covariance, grid: Lattice) -> None:
        self.shape = tuple(grid.shape[::-1])
        self._index = grid.index
        self.periods, self._spectrum = embed(kernel, np.array(grid.shape), np.array(grid.spacing))
        self._spectrum /= math.prod(self.periods)
        self._amplitudes = np.sqrt(self._spectrum / multiplicity(self.periods[-1]))
        self.inputs = 2 * self._spectrum.size
        self.cells = len(grid.index)

    def times(self, xi: Array) -> Array:
        values = np.empty((len(xi), self.cells))
        step = max(_INPUTS_AT_ONCE // self.inputs, 1)
        for start in range(0, len(xi), step):
            waves = np.ascontiguousarray(xi[start : start + step]).view(complex)
            values[start : start + step] = self._in_cells(
                waves.reshape(-1, *self._spectrum.shape) * self._amplitudes
            )
        return values

    def transposed(self, weights: Array) -> Array:
        result = np.empty((len(weights), self.inputs))
        scale = self._amplitudes * multiplicity(self.periods[-1])
        for row, own in zip(result, weights, strict=True):
            row[:] = (self._in_waves(slice(None), own) * scale).ravel().view(float)
        return result

    def combine(self, cells: Array, weights: Array) -> Array:
        values = np.empty((len(weights), self.cells))
        for row, own in zip(values, weights, strict=True):
            row[:] = self._in_cells(self._in_waves(cells, own)[None] * self._spectrum)[0]
        return values

    def covariance(self, cells: Array) -> Array:
        table = scipy.fft.irfftn(self._spectrum, self.periods, norm="forward")
        rows = np.empty((len(cells), self.cells))
        positions = np.transpose(np.unravel_index(self._index[cells], self.shape))
        for row, position in zip(rows, positions, strict=True):
            lags = (np.arange(count) - own for count, own in zip(self.shape, position, strict=True))
            row[:] = table[np.ix_(*lags)].take(self._index)
        return rows

    def variance(self) -> Array:
        return np.full(self.cells, (self._spectrum * multiplicity(self.periods[-1])).sum())

    def _in_waves(self, cells: Array | slice, values: Array) -> Array:
        """The transform of values in some cells, and zeros elsewhere."""
        grid = np.zeros(self.cells)
        grid[self._index[cells]] = values
        return scipy.fft.rfftn(grid.reshape(self.shape), self.periods)

    def _in_cells(self, waves: Array) -> Array:
        """The inverse transform, axis by axis, dropping the padding of each before the next."""
        for axis, count in enumerate(self.shape[:-1], start=1):
            waves = scipy.fft.ifft(waves, axis=axis, norm="forward", overwrite_x=True)
            waves = waves[(slice(None),) * axis + (slice(count),)]
        grid = scipy.fft.irfft(waves, self.periods[-1], norm="forward")[..., : self.shape[-1]]
        return grid.reshape(len(grid), -1).take(self._index, axis=1)


def _check_stationary(kernel: Covariance, points: Array) -> None:
    """Refuse a function whose values do not follow from the separation: around any cell, or far apart."""
    if kernel.stationary:
        return
    chosen = np.random.default_rng(0).permutation(len(points))[:200]
    sample = points[np.r_[chosen, (chosen + 1) % len(points)]]
    # A k-d tree lists neighbours together. Clusters overlap, so that none ends where a zone does.
    order = scipy.spatial.KDTree(points).indices
    starts = np.arange(0, len(points), _CLUSTER - 4)
    clusters = points[order.take(starts[:, None] + np.arange(_CLUSTER), mode="wrap")]

    def varies(sets: Array) -> bool:
        actual = kernel.blocks(sets)
        by_lag = kernel.at_lags(sets[:, :, None] - sets[:, None])
        return bool(np.abs(actual - by_lag).max() > 1e-6 * np.abs(actual).max())

    if varies(sample[None]) or any(varies(clusters[part]) for part in blocks(len(clusters), 8 * _CLUSTER**2)):
        raise InputError(
            f"Circulant needs a stationary kernel, but {kernel!r} does not depend on x - y alone. "
            "Use LU or KarhunenLoeve."
        )
