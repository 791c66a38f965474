"""Wiener increments, and the iterated integrals that Milstein's scheme needs.

A path is drawn on the odd part of the number of steps, and then halved by Brownian bridges. So one seed
gives the same path for ``n``, ``2 n``, ``4 n`` ... steps, and runs can be compared path by path.
"""

from collections.abc import Iterator

import numpy as np

from stochfem import _streams
from stochfem._types import Array

NUMBERS_AT_ONCE = 2**18  # 2 MB of increments, which stay in the cache.
# Levels of up to this many numbers share one stream. Larger ones are drawn in parts, from one each.
_COARSE = 2**12
_MOST_SUBSTEPS = 128  # Keeps order 1 up to 512 steps, at a bounded cost.


def default_substeps(steps: int) -> int:
    """The areas have a total error of ``1 / sqrt(steps * substeps)``, so order 1 needs them in proportion."""
    return min(1 << ((steps - 1) // 4).bit_length(), _MOST_SUBSTEPS)


def _halved(increments: Array, bridge: Array) -> Array:
    """Two independent N(0, 1) increments for each one in ``(realisations, count, width)``."""
    rows, count, width = increments.shape
    halves = np.empty((rows, count, 2, width))
    np.add(increments, bridge, out=halves[:, :, 0])
    np.subtract(increments, bridge, out=halves[:, :, 1])
    halves *= np.sqrt(0.5)
    return halves.reshape(rows, 2 * count, width)


class Wiener:
    """``width`` independent Wiener processes on ``[0, time]``, for each of the realisations ``numbers``."""

    def __init__(self, seed: int, numbers: range, width: int, time: float, steps: int) -> None:
        self._seed = seed
        self._numbers = numbers
        self._width = width
        self._steps = steps
        self._step = time / steps

    def blocks(self, substeps: int | None, longest: int) -> Iterator[tuple[Array, Array]]:
        """Runs of increments ``(realisations, steps, width)`` and integrals ``(..., width, width)``.

        Integral ``[a, b]`` is Ito's, of ``W_b dW_a`` from the start of its step. Its symmetric part is exact,
        and the rest is the Levy area of a polygon with ``substeps`` sides. Without those it is empty.
        A run has at most ``longest`` steps.
        """
        rows = len(self._numbers)
        width = self._width
        parts = substeps or 1
        longest = min(longest, self._length(width * width)) if substeps else longest
        for block in self._standard(self._steps * parts):
            for standard in self._cut(block.reshape(rows, -1, parts, width), longest):
                fine = np.multiply(standard, np.sqrt(self._step / parts), order="C")
                if substeps is None:
                    yield fine.reshape(rows, -1, width), np.zeros((*fine.shape[:2], 0, 0))
                else:
                    path = np.cumsum(fine, axis=2)
                    integrals = fine.swapaxes(2, 3) @ (path - fine / 2) - self._step / 2 * np.eye(width)
                    yield np.ascontiguousarray(path[:, :, -1]), integrals

    def _length(self, size: int) -> int:
        """How many items of ``size`` numbers to hold for each realisation at once."""
        return max(NUMBERS_AT_ONCE // (len(self._numbers) * size), 1)

    @staticmethod
    def _cut(block: Array, length: int) -> Iterator[Array]:
        return (block[:, first : first + length] for first in range(0, block.shape[1], length))

    def _standard(self, count: int) -> Iterator[Array]:
        """The increments over ``count`` equal intervals, scaled to N(0, 1), in blocks of whole steps."""
        if count * self._width <= _COARSE:
            yield self._coarse(count)
            return
        streams = [_streams.stream(self._seed, number, count) for number in self._numbers]

        def fresh(length: int) -> Array:
            return np.stack([stream.standard_normal((length, self._width)) for stream in streams])

        per_step = max(count // self._steps, 1)
        length = per_step * self._length(per_step * self._width)
        if count % 2:
            yield from (fresh(min(length, count - first)) for first in range(0, count, length))
        else:
            for block in self._standard(count // 2):
                yield from self._cut(_halved(block, fresh(block.shape[1])), length)

    def _coarse(self, count: int) -> Array:
        rows = len(self._numbers)
        normals = _streams.normals(self._seed, self._numbers.start, rows, count * self._width)
        normals = normals.reshape(rows, count, self._width)
        known = count // (count & -count)
        increments = normals[:, :known]
        while known < count:
            increments = _halved(increments, normals[:, known : 2 * known])
            known = 2 * known
        return increments
