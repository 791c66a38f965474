"""Newton's method for water tables and floors, on a factor that is reused while it contracts.

Under a water table the unknown is each node's potential, not its head, which keeps steps bounded where
the water is thin. The first steps take a symmetric matrix. That is exact on a flat bottom, and elsewhere
cannot see water running down a slope, so later steps take the exact Jacobian.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stochfem._types import Array
from stochfem.fem.sparse_maps import column_maxima
from stochfem.flow.equations import Equations, State
from stochfem.flow.jacobian import Jacobian
from stochfem.solvers.interface import Factor, Solver

_TOLERANCE = 1e-9  # For the error as a share of the unknown, and the imbalance as a share of the flow.
_ROUND_OFF = 1e-13  # A step below this share of the unknown can gain nothing.
_MOST_STEPS = 120  # A front between wet and dry cells may move by only one cell a step.
_SYMMETRIC_STEPS = 2  # These are cheap, and remove most of the error of the first guess.
_SLOW = 0.1  # A step above this share of the last one asks for a new factor.
_NEAR = 0.01  # And so does one above this share of the unknown, after which the old factor is out of date.


class Iteration(NamedTuple):
    """The end of :func:`iterate`."""

    state: State
    converged: Array
    steps: int


def iterate(equations: Equations, solver: Solver) -> Iteration:
    """Solve the steady equations. Each sample takes its own decisions, and so ignores the others."""
    free = equations.system.pattern.free
    table = equations.table
    x = equations.highest()
    newton = _Newton(equations, solver)
    converged = np.zeros(equations.samples, bool)
    running = ~converged
    stale = ~running
    size = error = np.full(equations.samples, np.inf)
    try:
        for steps in range(_MOST_STEPS):
            leaks = equations.leaks(x)
            residual = equations.residual(x, leaks)
            state = State(x, residual[free:].copy(), leaks)
            imbalance = equations.system.balance.imbalance(equations.forcing, state.reactions, leaks)
            converged |= running & (
                (size <= _ROUND_OFF) | ((error <= _TOLERANCE) & (imbalance <= _TOLERANCE))
            )
            running &= ~converged
            if not running.any():
                break
            if table is None:
                stale = newton.floors_changed(x)
            elif steps < _SYMMETRIC_STEPS:
                stale = ~running
            elif steps == _SYMMETRIC_STEPS and not table.is_flat:
                newton.is_symmetric = False
                stale = running
            if (stale & running).any():
                newton.factor_at(x, stale & running)
            last = size
            size = newton.advance(x, residual[:free], running)
            rate = np.minimum(size / last, 1) if steps else 1
            error = size * rate
            running &= np.isfinite(size)
            stale = (size > _NEAR) | (size > _SLOW * last)
    finally:
        newton.close()
    return Iteration(state, converged, steps)


class _Newton:
    """The factor of each sample's matrix at its own earlier heads, and the steps that it gives."""

    def __init__(self, equations: Equations, solver: Solver) -> None:
        self._equations = equations
        self._solver = solver
        self._point = equations.full()
        self._factor = solver.factor(equations.matrices(self._point))
        self._slopes: Array | None = None
        self._largest = np.zeros(equations.samples)
        self._above = np.ones((1, 1), bool)
        self.is_symmetric = True

    def floors_changed(self, x: Array) -> Array:
        """The samples in which a head has crossed a floor since the last call."""
        before = self._above
        self._above = self._equations.above_floors(x)
        return column_maxima(self._above != before, False)

    def factor_at(self, x: Array, samples: Array) -> None:
        """Renew the factor of some samples. The others get theirs again, bit for bit."""
        equations = self._equations
        self.close()
        if samples.all():
            self._point[:] = x
        else:
            np.copyto(self._point, x, where=samples)
        general = None if self.is_symmetric else Jacobian(equations, self._point).factor(self._solver)
        self._factor = general or self._solver.factor(equations.matrices(self._point))
        if general is not None and (table := equations.table) is not None:
            self._slopes = table.slopes(self._point, table.node_bottom)

    def advance(self, x: Array, residual: Array, samples: Array) -> Array:
        """Move some samples of ``x`` by one step. Returns its size, as a share of the unknown."""
        table = self._equations.table
        if not samples.all():
            residual[:, ~samples] = 0
        self._factor.solve(residual)
        if table is None:
            residual[:, ~samples] = 0
            x[: len(residual)] += residual
            size = column_maxima(np.abs(residual))
            self._largest = largest = np.maximum(self._largest, column_maxima(np.abs(x)))
        elif self._slopes is None:
            size, largest = table.advance(x, residual, samples, nodal=False)
        else:
            residual *= self._slopes[: len(residual)]
            size, largest = table.advance(x, residual, samples, nodal=True)
        return size / np.maximum(largest, np.finfo(float).tiny)

    def close(self) -> None:
        """Free the factor."""
        self._factor.close()
