"""Catching a function that is not a covariance."""

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.kernels.covariance import Covariance

_POINTS = 300  # Their eigenvalues take a few milliseconds.
_ROUND_OFF = 1e-6  # Relative to the largest entry or eigenvalue. It lets single precision pass.
_SWAYED = 1e-3  # Of the largest entry. It lets a jitter on the diagonal pass.


def check_covariance(kernel: Covariance, points: Array) -> None:
    """Refuse a kernel that is not symmetric and positive semidefinite on a few hundred of ``points``.

    One set is spread over the domain and one is a tight cluster, as a flaw may show at either scale.
    """
    if kernel.trusted:
        return
    spread = np.random.default_rng(0).permutation(len(points))[:_POINTS]
    cluster = np.argsort(np.linalg.norm(points - points[spread[0]], axis=1), kind="stable")[:_POINTS]
    by_pairs = True
    for chosen in (points[spread], points[cluster]):
        row = kernel.matrix(chosen[-1:], chosen)  # A result of the wrong shape can pass for a square one.
        matrix = kernel.matrix(chosen, chosen)
        by_pairs &= np.abs(row - matrix[-1:]).max() <= _SWAYED * np.abs(matrix).max()
        _check_symmetric(kernel, matrix, chosen)
        smallest, largest = np.linalg.eigvalsh(matrix)[[0, -1]]
        if smallest < -_ROUND_OFF * abs(largest):
            raise InputError(
                f"The kernel {kernel!r} is not a valid covariance: it is not positive semidefinite. On "
                f"{len(chosen)} points of the mesh its eigenvalues run from {smallest:.3g} to {largest:.3g}. "
                "Use a built-in kernel, or sums and products of valid ones."
            )
    if not by_pairs:
        warn(
            f"The kernel {kernel!r} gives a pair of points a value that depends on the other points in the "
            "call, and providers call it on parts of the mesh. Compute each entry from its own two points. "
            "In place of an identity matrix, use sf.Nugget(variance) + kernel."
        )


def _check_symmetric(kernel: Covariance, matrix: Array, points: Array) -> None:
    gap = np.abs(matrix - matrix.T)
    if gap.max() > _ROUND_OFF * np.abs(matrix).max():
        row, column = np.unravel_index(gap.argmax(), gap.shape)
        raise InputError(
            f"The kernel {kernel!r} is not a valid covariance: it is not symmetric. Between "
            f"{_checks.point_text(points[row])} and {_checks.point_text(points[column])} it gives "
            f"{matrix[row, column]:.6g} one way and {matrix[column, row]:.6g} the other."
        )
