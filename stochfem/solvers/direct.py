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
        self._shared: dict[int, _Shared] = {}

    def _start(self, matrices: Matrices, upper: Array | None, once: bool) -> "_Triangles":
        sides = 1 if upper is None else 2
        with self._lock:
            if sides not in self._shared:
                self._shared[sides] = _Shared(Cholesky(self.analysis, sides))
        lower = as_block(matrices.couplings)
        upper = lower if upper is None else as_block(upper)
        return _Triangles(
            self._shared[sides], (lower, upper, diagonal_of(self.sparsity, matrices, upper)), once
        )


class _Shared:
    """What all factors of one solver have in common."""

    def __init__(self, cholesky: Cholesky) -> None:
        self.cholesky = cholesky
        self.scratch = Spares(cholesky.scratch)
        self.panels = Spares(lambda: empty_block(cholesky.factor_size))


class _Triangles:
    """The factors of some groups of eight samples."""

    def __init__(self, shared: _Shared, values: tuple[Array, Array, Array], once: bool) -> None:
        self._shared = shared
        self._values: tuple[Array, Array, Array] | None = values
        self._groups = values[0].shape[1] // LANES
        self._keep = (
            not once or self._groups == 1
        )  # Or else each group takes the last one's place in the cache.
        self._panels = shared.panels.take()

    def solve(self, x: Array, tolerance: float | None, transposed: bool) -> None:
        cholesky = self._shared.cholesky
        if self._keep and len(self._panels) < self._groups * cholesky.factor_size:
            self._panels = empty_block(self._groups * cholesky.factor_size)
        scratch = self._shared.scratch.take()
        cholesky.solve(self._panels, scratch, x, self._values, keep=self._keep, transposed=transposed)
        self._shared.scratch.give_back(scratch)
        if self._keep:
            self._values = None
        self._keep = True

    def release(self) -> None:
        self._shared.panels.give_back(self._panels)
