"""Running statistics of one Monte Carlo quantity: its samples, or a summary that merges in any grouping."""

import math
from collections.abc import Sequence
from typing import Self, TypeAlias

import numpy as np

from stochfem._types import Array
from stochfem.uq.sampling import sketch
from stochfem.uq.storage import State

ReplicateSums: TypeAlias = dict[int, Array]
"""Sums of offsets for each Sobol replicate that has a sample."""

_MOST_WAITING_ROWS = 128  # Their bins take as much memory as the counts would in single bytes.
_MOST_WAITING_BYTES = 2**23  # A larger field counts each batch at once, to spare memory.

_TIE = 1e-6  # Of a deviation. Sums that differ by less differ by round-off.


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

    def extremes(self) -> Array:
        """The least and the greatest of each value, ``(2, size)``."""
        return self.sums[2:]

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
    summary = Summary(rows.shape, sums, _sums_by_replicate(flat, numbers, sketch.centre(anchors), replicates))
    summary.waiting = [codes]
    return summary


def _sums_by_replicate(rows: Array, numbers: Array, origin: Array, replicates: int) -> ReplicateSums:
    """Sums of ``rows - origin``, sample ``i`` going to replicate ``i % replicates``."""
    if not replicates:
        return {}
    members = numbers % replicates
    return {int(each): (rows[members == each] - origin).sum(axis=0) for each in np.unique(members)}


