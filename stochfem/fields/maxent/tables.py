"""Tables of the two monotone maps that take Gaussian germs to a row of ``H``.

Each map belongs to a law ``(s, tau)`` of ``diagonal_law``. Where the cells hold few laws, each has its
own table. Where they hold many, tables on a lattice of laws are blended by cubic interpolation.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stochfem._types import Array
from stochfem.fields.maxent.diagonal_law import deviation, normal_scores

REACH = 19  # Deviations of a germ, at which the tables level off.
KNOTS_PER_UNIT = 16  # Cubic pieces so short hold the maps to 1e-6.
_KNOTS = np.linspace(-REACH, REACH, 2 * REACH * KNOTS_PER_UNIT + 1)
_FEW_LAWS = 128  # Each gets a table of its own, in a fraction of a second for all.
_LATTICE_SPACING = 0.2  # In the logarithms of the parameters. It holds a blend to 1e-4 of the scatter.
# The lattice is even in ln(1 + tau / (_ONSET s)): by tau = _ONSET s, the upper tail has begun to change.
_ONSET = 0.05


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


def _spline(x: Array, y: Array) -> Callable[..., Array]:
    from scipy.interpolate import CubicSpline

    return CubicSpline(x, y)


def log_quantile(s: float, tau: float) -> tuple[Array, Array]:
    """``ln g`` and its derivative, at knots of the normal score."""
    t, z = normal_scores(s, tau)
    quantile = _spline(z, t)
    return quantile(_KNOTS), quantile(_KNOTS, 1)


@lru_cache(maxsize=1)
def _gamma_score(s: float) -> Callable[..., Array]:
    t, z = normal_scores(s, 0.0)
    return _spline(deviation(t, s), z)


def log_transport(s: float, tau: float) -> tuple[Array, Array]:
    """``ln g`` and its derivative, at knots of the deviation of an equally likely Gamma variable."""
    t, z = normal_scores(s, tau)
    quantile = _spline(z, t)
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
    """Tables of ``function`` for parameters that broadcast to ``(cells or 1, rows)``."""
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
