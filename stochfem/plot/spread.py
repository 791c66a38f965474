"""The band that is drawn around a mean."""

from typing import NamedTuple

import numpy as np

from stochfem._types import Array
from stochfem.uq.statistics import NotOffered, Statistics

_LEVELS = (0.05, 0.95)
_LABEL = "5% to 95%"


class Spread(NamedTuple):
    """A mean and the two ends of its band, all of one shape. A band without a label is not drawn."""

    mean: Array
    low: Array
    high: Array
    label: str | None


def spread_of(statistics: Statistics) -> Spread:
    """Between two quantiles, or one deviation to either side if the driver gives none."""
    mean = np.asarray(statistics.mean)
    try:
        low, high = statistics.quantile(_LEVELS)
    except NotOffered:
        return Spread(mean, mean - statistics.std, mean + statistics.std, "one deviation")
    return Spread(mean, low, high, _LABEL)


def spread_of_samples(samples: Array) -> Spread:
    """The same for samples along the first axis, of which some may be NaN."""
    low, high = np.nanquantile(samples, _LEVELS, axis=0)
    return Spread(np.nanmean(samples, axis=0), low, high, _LABEL)


def no_spread(values: Array) -> Spread:
    """The values of one solution."""
    return Spread(values, values, values, None)
