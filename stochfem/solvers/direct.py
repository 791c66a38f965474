"""The Cholesky back end: eight samples at a time, on one analysis."""

import threading

import numpy as np

from stochfem._types import Array
from stochfem.solvers.blocks import LANE_BYTES, LANES, as_block, empty_block
from stochfem.solvers.cholesky.multifrontal import Cholesky
from stochfem.solvers.cholesky.symbolic import Analysis
from stochfem.solvers.diagonal import diagonal_of
from stochfem.solvers.interface import Solver
from stochfem.solvers.matrices import Matrices, Sparsity
from stochfem.solvers.memory import Spares

_BLOCK_VALUES = 2**17  # A small problem takes this many values a call, to spread the interpreter's cost.


class CholeskySolver(Solver):
    """Multifrontal factorisation in lanes. Making one orders the unknowns, and allocates no factor."""

    lanes = LANES

    def __init__(self, sparsity: Sparsity) -> None:
        self.sparsity = sparsity
        self.analysis = Analysis(sparsity.lower(np.ones(len(sparsity.low), bool)))
        self.factor_bytes = LANE_BYTES * (self.analysis.factor_size + self.analysis.scratch_size)
        groups = _BLOCK_VALUES // (LANES * max(len(sparsity.low) + sparsity.size, 1))
        self.block_size = LANES * (groups | 1)  # An odd row length spreads a column over the cache's sets.
        self._lock = threading.Lock()
        self._shared: _Shared | None = None

    def _start(self, matrices: Matrices, once: bool) -> "_Triangles":
        with self._lock:
            if self._shared is None:
                self._shared = _Shared(Cholesky(self.analysis))
        return _Triangles(
            self._shared, as_block(matrices.couplings), diagonal_of(self.sparsity, matrices), once
        )


class _Shared:
    """What all factors of one solver have in common."""

    def __init__(self, cholesky: Cholesky) -> None:
        self.cholesky = cholesky
        self.scratch = Spares(cholesky.scratch)
        self.panels = Spares(lambda: empty_block(cholesky.factor_size))


class _Triangles:
    """The factors of some groups of eight samples."""

    def __init__(self, shared: _Shared, couplings: Array, diagonal: Array, once: bool) -> None:
        self._shared = shared
        self._values: tuple[Array, Array] | None = (couplings, diagonal)
        self._groups = couplings.shape[1] // LANES
        self._overwrite = (
            once and self._groups > 1
        )  # Each group then takes the last one's place in the cache.
        self._panels = shared.panels.take()

    def solve(self, x: Array, tolerance: float | None) -> None:
        cholesky = self._shared.cholesky
        if not self._overwrite and len(self._panels) < self._groups * cholesky.factor_size:
            self._panels = empty_block(self._groups * cholesky.factor_size)
        scratch = self._shared.scratch.take()
        if self._values is None:
            cholesky.solve(self._panels, scratch, x)
        else:
            cholesky.factor_and_solve(self._panels, scratch, *self._values, x, keep=not self._overwrite)
        self._shared.scratch.give_back(scratch)
        if not self._overwrite:
            self._values = None
        self._overwrite = False

    def release(self) -> None:
        self._shared.panels.give_back(self._panels)
