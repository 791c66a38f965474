"""The exact derivative of the residual by the heads, which under a water table is not symmetric."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from stochfem._types import Array
from stochfem.flow.anderson import Anderson
from stochfem.flow.equations import Equations
from stochfem.solvers.interface import Factor

_TOLERANCE = 1e-9  # The last step of a transposed solve, as a share of its solution.
_MOST_ITERATIONS = 60  # A general factor then costs less than going on.
_INNER_TOLERANCE = 1e-4  # For multigrid. The iteration removes what it leaves.


class Jacobian:
    """``J``: minus the derivative of the residual at ``x``, plus a ``diagonal`` for the free unknowns."""

    def __init__(self, equations: Equations, x: Array, diagonal: Array | float = 0.0) -> None:
        self._equations = equations
        self._pattern = equations.system.pattern
        self._diagonal = diagonal
        self._leak_slopes = equations.leak_slopes(x)
        self._directed = None if equations.table is None else equations.table.directed_couplings(x)
        self._general: dict[int, linalg.SuperLU | None] = {}

    def subtract_transposed(self, p: Array, out: Array) -> None:
        """``out -= J' p``, in all rows."""
        system = self._equations.system
        pattern = self._pattern
        if self._directed is None:
            pattern.subtract_divergence(self._equations.couplings, p, out)
        else:
            pattern.subtract_directed(*self._directed, p, out)
        if len(self._leak_slopes):
            system.leak_to_all.add(-self._leak_slopes * (system.leak_heads @ p), out)
        if np.ndim(self._diagonal):
            out[: pattern.free] -= self._diagonal * p[: pattern.free]

    def solve(self, sample: int, b: Array, transposed: bool = False) -> Array:
        """``J^-1 b`` for the free unknowns of one sample, by SciPy. It is NaN if there is none."""
        if sample not in self._general:
            try:
                self._general[sample] = linalg.splu(self._matrix(sample), "MMD_AT_PLUS_A")
            except RuntimeError:
                self._general[sample] = None
        factor = self._general[sample]
        return np.full(b.shape, np.nan) if factor is None else factor.solve(b, "T" if transposed else "N")

    def _matrix(self, sample: int) -> sparse.csc_array:
        pattern = self._pattern
        leak_heads = self._equations.system.leak_heads
        at_low, at_high = self._directed or (self._equations.couplings,) * 2
        flows = pattern.drop.copy()
        flows.data *= np.column_stack([at_low[:, sample], at_high[:, sample]]).ravel()
        slopes = self._leak_slopes[:, min(sample, self._leak_slopes.shape[1] - 1)]
        matrix = pattern.drop.T @ flows + leak_heads.T @ sparse.diags_array(slopes) @ leak_heads
        diagonal = np.broadcast_to(self._diagonal, (pattern.free, self._equations.samples))[:, sample]
        return sparse.csc_array(matrix[: pattern.free, : pattern.free] + sparse.diags_array(diagonal))

    def solve_transposed(self, factor: Factor, point: Array, b: Array, p: Array, wanted: Array) -> None:
        """Fill the free rows of ``p``, which start at zero, so that ``J' p = b`` in the ``wanted`` samples.

        ``factor`` is that of ``equations.matrices(point)``, with the same diagonal.
        """
        equations = self._equations
        free = self._pattern.free
        slopes = 1.0 if equations.table is None else equations.table.slopes(point)[:free]
        running = wanted.copy()
        mixer = Anderson((free, equations.samples))
        for _ in range(_MOST_ITERATIONS):
            step = self.residual(b, p)[:free] / slopes
            step[:, ~running] = 0
            factor.solve(step, _INNER_TOLERANCE)
            running &= ~(np.einsum("is,is->s", step, step) <= _TOLERANCE**2 * np.einsum("is,is->s", p, p))
            if not running.any():
                return
            np.copyto(p[:free], mixer(p[:free], step), where=running)
        for sample in np.flatnonzero(running):
            p[:free, sample] = 0
            p[:free, sample] = self.solve(sample, self.residual(b, p)[:free, sample], transposed=True)

    def residual(self, b: Array, p: Array) -> Array:
        """``b - J' p``, in all rows."""
        result = self._equations.block(b)
        self.subtract_transposed(p, result)
        return result
