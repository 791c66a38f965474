"""Solving one symmetric positive definite system with libraries that are already compiled."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from stochfem import _checks
from stochfem._errors import InputError, SolverError
from stochfem._types import Array

_DIRECT_UP_TO = {1: np.inf, 2: 400_000, 3: 8_000}
_TOLERANCE, _ITERATIONS = 1e-12, 600


class SingleSolver:
    """A sparse factorisation where that is cheap; else multigrid, with the factorisation as its fallback."""

    def __init__(self, matrix: sparse.csr_array, dim: int) -> None:
        self._scale = matrix.diagonal().max(initial=np.finfo(float).tiny)  # PyAMG has absolute thresholds.
        self._matrix = sparse.csr_matrix(matrix / self._scale)
        self._iterate = matrix.shape[0] > _DIRECT_UP_TO[dim]

    def solve(self, b: Array) -> Array:
        """Solutions for the columns of ``b``, or NaN if the matrix is singular."""
        b = b / self._scale
        if not b.any():
            return b
        if self._iterate:
            solutions = [self._conjugate_gradients(column) for column in b.T]
            if self._iterate:
                return np.stack(solutions, axis=1)
            try:
                _checks.fits_in_memory("a direct solution", 300 * len(b) ** (4 / 3), "Use a coarser mesh.")
            except InputError as error:
                raise SolverError(f"Multigrid did not converge in {_ITERATIONS} steps, and {error}") from None
        return np.full(b.shape, np.nan) if self._factor is None else self._factor.solve(b)

    @cached_property
    def _factor(self) -> Any:
        options = {"SymmetricMode": True}
        try:
            return linalg.splu(self._matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        except RuntimeError:
            return None

    @cached_property
    def _preconditioner(self) -> Any:
        import pyamg

        # The default weighting estimates an eigenvalue from NumPy's global random state.
        smooth = ("jacobi", {"weighting": "local", "filter_entries": True})
        strength = ("classical", {"theta": 0.25, "norm": "min"})
        hierarchy = pyamg.smoothed_aggregation_solver(
            self._matrix,
            strength=strength,
            smooth=smooth,
            improve_candidates=None,
            max_coarse=500,
            coarse_solver="splu",
        )
        return hierarchy.aspreconditioner()

    def _conjugate_gradients(self, b: Array) -> Array:
        if not self._iterate:
            return b
        x, failed = linalg.cg(self._matrix, b, rtol=_TOLERANCE, maxiter=_ITERATIONS, M=self._preconditioner)
        self._iterate = not failed and np.isfinite(x).all()
        return x
