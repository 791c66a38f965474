"""Running statistics of one Monte Carlo quantity."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from stochfem._types import Array
from stochfem.uq.sampling import sketch
from stochfem.uq.sampling.summary import ReplicateSums, Summary, summarise, sums_by_replicate
from stochfem.uq.storage import State

_TIE = 1e-6  # Of a deviation. Sums that differ by less differ by round-off.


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

    def extremes(self) -> tuple[Array, Array]:
        """The least and the greatest of each value."""
        if self.summary is None:
            return self.rows().min(axis=0), self.rows().max(axis=0)
        return self.summary.sums[2], self.summary.sums[3]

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
    sums = sums_by_replicate(rows, numbers, rows[0], replicates)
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
