"""Random streams in which realisation ``i`` depends on ``(seed, i)`` alone.

Checkpoints resume from these streams, so their layout is part of the stored format.
"""

import secrets
from typing import Any

import numpy as np

from stochfem import _checks
from stochfem._types import Array

# Seeding a generator costs as much as a few thousand draws. So the first _SHARED inputs of _BLOCK
# consecutive realisations come from one generator, and only the rest from one each.
_BLOCK, _SHARED = 64, 256
_BLOCK_KEY, _ROW_KEY, _NAMED_KEY, _CHILD_KEY = range(4)


def resolve_seed(seed: Any) -> int:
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
    shared, stop = min(dimension, _SHARED), start + count
    for base in range(start - start % _BLOCK, stop, _BLOCK):
        block = _generator(seed, _BLOCK_KEY, base // _BLOCK).standard_normal((shared, _BLOCK)).T
        low, high = max(start, base), min(stop, base + _BLOCK)
        result[low - start : high - start, :shared] = block[low - base : high - base]
    if dimension > shared:
        for row in range(count):
            _generator(seed, _ROW_KEY, start + row).standard_normal(out=result[row, shared:])
    return result
