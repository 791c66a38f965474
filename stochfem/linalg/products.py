"""Dense products whose rows do not depend on how they were batched."""

import numpy as np

from stochfem._types import Array

_TILE = 16


def rowwise_product(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix``, with the same round-off in a row whatever rows come with it.

    BLAS picks its kernel, and so its order of summation, from the shape. Here the shape is fixed.
    The last columns are padded too, since on a ragged edge the order also depends on a row's place.
    """
    (count, width), columns = rows.shape, matrix.shape[1]
    blocks, ragged = -(-count // _TILE), columns % _TILE
    padded, product = np.zeros((blocks * _TILE, width)), np.empty((blocks, _TILE, columns))
    padded[:count] = rows
    tiles, whole = padded.reshape(blocks, _TILE, width), columns - ragged
    np.matmul(tiles, matrix[:, :whole], out=product[..., :whole])
    if ragged:
        edge = np.zeros((width, _TILE))
        edge[:, :ragged] = matrix[:, whole:]
        product[..., whole:] = (tiles @ edge)[..., :ragged]
    return product.reshape(blocks * _TILE, columns)[:count]
