"""The Cholesky factor of a covariance matrix that may be singular."""

import numpy as np
from scipy.linalg.lapack import dpstrf

from stochfem._types import Array


def pivoted_cholesky(covariance: Array, tolerance: float) -> tuple[Array, Array]:
    """``F`` of shape ``(n, rank)`` with ``F F^T = covariance``, and the pivots: ``F[pivots]`` is triangular.

    It stops once every row has less than ``tolerance`` of its own variance left.
    """
    variance = covariance.diagonal()
    deviation = np.sqrt(np.where(variance > 0, variance, 1.0))
    correlation = covariance / deviation
    correlation /= deviation[:, None]
    # Exact ones, so that round-off does not choose the first pivot.
    np.fill_diagonal(correlation, variance > 0)
    packed, order, rank, _ = dpstrf(correlation.T, tol=tolerance, lower=True, overwrite_a=True)
    factor = np.empty((len(covariance), rank))
    factor[order - 1] = np.tril(packed[:, :rank])
    factor *= deviation[:, None]
    return factor, order[:rank] - 1
