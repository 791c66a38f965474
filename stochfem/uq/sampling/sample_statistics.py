"""The statistics that Monte Carlo gives for one quantity."""

from __future__ import annotations

import numpy as np
import scipy

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._frozen import read_only
from stochfem._types import Array
from stochfem.uq.sampling import sketch
from stochfem.uq.sampling.accumulator import KEPT_BYTES
from stochfem.uq.sampling.streaming import Stream, Summary, moments_of
from stochfem.uq.statistics import NotOffered, Statistic, Statistics, share_above
from stochfem.uq.storage import State
from stochfem.uq.tolerance import LONGEST_SHORT

_HISTORY_POINTS = 60  # Enough for a smooth curve.
_MISPLACED = 0.05  # Of the histograms. Fewer may be of values that vary by round-off alone.


class SampledStatistics(Statistics):
    """Sample statistics of one quantity.

    Quantiles and exceedances are exact where samples are kept. For a field they come from a histogram
    of each value, which adds an error in probability of under 0.003 (root mean square, from 1,000 samples).

    Attributes
    ----------
    mean, variance
        The variance is unbiased: its divisor is one less than the number of samples.
    error
        The standard error of ``mean``: ``std / sqrt(solves)``, or from the replicates of Sobol sampling.
    """

    error: Statistic

    def __init__(self, stream: Stream, kept: bool) -> None:
        mean, variance, error = stream.moments()
        super().__init__(stream.shape, mean, variance)
        self.error = self._shaped(error)
        self._stream = stream
        self._kept = kept
        if stream.summary:
            stream.summary.histograms()  # So that reading the statistics changes nothing.

    @property
    def samples(self) -> Array:
        """Every sample in order, ``(solves, ...)``.

        They are kept for numbers, for vectors of up to 64 values, and for anything from ``quantities``
        whose samples take at most 256 MB. For others, ``hasattr`` is false.

        Examples
        --------
        >>> sf.monte_carlo(np.square, sf.Ensemble(None, [1.0, 2.0, 3.0]))["value"].samples
        array([1., 4., 9.])
        """
        if not self._kept:
            raise NotOffered(
                f"Samples are kept for vectors of up to {LONGEST_SHORT} values, and for anything from "
                f"quantities= whose samples fit in {KEPT_BYTES / 1e6:.0f} MB, but not for this field of "
                f"shape {self._shape}. Pick values with quantities={{name: function}}."
            )
        return read_only(self._stream.rows().reshape(-1, *self._shape))

    def interval(self, level: float = 0.95) -> Array:
        """A confidence interval for the mean, ``mean -+ t * error``, with Student's ``t``.

        It has one degree of freedom fewer than there are samples, or Sobol replicates.

        Parameters
        ----------
        level : float
            The probability that such an interval holds the true mean.

        Returns
        -------
        array, shape (2, ...)
            The lower and the upper end.

        Raises
        ------
        InputError
            If ``level`` is not between 0 and 1.

        Examples
        --------
        >>> sf.monte_carlo(float, sf.Ensemble(None, [1.0, 2.0, 3.0]))["value"].interval(0.9).round(3)
        array([0.314, 3.686])
        """
        level = _checks.number("level", level)
        if not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95 for 95%, got {level:g}.")
        degrees_of_freedom = self._stream.independent_count() - 1
        half = scipy.special.stdtrit(degrees_of_freedom, (1 + level) / 2) * self.error
        return np.array([self.mean - half, self.mean + half])

    def _quantile(self, levels: Array) -> Array:
        if self._stream.summary:
            return sketch.quantiles(*self._histograms(self._stream.summary), levels)
        return np.quantile(self._stream.rows(), levels, axis=0)

    def _exceedance(self, thresholds: Array) -> Array:
        if self._stream.summary:
            return sketch.exceedances(*self._histograms(self._stream.summary), thresholds)
        return share_above(self._stream.rows(), thresholds)

    def _histograms(self, summary: Summary) -> tuple[Array, Array, Array]:
        """Their anchors, counts and extremes, with a warning if the bins fit badly."""
        counts = summary.histograms()
        if sketch.misplaced_share(self._stream.anchors, counts) > _MISPLACED:
            warn(
                "The first samples, to which this field's histograms were fitted, are unlike the later ones, "
                "so its quantiles and exceedances are rough. Shuffle the realisations, or add the values "
                "that matter to quantities=, which keeps every sample."
            )
        return self._stream.anchors, counts, summary.extremes()

    def _state(self) -> State:
        return {"kept": int(self._kept), "replicates": self._stream.replicates} | self._stream.state()


def history_of(statistics: SampledStatistics) -> tuple[Array, Array, Array]:
    """Sample counts, with the mean and its standard error after each. The samples must have been kept."""
    stream = statistics._stream
    rows = statistics.samples.reshape(-1, statistics._size)
    numbers = stream.numbers()
    counts = np.unique(np.geomspace(2, len(rows), _HISTORY_POINTS).round().astype(int))
    moments = [moments_of(rows[:count], numbers[:count], stream.replicates) for count in counts]
    means, _, errors = np.stack(moments, axis=1)
    return counts, statistics._shaped(means, counts.shape), statistics._shaped(errors, counts.shape)
