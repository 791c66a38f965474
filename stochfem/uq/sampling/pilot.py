"""Samples to fit histograms to, when an ensemble's first members are unlike its others."""

import numpy as np
import scipy

from stochfem._protocols import RandomField, sample_limit
from stochfem._types import Array
from stochfem.uq.execution import draw, named
from stochfem.uq.sampling.sketch import PILOT

_UNLIKE = 0.45  # Kolmogorov's distance, which two random sets of 32 pass twice in a thousand times.


def spread_members(field: RandomField, samples: int, seed: int) -> list[int]:
    """Members from all over an ensemble that is sorted, or joined from several runs. Otherwise none."""
    if sample_limit(field) is None or samples < 2 * PILOT:
        return []
    members = _evenly_spaced(samples)
    try:
        first = np.array([_traits(field, member, seed) for member in range(PILOT)])
        spread = np.array([_traits(field, member, seed) for member in members])
    except Exception:  # The study reports or skips that member when it comes to it.
        return []
    distances = scipy.stats.ks_2samp(first, spread, method="asymp").statistic
    return members if distances.max() > _UNLIKE else []


def is_sorted(field: RandomField, samples: int, seed: int) -> bool:
    """Whether some input rises or falls all through the first members of an ensemble."""
    try:
        steps = np.diff([_traits(field, member, seed) for member in _evenly_spaced(samples)], axis=0)
    except Exception:  # The study has skipped that member.
        return False
    return bool(((steps > 0).any(axis=0) != (steps < 0).any(axis=0)).any())


def _evenly_spaced(samples: int) -> list[int]:
    return ((np.arange(PILOT) + 0.5) * samples / PILOT).astype(int).tolist()


def _traits(field: RandomField, member: int, seed: int) -> Array:
    """The mean and the deviation over each input of one member."""
    inputs = named(draw(field, range(member, member + 1), seed))
    return np.ravel([(values.mean(), values.std()) for values in inputs.values()])
