"""Exact stationary fields on box meshes, by FFT."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.fields.gaussian.base import MatrixFreeField
from stochfem.fields.gaussian.embedding import embed, multiplicity
from stochfem.kernels import Kernel, as_kernel, check_covariance
from stochfem.mesh import lattice


class Circulant(MatrixFreeField):
    """A stationary field on a uniform grid of lines, quads or hexahedra, by circulant embedding.

    The grid is padded until the periodic covariance has no negative eigenvalue, so that the realisations
    have exactly the kernel's covariance at the centroids. If no affordable padding does that,
    it warns with the size of the error, or refuses if that is large.
    """

    def __init__(
        self, mesh: Any, kernel: Any, *, mean: ArrayLike | Callable[[Array], ArrayLike] = 0.0
    ) -> None:
        super().__init__(mesh, mean)
        kernel, grid = as_kernel(kernel, mesh.dim), lattice(mesh)
        if grid is None:
            raise InputError(
                "Circulant needs a box mesh: a uniform grid of lines, quads or hexahedra along the axes. "
                f"Use LU on {mesh!r}."
            )
        check_covariance(kernel, mesh.centroids)
        _check_stationary(kernel, mesh.centroids)
        self._shape, self._index = tuple(grid.shape[::-1]), grid.index
        self._periods, self._spectrum = embed(kernel, np.array(grid.shape), np.array(grid.spacing))
        self._spectrum /= math.prod(self._periods)
        self._amplitudes = np.sqrt(self._spectrum / multiplicity(self._periods[-1]))
        self._kernel_text = repr(kernel)
        self.dimension = 2 * self._spectrum.size

    def _fluctuation(self, xi: Array) -> Array:
        # Pairs of inputs are the complex amplitudes of the waves, so one transform makes a field.
        values = np.empty((len(xi), len(self.mean)))
        step = max(2**16 // self.dimension, 1)
        for start in range(0, len(xi), step):
            waves = np.ascontiguousarray(xi[start : start + step]).view(complex)
            values[start : start + step] = self._in_cells(
                waves.reshape(-1, *self._spectrum.shape) * self._amplitudes
            )
        return values

    def _in_cells(self, waves: Array) -> Array:
        """The inverse transform, axis by axis, dropping the padding of each before the next."""
        for axis, count in enumerate(self._shape[:-1], start=1):
            waves = scipy.fft.ifft(waves, axis=axis, norm="forward", overwrite_x=True)
            waves = waves[(slice(None),) * axis + (slice(count),)]
        grid = scipy.fft.irfft(waves, self._periods[-1], norm="forward")[..., : self._shape[-1]]
        return grid.reshape(len(grid), -1).take(self._index, axis=1)

    def _variance(self) -> Array:
        return np.full(len(self.mean), (self._spectrum * multiplicity(self._periods[-1])).sum())

    def _covariance(self, cells: Array) -> Array:
        table = scipy.fft.irfftn(self._spectrum, self._periods, norm="forward")
        rows = np.empty((len(cells), len(self.mean)))
        positions = np.transpose(np.unravel_index(self._index[cells], self._shape))
        for row, position in zip(rows, positions, strict=True):
            lags = (np.arange(count) - own for count, own in zip(self._shape, position, strict=True))
            row[:] = table[np.ix_(*lags)].take(self._index)
        return rows

    def _combine(self, cells: Array, weights: Array) -> Array:
        values = np.empty((len(weights), len(self.mean)))
        grid = np.zeros(self._shape)
        for row, own in zip(values, weights, strict=True):
            grid.flat[self._index[cells]] = own
            row[:] = self._in_cells(scipy.fft.rfftn(grid, self._periods)[None] * self._spectrum)[0]
        return values

    def __repr__(self) -> str:
        shape, periods = (" x ".join(map(str, sizes[::-1])) for sizes in (self._shape, self._periods))
        return f"Circulant({shape} cells, {self._kernel_text}, embedded in {periods})"


def _check_stationary(kernel: Kernel, points: Array) -> None:
    """Refuse a function whose values, on a sample of pairs, do not follow from their separation."""
    if kernel._stationary:
        return
    chosen = np.random.default_rng(0).permutation(len(points))[:200]
    sample = points[np.r_[chosen, (chosen + 1) % len(points)]]
    actual = kernel._matrix(sample, sample)
    if np.abs(actual - kernel._at_lags(sample[:, None] - sample)).max() > 1e-6 * np.abs(actual).max():
        raise InputError(
            f"Circulant needs a stationary kernel, but {kernel!r} does not depend on x - y alone. "
            "Use LU or KarhunenLoeve."
        )
