"""NumPy's normal numbers from its SFC64 generator, bit for bit, in a loop that is several times faster.

NumPy calls the generator through a pointer for each number, and branches on a random sign. The method is
Marsaglia and Tsang's ziggurat, on the tables that Numba keeps for the same purpose.
"""

import math

import numpy as np
from numba.np.random import _constants as tables

from stochfem._compile import inlined, without_allocation
from stochfem._types import Array

GeneratorState = tuple[np.uint64, np.uint64, np.uint64, np.uint64]

_WARM_UP = 12  # Steps that NumPy discards after seeding.
_WIDTHS = np.concatenate([tables.wi_double, -tables.wi_double])  # The ninth bit of a word is the sign.
_INSIDE = np.array(tables.ki_double).astype(np.int64)
_HEIGHTS = np.array(tables.fi_double)
_EDGE = float(tables.ziggurat_nor_r)
_OVER_EDGE = float(tables.ziggurat_nor_inv_r)


@inlined
def _step(state: GeneratorState) -> tuple[np.uint64, GeneratorState]:
    a, b, c, counter = state
    word = a + b + counter
    turned = (c << np.uint64(24)) | (c >> np.uint64(40))
    return word, (b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), turned + word, counter + np.uint64(1))


@inlined
def _uniform(state: GeneratorState) -> tuple[float, GeneratorState]:
    word, state = _step(state)
    return np.int64(word >> np.uint64(11)) * 2.0**-53, state


@without_allocation
def fill(seed: Array, result: Array) -> None:
    """Fill ``result`` as ``standard_normal`` would, from the three words of a ``SeedSequence``."""
    state = (seed[0], seed[1], seed[2], np.uint64(1))
    for _ in range(_WARM_UP):
        word, state = _step(state)
    done = 0
    while done < len(result):
        word, state = _step(state)
        layer = word & np.uint64(255)
        size = np.int64((word >> np.uint64(9)) & np.uint64(2**52 - 1))
        value = size * _WIDTHS[word & np.uint64(511)]
        if size >= _INSIDE[layer]:  # One in a hundred lies outside its layer's rectangle.
            first, state = _uniform(state)
            if layer:
                rise = _HEIGHTS[layer - np.uint64(1)] - _HEIGHTS[layer]
                if rise * first + _HEIGHTS[layer] >= math.exp(-0.5 * value * value):
                    continue
            else:
                while True:
                    beyond = -_OVER_EDGE * math.log1p(-first)
                    second, state = _uniform(state)
                    if -2 * math.log1p(-second) > beyond * beyond:
                        break
                    first, state = _uniform(state)
                value = -(_EDGE + beyond) if size & 256 else _EDGE + beyond
        result[np.uint64(done)] = value
        done += 1
