"""Dense products whose rows do not depend on how they were batched."""

import numpy as np

from stochfem._types import Array

_ROWS = 16


def rowwise_product(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix``, with the same round-off in a row whatever rows come with it.

    BLAS picks its kernel, and so its order of summation, from the shape. Here the shape is fixed.
    """
    count, width = rows.shape
    blocks = -(-count // _ROWS)
    padded = np.zeros((blocks * _ROWS, width))
    padded[:count] = rows
    product = padded.reshape(blocks, _ROWS, width) @ matrix
    return product.reshape(blocks * _ROWS, matrix.shape[1])[:count]
