"""The linear map ``A`` from N(0, 1) inputs to the fluctuation of a Gaussian field about its mean."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from stochfem._types import Array
from stochfem.fields.gaussian.products import rowwise_product

_NUMBERS_AT_ONCE = 2**23  # In a block of rows: 64 MB.


def blocks(count: int, width: int) -> Iterator[slice]:
    """Slices of ``count`` rows, short enough that rows of ``width`` numbers take little memory."""
    step = max(_NUMBERS_AT_ONCE // max(width, 1) // 8, 1) * 8
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


class Factor(ABC):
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

    def averaged(self, weights: sparse.csr_array) -> "Factor":
        """``weights @ A``, the factor of weighted means over cells."""
        return _Averaged(self, weights)


class Modes(Factor):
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


class _Averaged(Factor):
    """``W A``, where a draw still costs that of ``A``."""

    def __init__(self, fine: Factor, weights: sparse.csr_array) -> None:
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
