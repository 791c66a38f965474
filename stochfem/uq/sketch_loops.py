"""The compiled loops that stream a field: each value costs a few vector instructions and one increment."""

import numba
import numpy as np

from stochfem._compile import compiled
from stochfem._types import Array
from stochfem.uq.sketch import KNOTS

# Values are taken a tile at a time. Its knots and counts stay in the first cache, whatever the strides.
_TILE = 64
_EPSILON, _TINY = 2.0**-52, 1e-290


@compiled
def _load_knots(knots: Array, first: int, width: int, tile: Array) -> None:
    """Copy a tile of knots, moving equal ones apart, so that a repeated value has a bin to itself."""
    for j in range(width):
        tile[j] = knots[0, first + j]
    for k in range(1, KNOTS):
        row, previous, here = knots[k, first:], tile[(k - 1) * _TILE :], tile[k * _TILE :]
        for j in range(width):
            here[j] = max(row[j], previous[j] + abs(previous[j]) * _EPSILON + _TINY)


@compiled
def summarise(rows: Array, knots: Array, parts: int, sums: Array, codes: Array) -> None:
    """Fill ``codes`` with the bin of each value, and ``sums`` with four numbers for each column.

    They are the sums of ``d`` and ``d**2``, with ``d`` the offset from the middle knot, and the extremes.
    """
    count, size = rows.shape
    tile, x, totals = np.zeros(KNOTS * _TILE), np.zeros(_TILE), np.empty(4 * _TILE)
    bins = np.empty(_TILE, np.int32)
    last = (KNOTS - 1) * parts + 1.0
    for first in range(0, size, _TILE):
        width = min(_TILE, size - first)
        _load_knots(knots, first, width, tile)
        for j in range(_TILE):
            totals[j], totals[_TILE + j] = 0.0, 0.0
            totals[2 * _TILE + j], totals[3 * _TILE + j] = np.inf, -np.inf
        for i in range(count):
            row, row_codes = rows[i, first:], codes[i, first:]
            for j in range(width):
                x[j] = row[j]
            for j in range(_TILE):
                value = x[j]
                offset = value - tile[KNOTS // 2 * _TILE + j]
                totals[j] += offset
                totals[_TILE + j] += offset * offset
                totals[2 * _TILE + j] = min(totals[2 * _TILE + j], value)
                totals[3 * _TILE + j] = max(totals[3 * _TILE + j], value)
                low, high, segment = tile[j], tile[_TILE + j], 0.0
                for k in range(1, KNOTS - 1):
                    knot, following = tile[k * _TILE + j], tile[(k + 1) * _TILE + j]
                    low = knot if value >= knot else low
                    high = following if value >= knot else high
                    segment = k if value >= knot else segment
                position = (segment + (value - low) / (high - low)) * parts + 1.0
                bins[j] = np.int32(min(max(position, 0.0), last))
            for j in range(width):
                row_codes[j] = bins[j]
        for k in range(4):
            column_sums = sums[k, first:]
            for j in range(width):
                column_sums[j] = totals[k * _TILE + j]


@compiled
def tally(codes: Array, counts: Array) -> None:
    """Add one to ``counts[j, codes[i, j]]``."""
    count, size = codes.shape
    for first in range(0, size, _TILE):
        for i in range(count):
            row, block = codes[i, first : first + _TILE], counts[first : first + _TILE]
            for j in range(len(row)):
                block[j, row[j]] += 1


# One compilation serves rows of any strides, writable or not.
if not numba.config.DISABLE_JIT:
    _doubles = numba.float64[:, ::1]
    _any_rows = numba.types.Array(numba.float64, 2, "A", readonly=True)
    summarise.compile((_any_rows, _doubles.copy(readonly=True), numba.int64, _doubles, numba.uint8[:, ::1]))
    summarise.disable_compile()
