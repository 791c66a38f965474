"""How samples are cut into batches.

The cuts depend neither on the workers nor on the clock, so neither does the round-off of a result.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

_VALUES_AT_ONCE = 2**21
_LARGEST = 256  # More samples of a small problem only leave the cache.
# A loop in Python gains nothing from a batch beyond both of these, and memory would grow with the samples.
_PYTHON_SAMPLES, _PYTHON_VALUES = 16, 2**15
_LEAST_INTERVAL = 32  # Sobol replicates are then of equal size at every check.


def power_of_two_below(n: int) -> int:
    """The largest power of two that is at most ``n``, and 1 for less."""
    return 1 << max(n.bit_length() - 1, 0)


def check_interval(count: int) -> int:
    """A tolerance is checked when ``count`` is a multiple of this: about 8 times while it doubles."""
    return max(power_of_two_below(count // 8), _LEAST_INTERVAL)


@dataclass(frozen=True)
class Batches:
    """Batches of a power of two, which start small and grow until they fill the memory set aside."""

    total: int
    least: int
    """One sample, or ``LANES``."""
    python: bool
    """Whether the user's code runs for each sample. It may take minutes, so its batches stay small."""
    checked: bool
    """Whether a tolerance is checked, in which case no batch straddles a check."""

    def between(self, start: int, stop: int, values_per_sample: int) -> Iterator[tuple[int, int]]:
        while start < stop:
            size = min(start, _LARGEST, _VALUES_AT_ONCE // values_per_sample)
            if self.python:
                size = min(size, start // 16, math.isqrt(self.total) // 2)
                size = min(size, max(_PYTHON_SAMPLES, _PYTHON_VALUES // values_per_sample))
            if self.checked:
                size = min(size, check_interval(start))
            size = max(power_of_two_below(size), self.least)
            end = min(start - start % size + size, stop)
            yield start, end
            start = end
