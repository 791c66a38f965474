"""The compiled loops that stream a field: each value costs a few vector instructions and one increment.

Values are taken a tile at a time, into small buffers of fixed size. Those stay in the first cache, and
loops over them vectorise whatever the strides of the samples.
"""

import numba
import numpy as np

from stochfem._compile import inlined, subroutine, without_allocation
from stochfem._types import Array
from stochfem.uq.sampling.sketch import KNOTS

_TILE = 64  # Values at a time: their knots and sums take 8 kB.
# Where each row starts in the buffer of doubles.
_SUM, _SQUARES, _LEAST, _MOST, _CENTRE, _SCALE, _VALUE, _ROWS = range(0, 8 * _TILE, _TILE)
# The buffer of singles has a row for each knot, and then this one.
_POINT = KNOTS * _TILE


@inlined
def _at(first: int, j: int) -> np.uint64:
    """An unsigned index needs no test for a negative one, which would keep a loop from vectorising."""
    return np.uint64(first) + np.uint64(j)


@subroutine
def _start_tile(knots: Array, first: int, width: int, doubles: Array, singles: Array) -> None:
    """Clear the sums, and scale the knots about the middle one, so that single precision can search them."""
    for j in range(width):
        doubles[_SUM + j] = 0.0
        doubles[_SQUARES + j] = 0.0
        doubles[_LEAST + j] = np.inf
        doubles[_MOST + j] = -np.inf
        doubles[_CENTRE + j] = knots[KNOTS // 2, _at(first, j)]
        doubles[_SCALE + j] = 1 / max(knots[KNOTS - 1, _at(first, j)] - knots[0, _at(first, j)], 1e-300)
    for k in range(KNOTS):
        for j in range(width):
            offset = knots[k, _at(first, j)] - doubles[_CENTRE + j]
            singles[_at(k * _TILE, j)] = offset * doubles[_SCALE + j]
    # Equal knots are moved apart by a rounding step, which gives a repeated value a bin to itself.
    for j in range(_POINT - _TILE):
        step = abs(singles[j]) * np.float32(2.0**-23) + np.float32(1e-30)
        singles[_TILE + j] = max(singles[_TILE + j], singles[j] + step)


@inlined
def _add_to_sums(doubles: Array, singles: Array) -> None:
    for j in range(_TILE):
        value = doubles[_VALUE + j]
        offset = value - doubles[_CENTRE + j]
        doubles[_SUM + j] += offset
        doubles[_SQUARES + j] += offset * offset
        doubles[_LEAST + j] = min(doubles[_LEAST + j], value)
        doubles[_MOST + j] = max(doubles[_MOST + j], value)
        singles[_POINT + j] = offset * doubles[_SCALE + j]


@inlined
def _find_bins(singles: Array, parts: np.float32) -> None:
    """Replace each point by its bin. Testing every knot needs no branch, unlike a bisection."""
    zero = np.float32(0)
    one = np.float32(1)
    for j in range(_TILE):
        point = singles[_POINT + j]
        low = singles[j]
        high = singles[_TILE + j]
        span = zero
        for k in range(1, KNOTS - 1):
            knot = singles[k * _TILE + j]
            following = singles[(k + 1) * _TILE + j]
            low = knot if point >= knot else low
            high = following if point >= knot else high
            span = np.float32(k) if point >= knot else span
        position = (span + (point - low) / (high - low)) * parts + one
        singles[_POINT + j] = min(max(position, zero), np.float32(KNOTS - 1) * parts + one)


@without_allocation
def _summarise(
    rows: Array, knots: Array, parts: int, sums: Array, codes: Array, doubles: Array, singles: Array
) -> None:
    count, size = rows.shape
    for first in range(0, size, _TILE):
        width = min(_TILE, size - first)
        _start_tile(knots, first, width, doubles, singles)
        for i in range(count):
            for j in range(width):
                doubles[_VALUE + j] = rows[i, _at(first, j)]
            _add_to_sums(doubles, singles)
            _find_bins(singles, np.float32(parts))
            for j in range(width):
                codes[i, _at(first, j)] = np.int32(singles[_POINT + j])
        for k in range(4):
            for j in range(width):
                sums[k, _at(first, j)] = doubles[_at(k * _TILE, j)]


@without_allocation
def _tally(codes: Array, bins: int, counts: Array, tile: Array) -> None:
    """Counting a tile apart lets memory be swept in order."""
    count, size = codes.shape
    for first in range(0, size, _TILE):
        width = min(_TILE, size - first)
        for i in range(count):
            for j in range(width):
                tile[_at(j * bins, codes[i, _at(first, j)])] += 1
        for j in range(width * bins):
            counts[_at(first * bins, j)] += tile[j]
            tile[j] = 0


@without_allocation
def merge_sums(sums: Array, carry: Array, more: Array) -> None:
    """Add ``more`` to ``sums``, both as :func:`summarise` fills them, and their round-off to ``carry``.

    Nothing is then lost (Knuth's two-sum), so a total does not depend on how its parts were grouped.
    """
    for k in range(2):
        for j in range(sums.shape[1]):
            total = sums[k, j] + more[k, j]
            taken = total - sums[k, j]
            carry[k, j] += (sums[k, j] - (total - taken)) + (more[k, j] - taken)
            sums[k, j] = total
    for j in range(sums.shape[1]):
        sums[2, j] = min(sums[2, j], more[2, j])
        sums[3, j] = max(sums[3, j], more[3, j])


# One compilation serves rows of any strides, writable or not.
if not numba.config.DISABLE_JIT:
    _table = numba.float64[:, ::1]
    _any_rows = numba.types.Array(numba.float64, 2, "A", readonly=True)
    _outputs = (_table, numba.uint8[:, ::1], numba.float64[::1], numba.float32[::1])
    _summarise.compile((_any_rows, _table.copy(readonly=True), numba.int64, *_outputs))
    _summarise.disable_compile()


def summarise(rows: Array, knots: Array, parts: int) -> tuple[Array, Array]:
    """Four numbers for each column, and the bin of each value.

    They are the sums of ``d`` and ``d**2``, with ``d`` the offset from the middle knot, and the extremes.
    """
    sums = np.empty((4, rows.shape[1]))
    codes = np.empty(rows.shape, np.uint8)
    _summarise(rows, knots, parts, sums, codes, np.zeros(_ROWS), np.zeros(_POINT + _TILE, np.float32))
    return sums, codes


def tally(codes: Array, counts: Array) -> None:
    """Add one to ``counts[j, codes[i, j]]``, which is contiguous."""
    bins = counts.shape[1]
    _tally(codes, bins, counts.reshape(-1), np.zeros(_TILE * bins, counts.dtype))
