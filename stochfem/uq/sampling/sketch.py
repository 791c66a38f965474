"""Quantiles of a field in bounded memory: a histogram for each value, with bins fitted to that value.

The first ``PILOT`` samples place knots at their order statistics and beyond both ends. Each span between
knots is cut into equal bins, with an open bin at each end. So bins hold similar shares of any
distribution, however skewed, and counts are integers that add exactly in any order.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from stochfem._types import Array

PILOT = 32  # The samples that place the knots, and are held whole until then.
KNOTS = 17  # Nine among the pilot samples, and four in each tail.
TAIL = (0.3, 1.5, 7.0, 40.0)  # The distances of those, which grow fast enough for a log-normal tail.
LARGE_FIELD = 2**20  # Values, beyond which the counts alone would pass 270 MB.

_RANKS = [2, 5, 8, 12, 16, 19, 23, 26, 29]  # Of the inner knots: each span holds about a tenth.
_MOST_BEND = 6.0  # That of a log-variance of 36. A greater one is an outlier's doing.
_FAR_OUT = 0.4  # Of the samples, beyond a tail's second knot. Random ones put a hundredth there.
_COLUMNS_AT_ONCE = 4096  # Their histograms' edges take 4 MB.


def column_blocks(size: int, width: int = _COLUMNS_AT_ONCE) -> Iterator[slice]:
    """Slices that cover ``size`` columns, to keep temporary arrays small."""
    return (slice(first, first + width) for first in range(0, size, width))


def parts_per_span(size: int) -> int:
    """Into how many bins a span between knots is cut. Very large fields trade accuracy for memory."""
    return 8 if size <= LARGE_FIELD else 4


def bin_count(size: int) -> int:
    return (KNOTS - 1) * parts_per_span(size) + 2


def place_anchors(pilot: Sequence[Array]) -> Array:
    """What fixes the knots, ``(10, size)``: the nine inner ones, and the range of the first samples.

    ``pilot`` holds batches of samples, of which the first ``PILOT`` count.
    """
    anchors = np.empty((len(_RANKS) + 1, pilot[0].shape[1]))
    for block in column_blocks(anchors.shape[1]):
        ordered = np.vstack([batch[:PILOT, block] for batch in pilot[:PILOT]])[:PILOT].T.copy()
        ordered.sort()
        anchors[:-1, block] = ordered[:, _RANKS].T
        anchors[-1, block] = ordered[:, -1] - ordered[:, 0]
    return anchors


def centre(anchors: Array) -> Array:
    """The middle knot, which is the origin of all offsets."""
    return anchors[len(_RANKS) // 2]


def knots_of(anchors: Array) -> Array:
    """All knots, ``(KNOTS, size)``. A tail's scale is the width of the last two spans, unless that is 0."""
    inner = anchors[:-1]
    widths = np.array([inner[2] - inner[0], inner[-1] - inner[-3]])
    below, above = np.where(widths > 0, widths, anchors[-1])
    steps = np.array(TAIL)[:, None]
    return np.vstack([inner[0] - steps[::-1] * below, inner, inner[-1] + steps * above])


def anchors_of(knots: Array) -> Array:
    """The inverse of :func:`knots_of`."""
    inner = knots[len(TAIL) : -len(TAIL)]
    reach = np.where(inner[2] > inner[0], knots[-1] - inner[-1], inner[0] - knots[0])
    return np.vstack([inner, reach / TAIL[-1]])


def misplaced_share(anchors: Array, counts: Array) -> float:
    """The share of the histograms in which much lies far beyond the samples that placed the knots."""
    outer = 1 + (len(TAIL) - 2) * (counts.shape[1] - 2) // (KNOTS - 1)
    beyond = np.maximum(counts[:, :outer].sum(axis=1), counts[:, -outer:].sum(axis=1))
    has_no_ties = (anchors[1:-1] > anchors[:-2]).all(axis=0)
    return float(np.mean(has_no_ties & (beyond > _FAR_OUT * counts[0].sum())))


def quantiles(anchors: Array, counts: Array, extremes: Array, levels: Array) -> Array:
    """``(levels, size)``, from counts ``(size, bins)`` and the least and greatest values ``(2, size)``."""
    result = np.empty((len(levels), len(counts)))
    for block in column_blocks(len(counts)):
        histograms = _Histograms(knots_of(anchors[:, block]), counts[block], extremes[:, block])
        for row, level in enumerate(levels):
            result[row, block] = histograms.value_at(level * (histograms.total - 1) + 0.5)
    result[levels == 0], result[levels == 1] = extremes
    return result


