"""Quantiles of a field in bounded memory: a histogram for each value, with bins fitted to that value.

The first ``PILOT`` samples place knots at their order statistics and beyond both ends. Each span between
knots is cut into equal bins, with an open bin at each end. So bins hold similar shares of any
distribution, however skewed, and counts are integers that add exactly in any order.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from stochfem._types import Array

PILOT = 32
KNOTS = 17

_RANKS = [0, 2, 5, 8, 12, 16, 19, 23, 26, 29, 31]
_TAIL = np.array([0.75, 4.0, 24.0])[:, None]
_COLUMNS_AT_ONCE = 4096
_LARGE_FIELD = 2**20


def column_blocks(size: int, width: int = _COLUMNS_AT_ONCE) -> Iterator[slice]:
    """Slices that cover ``size`` columns, to keep temporary arrays small."""
    return (slice(first, first + width) for first in range(0, size, width))


def parts_per_span(size: int) -> int:
    """Into how many bins a span between knots is cut. Very large fields trade accuracy for memory."""
    return 8 if size <= _LARGE_FIELD else 4


def bin_count(size: int) -> int:
    return (KNOTS - 1) * parts_per_span(size) + 2


def place_knots(pilot: Sequence[Array]) -> Array:
    """Knots ``(KNOTS, size)`` from batches ``(n, size)`` that hold ``PILOT`` samples in all."""
    knots = np.empty((KNOTS, pilot[0].shape[1]))
    for block in column_blocks(knots.shape[1]):
        ordered = np.sort(np.concatenate([rows[:, block] for rows in pilot]), axis=0)
        low, high = ordered[0], ordered[-1]
        # A tail's scale is the distance to the quartile on its side, unless those samples are all equal.
        below, above = ordered[PILOT // 4] - low, high - ordered[-1 - PILOT // 4]
        below, above = (np.where(scale > 0, scale, high - low) for scale in (below, above))
        knots[:, block] = np.vstack([low - _TAIL[::-1] * below, ordered[_RANKS], high + _TAIL * above])
    return knots


class Sketch:
    """Reads quantiles and probabilities from the counts.

    An answer always lies in the right bin. Within it, values are taken as linear in their normal scores,
    or their logarithms are if all samples have one sign: exact for normal and log-normal quantities.
    """

    def __init__(self, knots: Array, counts: Array, least: Array, most: Array) -> None:
        self.knots, self.counts, self.least, self.most = knots, counts, least, most
        self.total = int(counts[0].sum())

    def quantile(self, levels: Array) -> Array:
        """``(levels,)`` to ``(levels, size)``."""
        result = np.empty((len(levels), len(self.counts)))
        for block in column_blocks(len(self.counts)):
            edges, below, one_sign = self._table(block)
            for row, rank in enumerate(levels * (self.total - 1) + 0.5):
                index = (below < rank).sum(axis=1) - 1
                (low, high), (first, last) = _ends(edges, index), self._score(_ends(below, index))
                share = _ratio(self._score(rank) - first, last - first)
                geometric = low * np.exp(share * _log_ratio(high, low, one_sign))
                result[row, block] = np.where(one_sign, geometric, low + share * (high - low)).clip(low, high)
        result[levels == 0], result[levels == 1] = self.least, self.most
        return result

    def exceedance(self, thresholds: Array) -> Array:
        """``(n, size)`` to ``(n, size)``."""
        result = np.empty(thresholds.shape)
        for block in column_blocks(len(self.counts)):
            edges, below, one_sign = self._table(block)
            for row, threshold in enumerate(thresholds[:, block]):
                inside = threshold.clip(edges[:, 0], edges[:, -1])
                index = (edges[:, 1:-1] <= inside[:, None]).sum(axis=1)
                (low, high), ranks = _ends(edges, index), _ends(below, index)
                geometric = _ratio(_log_ratio(inside, low, one_sign), _log_ratio(high, low, one_sign))
                share = np.where(one_sign, geometric, _ratio(inside - low, high - low))
                first, last = self._score(ranks)
                rank = (self.total * ndtr(first + share * (last - first))).clip(*ranks)
                result[row, block] = 1 - np.where(share > 0, rank, ranks[0]) / self.total
        result[thresholds < self.least], result[thresholds >= self.most] = 1, 0
        return result

    def _table(self, block: slice) -> tuple[Array, Array, Array]:
        """For some values: bin edges, the number of samples below each, and whether all have one sign."""
        knots, counts = self.knots[:, block].T, self.counts[block]
        least, most = self.least[block, None], self.most[block, None]
        parts = (counts.shape[1] - 2) // (KNOTS - 1)
        inner = knots[:, :-1, None] + np.diff(knots)[:, :, None] * (np.arange(parts) / parts)
        edges = np.hstack([least, inner.reshape(len(knots), -1), knots[:, -1:], most]).clip(least, most)
        below = np.zeros(edges.shape, np.int64)
        np.cumsum(counts, axis=1, out=below[:, 1:])
        return edges, below, ((least > 0) | (most < 0))[:, 0]

    def _score(self, rank: Array) -> Array:
        return ndtri(np.clip(rank, 0.5, self.total - 0.5) / self.total)


def _ends(table: Array, index: Array) -> Array:
    """Each row's entries at both ends of its bin."""
    return table[np.arange(len(table)), [index, index + 1]]


def _ratio(part: Array, whole: Array) -> Array:
    return np.divide(part, whole, out=np.zeros(whole.shape), where=whole != 0)


def _log_ratio(value: Array, base: Array, defined: Array) -> Array:
    return np.log1p(_ratio(value - base, np.where(defined, base, 0)).clip(-1 + 2.0**-53))
