"""The compiled loops that stream a field: each value costs a few vector instructions and one increment."""

import numpy as np

from stochfem._compile import without_allocation
from stochfem._frozen import read_only
from stochfem._types import Array
from stochfem.uq.sampling.sketch_vectors import WIDTH, summarise_columns

_TILE = 64  # Values that are counted together: their histograms take 17 kB of the first cache.


def summarise(rows: Array, anchors: Array, parts: int) -> tuple[Array, Array]:
    """Four numbers for each column, and the bin of each value.

    They are the sums of ``d`` and ``d**2``, with ``d`` the offset from the middle knot, and the extremes.
    """
    size = rows.shape[1]
    if size < WIDTH:
        padding = [(0, 0), (0, WIDTH - size)]
        sums, codes = summarise(np.pad(rows, padding), np.pad(anchors, padding), parts)
        return sums[:, :size].copy(), codes[:, :size].copy()
    sums = np.empty((4, size))
    codes = np.empty(rows.shape, np.uint8)
    # As read-only, whether or not they are, so that one compilation serves.
    _summarise(
        read_only(np.ascontiguousarray(rows)), read_only(np.ascontiguousarray(anchors)), parts, sums, codes
    )
    return sums, codes


@without_allocation
def _summarise(rows: Array, anchors: Array, parts: int, sums: Array, codes: Array) -> None:
    size = rows.shape[1]
    for first in range(0, size, WIDTH):
        # The last columns overlap those before, and fill them in again.
        summarise_columns(rows, anchors, parts, sums, codes, first if first + WIDTH <= size else size - WIDTH)


def tally(codes: Array, counts: Array) -> None:
    """Add one to ``counts[j, codes[i, j]]``, which is contiguous."""
    _tally(codes, counts.shape[1], counts.reshape(-1))


@without_allocation
def _tally(codes: Array, bins: int, counts: Array) -> None:
    count, size = codes.shape
    for first in range(0, size, _TILE):
        last = first + _TILE if first + _TILE < size else size
        for i in range(count):
            # An unsigned index needs no test for a negative one.
            for j in range(np.uint64(first), np.uint64(last)):
                counts[j * np.uint64(bins) + codes[i, j]] += 1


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
