"""Rank-normalised split R-hat and the bulk effective sample size, of draws ``(chains, draws, values)``."""

from __future__ import annotations

import math

import numpy as np

from stochfem._types import Array

R_HAT_LIMIT = 1.01
LEAST_ESS = 400
"""With fewer effective samples, R-hat and the effective size are themselves unreliable."""

_LEAST_DRAWS = 4  # Each half of a chain needs a variance.
_VALUES_AT_ONCE = 2**21


def nearly_independent(samples: int) -> float:
    """The least effective size to expect of such draws: two thirds of them, less five sampling errors."""
    return max(2 * samples / 3 - 5 * math.sqrt(samples), samples / 4)


def worst(draws: Array) -> tuple[float, float]:
    """The largest R-hat and the least effective size among the values that vary; NaN if none can be had."""
    varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
    if draws.shape[1] < _LEAST_DRAWS or not varying.size:
        return math.nan, math.nan
    # A field that is constant on zones repeats its values.
    _, distinct = np.unique(
        draws[:, [0, -1]].reshape(-1, draws.shape[2])[:, varying], axis=1, return_index=True
    )
    parts = np.array_split(varying[distinct], -(-draws[..., 0].size * len(distinct) // _VALUES_AT_ONCE))
    measures = np.hstack([measure(draws[..., part]) for part in parts if part.size])
    return float(measures[0].max()), float(measures[1].min())


def measure(draws: Array) -> Array:
    """R-hat and the effective size of each value, ``(2, values)``."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1)
    bulk = _normal_scores(halves)
    tails = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array([np.fmax(_r_hat(bulk), _r_hat(tails)), _effective_size(bulk)])


def _normal_scores(halves: Array) -> Array:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    ranks = rankdata(halves.reshape(len(halves), -1), axis=1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(halves.shape)


def _variances(halves: Array) -> tuple[Array, Array]:
    """Within the chains, and over all of them."""
    length = halves.shape[2]
    within = halves.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + halves.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(halves: Array) -> Array:
    within, overall = _variances(halves)
    return np.sqrt(overall / within)


def _effective_size(halves: Array) -> Array:
    """Autocorrelations are summed in pairs while those are positive and falling, after Geyer."""
    values, chains, length = halves.shape
    spectrum = np.fft.rfft(halves - halves.mean(axis=2, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.mean(np.abs(spectrum) ** 2, axis=1))[:, :length] / length
    within, overall = _variances(halves)
    correlation = 1 - (within[:, None] - covariance) / overall[:, None]
    correlation[:, 0] = 1.0
    count = max((length - 1) // 2, 1)
    pairs = correlation[:, : 2 * count].reshape(values, count, 2).sum(axis=2)
    pairs[:, -1] = 0.0
    pairs = np.minimum.accumulate(np.maximum(pairs, 0.0), axis=1)
    following = correlation[np.arange(values), 2 * np.argmin(pairs, axis=1)]
    time = 2 * pairs.sum(axis=1) - 1 + np.maximum(following, 0.0)
    return chains * length / np.maximum(time, 1 / math.log10(chains * length))
