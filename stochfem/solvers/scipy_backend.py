"""The SciPy back end: a sample at a time, with libraries that are already compiled."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from stochfem import _checks
from stochfem._errors import InputError, SolverError
from stochfem._types import Array
from stochfem.solvers.amg.single import preconditioner
from stochfem.solvers.interface import Solver
from stochfem.solvers.matrices import Matrices, Sparsity

_DIRECT_UP_TO = {1: np.inf, 2: 150_000, 3: 8_000}  # By dimension: the unknowns at which multigrid catches up.
_TOLERANCE = 1e-12  # Of the residual, which is near what round-off allows.
_ITERATIONS = 600  # Some thirty times the usual count.
_FALLBACK_BYTES = 300  # Times unknowns^(4/3): SuperLU's factors of a mesh in 3D.
_BYTES_PER_EDGE = 400  # SuperLU's factors at the sizes above, which exceed a multigrid hierarchy.


class SciPySolver(Solver):
    """SuperLU where that is cheap for a mesh of ``dim`` dimensions, or else multigrid."""

    lanes = 1
    block_size = 1

    def __init__(self, sparsity: Sparsity, dim: int) -> None:
        self.sparsity = sparsity
        self.factor_bytes = _BYTES_PER_EDGE * len(sparsity.low)
        self.is_direct = sparsity.size <= _DIRECT_UP_TO[dim]

    def _start(self, matrices: Matrices, upper: Array | None, once: bool) -> "_Systems":
        with np.errstate(all="ignore"):
            is_direct = self.is_direct or upper is not None
            samples = range(matrices.samples)
            return _Systems([_System(self.sparsity.matrix(matrices, s, upper), is_direct) for s in samples])


class _Systems:
    """The systems of some samples."""

    def __init__(self, systems: list["_System"]) -> None:
        self._systems = systems

    def solve(self, x: Array, tolerance: float | None, transposed: bool) -> None:
        for sample, system in enumerate(self._systems):
            x[:, sample] = system.solve(x[:, sample], tolerance or _TOLERANCE, transposed)

    def release(self) -> None:
        self._systems.clear()


class _System:
    """A sparse factorisation where that is cheap; else multigrid, with the factorisation as its fallback."""

    def __init__(self, matrix: sparse.csr_array, is_direct: bool) -> None:
        diagonal = matrix.diagonal()
        self._plausible = (diagonal > 0).all() and np.isfinite(matrix.data).all()
        self._scale = diagonal.max(initial=np.finfo(float).tiny)  # Keeps squares from underflow.
        self._matrix = sparse.csr_matrix(matrix / self._scale)
        self._iterate = not is_direct

    def solve(self, b: Array, tolerance: float, transposed: bool) -> Array:
        """The solution, or NaN if the matrix is not definite."""
        if not (self._plausible and np.isfinite(b).all()):
            return np.full(b.shape, np.nan)
        b = b / self._scale
        if not b.any():
            return b
        if self._iterate:
            x = self._conjugate_gradients(b, tolerance)
            if self._iterate:
                return x
            try:
                _checks.fits_in_memory(
                    "a direct solution", _FALLBACK_BYTES * len(b) ** (4 / 3), "Use a coarser mesh."
                )
            except InputError as error:
                raise SolverError(f"Multigrid did not converge in {_ITERATIONS} steps, and {error}") from None
        return (
            np.full(b.shape, np.nan)
            if self._factor is None
            else self._factor.solve(b, "T" if transposed else "N")
        )

    @cached_property
    def _factor(self) -> linalg.SuperLU | None:
        options = {"SymmetricMode": True}
        try:
            factor = linalg.splu(self._matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        except RuntimeError:
            return None
        definite = np.array_equal(factor.perm_r, factor.perm_c) and (factor.U.diagonal() > 0).all()
        return factor if definite else None

    @cached_property
    def _preconditioner(self) -> linalg.LinearOperator:
        return preconditioner(self._matrix)

    def _conjugate_gradients(self, b: Array, tolerance: float) -> Array:
        try:
            x, failed = linalg.cg(
                self._matrix, b, rtol=tolerance, maxiter=_ITERATIONS, M=self._preconditioner
            )
        except RuntimeError:  # The coarsest matrix is singular.
            self._iterate = False
            return b
        self._iterate = not failed and 0 <= b @ x < np.inf
        return x
