"""Multigrid for one matrix, on SciPy's sparse products, so that it needs no compiler."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from stochfem._types import Array
from stochfem.solvers.amg.aggregation import COARSEST, DAMPING, LEAST_DIAGONAL, aggregate_unknowns, membership

# The reciprocals of the roots of Chebyshev's quadratic on [1/8, 1], the modes that coarse levels miss.
_CHEBYSHEV_STEPS = (1.147, 3.950)


def preconditioner(matrix: sparse.csr_matrix) -> linalg.LinearOperator:
    """One V-cycle of smoothed aggregation."""
    return linalg.LinearOperator(matrix.shape, _cycle(matrix), dtype=float)


def _cycle(matrix: sparse.csr_matrix) -> Callable[[Array], Array]:
    if matrix.shape[0] <= COARSEST or (prolongator := _prolongator(matrix)) is None:
        return linalg.splu(matrix.tocsc()).solve
    restriction = prolongator.T.tocsr()
    coarse = _cycle(restriction @ matrix @ prolongator)
    smooth = _smoother(matrix)

    def cycle(b: Array) -> Array:
        x = np.zeros_like(b)
        smooth(x, b, sweep="forward")
        x += prolongator @ coarse(restriction @ (b - matrix @ x))
        smooth(x, b, sweep="backward")
        return x

    return cycle


def _smoother(matrix: sparse.csr_matrix) -> Callable[..., None]:
    """PyAMG's Gauss-Seidel where it is installed, or else two steps of Chebyshev's iteration."""
    try:
        from pyamg.relaxation.relaxation import gauss_seidel
    except ImportError:
        scale = 1 / (abs(matrix) @ np.ones(matrix.shape[0]))  # It puts every eigenvalue below 1.
        first, second = (step * scale for step in _CHEBYSHEV_STEPS)

        def chebyshev(x: Array, b: Array, sweep: str) -> None:
            x += first * (b if sweep == "forward" else b - matrix @ x)  # A cycle starts from zero.
            x += second * (b - matrix @ x)

        return chebyshev
    return partial(gauss_seidel, matrix)


def _prolongator(matrix: sparse.csr_matrix) -> sparse.csr_matrix | None:
    """Smoothed aggregates. PyAMG's own choice of them takes hundreds of steps on thin cells."""
    lower = -sparse.tril(matrix, -1)
    couplings = sparse.csr_array(lower + lower.T)
    aggregate, strong = aggregate_unknowns(couplings)
    if aggregate.max() < 0:
        return None
    couplings.data *= strong
    members = membership(aggregate).astype(float)
    ones = np.ones(len(aggregate))
    filtered = couplings @ ones + np.maximum(matrix @ ones, 0) + LEAST_DIAGONAL * matrix.diagonal()
    return sparse.csr_matrix(
        (1 - DAMPING) * members + sparse.diags_array(DAMPING / filtered) @ (couplings @ members)
    )
