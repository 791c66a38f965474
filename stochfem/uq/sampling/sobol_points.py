"""Scrambled Sobol points as normal inputs, dealt in turn from independent replicates."""

from typing import Any

import numpy as np
import scipy

from stochfem import _streams
from stochfem._types import Array

# Fewer would converge faster, but their means are skewed: 16 make a 95% interval cover only 91%.
REPLICATES = 32

_MOST_INPUTS = 1024
_BITS = 30
_SCRAMBLE_KEY = 0x50B01


class SobolPoints:
    """Sample ``i`` is point ``i // replicates`` of replicate ``i % replicates``.

    Inputs after the first 1,024 are independent normals: they gain little, and scrambling them is slow.
    """

    def __init__(self, dimension: int, seed: int, replicates: int = REPLICATES) -> None:
        from scipy.stats import qmc

        self.dimension, self.seed = dimension, seed
        self.covered = min(dimension, _MOST_INPUTS)
        self.engines = [
            qmc.Sobol(self.covered, bits=_BITS, seed=_streams.stream(seed, _SCRAMBLE_KEY, replicate))
            for replicate in range(replicates)
        ]

    def __call__(self, start: int, stop: int) -> Array:
        count, replicates = stop - start, len(self.engines)
        if self.covered < self.dimension:
            xi = _streams.normals(self.seed, start, count, self.dimension)
        else:
            xi = np.empty((count, self.dimension))
        for row in range(min(count, replicates)):
            first, replicate = divmod(start + row, replicates)
            rows = xi[row::replicates, : self.covered]
            # Points lie on a lattice that includes 0; the middle of each step has a finite normal score.
            rows[:] = scipy.special.ndtri(_points(self.engines[replicate], first, len(rows)) + 0.5**_BITS / 2)
        return xi


def _points(engine: Any, first: int, count: int) -> Array:
    if engine.num_generated > first:
        engine.reset()
    if engine.num_generated < first:
        engine.fast_forward(first - engine.num_generated)
    if first == 0 and count > 1:  # SciPy warns unless a first draw is of a power of two.
        return np.vstack([engine.random(1), engine.random(count - 1)])
    return engine.random(count)
