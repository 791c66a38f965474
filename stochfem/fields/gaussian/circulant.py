"""Exact stationary fields on box meshes, by FFT of a periodic covariance that equals the kernel inside."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.fields.arguments import PerCell, checked_covariance, warn_of_long_cells
from stochfem.fields.gaussian.base import GaussianField
from stochfem.fields.gaussian.factor import CovarianceFactor, blocks
from stochfem.kernels import Covariance, KernelLike
from stochfem.mesh import Mesh, lattice
from stochfem.mesh.uniform_grid import Lattice

_INPUTS_AT_ONCE = 2**16  # So many stay in cache through the transform.
_CLUSTER = 16  # Neighbouring cells among which a function is tested for stationarity.

_ROUND_OFF = 1e-10  # Of the variance. Negative eigenvalues that add up to less are no error.
_SMALL_ERROR = 1e-4  # The smallest embedding within this serves, if none is exact.
_LARGEST_ERROR = 0.02  # As LU promises. A larger one is refused.
_GROWTH = 1.3  # Of a period between tries: about twice the points in 3D.
_POINTS_ALLOWED = 2**23  # A draw on so many takes a fifth of a second.
_LAGS_AT_ONCE = 2**16  # They stay in cache.

Continuation = Callable[[Array], tuple[Array, Array]]
"""Maps a lag's way ``t`` from the edge of the box (0) to half the period (1) to the way at which
the kernel is read, and the weight that it gets."""

_CONTINUATIONS: tuple[Continuation, ...] = (
    # The kernel itself.
    lambda t: (t, np.ones_like(t)),
    # Slowed to a halt, so that the periodic copies meet without a crease. It suits long, rough kernels.
    lambda t: (t - t**2 / 2, np.ones_like(t)),
    # Faded out smoothly. It suits smooth and rotated kernels.
    lambda t: (t, scipy.special.expit(1 / np.maximum(t, 1e-9) - 1 / np.maximum(1 - t, 1e-9))),
)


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


class _Waves(CovarianceFactor):
    """Pairs of inputs are the complex amplitudes of the waves, so one transform makes a field."""

    def __init__(self, kernel: Covariance, grid: Lattice) -> None:
        self.shape = tuple(grid.shape[::-1])
        self._index = grid.index
        self.periods, self._spectrum = _embed(kernel, np.array(grid.shape), np.array(grid.spacing))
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
        return unpadded_inverse(waves, self.shape, self.periods[-1], "forward").take(self._index, axis=1)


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


class _Trial(NamedTuple):
    periods: tuple[int, ...]
    continuation: Continuation
    error: float


def _embed(kernel: Covariance, shape: Array, spacing: Array) -> tuple[tuple[int, ...], Array]:
    """The periods of a valid embedding and its eigenvalues, both x last as ``scipy.fft.rfftn`` has them."""
    trials = []
    for periods in _growing_periods(kernel, shape, spacing):
        for continuation in _CONTINUATIONS:
            spectrum = _spectrum(kernel, shape, spacing, periods, continuation)
            # Clipping adds this much variance, and changes no covariance by more.
            counted = spectrum * multiplicity(periods[0])
            error = -counted[counted < 0].sum() / max(counted.sum(), np.finfo(float).tiny)
            if error <= _ROUND_OFF:
                return periods[::-1], np.maximum(spectrum, 0.0)
            trials.append(_Trial(periods, continuation, error))
    good_enough = max(min(trial.error for trial in trials), _SMALL_ERROR)
    periods, continuation, error = next(trial for trial in trials if trial.error <= good_enough)
    problem = (
        f"{kernel!r} has no valid circulant embedding of up to {math.prod(trials[-1].periods):,} points: "
        "it is too long or too smooth for this box. Clipping the negative eigenvalues changes the "
        f"covariance by {error:.1g} of the variance. Use LU or KarhunenLoeve."
    )
    if error > _LARGEST_ERROR:
        raise InputError(problem)
    warn(f"Circulant is approximate here. {problem}")
    return periods[::-1], np.maximum(_spectrum(kernel, shape, spacing, periods, continuation), 0.0)


def multiplicity(period: int) -> Array:
    """How many frequencies each entry along the last axis of a real FFT stands for."""
    return np.where(2 * np.arange(period // 2 + 1) % period == 0, 1.0, 2.0)


def unpadded_inverse(spectra: Array, shape: tuple[int, ...], period: int, norm: str = "backward") -> Array:
    """Inverse real FFTs as rows, cut to ``shape``. Each axis drops its padding before the next is done."""
    for axis, count in enumerate(shape[:-1], start=1):
        spectra = scipy.fft.ifft(spectra, axis=axis, norm=norm, overwrite_x=True)
        spectra = spectra[(slice(None),) * axis + (slice(count),)]
    return scipy.fft.irfft(spectra, period, norm=norm)[..., : shape[-1]].reshape(len(spectra), -1)


def _growing_periods(kernel: Covariance, shape: Array, spacing: Array) -> Iterator[tuple[int, ...]]:
    """Ever larger embeddings. The axis that is shortest in correlation lengths grows first."""
    metric = kernel.metric(len(shape))
    lengths = 1.0 if metric is None else np.linalg.norm(np.linalg.inv(metric), axis=0)
    cells_a_length = np.where(shape > 1, lengths / spacing, 0.0)
    least = 2 * shape - 1
    allowed = max(_POINTS_ALLOWED, 8 * math.prod(least.tolist()))
    wanted = least
    reach = 1 / max((cells_a_length / least).max(), np.finfo(float).tiny)
    while wanted.prod(dtype=float) <= allowed:
        _checks.fits_in_memory(
            f"A circulant embedding of {' x '.join(map(str, wanted))} points",
            40 * wanted.prod(dtype=float),
            "Use LU, which needs no padding.",
        )
        yield tuple(scipy.fft.next_fast_len(int(count), real=True) for count in wanted)
        reach *= _GROWTH
        wanted = np.maximum(least, np.ceil(reach * cells_a_length).astype(np.int64))


def _spectrum(
    kernel: Covariance, shape: Array, spacing: Array, periods: tuple[int, ...], continuation: Continuation
) -> Array:
    """The eigenvalues of one embedding. Beyond the lags of the box its covariance is free to choose."""
    lags = []
    weights = []
    for count, step, period in zip(shape, spacing, periods, strict=True):
        index = np.arange(period) - period * (2 * np.arange(period) > period)
        inside = np.minimum(np.abs(index), count - 1)
        margin = period / 2 - (count - 1)
        way, weight = continuation((np.abs(index) - inside) / margin)
        lags.append(np.sign(index) * (inside + margin * way) * step)
        weights.append(weight)
    table = np.empty(periods[::-1])
    rows = max(_LAGS_AT_ONCE // math.prod(periods[:-1]), 1)
    for start in range(0, len(table), rows):
        part = slice(start, start + rows)
        grid = np.stack(np.meshgrid(lags[-1][part], *lags[-2::-1], indexing="ij")[::-1])
        fade = math.prod(np.ix_(weights[-1][part], *weights[-2::-1]))
        table[part] = kernel.at_lags(np.moveaxis(grid, 0, -1)) * fade
    return scipy.fft.rfftn(table).real
