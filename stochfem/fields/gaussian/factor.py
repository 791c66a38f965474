"""The linear map ``A`` from N(0, 1) inputs to a Gaussian fluctuation, and the algebra that factors share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf

from stochfem._types import Array

_NUMBERS_AT_ONCE = 2**23  # In a block of rows: 64 MB.

_TILE = 16  # Rows a product: enough to fill the widest BLAS kernel.
_SMALL_MATRIX = 2**15  # Such a matrix is padded whole: the copy costs less than a second, narrow product.


def blocks(count: int, width: int) -> Iterator[slice]:
    """Slices of ``count`` rows, short enough that rows of ``width`` numbers take little memory."""
    step = max(_NUMBERS_AT_ONCE // max(width, 1) // 8, 1) * 8
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


class CovarianceFactor(ABC):
    """``A`` of shape ``(cells, inputs)``, so that the covariance is ``C = A A^T``.

    Every method takes checked arguments, one vector a row, and returns a new array. A row's round-off
    does not depend on the rows that come with it.
    """

    inputs: int
    cells: int

    @abstractmethod
    def times(self, xi: Array) -> Array:
        """``xi @ A^T``."""

    @abstractmethod
    def transposed(self, weights: Array) -> Array:
        """``weights @ A``."""

    def combine(self, cells: Array, weights: Array) -> Array:
        """``weights @ C[cells, :]`` for distinct cells, without forming those rows."""
        result = np.zeros((len(weights), self.cells))
        result[:, cells] = weights
        for part in blocks(len(weights), self.inputs):
            result[part] = self.times(self.transposed(result[part]))
        return result

    def covariance(self, cells: Array) -> Array:
        """``C[cells, :]``."""
        rows = np.empty((len(cells), self.cells))
        for part in blocks(len(cells), max(self.cells, len(cells))):
            distinct, which = np.unique(cells[part], return_inverse=True)
            rows[part] = self.combine(distinct, np.eye(len(distinct))[which])
        return rows

    @abstractmethod
    def variance(self) -> Array:
        """The diagonal of ``C``."""

    def averaged(self, weights: sparse.csr_array) -> "CovarianceFactor":
        """``weights @ A``, the factor of weighted means over cells."""
        return _CellMeans(self, weights)


class Modes(CovarianceFactor):
    """A factor that is stored whole, as one mode ``(inputs, cells)`` for each input."""

    def __init__(self, modes: Array) -> None:
        self.modes = modes
        self.inputs, self.cells = modes.shape

    def times(self, xi: Array) -> Array:
        return rowwise_product(xi, self.modes)

    def transposed(self, weights: Array) -> Array:
        return rowwise_product(weights, self.modes.T)

    def combine(self, cells: Array, weights: Array) -> Array:
        return self.times(rowwise_product(weights, self.modes.T[cells]))

    def variance(self) -> Array:
        return np.einsum("nc,nc->c", self.modes, self.modes)

    def averaged(self, weights: sparse.csr_array) -> "Modes":
        return Modes(sparse_product(weights, self.modes))


def sparse_product(matrix: sparse.csr_array, rows: Array) -> Array:
    """``rows @ matrix^T`` in C order, a few rows at a time so that their transposes stay in cache."""
    result = np.empty((len(rows), matrix.shape[0]))
    for start in range(0, len(rows), 8):
        result[start : start + 8] = (matrix @ rows[start : start + 8].T).T
    return result


class _CellMeans(CovarianceFactor):
    """``W A``, where a draw still costs that of ``A``."""

    def __init__(self, fine: CovarianceFactor, weights: sparse.csr_array) -> None:
        self._fine = fine
        self._weights = weights
        self.inputs = fine.inputs
        self.cells = weights.shape[0]

    def times(self, xi: Array) -> Array:
        result = np.empty((len(xi), self.cells))
        for part in blocks(len(xi), self._fine.cells):
            result[part] = sparse_product(self._weights, self._fine.times(xi[part]))
        return result

    def transposed(self, weights: Array) -> Array:
        return self._fine.transposed(sparse_product(self._weights.T, weights))

    def variance(self) -> Array:
        parts = blocks(self.cells, max(self.inputs, self._fine.cells))
        rows = (self._fine.transposed(self._weights[part].toarray()) for part in parts)
        return np.concatenate([np.einsum("ci,ci->c", block, block) for block in rows])


def rowwise_product(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix``, with the same round-off in a row whatever rows come with it.

    BLAS picks its kernel, and so its order of summation, from the shape. Here the shape is fixed.
    The last columns are padded too, since on a ragged edge the order also depends on a row's place.
    """
    count, width = rows.shape
    columns = matrix.shape[1]
    groups = -(-count // _TILE)
    if count % _TILE:
        rows = np.vstack([rows, np.zeros((-count % _TILE, width))])
    tiles = np.ascontiguousarray(rows).reshape(groups, _TILE, width)
    whole = 0 if matrix.size < _SMALL_MATRIX else columns - columns % _TILE
    edge = np.zeros((width, columns - whole + -columns % _TILE))
    edge[:, : columns - whole] = matrix[:, whole:]
    product = np.empty((groups, _TILE, columns))
    np.matmul(tiles, matrix[:, :whole], out=product[..., :whole])
    product[..., whole:] = (tiles @ edge)[..., : columns - whole]
    return product.reshape(groups * _TILE, columns)[:count]


def pivoted_cholesky(covariance: Array, tolerance: float) -> tuple[Array, Array]:
    """``F`` of shape ``(n, rank)`` with ``F F^T = covariance``, and the pivots: ``F[pivots]`` is triangular.

    It stops once every row has less than ``tolerance`` of its own variance left.
    """
    variance = covariance.diagonal()
    # Slightly uneven scales break ties, which round-off would settle differently on each machine.
    uneven = 1 + 1e-3 * np.random.default_rng(0).random(len(variance))
    scale = uneven * np.sqrt(np.where(variance > 0, variance, 1.0))
    scaled = covariance / scale
    scaled /= scale[:, None]
    packed, order, rank, _ = dpstrf(scaled.T, tol=tolerance, lower=True, overwrite_a=True)
    factor = np.empty((len(covariance), rank))
    factor[order - 1] = np.tril(packed[:, :rank])
    factor *= scale[:, None]
    return factor, order[:rank] - 1
