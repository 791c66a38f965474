"""The statistics that Monte Carlo gives for one quantity."""

from typing import Any

import numpy as np
import scipy

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import read_only
from stochfem._types import Array
from stochfem.uq.sampling import sketch
from stochfem.uq.sampling.accumulator import LONGEST_KEPT
from stochfem.uq.sampling.streaming import Stream, moments_of
from stochfem.uq.statistics import NotOffered, Statistics, share_above
from stochfem.uq.storage import State

_HISTORY_POINTS = 60


class SampledStatistics(Statistics):
    """Sample statistics. ``error`` is the standard error of ``mean``, and ``variance`` is unbiased.

    Quantiles and exceedances are exact where samples are kept. For a field they come from a histogram
    of each value, which adds an error in probability of under 0.003 (root mean square, from 1,000 samples).
    """

    error: Any

    def __init__(self, stream: Stream, kept: bool) -> None:
        mean, variance, error = stream.moments()
        super().__init__(stream.shape, mean, variance)
        self.error = self._shaped(error)
        self._stream, self._kept = stream, kept

    @property
    def samples(self) -> Array:
        """Every sample in order, ``(solves, ...)``. Kept for numbers and short vectors."""
        if not self._kept:
            raise NotOffered(
                f"Samples are kept for numbers and for vectors of up to {LONGEST_KEPT} values, but not for "
                f"this field of shape {self._shape}. Pick values with quantities={{name: function}}."
            )
        return read_only(self._stream.rows().reshape(-1, *self._shape))

    def interval(self, level: float = 0.95) -> Array:
        """The two ends of a confidence interval for the mean, by Student's t."""
        if not 0 < _checks.number("level", level) < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95 for 95%, got {level}.")
        count = self._stream.count
        half = (
            scipy.special.stdtrit(min(self._stream.replicates or count, count) - 1, (1 + level) / 2)
            * self.error
        )
        return np.array([self.mean - half, self.mean + half])

    @property
    def _history(self) -> tuple[Array, Array, Array]:
        """Sample counts, with the mean and its standard error after each."""
        rows, replicates = self.samples.reshape(-1, self._size), self._stream.replicates
        counts = np.unique(np.geomspace(2, len(rows), _HISTORY_POINTS).round().astype(int))
        means, _, errors = np.stack([moments_of(rows[:count], replicates) for count in counts], axis=1)
        return counts, self._shaped(means, counts.shape), self._shaped(errors, counts.shape)

    def _quantile(self, levels: Array) -> Array:
        if self._stream.sketched:
            return sketch.quantiles(*self._histograms(), levels)
        return np.quantile(self._stream.rows(), levels, axis=0)

    def _exceedance(self, thresholds: Array) -> Array:
        if self._stream.sketched:
            return sketch.exceedances(*self._histograms(), thresholds)
        return share_above(self._stream.rows(), thresholds)

    def _histograms(self) -> tuple[Array, Array, Array]:
        sketched = self._stream.sketched
        return sketched["knots"], sketched["counts"], sketched["sums"][2:]

    def _state(self) -> State:
        return {"kept": int(self._kept), "replicates": self._stream.replicates} | self._stream.state()

    @classmethod
    def _restored(cls, state: State, solves: int) -> "SampledStatistics":
        return cls(Stream.restored(state, state["replicates"], solves), bool(state["kept"]))
