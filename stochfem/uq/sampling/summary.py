"""What is kept of a field's samples: sums, extremes and histogram counts, which merge in any grouping."""

from typing import TypeAlias

import numpy as np

from stochfem._types import Array
from stochfem.uq.sampling import sketch

ReplicateSums: TypeAlias = dict[int, Array]
"""Sums of offsets for each Sobol replicate that has a sample."""

_MOST_WAITING_ROWS = 128  # Their bins take as much memory as the counts would in single bytes.
_MOST_WAITING_BYTES = 2**23  # A larger field counts each batch at once, to spare memory.


class Summary:
    """Some samples of one field, as offsets from the pilot's median, so a large mean costs no digits.

    Attributes:
        shape: That of the samples, with their number first.
        sums: ``(4, size)``: sums of the offsets and of their squares, then minima and maxima.
        carry: ``(2, size)``: what round-off has dropped from those two sums, if anything was merged.
    """

    def __init__(self, shape: tuple[int, ...], sums: Array, replicate_sums: ReplicateSums) -> None:
        self.shape = shape
        self.sums = sums
        self.replicate_sums = replicate_sums
        self.carry: Array | None = None
        self.counts: Array | None = None
        self.waiting: list[Array] = []  # Each value's bin. Counting sweeps all histograms, so it is put off.

    def merge(self, other: "Summary") -> None:
        """Take in ``other``, whose arrays may be reused."""
        from stochfem.uq.sampling import sketch_loops

        self.shape = (self.shape[0] + other.shape[0], *self.shape[1:])
        if self.carry is None:
            self.carry = np.zeros((2, self.sums.shape[1]))
        self.sums = np.require(self.sums, requirements="W")  # It may lie in a network's buffer.
        sketch_loops.merge_sums(self.sums, self.carry, np.require(other.sums, requirements="W"))
        if other.carry is not None:
            self.carry += other.carry
        for replicate, sums in other.replicate_sums.items():
            self.replicate_sums[replicate] = self.replicate_sums.get(replicate, 0) + sums
        if other.counts is not None:
            counts = self._wide_counts()
            counts += other.counts
        self.waiting += other.waiting
        rows = sum(map(len, self.waiting))
        if rows >= _MOST_WAITING_ROWS or rows * self.sums.shape[1] >= _MOST_WAITING_BYTES:
            self.histograms()

    def histograms(self) -> Array:
        """The count in each bin of each value, ``(size, bins)``."""
        from stochfem.uq.sampling import sketch_loops

        counts = self._wide_counts()
        if self.waiting:
            codes = np.concatenate(self.waiting) if len(self.waiting) > 1 else self.waiting[0]
            self.waiting = []
            sketch_loops.tally(np.require(codes, requirements="W"), counts)
        return counts

    def totals(self) -> Array:
        """The sums of the offsets and of their squares, ``(2, size)``."""
        return self.sums[:2] if self.carry is None else self.sums[:2] + self.carry

    def _wide_counts(self) -> Array:
        """The counts so far, in integers that can hold every sample."""
        size = self.sums.shape[1]
        # A large field starts in single bytes, at the price of one more compiled loop.
        narrowest = np.uint16 if size <= sketch.LARGE_FIELD else np.uint8
        wide = np.promote_types(narrowest, np.min_scalar_type(self.shape[0]))
        if self.counts is None:
            self.counts = np.zeros((size, sketch.bin_count(size)), wide)
        self.counts = self.counts.astype(wide, copy=False)
        return self.counts


def summarise(rows: Array, numbers: Array, anchors: Array, replicates: int) -> Summary:
    """Reduce the samples with these numbers."""
    from stochfem.uq.sampling import sketch_loops

    flat = np.asarray(rows, np.float64).reshape(len(rows), -1)
    sums, codes = sketch_loops.summarise(flat, anchors, sketch.parts_per_span(flat.shape[1]))
    summary = Summary(rows.shape, sums, sums_by_replicate(flat, numbers, sketch.centre(anchors), replicates))
    summary.waiting = [codes]
    return summary


def sums_by_replicate(rows: Array, numbers: Array, origin: Array, replicates: int) -> ReplicateSums:
    """Sums of ``rows - origin``, sample ``i`` going to replicate ``i % replicates``."""
    if not replicates:
        return {}
    members = numbers % replicates
    return {int(each): (rows[members == each] - origin).sum(axis=0) for each in np.unique(members)}
