"""Periodic covariances that equal a stationary kernel inside a box."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.kernels import Covariance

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


class _Trial(NamedTuple):
    periods: tuple[int, ...]
    continuation: Continuation
    error: float


def embed(kernel: Covariance, shape: Array, spacing: Array) -> tuple[tuple[int, ...], Array]:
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
