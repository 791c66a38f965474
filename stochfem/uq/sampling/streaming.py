"""Running statistics of one Monte Carlo quantity."""

import math
from typing import NamedTuple

import numpy as np

from stochfem._types import Array
from stochfem.uq.sampling import sketch
from stochfem.uq.storage import State


class Summary(NamedTuple):
    """What is left of a batch of one field once a worker has reduced it."""

    shape: tuple[int, ...]
    """The shape of the batch, samples first."""
    sums: Array
    """Sums of offsets from the centre and of their squares, then minima and maxima: ``(4, size)``."""
    codes: Array
    """The histogram bin of each value, in one byte."""
    replicate_sums: Array
    """Sums of offsets by Sobol replicate, from the replicate of the batch's first sample on."""


def summarise(rows: Array, knots: Array, replicates: int) -> Summary:
    """Reduce a batch. Offsets from the pilot's median keep the variance accurate beside a large mean."""
    from stochfem.uq.sampling import sketch_loops

    flat = np.asarray(rows, np.float64).reshape(len(rows), -1)
    sums, codes = np.empty((4, flat.shape[1])), np.empty(flat.shape, np.uint8)
    sketch_loops.summarise(flat, knots, sketch.parts_per_span(flat.shape[1]), sums, codes)
    return Summary(rows.shape, sums, codes, sums_by_replicate(flat, centre(knots), replicates))


def centre(knots: Array) -> Array:
    return knots[sketch.KNOTS // 2]


def sums_by_replicate(rows: Array, origin: Array, replicates: int) -> Array:
    """Sums of ``rows - origin``, row ``i`` going to replicate ``i % replicates``."""
    sums = np.empty((min(replicates, len(rows)), rows.shape[1]))
    for replicate in range(len(sums)):
        np.sum(rows[replicate::replicates] - origin, axis=0, out=sums[replicate])
    return sums


class Stream:
    """The samples of a quantity so far: kept as they are, until :meth:`start_sketch` is called."""

    def __init__(self, shape: tuple[int, ...], replicates: int) -> None:
        self.shape, self.size, self.replicates = shape, math.prod(shape), replicates
        self.count = 0
        self.batches: list[Array] = []
        self.sketched: dict[str, Array] = {}

    def add(self, batch: Array | Summary) -> None:
        if isinstance(batch, Summary):
            self._merge(batch)
        elif self.sketched:
            self._merge(summarise(batch, self.sketched["knots"], self.replicates))
        else:
            self.batches.append(np.array(batch, np.float64, order="C").reshape(len(batch), -1))
        self.count += batch.shape[0]

    def rows(self) -> Array:
        """The kept samples, ``(count, size)``."""
        if len(self.batches) > 1:
            self.batches = [np.concatenate(self.batches)]
        return self.batches[0]

    def start_sketch(self) -> None:
        """Fit the bins to the kept samples, count those, and keep no more."""
        pilot, end = np.empty((self.count, self.size)), self.count
        while self.batches:  # Each is let go once it is copied, so that a large pilot is never held twice.
            start = end - len(self.batches[-1])
            pilot[start:end], end = self.batches.pop(), start
        self.sketched = {
            "knots": sketch.place_knots(pilot),
            "sums": np.repeat([[0.0], [0.0], [np.inf], [-np.inf]], self.size, axis=1),
            "counts": np.zeros((self.size, sketch.bin_count(self.size)), np.uint16),
            "replicate_sums": np.zeros((self.replicates, self.size)),
        }
        summary = summarise(pilot, self.sketched["knots"], self.replicates)
        del pilot  # Before the histograms fill their memory.
        self.count = 0
        self.add(summary)

    def _merge(self, summary: Summary) -> None:
        from stochfem.uq.sampling import sketch_loops

        sums, counts = self.sketched["sums"], self.sketched["counts"]
        sums[:2] += summary.sums[:2]
        np.minimum(sums[2], summary.sums[2], out=sums[2])
        np.maximum(sums[3], summary.sums[3], out=sums[3])
        for offset, row in enumerate(summary.replicate_sums):
            self.sketched["replicate_sums"][(self.count + offset) % self.replicates] += row
        if self.count + summary.shape[0] > np.iinfo(counts.dtype).max:
            counts = self.sketched["counts"] = counts.astype(f"u{2 * counts.itemsize}")
        sketch_loops.tally(summary.codes, counts)

    def moments(self) -> tuple[Array, Array, Array]:
        """The mean, the unbiased variance and the standard error of the mean, each ``(size,)``."""
        if not self.sketched:
            return moments_of(self.rows(), self.replicates)
        first, second = self.sketched["sums"][:2]
        shift = first / self.count
        variance = np.maximum(second - first * shift, 0) / (self.count - 1)
        error = _standard_error(variance, shift, self.sketched["replicate_sums"], self.count)
        return centre(self.sketched["knots"]) + shift, variance, error

    def state(self) -> State:
        return {"shape": np.array(self.shape, np.int64)} | (self.sketched or {"samples": self.rows()})

    @classmethod
    def restored(cls, state: State, replicates: int, count: int) -> "Stream":
        stream = cls(tuple(state["shape"].tolist()), replicates)
        stream.count = count
        if "samples" in state:
            stream.batches = [state["samples"]]
        else:
            stream.sketched = {key: state[key] for key in ("knots", "sums", "counts", "replicate_sums")}
        return stream


def moments_of(rows: Array, replicates: int) -> tuple[Array, Array, Array]:
    """Mean, variance and standard error of kept samples. A constant comes out exact."""
    offsets = rows - rows[0]
    shift, variance = offsets.mean(axis=0), offsets.var(axis=0, ddof=1)
    error = _standard_error(variance, shift, sums_by_replicate(rows, rows[0], replicates), len(rows))
    return rows[0] + shift, variance, error


def _standard_error(variance: Array, shift: Array, replicate_sums: Array, count: int) -> Array:
    """From the variance for independent samples, or else from the scatter between the replicates."""
    replicates = len(replicate_sums)
    if not replicates:
        return np.sqrt(variance / count)
    sizes = (count - np.arange(replicates) + replicates - 1) // replicates
    scatter = sum((sums - size * shift) ** 2 for sums, size in zip(replicate_sums, sizes, strict=True))
    return np.sqrt(scatter * replicates / (replicates - 1)) / count
