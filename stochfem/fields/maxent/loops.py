"""The compiled map from Gaussian germs to MaxEnt tensors."""

import numpy as np

from stochfem._compile import compiled, subroutine
from stochfem._types import Array
from stochfem.fields.maxent.diagonal_law import KNOTS_PER_UNIT, REACH, Tables

# This share of the trace is added to the diagonal. A floor under the diagonal of H would not do:
# the smallest eigenvalue of K can be as small as the product of all the squared entries on it.
_FLOOR = 1e-14
_LOG_TINY = -200.0  # A floor under ln g, so that products of entries do not underflow.
_CELLS_AT_ONCE = 256  # Their work arrays stay in the first cache.


@subroutine
def _look_up(tables: Tables, first: int, row: int, x: Array) -> None:
    """Send ``x``, which belongs to the cells from ``first`` on, through the map of one row, in place."""
    values, laws, corner, weights = tables
    width_s = min(weights.shape[2], values.shape[0])
    width_tau = min(weights.shape[2], values.shape[1])
    for c in range(len(x)):
        law = laws[min(first + c, len(laws) - 1), row]
        position = (min(x[c], REACH) + REACH) * KNOTS_PER_UNIT if x[c] > -REACH else 0.0
        knot = min(int(position), values.shape[2] - 2)
        left = left_slope = right = right_slope = 0.0
        for a in range(width_s):
            for b in range(width_tau):
                weight = weights[law, 0, a] * weights[law, 1, b]
                # Unsigned indices spare Numba a test for negative ones.
                i = np.uint64(corner[law, 0] + a)
                j = np.uint64(corner[law, 1] + b)
                left += weight * values[i, j, knot, 0]
                left_slope += weight * values[i, j, knot, 1]
                right += weight * values[i, j, knot + 1, 0]
                right_slope += weight * values[i, j, knot + 1, 1]
        t = position - knot
        rise = right - left
        x[c] = left + t * (rise + (1 - t) * ((1 - t) * (left_slope - rise) - t * (right_slope - rise)))


@subroutine
def _row(w: Array, first: int, dim: int, alpha: Array, diagonal: Tables, length: Tables, bend: bool) -> None:
    """Turn the germs ``w`` (entries, cells) of one row into that row of ``H``, in place."""
    row = w.shape[0] - 1
    count = w.shape[1]
    squared = np.empty(count)
    z = np.empty(count)
    _look_up(diagonal, first, row, w[row])
    for c in range(count):
        freedom = dim - 1 + 2 * alpha[min(first + c, len(alpha) - 1)]
        w[row, c] = np.sqrt(freedom - row) * np.exp(max(w[row, c], _LOG_TINY) / 2)
        squared[c] = 0.0
        scale = 1 / np.sqrt(freedom)
        for j in range(row + 1):
            w[j, c] *= scale
            squared[c] += w[j, c] ** 2
        if bend:
            excess = squared[c] - 1
            z[c] = np.copysign(np.sqrt(freedom * max(excess - np.log(squared[c]), 0.0)), excess)
    if bend:
        _look_up(length, first, row, z)
        for c in range(count):
            scale = np.sqrt(np.exp(z[c]) / squared[c])
            for j in range(row + 1):
                w[j, c] *= scale


@subroutine
def _assemble(h: Array, first: int, roots: Array, out: Array) -> None:
    """``N H H^T N^T`` for the cells from ``first`` on, with the rows of ``H`` stacked in ``h``."""
    dim = roots.shape[1]
    count = h.shape[1]
    nh = np.zeros((dim, dim, count))
    trace = np.zeros(count)
    entry = np.empty(count)
    for i in range(dim):
        for j in range(dim):
            for k in range(j, dim):
                for c in range(count):
                    nh[i, j, c] += roots[min(first + c, len(roots) - 1), i, k] * h[k * (k + 1) // 2 + j, c]
            for c in range(count):
                trace[c] += nh[i, j, c] ** 2
    for i in range(dim):
        for j in range(i + 1):
            for c in range(count):
                entry[c] = _FLOOR * trace[c] if i == j else 0.0
            for k in range(dim):
                for c in range(count):
                    entry[c] += nh[i, k, c] * nh[j, k, c]
            for c in range(count):
                out[first + c, i, j] = out[first + c, j, i] = entry[c]


@compiled
def tensors(germs: Array, roots: Array, alpha: Array, diagonal: Tables, length: Tables, bend: bool) -> Array:
    """Map germs ``(n, entries of H, cells)`` to ``(n, cells, d, d)``.

    ``roots`` holds ``N``. It and ``alpha`` have one item a cell, or one for all.
    Without ``bend``, every ``tau`` is zero and rows keep their Gamma-distributed squared length.
    """
    samples, _, cells = germs.shape
    dim = roots.shape[1]
    out = np.empty((samples, cells, dim, dim))
    for sample in range(samples):
        for first in range(0, cells, _CELLS_AT_ONCE):
            h = germs[sample, :, first : first + _CELLS_AT_ONCE].copy()
            for row in range(dim):
                entry = row * (row + 1) // 2
                _row(h[entry : entry + row + 1], first, dim, alpha, diagonal, length, bend)
            _assemble(h, first, roots, out[sample])
    return out
