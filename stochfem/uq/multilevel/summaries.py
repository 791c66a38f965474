"""The values of a multilevel study that its tolerance applies to, and the warnings of those that miss it."""

from collections.abc import Sequence

import numpy as np

from stochfem._errors import warn
from stochfem._types import Array
from stochfem.uq.multilevel.allocation import Summary
from stochfem.uq.multilevel.result import MultilevelStatistics
from stochfem.uq.statistics import ROUND_OFF
from stochfem.uq.tolerance import ZERO_WITHIN, entry_text, least_scales


def as_whole(
    name: str, found: MultilevelStatistics, counts: Array, means: Sequence[Array], variances: Sequence[Array]
) -> Summary:
    """A quantity by the root mean square of its values. ``means`` and ``variances`` are by level."""
    return Summary(
        counts,
        np.array([_root_mean_square(mean) if np.ndim(mean) else mean for mean in means]),
        np.array([np.mean(each) for each in variances]),
        _root_mean_square(found.mean),
        _root_mean_square(found.error),
        _root_mean_square(found.bias),
        repr(name),
    )


def at_peak(whole: Summary, found: MultilevelStatistics) -> Summary:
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
) -> list[Summary]:
    """Each value of a quantity that has one shape on all levels, but for those that are round-off about 0."""
    sizes = np.abs(np.asarray(found.mean))
    floors = np.broadcast_to(least_scales(sizes, timed), sizes.shape)
    peaks = np.broadcast_to(sizes.max(axis=0) if timed else 0.0, sizes.shape)
    by_level = [np.reshape(each, (len(counts), -1)).T for each in (means, variances)]
    columns = map(np.ravel, (sizes, found.error, found.bias, floors, peaks))
    summaries = [
        Summary(counts, mean, variance, size, error, bias, entry_text(name, sizes.shape, entry), floor, peak)
        for entry, (mean, variance, size, error, bias, floor, peak) in enumerate(
            zip(*by_level, *columns, strict=True)
        )
    ]
    return [each for each in summaries if not _is_round_off(each, sizes.max())]


def _is_round_off(summary: Summary, largest: float) -> bool:
    """A tiny value beside large ones may have other units, but then its levels go together."""
    is_tiny = 0 < max(summary.size, summary.deviation) < ROUND_OFF * largest
    return is_tiny and bool(summary.variances[1:].max() >= summary.variances[0] / 4)


def warn_of_misses(summaries: Sequence[Summary], tolerance: float, limit: str, remedy: str) -> None:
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
        warn(
            f"The bias of {biased.what} on the finest level is about {_relative_bias(biased):.2g} of its "
            f"mean, above tolerance={tolerance:g}, and is not part of its error. Add a finer level."
            + " Its corrections grow, so see too that the levels run from coarse to fine."
            * _corrections_grow(biased)
        )


def _corrections_grow(summary: Summary) -> bool:
    """Whether the last correction exceeds the one before by more than chance would give."""
    if len(summary.means) < 3:
        return False
    before, last = np.abs(summary.means[-2:])
    return bool(last - before > ZERO_WITHIN * np.sqrt(np.sum(summary.variances[-2:] / summary.samples[-2:])))


def _relative_bias(summary: Summary) -> float:
    scale = max(summary.scale, summary.peak)
    return summary.bias / scale if scale else 0.0


def _root_mean_square(values: Array | float) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
