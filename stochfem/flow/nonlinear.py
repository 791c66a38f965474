"""The iteration for water tables and floors, on a symmetric factor that is reused while it contracts."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from stochfem._types import Array
from stochfem.fem.sparse_maps import column_maxima, column_sums
from stochfem.flow.anderson import Anderson
from stochfem.flow.equations import Equations
from stochfem.flow.jacobian import Jacobian
from stochfem.flow.water_table import height_of, potential
from stochfem.solvers.interface import Factor, Solver

TOLERANCE = 1e-9
"""The last step as a share of the range of the heads, and the imbalance as a share of the flow."""
_ROUND_OFF = 1e-13  # A step below this share of the heads themselves can gain nothing.
_MOST_ITERATIONS = 60  # Newton's method on a general factor then costs less than going on.
_MOST_NEWTON_STEPS = 80  # A front between wet and dry cells may move by one cell a step.
_SLOW = 0.5  # A step above this share of the last one asks for a new factor.
_MOVED = 0.02  # Since the last factor, as a share of the range. After less, a new one would be no better.
_INNER_TOLERANCE = 1e-4  # For multigrid. The iteration removes what it leaves.

Storage: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""Heads -> the water that goes into storage at each unknown, and its derivative by the head there."""


class Iteration(NamedTuple):
    """The end of :func:`iterate`."""

    x: Array
    converged: Array
    factor: Factor
    """Of ``equations.matrices(point)``."""
    point: Array
    steps: int


def iterate(
    equations: Equations,
    solver: Solver,
    x: Array,
    storage: Storage | None = None,
    tolerance: float = TOLERANCE,
) -> Iteration:
    """Solve from the heads ``x``, whose Dirichlet rows are set. Call it within ``solver.reserve()``.

    Each sample takes its own decisions, so its answer does not depend on the others.
    """
    free = equations.system.pattern.free
    problem = _Problem(equations, storage, tolerance, x)
    x = equations.block(x)
    point = x.copy()
    diagonal = None if storage is None else np.zeros((free, equations.samples))
    unknown = problem.unknown(x)
    mixer = Anderson(unknown.shape)
    converged = np.zeros(equations.samples, bool)
    running = ~converged
    stale = ~converged
    last = np.full(equations.samples, np.inf)
    moved = np.zeros(equations.samples)
    factor = None
    for steps in range(1, _MOST_ITERATIONS + 1):
        step, slopes, balanced = problem.residual(x)
        if stale.any():
            if factor is not None:
                factor.close()
            np.copyto(point, x, where=stale)
            if diagonal is not None:
                diagonal = np.where(stale, slopes, diagonal)
            factor = solver.factor(equations.matrices(point, diagonal))
            mixer.forget(stale)
            moved[stale] = 0
        assert factor is not None
        if not running.all():
            step[:, ~running] = 0
        factor.solve(step, _INNER_TOLERANCE)
        size, settled = problem.measure(unknown, step, balanced)
        converged |= running & settled
        running &= ~settled & np.isfinite(size)
        if not running.any():
            break
        np.copyto(unknown, mixer(unknown, step), where=running)
        np.copyto(x[:free], problem.heads(unknown), where=running)
        moved += size
        stale = running & (((size > _SLOW * last) | (steps <= 1)) & (moved > _MOVED))
        if equations.table is None:
            stale = running & (equations.leak_slopes(x) != equations.leak_slopes(point)).any(axis=0)
        last = size
    if equations.table is not None and not converged.all():
        converged |= _newton(problem, x, ~converged & problem.is_finite)
    return Iteration(x, converged, factor, point, steps)


class _Problem:
    """The equations in the unknown of the symmetric matrix: the head, or a water table's potential."""

    def __init__(self, equations: Equations, storage: Storage | None, tolerance: float, start: Array) -> None:
        self.equations = equations
        self.start = start
        self._storage = storage
        self._tolerance = tolerance
        self._free = equations.system.pattern.free
        self._table = table = equations.table
        if table is not None:
            self._base = table.base if len(table.base) == 1 else table.base[: self._free]
        self._magnitude = column_maxima(np.abs(self.unknown(start)))
        self.is_finite = np.isfinite(self._magnitude)

    def unknown(self, x: Array) -> Array:
        if self._table is None:
            return x[: self._free].copy()
        return potential(x[: self._free] - self._base, self._table.least, self._table.height)

    def heads(self, unknown: Array) -> Array:
        if self._table is None:
            return unknown
        return self._base + height_of(unknown, self._table.least, self._table.height)

    def residual(self, x: Array) -> tuple[Array, Array | float, Array]:
        """The residual of the free unknowns, the derivative of their storage, and whether water balances."""
        leaks = self.equations.leaks(x)
        residual = self.equations.residual(x, leaks)
        gross = self.equations.forcing.gross_load + column_sums(np.abs(leaks))
        slopes: Array | float = 0.0
        if self._storage is not None:
            stored, derivative = self._storage(x)
            residual -= stored
            gross = gross + column_sums(np.abs(stored))
            slopes = derivative[: self._free]
        gross = gross + column_sums(np.abs(residual[self._free :]))
        residual = residual[: self._free]
        return residual, slopes, np.abs(column_sums(residual)) <= self._tolerance * gross

    def measure(self, unknown: Array, step: Array, balanced: Array) -> tuple[Array, Array]:
        """A step as a share of the range of the unknown, and whether the iteration may end before it."""
        size = column_maxima(np.abs(step))
        highest = column_maxima(unknown, -np.inf)
        spread = highest + column_maxima(-unknown, -np.inf)
        noise = _ROUND_OFF * np.maximum(self._magnitude, np.abs(highest))
        settled = (balanced & (size <= self._tolerance * spread)) | (size <= noise) | (not len(step))
        return size / np.maximum(np.maximum(spread, size), np.finfo(float).tiny), settled & ~np.isnan(size)


def _newton(problem: _Problem, x: Array, running: Array) -> Array:
    """Newton's method for some columns of ``x``, from the start again. Returns those that converge."""
    equations = problem.equations
    table = equations.table
    assert table is not None
    free = equations.system.pattern.free
    converged = np.zeros(equations.samples, bool)
    np.copyto(x, problem.start, where=running)
    for _ in range(_MOST_NEWTON_STEPS):
        if not running.any():
            break
        step, slopes, balanced = problem.residual(x)
        jacobian = Jacobian(equations, x, slopes)
        for sample in np.flatnonzero(running):
            step[:, sample] = jacobian.solve(sample, step[:, sample])
        scale = table.slopes(x)[:free]
        size, settled = problem.measure(problem.unknown(x), step * scale, balanced)
        converged |= running & settled
        running = running & ~settled & np.isfinite(size)
        np.copyto(x[:free], table.damped(x, step), where=running)
    return converged
