"""The Cholesky factor of a covariance matrix that may be singular."""

import numpy as np
from scipy.linalg.lapack import dpstrf

from stochfem._types import Array
from stochfem.fields.gaussian.products import rowwise_product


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


class DenseFactor:
    """``A`` with ``A A^T`` equal to a correlation matrix, and as many columns as that has rank.

    An indefinite matrix raises ``numpy.linalg.LinAlgError``.
    """

    def __init__(self, correlation: Array) -> None:
        self._factor, pivots = pivoted_cholesky(correlation, 1e-13)
        self.inputs = len(pivots)
        # The factor matches the pivots' rows of any matrix, but the other rows only of a semidefinite one.
        rest = np.setdiff1d(np.arange(len(correlation)), pivots)
        left = correlation[np.ix_(rest, rest)] - self._factor[rest] @ self._factor[rest].T
        if np.abs(left).max(initial=0.0) > 1e-3:
            raise np.linalg.LinAlgError("The correlation matrix is not positive semidefinite.")

    def times(self, rows: Array) -> Array:
        """``rows @ A^T``."""
        return rowwise_product(rows, self._factor.T)

    def covariance_times(self, points: Array, weights: Array) -> Array:
        """``weights @ (A A^T)[points]``."""
        return self.times(rowwise_product(weights, self._factor[points]))

    def variance(self) -> Array:
        """The diagonal of ``A A^T``."""
        return np.einsum("ij,ij->i", self._factor, self._factor)
