"""The exact derivative of the residual by the heads, which under a water table is not symmetric."""

from __future__ import annotations

import numpy as np

from stochfem._types import Array
from stochfem.fem.sparse_maps import column_maxima
from stochfem.flow.solving.equations import Equations
from stochfem.solvers.interface import Factor, Solver

_TOLERANCE = 1e-10  # The last step of a transposed solve, as a share of its solution.
_MOST_ITERATIONS = 200  # Enough for a symmetric factor that removes a tenth of the error in each.


class Jacobian:
    """``J``: minus the derivative of the residual at ``x``, plus a ``diagonal`` for the free unknowns."""

    def __init__(self, equations: Equations, x: Array, diagonal: Array | None = None) -> None:
        self._equations = equations
        self._pattern = equations.system.pattern
        self._diagonal = diagonal
        self._leak_slopes = equations.leak_slopes(x)
        self._directed = None if equations.table is None else equations.table.directed_couplings(x)

    def factor(self, solver: Solver) -> Factor | None:
        """The LU factor under a water table, or ``None`` if it does not fit in memory."""
        assert self._directed is not None
        at_low, row_sums = self._equations.with_leaks(self._directed[0], self._leak_slopes, self._diagonal)
        at_high = self._equations.with_leaks(self._directed[1], self._leak_slopes, None)[0]
        return solver.factor_unsymmetric(at_low, at_high, row_sums)

    def residual(self, b: Array, p: Array) -> Array:
        """``b - J' p``, in all rows."""
        system = self._equations.system
        pattern = self._pattern
        result = self._equations.block(b)
        if self._directed is None:
            pattern.subtract_divergence(self._equations.couplings, p, result)
        else:
            pattern.subtract_directed(*self._directed, p, result)
        if len(self._leak_slopes):
            system.leak_to_all.add(-self._leak_slopes * (system.leak_heads @ p), result)
        if self._diagonal is not None:
            result[: pattern.free] -= self._diagonal * p[: pattern.free]
        return result

    def solve_transposed(self, factor: Factor, point: Array, b: Array, p: Array, wanted: Array) -> None:
        """Fill the free rows of ``p`` so that ``J' p = b``, or with NaN, in the ``wanted`` samples.

        It iterates on the symmetric ``factor`` of ``equations.matrices(point)``, with the same diagonal.
        """
        free = self._pattern.free
        table = self._equations.table
        slopes = 1.0 if table is None else table.slopes(point)[:free]
        running = wanted.copy()
        for _ in range(_MOST_ITERATIONS):
            step = self.residual(b, p)[:free] / slopes
            step[:, ~running] = 0
            factor.solve(step)
            p[:free] += step
            running &= column_maxima(np.abs(step)) > _TOLERANCE * column_maxima(np.abs(p))
            if not running.any():
                return
        p[:, running] = np.nan
