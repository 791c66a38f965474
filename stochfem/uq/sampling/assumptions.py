"""Signs that samples are not what a standard error takes them for: independent, and of finite variance."""

import math
from collections.abc import Iterator

import numpy as np
import scipy

from stochfem._errors import warn
from stochfem._protocols import RandomField, sample_limit
from stochfem._types import Array
from stochfem.uq.execution.evaluator import draw, named
from stochfem.uq.sampling.accumulator import SampleAccumulator
from stochfem.uq.sampling.sketch import PILOT
from stochfem.uq.tolerance import LONGEST_SHORT, entry_text

_LATEST = 2**17  # Samples that are looked at. More would cost time, and tell no more.
_LEAST_CORRELATION = 0.3  # Between neighbours. It makes the true error about 1.4 times the stated one.
_BY_CHANCE = 4.5  # Standard errors, which independent samples pass once in 300,000 times.
_LASTING = 0.6  # Of that correlation. If so much is left an eighth of the way on, the order is no chain's.
_LEAST_FOR_TAILS = 500
_HEAVY_TAIL = 0.75  # Hill's index. The variance is infinite from 0.5, and the mean from 1.
_FEW = 10  # Samples that hold nearly all the scatter.
_VARIES = 1e-9  # Of a value's size. Less may be round-off, which has no law.

_SURVEYED = 1024  # Members, among which an order is looked for.
_ORDERED = 5.0  # Standard errors at the best of their cuts, which chance passes about once in 50,000.
_UNLIKE = 0.45  # Kolmogorov's distance, which two random sets of 32 pass twice in a thousand times.


def ranks(values: Array) -> Array:
    """The rank of each value, with the mean rank for those that tie."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[places]


def correlation(first: Array, second: Array) -> float:
    """Their correlation, or 0 if it is small or may be chance."""
    if len(first) <= _BY_CHANCE**2 or not (np.ptp(first) and np.ptp(second)):
        return 0.0
    found = float(np.corrcoef(first, second)[0, 1])
    return found if abs(found) > max(_LEAST_CORRELATION, _BY_CHANCE / math.sqrt(len(first))) else 0.0


def has_alike_neighbours(accumulator: SampleAccumulator) -> bool:
    """Whether the samples so far come in an order, or from a chain."""
    return any(_serial_correlation(ranks(values), 1) > 0 for _, values in _series(accumulator))


def warn_of_alike_neighbours(accumulator: SampleAccumulator) -> None:
    """Warn of an ensemble that is a Markov chain, or of the first part of one that is in any order.

    A whole ensemble that is merely sorted is as good as any. Its members stay alike at a distance.
    """
    study = accumulator.study
    members = sample_limit(study.field)
    if members is None:
        return
    is_in_order = False
    for what, values in _series(accumulator):
        order = ranks(values)
        near = _serial_correlation(order, 1)
        if near <= 0:
            continue
        far = _serial_correlation(order, len(order) // 8)
        if far < _LASTING * near and not _is_sorted(study.field, accumulator.count, study.seed):
            step = math.ceil(2 * (1 + near) / max(1 - near, 1 / len(order)))
            warn(
                f"Neighbouring members of the ensemble are alike, as in a Markov chain: in {what} their "
                f"correlation is {near:.2f}. The errors take them as independent, and so are too small. "
                f"Keep one member in {step:,}."
            )
            return
        is_in_order = True
        break
    if accumulator.count < members and (is_in_order or is_ordered(study.field, study.seed)):
        warn(
            f"The ensemble is in some order, so its first {accumulator.count:,} members do not stand "
            f"for all {members:,}. Solve them all, or shuffle them."
        )


def is_ordered(field: RandomField, seed: int) -> bool:
    """Whether an ensemble's members before some cut are unlike those after it, as when runs are joined."""
    members = sample_limit(field) or 0
    if members < 2 * PILOT:
        return False
    try:
        traits = np.array([_patterns(field, member, seed) for member in _evenly_spaced(members, _SURVEYED)])
    except Exception:  # The study reports or skips that member when it comes to it.
        return False
    count = len(traits)
    before = np.arange(1, count)
    for trait in traits.T[np.ptp(traits, axis=0) > _VARIES * np.abs(traits).max(axis=0)]:
        order = ranks(trait) - count / 2
        errors = np.sqrt(np.mean(order**2) * before * (count - before) / count)
        # Where most members tie, a short run of the others may be chance.
        excess = np.abs(np.cumsum(order)[:-1]) - np.abs(order).max()
        if (excess > _ORDERED * errors).any():
            return True
    return False


