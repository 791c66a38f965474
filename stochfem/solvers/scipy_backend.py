"""Solving one symmetric positive definite system with libraries that are already compiled."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from stochfem import _checks
from stochfem._errors import InputError, SolverError
from stochfem._types import Array

_DIRECT_UP_TO = {1: np.inf, 2: 150_000, 3: 8_000}
_TOLERANCE, _ITERATIONS, _COARSEST = 1e-12, 600, 600


class SingleSolver:
    """A sparse factorisation where that is cheap; else multigrid, with the factorisation as its fallback."""

    def __init__(self, matrix: sparse.csr_array, dim: int) -> None:
        self._scale = matrix.diagonal().max(initial=np.finfo(float).tiny)  # Keeps squares from underflow.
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
        from pyamg import MultilevelSolver
        from pyamg.relaxation.smoothing import change_smoothers

        levels = [MultilevelSolver.Level()]
        levels[0].A = self._matrix
        while (fine := levels[-1]).A.shape[0] > _COARSEST and (
            prolongator := _prolongator(fine.A)
        ) is not None:
            fine.P, fine.R = prolongator, prolongator.T.tocsr()
            levels.append(MultilevelSolver.Level())
            levels[-1].A = fine.R @ fine.A @ fine.P
        hierarchy = MultilevelSolver(levels, coarse_solver="splu")
        change_smoothers(hierarchy, *(("gauss_seidel", {"sweep": way}) for way in ("forward", "backward")))
        return hierarchy.aspreconditioner()

    def _conjugate_gradients(self, b: Array) -> Array:
        if not self._iterate:
            return b
        x, failed = linalg.cg(self._matrix, b, rtol=_TOLERANCE, maxiter=_ITERATIONS, M=self._preconditioner)
        self._iterate = not failed and np.isfinite(x).all()
        return x


def _prolongator(matrix: sparse.csr_matrix) -> sparse.csr_matrix | None:
    """Smoothed aggregates. PyAMG's own choice of them takes hundreds of steps on thin cells."""
    from stochfem.solvers.amg.aggregation import aggregate_unknowns, membership

    lower = -sparse.tril(matrix, -1)
    conductances = sparse.csr_array(lower + lower.T)
    aggregate, strong = aggregate_unknowns(conductances)
    if aggregate.max() < 0:
        return None
    conductances.data *= strong
    members, ones = membership(aggregate).astype(float), np.ones(len(aggregate))
    diagonal = conductances @ ones + np.maximum(matrix @ ones, 0) + 1e-12 * matrix.diagonal()
    return sparse.csr_matrix(members / 3 + sparse.diags_array(2 / 3 / diagonal) @ (conductances @ members))
