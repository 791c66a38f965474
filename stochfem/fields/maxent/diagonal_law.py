"""The law of a diagonal entry ``g`` of ``G = H H^T``, with density ``g^(s - 1) exp(-mu g - tau g^2)``.

``mu`` is such that the mean is 1; for ``tau = 0`` that is the Gamma law of shape and rate ``s``.
Large ``mu`` and ``tau`` nearly cancel, so all is written in ``t = ln g``, ``e = g - 1`` and
``tilt = mu - s + 2 tau``: the density of ``t`` is ``exp(s (t - e) - tilt e - tau e^2)``.
"""

import numpy as np
import scipy

from stochfem._errors import SolverError
from stochfem._types import Array

# In t = width * sinh(x), the trapezoid rule gives moments to round-off for every s >= 1/2.
_X = np.arange(-6.0, 3.5, 0.07)
_LAWS_AT_ONCE = 1024  # Their quadratures stay in cache.
_DEVIATIONS = np.linspace(-22.0, 22.0, 1400)  # A little beyond the reach of the tables.
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


def _log_density(t: Array, s: float | Array, tau: float | Array, tilt: float | Array) -> Array:
    e = np.expm1(t)
    return s * (t - e) - (tilt + tau * e) * e


def _solve(s: Array, tau: Array) -> tuple[Array, Array]:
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
        tilts, variances = np.hstack([_solve(block.real, block.imag) for block in blocks])
        mu[tau > 0] = (tilts + pairs.real - 2 * pairs.imag)[which]
        variance[tau > 0] = variances[which]
    return mu, variance


def deviation(t: Array, s: float) -> Array:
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


def normal_scores(s: float, tau: float) -> tuple[Array, Array]:
    """Increasing ``t``, and the ``z`` with ``Phi(z) = P(ln g < t)``, out to some 20 deviations."""
    tilt = _solve(np.array([s]), np.array([tau]))[0].item() if tau else 0.0
    t = _nodes(s, tau, tilt)
    half = np.diff(t)[:, None] / 2
    points = t[:-1, None] + half * (1 + _GAUSS_POINTS)
    mass = (np.exp(_log_density(points, s, tau, tilt)) * half) @ _GAUSS_WEIGHTS
    mass /= mass.sum()
    # Each tail is summed from its own end, which keeps its relative accuracy.
    below = np.cumsum(mass)[:-1]
    above = np.cumsum(mass[::-1])[::-1][1:]
    return t[1:-1], np.sign(above - below) * scipy.special.ndtri(np.minimum(below, above))