def exceedances(anchors: Array, counts: Array, extremes: Array, thresholds: Array) -> Array:
    """The share of samples above each of the thresholds ``(n, size)``."""
    result = np.empty(thresholds.shape)
    for block in column_blocks(len(counts)):
        histograms = _Histograms(knots_of(anchors[:, block]), counts[block], extremes[:, block])
        for row, threshold in enumerate(thresholds[:, block]):
            result[row, block] = 1 - histograms.rank_of(threshold) / histograms.total
    result[thresholds < extremes[0]] = 1
    result[thresholds >= extremes[1]] = 0
    return result


class _Histograms:
    """Maps between ranks and values, which are exact at the edges of the bins.

    Within a bin a value is taken as ``a + b exp(bend z)`` in its normal score ``z``, with one bend for
    each side of the median. That is exact for normal and for shifted or mirrored log-normal quantities.
    """

    def __init__(self, knots: Array, counts: Array, extremes: Array) -> None:
        size, bins = counts.shape
        least, most = extremes[:, :, None]
        parts = (bins - 2) // (KNOTS - 1)
        inner = knots.T[:, :-1, None] + np.diff(knots.T)[:, :, None] * (np.arange(parts) / parts)
        self.edges = np.hstack([least, inner.reshape(size, -1), knots[-1, :, None], most]).clip(least, most)
        self.below = np.zeros(self.edges.shape, np.int64)
        np.cumsum(counts, axis=1, out=self.below[:, 1:])
        self.total = int(self.below[0, -1])
        self.bends = np.zeros((2, size))
        for _ in range(2):  # The values that fix the bends depend a little on the bends.
            self.bends = self._fit_bends(extremes)

    def value_at(self, rank: float) -> Array:
        (low, high), _, (first, last), bend = self._bin((self.below < rank).sum(axis=1) - 1)
        share = _bent(_ratio(self._score(rank) - first, last - first), bend)
        return (low + share * (high - low)).clip(low, high)

    def rank_of(self, value: Array) -> Array:
        (low, high), ranks, (first, last), bend = self._bin(
            (self.edges[:, 1:-1] <= value[:, None]).sum(axis=1)
        )
        share = _straightened(_ratio(value.clip(low, high) - low, high - low), bend)
        return np.where(
            share > 0,
            (self.total * scipy.special.ndtr(first + share * (last - first))).clip(*ranks),
            ranks[0],
        )

    def _bin(self, index: Array) -> tuple[Array, Array, Array, Array]:
        """The values, ranks and normal scores at both ends of a bin of each histogram, and its whole bend."""
        ends = np.arange(len(index)), np.array([index, index + 1])
        scores = self._score(self.below[ends])
        bend = np.where(scores.sum(axis=0) < 0, *self.bends) * (scores[1] - scores[0])
        return self.edges[ends], self.below[ends], scores, bend

    def _fit_bends(self, extremes: Array) -> Array:
        """From the median, an extreme, and the value halfway between them in normal score."""
        median = self.value_at(self.total / 2)
        bends = []
        for extreme, step in zip(extremes, self._score(0) * np.array([0.5, -0.5]), strict=True):
            halfway = self.value_at(self.total * scipy.special.ndtr(step))
            growth = _ratio(extreme - halfway, halfway - median)
            bends.append(np.log(np.where(growth > 0, growth, 1)) / step)
        return np.clip(bends, -_MOST_BEND, _MOST_BEND)

    def _score(self, rank: Array | float) -> Array:
        return scipy.special.ndtri(np.clip(rank, 0.5, self.total - 0.5) / self.total)


def _bent(share: Array, bend: Array) -> Array:
    """``(exp(bend share) - 1) / (exp(bend) - 1)``."""
    return share * scipy.special.exprel(bend * share) / scipy.special.exprel(bend)


def _straightened(share: Array, bend: Array) -> Array:
    """The inverse of :func:`_bent`."""
    grown = np.maximum(share * np.expm1(bend), 2.0**-53 - 1)
    return np.where(bend == 0, share, _ratio(np.log1p(grown), bend))


def _ratio(part: Array, whole: Array) -> Array:
    return np.divide(part, whole, out=np.zeros(whole.shape), where=whole != 0)
