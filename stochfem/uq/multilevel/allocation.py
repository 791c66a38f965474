"""The telescoping sums of a multilevel study, their bias, and the samples that a tolerance needs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochfem._errors import warn
from stochfem._types import Array
from stochfem.uq.multilevel.differences import Differences, LevelMoments
from stochfem.uq.multilevel.result import MultilevelStatistics
from stochfem.uq.statistics import ROUND_OFF
from stochfem.uq.tolerance import ZERO_WITHIN, entry_text, least_scales

# Between the slowest convergence that rough coefficients give and the order of linear elements.
_SLOWEST_ORDER = 0.5
_FASTEST_ORDER = 2.0
_ORDER_OF_TWO_LEVELS = 1.0  # One difference shows no decay.
_FITTED_LEVELS = 3  # Coarser levels are often not yet in the asymptotic range.
_MARGIN = 1.05  # On the number of samples, so that a slightly larger variance costs no further round.
_LEAST_GOAL = 1e-50  # Of the error. The square of less could underflow.


class LevelSummary(NamedTuple):
    """One value over the levels so far, or a field by the root mean square of its values."""

    samples: Array
    means: Array
    """Of the difference from the level below."""
    variances: Array
    size: float
    """Of the mean on the finest level."""
    error: float
    bias: float
    what: str = ""
    """Its name in a message."""
    floor: float = 0.0
    """The least size that an error is compared with."""
    peak: float = 0.0
    """The largest size in its series of times, with which a bias is compared."""

    @property
    def is_zero(self) -> bool:
        """Whether the mean cannot be told from zero."""
        return bool(max(self.size, self.floor) < ZERO_WITHIN * self.error)

    @property
    def scale(self) -> float:
        """What a tolerance is relative to: the mean, or the deviation while the mean may be zero."""
        return max(self.size, self.floor, self.deviation if self.is_zero else 0.0)

    @property
    def deviation(self) -> float:
        """That of the level that varies most."""
        return float(np.sqrt(self.variances.max()))

    @property
    def varies(self) -> bool:
        """Whether it varies by more than round-off."""
        return self.deviation > ROUND_OFF * self.size

    def needed_samples(self, costs: Array, tolerance: float) -> Array:
        """The cheapest counts for this relative error: in proportion to ``sqrt(variance / cost)``."""
        goal = max(tolerance * self.scale, _LEAST_GOAL * self.error)
        if self.error <= goal:
            return self.samples
        effort = np.sum(np.sqrt(self.variances * costs))
        effort *= self.error**2 / np.sum(self.variances / self.samples)  # Above 1 if levels share samples.
        return _MARGIN * np.sqrt(self.variances / costs) * effort / goal**2


def telescoped(
    name: str,
    levels: Sequence[LevelMoments],
    jobs: Sequence[Differences],
    variances: Sequence[Array],
    spacings: Array,
    shared: bool,
) -> MultilevelStatistics:
    """One quantity's statistics: those of level 0, plus each level's correction, carried to the last mesh.

    A level's variance is carried by the same map whether it serves as fine or as coarse, so the sum of the
    variances telescopes as that of the means does. If the levels have ``shared`` samples, the error allows
    for the largest correlation that those can have. ``variances`` are those of the differences.
    """
    first = levels[0][name]["difference"]
    mean = first.mean
    variance = first.variance
    sampling = variances[0] / first.samples
    corrections: list[Array] = []
    below = [(np.sqrt(variances[0]), first.samples)] if shared else []
    for level, job, own in zip(levels[1:], jobs[1:], variances[1:], strict=True):
        difference = level[name]["difference"]
        mean = job.prolonged(name, mean) + difference.mean
        variance = (
            job.prolonged(name, variance - level[name]["coarse"].variance) + level[name]["fine"].variance
        )
        sampling = job.prolonged(name, sampling) + own / difference.samples
        if shared:
            below = [(job.prolonged(name, std), samples) for std, samples in below]
            for std, samples in below:
                sampling = sampling + 2 * std * np.sqrt(own) / max(samples, difference.samples)
            below.append((np.sqrt(own), difference.samples))
        corrections = [job.prolonged(name, size) for size in corrections]
        corrections.append(np.sqrt(difference.mean**2 + difference.variance / difference.samples))
    bias = remaining_bias(corrections, spacings)
    return MultilevelStatistics(mean, np.maximum(variance, 0), np.sqrt(sampling), bias)


def remaining_bias(corrections: Sequence[Array], spacings: Array) -> Array:
    """The size of all the corrections that finer levels would still add, if they decay as ``h^order``.

    ``corrections`` are the sizes of the mean differences from level 1 on, all of one shape, and
    ``spacings`` the cell size ``h`` of every level. The last correction but one is carried forward too,
    in case the last is small by chance.
    """
    order = _order(np.array([np.linalg.norm(size) for size in corrections]), spacings)
    errors = (spacings / spacings[-1]) ** order  # Of each level, as multiples of the finest one's.
    steps = -np.diff(errors)
    return np.max([size / step for size, step in zip(corrections[-2:], steps[-2:], strict=True)], axis=0)


def _order(sizes: Array, spacings: Array) -> float:
    sizes = sizes[-_FITTED_LEVELS:]
    coarser = spacings[:-1][-_FITTED_LEVELS:]
    if len(sizes) < 2 or not sizes.all():
        return _ORDER_OF_TWO_LEVELS
    slope = np.polyfit(np.log(coarser), np.log(sizes), 1)[0]
    return float(np.clip(slope, _SLOWEST_ORDER, _FASTEST_ORDER))


def as_whole(
    name: str, found: MultilevelStatistics, counts: Array, means: Sequence[Array], variances: Sequence[Array]
) -> LevelSummary:
    """A quantity by the root mean square of its values. ``means`` and ``variances`` are by level."""
    return LevelSummary(
        counts,
        np.array([_root_mean_square(mean) if np.ndim(mean) else mean for mean in means]),
        np.array([np.mean(each) for each in variances]),
        _root_mean_square(found.mean),
        _root_mean_square(found.error),
        _root_mean_square(found.bias),
        repr(name),
    )


def at_peak(whole: LevelSummary, found: MultilevelStatistics) -> LevelSummary:
    """A field by its largest error beside its largest mean, which a root mean square can hide."""
    size = float(np.abs(found.mean).max())
    # Among many means of zero, the largest is several errors from it by chance.
    floor = whole.deviation if whole.is_zero else 0.0
    return whole._replace(size=size, error=float(np.max(found.error)), floor=floor, bias=0.0)


def by_value(
    name: str,
    found: MultilevelStatistics,
    counts: Array,
    means: Sequence[Array],
    variances: Sequence[Array],
    timed: bool,
) -> list[LevelSummary]:
    """Each value of a quantity that has one shape on all levels, but for those that are round-off about 0."""
    sizes = np.abs(np.asarray(found.mean))
    floors = np.broadcast_to(least_scales(sizes, timed), sizes.shape)
    peaks = np.broadcast_to(sizes.max(axis=0) if timed else 0.0, sizes.shape)
    by_level = [np.reshape(each, (len(counts), -1)).T for each in (means, variances)]
    columns = map(np.ravel, (sizes, found.error, found.bias, floors, peaks))
    summaries = [
        LevelSummary(
            counts, mean, variance, size, error, bias, entry_text(name, sizes.shape, entry), floor, peak
        )
        for entry, (mean, variance, size, error, bias, floor, peak) in enumerate(
            zip(*by_level, *columns, strict=True)
        )
    ]
    return [each for each in summaries if not _is_round_off(each, sizes.max())]


def _is_round_off(summary: LevelSummary, largest: float) -> bool:
    """A tiny value beside large ones may have other units, but then its levels go together."""
    is_tiny = 0 < max(summary.size, summary.deviation) < ROUND_OFF * largest
    return is_tiny and bool(summary.variances[1:].max() >= summary.variances[0] / 4)


def warn_of_misses(summaries: Sequence[LevelSummary], tolerance: float, limit: str, remedy: str) -> None:
    """Warn of one quantity's worst error and worst bias. ``limit`` is what may have ended the study."""
    varying = [each for each in summaries if each.varies]
    worst = max(varying, key=lambda each: each.error / each.scale, default=None)
    zero = next((each for each in varying if each.is_zero), None)
    if worst and worst.error > tolerance * worst.scale:
        warn(
            f"{limit} ended before tolerance={tolerance:g} was reached: the relative standard "
            f"error of {worst.what} is {worst.error / worst.scale:.2g}. {remedy}"
        )
    elif zero:
        warn(f"The mean of {zero.what} is zero within its error, so tolerance was applied to its deviation.")
    biased = max(summaries, key=_relative_bias, default=None)
    if biased and _relative_bias(biased) > tolerance:
        growth = " Its corrections grow, so see too that the levels run from coarse to fine."
        warn(
            f"The bias of {biased.what} on the finest level is about {_relative_bias(biased):.2g} of its "
            f"mean, above tolerance={tolerance:g}, and is not part of its error. Add a finer level."
            + (growth if _corrections_grow(biased) else "")
        )


def _corrections_grow(summary: LevelSummary) -> bool:
    """Whether the last correction exceeds the one before by more than chance would give."""
    if len(summary.means) < 3:
        return False
    before, last = np.abs(summary.means[-2:])
    return bool(last - before > ZERO_WITHIN * np.sqrt(np.sum(summary.variances[-2:] / summary.samples[-2:])))


def _relative_bias(summary: LevelSummary) -> float:
    scale = max(summary.scale, summary.peak)
    return summary.bias / scale if scale else 0.0


def _root_mean_square(values: Array | float) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
