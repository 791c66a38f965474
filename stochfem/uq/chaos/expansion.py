"""The statistics that a polynomial chaos gives for one quantity."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from stochfem._frozen import read_only
from stochfem._types import Array
from stochfem.uq.chaos.hermite import Basis
from stochfem.uq.sampling.sketch import column_blocks
from stochfem.uq.sampling.sobol_points import SobolPoints
from stochfem.uq.statistics import NotOffered, Statistics, share_above
from stochfem.uq.storage import State

_MOST_DRAWS, _LEAST_DRAWS = 2**16, 2**12
_VALUES_AT_ONCE = 2**23


class ChaosStatistics(Statistics):
    """The quantity as ``sum_j coefficients[j] Psi_j(xi)``, with orthonormal Hermite polynomials ``Psi_j``.

    The mean is ``coefficients[0]``, and the variance the sum of the other squares. Quantiles and
    exceedances come from the polynomial at fixed Sobol points: 65,536 of them, down to 4,096 for a field.
    """

    def __init__(
        self, basis: Basis, shape: tuple[int, ...], coefficients: Array, varies: Array, error: Array | None
    ) -> None:
        variance = np.einsum("ij,ij->j", coefficients[1:], coefficients[1:])
        super().__init__(shape, coefficients[0], variance)
        self._basis, self._coefficients, self._varies, self._error = basis, coefficients, varies, error

    @property
    def coefficients(self) -> Array:
        """One for each term, which is the first axis."""
        return read_only(self._shaped(self._coefficients, (len(self._basis),)))

    @property
    def exponents(self) -> Array:
        """The degree of each term in each input, ``(terms, dimension)``."""
        return self._basis.exponents().astype(np.int16).toarray()

    @property
    def error(self) -> Any:
        """The root-mean-square difference between model and surrogate, at points left out of the fit."""
        if self._error is None:
            raise NotOffered(
                "This design has no points to spare, so its error was not measured. "
                "Give collocation validation=20, say, to solve at that many fresh points."
            )
        return self._shaped(read_only(self._error))

    def sobol(self) -> Array:
        """The share of the variance due to each input alone; 0 where the quantity does not vary."""
        involved = self._basis.exponents().sign()
        return self._share(scipy.sparse.diags_array(1.0 * (involved.sum(axis=1) == 1)) @ involved)

    def total_sobol(self) -> Array:
        """The share of the variance due to each input with its interactions; 0 where there is none."""
        return self._share(self._basis.exponents().sign())

    def _share(self, chosen: Any) -> Array:
        """For each input, the share of the variance in the terms that ``(terms, dimension)`` marks."""
        variance = np.ravel(self.variance)
        result = np.empty((self._basis.dimension, self._size))
        for block in column_blocks(self._size, max(_VALUES_AT_ONCE // 32 // len(self._basis), 64)):
            result[:, block] = chosen.T @ self._coefficients[:, block] ** 2
        result /= np.where(self._varies & (variance > 0), variance, np.inf)
        return self._shaped(result, (len(result),))

    def _predict(self, xi: Array) -> Array:
        return self._shaped(self._basis.combine(xi, self._coefficients), (len(xi),))

    def _draws(self) -> Iterator[tuple[slice, Array]]:
        """Samples of the surrogate, for a block of values at a time."""
        widest = max(self._size, self._basis.dimension)
        count = _MOST_DRAWS
        while count > _LEAST_DRAWS and count * widest > _VALUES_AT_ONCE:
            count //= 2
        xi = SobolPoints(self._basis.dimension, seed=0, replicates=1)(0, count)
        for block in column_blocks(self._size, _VALUES_AT_ONCE // count):
            yield block, self._basis.combine(xi, self._coefficients[:, block])

    def _quantile(self, levels: Array) -> Array:
        result = np.empty((len(levels), self._size))
        for block, rows in self._draws():
            # Sorting is vectorised and selecting is not, so this is the quicker way to any quantile.
            ordered = np.ascontiguousarray(rows.T)
            ordered.sort()
            position = levels * (len(rows) - 1)
            below = np.minimum(position.astype(int), len(rows) - 2)
            low, high = ordered[:, below], ordered[:, below + 1]
            result[:, block] = (low + (position - below) * (high - low)).T
        return result

    def _exceedance(self, thresholds: Array) -> Array:
        return np.hstack([share_above(rows, thresholds[:, block]) for block, rows in self._draws()])

    def _state(self) -> State:
        return {"coefficients": self.coefficients, "varies": self._varies.astype(np.uint8)}

    @classmethod
    def _restored(cls, state: State, basis: Basis) -> "ChaosStatistics":
        coefficients = state["coefficients"]
        error = state["error"].ravel() if "error" in state else None
        flat = coefficients.reshape(len(basis), -1)
        return cls(basis, coefficients.shape[1:], flat, state["varies"].astype(bool), error)
