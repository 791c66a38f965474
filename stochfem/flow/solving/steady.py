"""Solving the steady equations of one block, on any back end."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import SolverError
from stochfem._types import Array
from stochfem.fem.refinement import refine
from stochfem.fem.sparse_maps import column_sums, scatter
from stochfem.flow.discrete.system import System, check_outlets
from stochfem.flow.problem.faults import DryError, Faults
from stochfem.flow.solving.equations import Equations, State
from stochfem.flow.solving.nonlinear import iterate
from stochfem.flow.solving.outputs import well_heights
from stochfem.solvers.interface import Factor, Solver

_REFINE_ABOVE = 1e-10  # An imbalance above this share of the flow starts iterative refinement.
_FAIL_ABOVE = 1e-6  # And one that is still above this is an error.
_STILL = 1e-9  # Heads whose range is below this share of the saturated thickness move no water to balance.
_NO_WITHDRAWAL = 1e-12  # A load below this share of the gross load is round-off.


class Solved(NamedTuple):
    """A solved block."""

    state: State
    solver: Solver
    factor: Factor | None
    """That of the equations, if they are linear."""


@contextmanager
def solve_steady(equations: Equations, solver: Solver, faults: Faults, once: bool = True) -> Iterator[Solved]:
    """Solve, and keep the factor, or room for one, until the end. ``once`` says that it will not be used."""
    equations.system.forcing.check_contact(equations.forcing, faults)
    if equations.is_linear:
        x = equations.rest()
        with solver.factor(equations.matrices(x), once=once) as factor:
            yield Solved(_solve_linear(equations, factor, x, faults), solver, factor)
        return
    check_outlets(equations.system)
    with solver.reserve(factors=2):  # An LU factor is twice as large.
        with np.errstate(all="ignore"):
            state, converged, _ = iterate(equations, solver)
            check_wet(equations, state, faults, converged)
            _check_converged(equations, state, converged, faults)
        yield Solved(state, solver, None)


def _solve_linear(equations: Equations, factor: Factor, x: Array, faults: Faults) -> State:
    """``x`` is at rest, where only leaks and the edges to Dirichlet unknowns carry water."""
    system = equations.system
    free = system.pattern.free
    leaks = equations.leaks(x)
    lifts = equations.couplings[system.rim :] * (system.rim_drop @ x)
    x[:free] = equations.forcing.load[:free]
    system.leak_to_free.add(-leaks, x)
    system.rim_to_free.add(lifts, x)
    factor.solve(x[:free])

    state = equations.state(x)
    # Round-off at two boundaries can cancel in the balance, so its likely size is counted as well.
    doubt = np.finfo(float).eps * (column_sums(np.abs(lifts)) + column_sums(np.abs(leaks)))
    settled = (
        system.balance.imbalance(equations.forcing, state.reactions, state.leaks, doubt) <= _REFINE_ABOVE
    )
    if not settled.all():
        with np.errstate(invalid="ignore", over="ignore"):
            state, imbalance = _refined(equations, factor, state, settled)
            _report_singular(~(imbalance <= _FAIL_ABOVE) | ~np.isfinite(state.total).all(axis=0), faults)
    return state


def _refined(equations: Equations, factor: Factor, state: State, settled: Array) -> tuple[State, Array]:
    """The state after iterative refinement of the samples that are not settled, and their imbalance."""
    system = equations.system
    forcing = equations.forcing
    load = equations.block(forcing.load)
    system.leak_to_all.add(-state.leaks, load)
    for step, drops in refine(system.pattern, equations.couplings, factor.solve, state.x, load, settled):
        change = forcing.conductance * (system.leak_heads @ step)
        system.leak_to_all.add(-change, load)
        leaks = state.leaks + change
        reactions = equations.reactions(drops[system.rim :], leaks)
        state = State(state.x, reactions, leaks, (*state.corrections, step))
        imbalance = system.balance.imbalance(forcing, reactions, leaks)
        settled[:] = ~(imbalance > _REFINE_ABOVE)
    return state, imbalance


def _report_singular(bad: Array, faults: Faults) -> None:
    faults.report(
        bad[None],
        lambda *_: (
            "The flow equations{of} are singular in double precision. The usual cause is a contrast "
            "in conductivity or conductance beyond about 1e12: bound the extreme values."
        ),
        SolverError,
    )


def _check_converged(equations: Equations, state: State, converged: Array, faults: Faults) -> None:
    faults.report(
        ~converged[None],
        lambda *_: (
            "The iteration for the water table or the floors{of} did not converge. There is no steady flow "
            "if more is withdrawn than rivers above their beds can give: check the rates, or add a fixed "
            "head. Otherwise refine the mesh where cells fall dry, or bound the contrast in conductivity."
        ),
        SolverError,
    )
    unbalanced = ~(
        equations.system.balance.imbalance(equations.forcing, state.reactions, state.leaks) <= _FAIL_ABOVE
    )
    if unbalanced.any():
        base = 0.0 if equations.table is None else equations.table.base
        scale = np.abs(state.x - base).max(axis=0) + np.abs(equations.forcing.highest).max(axis=0)
        _report_singular(unbalanced & ~(np.ptp(state.x, axis=0) <= _STILL * scale), faults)


def check_wet(equations: Equations, state: State, faults: Faults, samples: Array | bool = True) -> None:
    """Refuse those of ``samples`` in which water is withdrawn from a dry place."""
    table = equations.table
    if table is None:
        return
    system = equations.system
    forcing = equations.forcing
    wells = system.conditions.wells
    if len(wells):
        faults.report(
            samples & (forcing.rates < 0) & (well_heights(equations, state) < table.least),
            lambda well, _: (
                f"The aquifer is pumped dry{{in}} by {wells.labels[well]} at "
                f"{_checks.point_text(wells.well_points[well])}: its head would fall below the bottom. "
                "Lower its rate, or narrow the distributions that allow this."
            ),
            DryError,
        )
    withdraws = forcing.load < -_NO_WITHDRAWAL * forcing.gross_load
    if not withdraws.any():
        return
    overdrawn = samples & withdraws & (state.x < table.node_bottom)
    overdrawn[system.pattern.free :] = False
    faults.report(
        overdrawn & _is_drawn_on(equations) if overdrawn.any() else overdrawn,
        lambda dof, _: (
            f"The aquifer is pumped dry{{in}} near {_near(system, dof)}: a well, or a negative source or "
            "inflow, takes more water than can reach it. Lower it, or leave that place out of it. "
            "For evaporation that ends where the water does, use a drain: "
            "leakage={region: (conductance, level, level)}, with a level no lower than the bottom."
        ),
        DryError,
    )


def _is_drawn_on(equations: Equations) -> Array:
    """Whether a cell or facet at each unknown loses water. With P2, a gain can give a negative load too."""
    system = equations.system
    conditions = system.conditions
    losing = [(conditions.wells.dofs, equations.forcing.rates[conditions.wells.well] < 0)]
    for supply in conditions.supplies:
        loads = supply.loads(equations.inputs)
        losing.append((supply.dofs, loads.reshape(*supply.dofs.shape, -1).sum(axis=1) < 0))
    pattern = system.pattern
    return sum(scatter(pattern.number[dofs], pattern.count) @ loses for dofs, loses in losing) > 0  # type: ignore[return-value]


def _near(system: System, dof: int) -> str:
    cell = (system.stiffness.cell_dofs == dof).any(axis=1).argmax()
    return _checks.point_text(system.space.mesh.centroids[cell])
