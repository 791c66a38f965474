"""Scrambled Sobol points as normal inputs, dealt in turn from independent replicates."""

import copy
import threading
from functools import cached_property

import numpy as np
import scipy

from stochfem import _streams
from stochfem._frozen import Frozen
from stochfem._types import Array

# Fewer would converge faster, but their means are skewed: 16 make a 95% interval cover only 91%.
REPLICATES = 32

_MOST_INPUTS = 1024  # Later ones gain little, and scrambling them is slow.
_BITS = 30  # Of each coordinate, which allows 10^9 points in a replicate.
_SCRAMBLE_KEY = 0x50B01  # Names the seed's stream for scrambling.


class SobolPoints(Frozen):
    """Sample ``i`` is point ``i // replicates`` of replicate ``i % replicates``.

    Inputs after the first 1,024 are independent normals. It pickles, and serves any threads.
    """

    def __init__(self, dimension: int, seed: int, replicates: int = REPLICATES) -> None:
        from scipy.stats import qmc

        self.dimension = dimension
        self.seed = seed
        self.covered = min(dimension, _MOST_INPUTS)
        self._engines = [
            qmc.Sobol(self.covered, bits=_BITS, seed=_streams.stream(seed, _SCRAMBLE_KEY, replicate))
            for replicate in range(replicates)
        ]

    @cached_property
    def _own(self) -> threading.local:
        """An engine only moves forward cheaply, so each thread has its own copies."""
        return threading.local()

    def __call__(self, start: int, stop: int) -> Array:
        own = self._own
        if not hasattr(own, "engines"):
            own.engines = copy.deepcopy(self._engines)
        count = stop - start
        replicates = len(own.engines)
        if self.covered < self.dimension:
            xi = _streams.normals(self.seed, start, count, self.dimension)
        else:
            xi = np.empty((count, self.dimension))
        for row in range(min(count, replicates)):
            first, replicate = divmod(start + row, replicates)
            rows = xi[row::replicates, : self.covered]
            # Points lie on a lattice that includes 0; the middle of each step has a finite normal score.
            rows[:] = scipy.special.ndtri(_points(own.engines[replicate], first, len(rows)) + 0.5**_BITS / 2)
        return xi


def _points(engine: "scipy.stats.qmc.Sobol", first: int, count: int) -> Array:
    if engine.num_generated > first:
        engine.reset()
    if engine.num_generated < first:
        engine.fast_forward(first - engine.num_generated)
    if first == 0 and count > 1:  # SciPy warns unless a first draw is of a power of two.
        return np.vstack([engine.random(1), engine.random(count - 1)])
    return engine.random(count)
