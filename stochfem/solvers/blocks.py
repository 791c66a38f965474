"""Arrays that hold eight samples side by side, one vector register's worth."""

import numpy as np

from stochfem._types import Array

LANES = 8
LANE_BYTES = 8 * LANES


def empty_block(rows: int, samples: int = LANES) -> Array:
    """An uninitialised ``(rows, samples)`` array in which no lane straddles two cache lines."""
    memory = np.empty(rows * samples + LANES)
    skip = -memory.ctypes.data % LANE_BYTES // 8
    return memory[skip : skip + rows * samples].reshape(rows, samples)


def as_block(array: Array) -> Array:
    """``array`` in the one type that the loops are compiled for. It is copied only if it has another."""
    return np.require(array, np.float64, ["C", "A", "W"])