def warn_of_heavy_tails(accumulator: SampleAccumulator) -> None:
    """Warn if a few samples hold a quantity's scatter, and its tail shows that more would not mend that."""
    for what, values in _series(accumulator):
        if len(values) >= _LEAST_FOR_TAILS and _has_heavy_tail(values):
            warn(
                f"A few extreme samples decide the mean and the variance of {what}. Its tail is so heavy "
                "that those may not exist, and its error is not to be trusted. Read its quantiles, or "
                "report its logarithm or its inverse in its place."
            )
            return


def _series(accumulator: SampleAccumulator) -> Iterator[tuple[str, Array]]:
    """The samples of each value that varies, in the short quantities."""
    for name, stream in accumulator.streams.items():
        if stream.size <= LONGEST_SHORT and accumulator.is_kept(name):
            rows = stream.rows()[-_LATEST:]
            for entry in np.flatnonzero(np.ptp(rows, axis=0) > _VARIES * np.abs(rows).max()):
                yield entry_text(name, stream.shape, int(entry)), rows[:, entry]


def _serial_correlation(values: Array, lag: int) -> float:
    return correlation(values[:-lag], values[lag:])


def _has_heavy_tail(values: Array) -> bool:
    distances = np.abs(values - np.median(values))
    squares = (distances / distances.max()) ** 2
    if squares.sum() ** 2 > _FEW * (squares**2).sum():
        return False
    count = 2 * math.isqrt(len(values))
    threshold, *largest = np.partition(distances, -count - 1)[-count - 1 :]
    if not threshold:
        return False
    logs = np.log(np.array(largest) / threshold)
    # The median keeps a few samples of a second mode from passing for a tail.
    index = min(logs.mean(), 1.5 * np.median(logs) / math.log(2))
    return bool(index * (1 - 2 / math.sqrt(count)) > _HEAVY_TAIL)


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


def _is_sorted(field: RandomField, samples: int, seed: int) -> bool:
    """Whether some input rises or falls all through the first members of an ensemble."""
    try:
        steps = np.diff([_traits(field, member, seed) for member in _evenly_spaced(samples)], axis=0)
    except Exception:  # The study has skipped that member.
        return False
    return bool(((steps > 0).any(axis=0) != (steps < 0).any(axis=0)).any())


def _evenly_spaced(samples: int, most: int = PILOT) -> list[int]:
    count = min(samples, most)
    return ((np.arange(count) + 0.5) * samples / count).astype(int).tolist()


def _patterns(field: RandomField, member: int, seed: int) -> Array:
    """Of each input of one member: its mean, its deviation, its roughness, and the mean of its first half."""
    found = []
    for values in named(draw(field, range(member, member + 1), seed)).values():
        flat = values.ravel().astype(float)
        found += [flat.mean(), flat.std(), np.abs(np.diff(flat)).sum(), flat[: len(flat) // 2 + 1].mean()]
    return np.array(found)


def _traits(field: RandomField, member: int, seed: int) -> Array:
    """The mean and the deviation over each input of one member."""
    inputs = named(draw(field, range(member, member + 1), seed))
    return np.ravel([(values.mean(), values.std()) for values in inputs.values()])