class Stream:
    """The samples of a quantity so far: kept as they are, until :meth:`start_sketch` is called.

    ``replicates`` is 0 for independent samples. ``failed`` lists the numbers that the samples skip.
    """

    def __init__(self, shape: tuple[int, ...], replicates: int, failed: Sequence[int] = ()) -> None:
        self.shape = shape
        self.size = math.prod(shape)
        self.replicates = replicates
        self.failed = failed
        self.count = 0
        self.batches: list[Array] = []
        self.anchors = np.empty(0)
        self.summary: Summary | None = None

    def add(self, batch: Array | Summary, numbers: Array) -> None:
        """Take in the next samples, which have these numbers."""
        if self.summary is None:
            assert not isinstance(batch, Summary)  # Workers summarise only what has anchors.
            rows = np.reshape(batch, (len(numbers), -1))
            # A copy lets go of any larger array that it is a view of. A large field is no such view.
            copy = True if self.size <= sketch.LARGE_FIELD else None
            self.batches.append(np.array(rows, np.float64, order="C", copy=copy))
        elif isinstance(batch, Summary):
            self.summary.merge(batch)
        else:
            self.summary.merge(summarise(batch, numbers, self.anchors, self.replicates))
        self.count += len(numbers)

    def rows(self) -> Array:
        """The kept samples, ``(count, size)``."""
        if len(self.batches) > 1:
            joined = np.empty((self.count, self.size))
            end = self.count
            while self.batches:  # Each is let go once it is copied, so that they are never held twice.
                start = end - len(self.batches[-1])
                joined[start:end] = self.batches.pop()
                end = start
            self.batches = [joined]
        return self.batches[0]

    def numbers(self) -> Array:
        """The number of each sample."""
        tried = np.arange(self.count + len(self.failed))
        return np.delete(tried, list(self.failed))

    def start_sketch(self, pilot: Sequence[Array] = ()) -> None:
        """Fit the bins to ``pilot`` and then the first samples, count all that are kept, and keep no more."""
        batches = [np.asarray(batch, np.float64).reshape(-1, self.size) for batch in pilot]
        self.anchors = sketch.place_anchors(batches + self.batches)
        if self.size <= sketch.LARGE_FIELD:
            self.rows()  # As one batch, its round-off does not depend on how the samples arrived.
        numbers = self.numbers()
        while self.batches:  # Each is let go at once, which makes room for the histograms.
            count = len(self.batches[0])
            summary = summarise(self.batches.pop(0), numbers[:count], self.anchors, self.replicates)
            numbers = numbers[count:]
            if self.summary is None:
                self.summary = summary
            else:
                self.summary.merge(summary)

    def moments(self) -> tuple[Array, Array, Array]:
        """The mean, the unbiased variance and the standard error of the mean, each ``(size,)``."""
        if self.summary is None:
            rows = self.rows()
            numbers = self.numbers()
            parts = [
                moments_of(rows[:, at], numbers, self.replicates) for at in sketch.column_blocks(self.size)
            ]
            mean, variance, error = np.hstack(parts)
            return mean, variance, error
        first, second = self.summary.totals()
        shift = first / self.count
        variance = np.maximum(second - first * shift, 0) / (self.count - 1)
        error = _standard_error(variance, shift, self.summary.replicate_sums, self._sizes(), self.count)
        return sketch.centre(self.anchors) + shift, variance, error

    def extremes(self) -> Array:
        """The least and the greatest of each value, ``(2, size)``."""
        if self.summary is None:
            return np.array([self.rows().min(axis=0), self.rows().max(axis=0)])
        return self.summary.extremes()

    def state(self) -> State:
        state: State = {"shape": np.array(self.shape, np.int64)}
        if self.summary is None:
            return state | {"samples": self.rows()}
        replicate_sums = np.zeros((self.replicates, self.size))
        for replicate, sums in self.summary.replicate_sums.items():
            replicate_sums[replicate] = sums
        return state | {
            "knots": sketch.knots_of(self.anchors),
            "sums": self.summary.sums,
            "carry": self.summary.carry,
            "counts": self.summary.histograms(),
            "replicate_sums": replicate_sums,
        }

    @classmethod
    def restored(cls, state: State, replicates: int, count: int, failed: Sequence[int] = ()) -> Self:
        stream = cls(tuple(state["shape"].tolist()), replicates, failed)
        stream.count = count
        if "samples" in state:
            stream.batches = [state["samples"]]
            return stream
        replicate_sums = {
            int(each): state["replicate_sums"][each] for each in np.flatnonzero(stream._sizes())
        }
        stream.anchors = sketch.anchors_of(state["knots"])
        stream.summary = Summary((count, *stream.shape), state["sums"], replicate_sums)
        stream.summary.carry = state.get("carry")
        stream.summary.counts = state["counts"]
        return stream

    def independent_count(self) -> int:
        """How many independent estimates of the mean there are: replicates, or else samples."""
        return int(np.count_nonzero(self._sizes())) or self.count

    def _sizes(self) -> Array:
        """The number of samples in each replicate."""
        if not self.replicates:
            return np.zeros(0, int)
        tried = self.count + len(self.failed)
        dealt = (tried - np.arange(self.replicates) + self.replicates - 1) // self.replicates
        return dealt - np.bincount(np.array(self.failed, int) % self.replicates, minlength=self.replicates)


def moments_of(rows: Array, numbers: Array, replicates: int) -> tuple[Array, Array, Array]:
    """Mean, variance and standard error of kept samples. A constant comes out exact."""
    offsets = rows - rows[0]
    shift = offsets.mean(axis=0)
    variance = offsets.var(axis=0, ddof=1)
    sums = _sums_by_replicate(rows, numbers, rows[0], replicates)
    sizes = np.bincount(numbers % replicates) if replicates else np.zeros(0, int)
    return rows[0] + shift, variance, _standard_error(variance, shift, sums, sizes, len(rows))


def _standard_error(variance: Array, shift: Array, sums: ReplicateSums, sizes: Array, count: int) -> Array:
    """From the variance for independent samples, or else from the scatter between the replicates."""
    if len(sums) < 2:
        return np.sqrt(variance / count)
    scatter = sum((sums[replicate] - sizes[replicate] * shift) ** 2 for replicate in sorted(sums))
    error = np.sqrt(scatter * len(sums) / (len(sums) - 1)) / count
    # Replicates of an event may all count the same number of cases. The error is then that of one case more.
    return np.where(error > _TIE * np.sqrt(variance) / count, error, 2 * np.sqrt(variance) / count)
