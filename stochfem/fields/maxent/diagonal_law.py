"""The law of a diagonal entry ``g`` of ``G = H H^T``, and tables of the maps that take germs to it.

Its density is ``g^(s - 1) exp(-mu g - tau g^2)``, and ``mu`` is such that the mean is 1; for ``tau = 0``
that is the Gamma law of shape and rate ``s``. Large ``mu`` and ``tau`` nearly cancel, so all is written in
``t = ln g``, ``e = g - 1`` and ``tilt = mu - s + 2 tau``: the density of ``t`` is
``exp(s (t - e) - tilt e - tau e^2)``.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from stochfem._errors import SolverError
from stochfem._types import Array

# In t = width * sinh(x), the trapezoid rule gives moments to round-off for every s >= 1/2.
_X = np.arange(-6.0, 3.5, 0.07)
_LAWS_AT_ONCE = 1024  # Their quadratures stay in cache.
_DEVIATIONS = np.linspace(-22.0, 22.0, 1400)  # A little beyond the reach of the tables.
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)

REACH = 19  # Deviations of a germ, at which the tables level off.
KNOTS_PER_UNIT = 16  # Cubic pieces so short hold the maps to 1e-6.
_KNOTS = np.linspace(-REACH, REACH, 2 * REACH * KNOTS_PER_UNIT + 1)
_FEW_LAWS = 128  # Each gets a table of its own, in a fraction of a second for all.
_LATTICE_SPACING = 0.2  # In the logarithms of the parameters. It holds a blend to 1e-4 of the scatter.
# The lattice is even in ln(1 + tau / (_ONSET s)): by tau = _ONSET s, the upper tail has begun to change.
_ONSET = 0.05


def _log_density(t: Array, s: float | Array, tau: float | Array, tilt: float | Array) -> Array:
    e = np.expm1(t)
    return s * (t - e) - (tilt + tau * e) * e


def _tilt_and_variance(s: Array, tau: Array) -> tuple[Array, Array]:
    t = np.sinh(_X) / np.sqrt(s + 2 * tau)[:, None]
    e = np.expm1(t)
    untilted = _log_density(t, s[:, None], tau[:, None], 0.0) + np.log(np.cosh(_X))
    tilt = -2 * tau / (s + 2 * tau)
    for _ in range(50):  # Newton's method: the mean falls with the tilt, at the rate of the variance.
        weights = np.exp(untilted - tilt[:, None] * e)
        total = weights.sum(axis=1)
        mean = (weights * e).sum(axis=1) / total
        variance = (weights * e * e).sum(axis=1) / total - mean**2
        tilt = tilt + mean / variance
        if np.all(mean**2 <= 1e-24 * variance):
            return tilt, variance
    raise SolverError(f"Could not solve for mu with tau up to {tau.max():g}. Use a smaller alpha or tau.")


def multiplier_and_variance(s: float | Array, tau: float | Array) -> tuple[Array, Array]:
    """``mu`` and the variance of ``g``, for arrays of parameters that broadcast."""
    s, tau = np.broadcast_arrays(s, tau)
    mu = np.array(s, dtype=float)
    variance = np.array(1 / s)
    # A complex number holds a pair that sorts quickly.
    pairs, which = np.unique((s + 1j * tau)[tau > 0], return_inverse=True)
    if pairs.size:
        blocks = np.array_split(pairs, -(-pairs.size // _LAWS_AT_ONCE))
        tilts, variances = np.hstack([_tilt_and_variance(block.real, block.imag) for block in blocks])
        mu[tau > 0] = (tilts + pairs.real - 2 * pairs.imag)[which]
        variance[tau > 0] = variances[which]
    return mu, variance


def _deviation(t: Array, s: float) -> Array:
    """The signed ``sqrt(2 s (e - t))``, which for ``tau = 0`` is nearly the normal score of ``t``."""
    return np.sign(t) * np.sqrt(2 * s * (np.expm1(t) - t))


def _nodes(s: float, tau: float, tilt: float) -> Array:
    """Values of ``t`` between which the density changes by no more than a factor of two."""
    width = min((s + 2 * tau) ** -0.5, 1.0)
    lowest, highest = np.arcsinh([-(500 / s / width + 500), np.log1p(500 / s) / width + 500])
    t = np.minimum(width * np.sinh(np.linspace(lowest, highest, 2000)), np.log(1000 / s + 10))
    log_density = _log_density(t, s, tau, tilt)
    mode = np.argmax(log_density)
    deviations = np.sign(t - t[mode]) * np.sqrt(2 * (log_density[mode] - log_density))
    return np.interp(_DEVIATIONS, deviations, t)


def _normal_scores(s: float, tau: float) -> tuple[Array, Array]:
    """Increasing ``t``, and the ``z`` with ``Phi(z) = P(ln g < t)``, out to some 20 deviations."""
    tilt = _tilt_and_variance(np.array([s]), np.array([tau]))[0].item() if tau else 0.0
    t = _nodes(s, tau, tilt)
    half = np.diff(t)[:, None] / 2
    points = t[:-1, None] + half * (1 + _GAUSS_POINTS)
    mass = (np.exp(_log_density(points, s, tau, tilt)) * half) @ _GAUSS_WEIGHTS
    mass /= mass.sum()
    # Each tail is summed from its own end, which keeps its relative accuracy.
    below = np.cumsum(mass)[:-1]
    above = np.cumsum(mass[::-1])[::-1][1:]
    return t[1:-1], np.sign(above - below) * scipy.special.ndtri(np.minimum(below, above))


class Tables(NamedTuple):
    """For each cell and row of ``H``, a map that is a weighted sum of neighbouring tables."""

    values: Array
    """``(m, n, knots, 2)``: a lattice of tables, with the value and the slope per interval at each knot."""
    law: Array
    """``(cells, rows)``, or ``(1, rows)`` if all cells are alike: an index into the next two."""
    corner: Array
    """``(laws, 2)``: the first table that counts."""
    weights: Array
    """``(laws, 2, 1 or 4)``: the weights along each axis of the lattice."""


def log_quantile(s: float, tau: float) -> tuple[Array, Array]:
    """``ln g`` and its derivative, at knots of the normal score."""
    t, z = _normal_scores(s, tau)
    quantile = scipy.interpolate.CubicSpline(z, t)
    return quantile(_KNOTS), quantile(_KNOTS, 1)


@lru_cache(maxsize=1)
def _gamma_score(s: float) -> Callable[..., Array]:
    t, z = _normal_scores(s, 0.0)
    return scipy.interpolate.CubicSpline(_deviation(t, s), z)


def log_transport(s: float, tau: float) -> tuple[Array, Array]:
    """``ln g`` and its derivative, at knots of the deviation of an equally likely Gamma variable."""
    t, z = _normal_scores(s, tau)
    quantile = scipy.interpolate.CubicSpline(z, t)
    score = _gamma_score(s)
    return quantile(score(_KNOTS)), quantile(score(_KNOTS), 1) * score(_KNOTS, 1)


def _cubic_stencils(x: Array) -> tuple[Array, Array, Array]:
    """Even nodes that span ``x``, the first of the four around each ``x``, and their Lagrange weights."""
    span = np.ptp(x)
    if span == 0:
        return x[:1], np.zeros(len(x), dtype=np.int64), np.tile([1.0, 0, 0, 0], (len(x), 1))
    count = 4 + int(span / _LATTICE_SPACING)
    position = (x - x.min()) / span * (count - 1)
    first = np.clip(position.astype(np.int64) - 1, 0, count - 4)
    weights = np.vander(position - first, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
    return np.linspace(x.min(), x.max(), count), first, weights


def tabulate(function: Callable[[float, float], tuple[Array, Array]], s: Array, tau: float | Array) -> Tables:
    """Tables of ``function`` for parameters that broadcast to ``(cells or 1, rows)``.

    Where the cells hold few laws ``(s, tau)``, each has its own table. Where they hold many, tables on a
    lattice of laws are blended by cubic interpolation.
    """
    pairs = s + 1j * tau
    laws, law = np.unique(pairs, return_inverse=True)
    log_s, first_s, weights_s = _cubic_stencils(np.log(laws.real))
    squeeze, first_tau, weights_tau = _cubic_stencils(np.log1p(laws.imag / (_ONSET * laws.real)))
    if len(laws) <= max(_FEW_LAWS, len(log_s) * len(squeeze)):
        lattice = laws[:, None]
        corner = np.column_stack([np.arange(len(laws)), np.zeros(len(laws), dtype=np.int64)])
        weights = np.ones((len(laws), 2, 1))
    else:
        lattice = np.exp(log_s)[:, None] * (1 + 1j * _ONSET * np.expm1(squeeze))
        corner = np.column_stack([first_s, first_tau])
        weights = np.stack([weights_s, weights_tau], axis=1)
    values = np.empty((*lattice.shape, len(_KNOTS), 2))
    for index, pair in np.ndenumerate(lattice):
        values[index] = np.transpose(function(pair.real, pair.imag)) / (1, KNOTS_PER_UNIT)
    return Tables(values, law.reshape(pairs.shape), corner, weights)
