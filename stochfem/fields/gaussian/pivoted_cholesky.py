"""The Cholesky factor of a covariance matrix that may be singular."""

import numpy as np
from scipy.linalg.lapack import dpstrf

from stochfem._types import Array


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


def dense_factor(correlation: Array) -> Array:
    """``A`` with ``A A^T`` equal to a correlation matrix, and as many columns as that has rank.

    An indefinite matrix raises ``numpy.linalg.LinAlgError``.
    """
    factor, pivots = pivoted_cholesky(correlation, 1e-13)
    # The factor matches the pivots' rows of any matrix, but the other rows only of a semidefinite one.
    rest = np.setdiff1d(np.arange(len(correlation)), pivots)
    left = correlation[np.ix_(rest, rest)] - factor[rest] @ factor[rest].T
    if np.abs(left).max(initial=0.0) > 1e-3:
        raise np.linalg.LinAlgError("The correlation matrix is not positive semidefinite.")
    return factor
