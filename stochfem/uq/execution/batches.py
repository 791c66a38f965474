"""How samples are cut into batches.

The cuts depend neither on the workers nor on the clock, so neither does the round-off of a result.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

_VALUES_AT_ONCE = 2**21  # 16 MB of inputs and outputs, which the last cache can hold.
_LARGEST = 256  # More samples of a small problem only leave the cache.
_PYTHON_SAMPLES = 16  # A loop in Python gains nothing from more samples than this,
_PYTHON_VALUES = 2**15  # unless they hold fewer values than this.
_PYTHON_GROWTH = 16  # An interruption then loses at most a sixteenth of a slow model's work.
_CHECKS_PER_DOUBLING = 8  # A run overshoots its tolerance by an eighth of its samples at most.
_LEAST_INTERVAL = 32  # Sobol replicates are then of equal size at every check.


def power_of_two_below(n: int) -> int:
    """The largest power of two that is at most ``n``, and 1 for less."""
    return 1 << max(n.bit_length() - 1, 0)


def check_interval(count: int) -> int:
    """A tolerance is checked when ``count`` is a multiple of this."""
    return max(power_of_two_below(count // _CHECKS_PER_DOUBLING), _LEAST_INTERVAL)


def even_batches(start: int, stop: int, size: int) -> list[range]:
    """Batches that end at multiples of ``size``, so that a resumed study cuts them as before."""
    cuts = [start, *range(start - start % size + size, stop, size), stop]
    return [range(first, last) for first, last in pairwise(cuts) if first < last]


def growing_batches(
    samples: range, values_per_sample: int, *, least: int, python: bool, total: int, checked: bool
) -> Iterator[range]:
    """Batches of a power of two, which start at ``least`` and grow until they fill the memory set aside.

    With ``python``, the user's code runs for each sample. It may take minutes, so batches stay small
    beside the study's ``total``. With ``checked``, no batch straddles the check of a tolerance.
    """
    start = samples.start
    while start < samples.stop:
        size = min(start, _LARGEST, _VALUES_AT_ONCE // values_per_sample)
        if python:
            size = min(size, start // _PYTHON_GROWTH, math.isqrt(total) // (2 if least == 1 else 1))
            size = min(size, max(_PYTHON_SAMPLES, _PYTHON_VALUES // values_per_sample))
        if checked:
            size = min(size, check_interval(start))
        size = max(power_of_two_below(size), least)
        stop = min(start - start % size + size, samples.stop)
        yield range(start, stop)
        start = stop
