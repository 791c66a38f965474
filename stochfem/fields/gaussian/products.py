"""Dense products whose rows do not depend on how they were batched."""

import numpy as np

from stochfem._types import Array

_TILE = 16  # Rows a product: enough to fill the widest BLAS kernel.
_SMALL = 2**15  # Such a matrix is padded whole: the copy costs less than a second, narrow product.


def rowwise_product(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix``, with the same round-off in a row whatever rows come with it.

    BLAS picks its kernel, and so its order of summation, from the shape. Here the shape is fixed.
    The last columns are padded too, since on a ragged edge the order also depends on a row's place.
    """
    (count, width) = rows.shape
    columns = matrix.shape[1]
    blocks = -(-count // _TILE)
    if count % _TILE:
        rows = np.vstack([rows, np.zeros((-count % _TILE, width))])
    tiles = np.ascontiguousarray(rows).reshape(blocks, _TILE, width)
    whole = 0 if matrix.size < _SMALL else columns - columns % _TILE
    edge = np.zeros((width, columns - whole + -columns % _TILE))
    edge[:, : columns - whole] = matrix[:, whole:]
    product = np.empty((blocks, _TILE, columns))
    np.matmul(tiles, matrix[:, :whole], out=product[..., :whole])
    product[..., whole:] = (tiles @ edge)[..., : columns - whole]
    return product.reshape(blocks * _TILE, columns)[:count]
