"""One time step by Alexander's L-stable Runge-Kutta method of order three, and its transpose.

It advances the stored water ``V``, and so conserves it. Stage ``i`` of a step ``dt`` solves

    V(h_i) = V_0 + dt sum over j <= i of a[i, j] r(h_j),

where ``r`` is the water that arrives. The last stage is the new state.
"""

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

import numpy as np

from stochfem._types import Array
from stochfem.fem.sparse_maps import column_maxima
from stochfem.flow.equations import Equations, Jacobian
from stochfem.flow.terms.base import Diagonal
from stochfem.flow.terms.storage import Release
from stochfem.flow.transient.problem import TransientAdjoint, TransientBlock
from stochfem.solvers.blocks import as_block
from stochfem.solvers.interface import Solver

_GAMMA = 0.435866521508459  # The root of 6 g^3 - 18 g^2 + 9 g - 1 that makes the method L-stable.
_TABLEAU = np.array(
    [
        [_GAMMA, 0, 0],
        [(1 - _GAMMA) / 2, _GAMMA, 0],
        [(-6 * _GAMMA**2 + 16 * _GAMMA - 1) / 4, (6 * _GAMMA**2 - 20 * _GAMMA + 5) / 4, _GAMMA],
    ]
)
# The method's weights, less those of the second-order one in its first two stages.
_ERROR_WEIGHTS = _TABLEAU[-1] - [_GAMMA / (1 - _GAMMA), (1 - 2 * _GAMMA) / (1 - _GAMMA), 0]

_MOST_ITERATIONS = 25  # A shorter step then costs less than going on.
_SLOW = 0.3  # A correction above this share of the last one asks for a new factor.
_INNER_TOLERANCE = 1e-3  # For multigrid. The iteration removes what it leaves.


class TimeStep(NamedTuple):
    """A step of the ``solved`` samples. In the others, its stages are its start."""

    period: int
    length: Array
    solved: Array
    start: Array
    """The free heads before it."""
    stages: list[Array]


def take_step(
    block: TransientBlock,
    solver: Solver,
    period: int,
    start: Array,
    length: Array,
    running: Array,
    precision: Callable[[Array], Array],
) -> tuple[TimeStep, Array]:
    """A step of the ``running`` samples, and the estimate of its error in each free head.

    ``precision`` gives, for some free heads, the correction that may be left in a stage.
    """
    water = block.store.water(start)
    stages: list[Array] = []
    rates: list[Array] = []
    x = block.heads(period, start)
    with closing(_StageEquations(block, solver, period, length, x)) as equations:
        for weights in _TABLEAU:
            known = sum(map(np.multiply, np.outer(weights, length), rates), water)
            x = block.heads(period, x[: block.free])
            release = Release(block.store, equations.pace, known)
            running = equations.solve(x, release, running, precision)
            stages.append(x)
            rates.append(release.rate(x))
        # The solve damps the estimate in stiff modes, as the method itself does.
        error = equations.correction(
            sum(map(np.multiply, _ERROR_WEIGHTS / _GAMMA, rates), np.zeros(start.shape))
        )
    for x in stages if not running.all() else ():
        np.copyto(x[: block.free], start, where=~running)
    return TimeStep(period, length, running, start, stages), error


def retrace_step(
    block: TransientBlock, solver: Solver, step: TimeStep, by_end: Array, pullback: TransientAdjoint
) -> Array:
    """The derivative by the free heads before a step, from that after it. Its length is held fixed."""
    store = block.store
    period = step.period
    multipliers = np.zeros((len(_TABLEAU), *by_end.shape))
    pace = 1 / (_GAMMA * step.length)
    release = Release(store, pace)
    for j in reversed(range(len(_TABLEAU))):
        x = step.stages[j]
        later = step.length * np.einsum("i,ins->ns", _TABLEAU[:, j], multipliers)
        stored = release.derivative(x)
        seed = by_end * step.solved if j == len(_TABLEAU) - 1 else 0.0
        p = _solve_transposed(
            block.equations(period), solver, x, stored, block.padded(seed + stored.values * later)
        )
        own = p[: block.free] - later
        multipliers[j] = own * pace
        pullback.through_heads(period, pullback.through_residual(period, x, p))
        release.pull_back(x, own, pullback.adjoint(period))
    by_water = multipliers.sum(axis=0)
    store.pull_back_water(step.start, by_water, pullback.gradients)
    return np.where(step.solved, store.capacity(step.start) * by_water, by_end)


def _solve_transposed(equations: Equations, solver: Solver, x: Array, stored: Diagonal, b: Array) -> Array:
    """The adjoint solution at a stage ``x``. It and ``b``, which is overwritten, have zero Dirichlet rows."""
    free = equations.free
    if equations.conduction.is_linear:
        with solver.factor(equations.matrices(x, stored), once=True) as factor:
            factor.solve(b[:free])
        return b
    jacobian = Jacobian(equations, x, stored)
    if (general := jacobian.factor(solver)) is not None:
        with general:
            general.solve(b[:free], transposed=True)
        return b
    p = equations.block()
    with solver.factor(equations.matrices(x, stored)) as factor:
        jacobian.solve_transposed(factor, b, p, np.ones(equations.samples, bool))
    return p


class _StageEquations:
    """The flow equations plus the release of a stage, with a factor that is kept while it contracts."""

    def __init__(self, block: TransientBlock, solver: Solver, period: int, length: Array, x: Array) -> None:
        self._block = block
        self._equations = block.equations(period)
        self._solver = solver
        self.pace = 1 / (_GAMMA * length)
        self._point = block.before.block(x)
        self._refactor()

    def _refactor(self) -> None:
        """On a flat bottom, the Jacobian is a symmetric matrix times the saturated thicknesses."""
        equations = self._equations
        conduction = equations.conduction
        self._stored = stored = Release(self._block.store, self.pace).derivative(self._point)
        general = (
            None if conduction.is_flat else Jacobian(equations, self._point, stored).factor(self._solver)
        )
        self._slopes = 1.0 if general else conduction.slopes(self._point)[: equations.free]
        self._factor = general or self._solver.factor(equations.matrices(self._point, stored))

    def correction(self, residual: Array) -> Array:
        """The change of the free heads that would take up a residual, which is overwritten."""
        step = as_block(residual)
        self._factor.solve(step, _INNER_TOLERANCE)
        step /= self._slopes
        return step

    def solve(self, x: Array, release: Release, running: Array, precision: Callable[[Array], Array]) -> Array:
        """Correct ``x`` in the ``running`` samples by Newton's method, and return those that converge."""
        store = self._block.store
        heads = x[: self._block.free]
        converged = np.zeros_like(running)
        last = np.full(len(running), np.inf)
        for _ in range(_MOST_ITERATIONS):
            if not running.any():
                break
            residual = self._equations.residual(x)[: len(heads)]
            release.add_water(x, residual)
            residual[:, ~running] = 0
            step = self.correction(residual)
            size = column_maxima(np.abs(step))
            np.add(heads, store.limited(heads, step), out=heads, where=running)
            converged |= running & (size <= precision(heads))
            running = running & ~converged & np.isfinite(size)
            stale = running & (size > _SLOW * last)
            if running.any():  # With too small a capacity in the factor, the next correction would overshoot.
                stale |= running & (release.derivative(x).values > 2 * self._stored.values).any(axis=0)
            if stale.any():
                self.close()
                np.copyto(self._point, x, where=stale)
                self._refactor()
            last = np.where(stale, np.inf, size)
        return converged

    def close(self) -> None:
        """Free the factor."""
        self._factor.close()
