"""Random streams in which realisation ``i`` depends on ``(seed, i)`` alone.

Checkpoints resume from these streams, so their layout is part of the stored format.
"""

import secrets
import sys
from collections.abc import Callable
from functools import cache

import numpy as np

from stochfem import _checks
from stochfem._types import Array

# Seeding a generator costs as much as a few thousand draws. So the first _SHARED inputs of _BLOCK
# consecutive realisations come from one generator, and only the rest from one each.
_BLOCK = 64
_SHARED = 256
_BLOCK_KEY, _ROW_KEY, _NAMED_KEY, _CHILD_KEY = range(4)
_LONG_ROW = 2000  # Inputs from which the compiled generator saves more than a tenth of a draw.
_COMPARED = 50_000  # Draws, enough to pass through the tail of the normal law a dozen times.


def resolve_seed(seed: int | None) -> int:
    """The checked seed, or a fresh one from the operating system for ``None``."""
    return secrets.randbits(63) if seed is None else _checks.integer("seed", seed, least=0)


def _generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def stream(seed: int, *key: int) -> np.random.Generator:
    """A generator that is independent for each ``key``, and of :func:`normals`."""
    return _generator(seed, _NAMED_KEY, *key)


def child_seed(seed: int, *key: int) -> int:
    """A seed for an independent part of a random object."""
    return int(_generator(seed, _CHILD_KEY, *key).integers(2**63))


def normals(seed: int, start: int, count: int, dimension: int) -> Array:
    """The N(0, 1) inputs of realisations ``start ... start + count - 1``, as ``(count, dimension)``.

    A larger ``dimension`` only appends columns, so truncations of one expansion share their inputs.
    """
    result = np.empty((count, dimension))
    shared = min(dimension, _SHARED)
    stop = start + count
    for base in range(start - start % _BLOCK, stop, _BLOCK):
        block = _generator(seed, _BLOCK_KEY, base // _BLOCK).standard_normal((shared, _BLOCK)).T
        low = max(start, base)
        high = min(stop, base + _BLOCK)
        result[low - start : high - start, :shared] = block[low - base : high - base]
    if dimension > shared:
        # Both give the same numbers, so the choice may depend on whether Numba is loaded already.
        fill = _fastest_fill() if dimension >= _LONG_ROW and "numba" in sys.modules else _fill
        for row in range(count):
            fill(np.random.SeedSequence(seed, spawn_key=(_ROW_KEY, start + row)), result[row, shared:])
    return result


def _fill(seed: np.random.SeedSequence, row: Array) -> None:
    np.random.Generator(np.random.SFC64(seed)).standard_normal(out=row)


@cache
def _fastest_fill() -> Callable[[np.random.SeedSequence, Array], None]:
    """The compiled generator, if it agrees exactly with the installed NumPy."""
    try:
        from stochfem._streams import ziggurat
    except (ImportError, AttributeError):  # Numba does not promise to keep its tables.
        return _fill

    def compiled_fill(seed: np.random.SeedSequence, row: Array) -> None:
        ziggurat.fill(seed.generate_state(3, np.uint64), row)

    ours, theirs = np.empty((2, _COMPARED))
    compiled_fill(np.random.SeedSequence(0), ours)
    _fill(np.random.SeedSequence(0), theirs)
    return compiled_fill if np.array_equal(ours, theirs) else _fill
