"""The one path from inputs to transient solutions, for ``solve``, ``solve_many`` and the drivers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from stochfem import _checks
from stochfem._model import Batch, Observer, Probe, Values
from stochfem.flow.pipeline import FlowSolver
from stochfem.flow.problem.faults import Faults
from stochfem.flow.problem.inputs import check_values, padded, working_inputs
from stochfem.flow.solving.equations import Equations, State
from stochfem.flow.solving.outputs import outflows, read_heads, well_heads, write_unknowns
from stochfem.flow.transient.integrator import Integrator, Run
from stochfem.flow.transient.observer import TransientObserver
from stochfem.flow.transient.problem import Block, Problem
from stochfem.flow.transient.solution import Series, TransientSolutions
from stochfem.solvers.interface import Solver
from stochfem.solvers.matrices import Matrices

_SOLVES_PER_FACTOR = 10  # Roughly, for a shift as for a time step.
_TYPICAL_STORAGE = 1e-8  # As a share of the couplings. It makes the typical matrix of a closed part regular.


class TransientSolver(FlowSolver):
    """Solves samples like ``typical``, a batch of one, in lanes. Without it, it solves on SciPy."""

    def __init__(self, problem: Problem, typical: Values | None) -> None:
        if typical is not None:
            typical = problem.schedule.values(0, working_inputs(problem.system.mesh, typical, problem.inputs))
            _warn_of_storage(problem, typical)
        super().__init__(problem.system, typical)
        self._problem = problem

    def series(self, inputs: Values, first: int | None) -> Series:
        """Solve samples that count from ``first`` in messages. A single one, with ``None``, is not named."""
        problem = self._problem
        working = working_inputs(problem.system.mesh, inputs, problem.inputs)
        check_values(problem.system.mesh, working, first)
        _warn_of_storage(problem, working)
        solver = self.back_end()
        count = len(working["k"])
        by_time = _empty_series(problem, count + -count % solver.lanes)
        for start in range(0, count, solver.block_size):
            faults = Faults(None if first is None else first + start)
            block = Block(problem, padded(working, start, start + solver.block_size, solver.lanes), faults)
            samples = slice(start, start + block.before.samples)
            with Run(self._integrator, block, solver) as run, np.errstate(all="ignore"):
                for number, period, x in run:
                    state = block.state(period, problem.times[number], x)
                    rows = Series(*(array[number, samples] for array in by_time))
                    _write(block.equations(period), state, rows)
        return Series(*(array.swapaxes(0, 1)[:count] for array in by_time))

    def __call__(self, inputs: Values, first: int) -> Batch:
        series = self.series(inputs, first)
        conditions = self._problem.system.conditions
        arrays = {"head": series.head}
        arrays |= {f"outflow:{name}": series.outflow[..., i] for i, name in enumerate(conditions.names)}
        if len(conditions.wells):
            arrays["well_heads"] = series.well_heads
        return Batch(arrays, TransientSolutions(self._problem, series, inputs))

    def observer(self, probes: Sequence[Probe]) -> Observer:
        """Read only these values, with their derivatives."""
        return TransientObserver(self._problem, self.back_end, probes)

    @cached_property
    def _integrator(self) -> Integrator:
        return Integrator(self._problem, self._problem.times)

    @cached_property
    def _lane_solver(self) -> Solver:
        from stochfem.solvers.choice import choose_solver

        return choose_solver(self._problem.system.cholesky, self._stored_matrices, solves=_SOLVES_PER_FACTOR)

    def _stored_matrices(self) -> Matrices:
        couplings, row_sums, _ = self._typical_matrices()
        least = _TYPICAL_STORAGE * np.abs(couplings).mean()
        return Matrices(
            couplings,
            np.full(self._problem.system.pattern.free, least) if row_sums is None else row_sums + least,
        )


def _warn_of_storage(problem: Problem, inputs: Values) -> None:
    """Constants were checked with the model. An observer's trial values are not the user's."""
    if problem.storage.inputs or problem.system.conditions.stiffness_inputs:
        problem.storage.warn_of_shares(inputs)


def _empty_series(problem: Problem, samples: int) -> Series:
    """Room for some samples, with the axis over times first, so that a block's rows lie together."""
    system = problem.system
    shape = (len(problem.times), samples)
    cells = len(system.mesh.cells) * system.heads.is_mixed
    _checks.fits_in_memory(
        f"Keeping the heads of {samples:,} samples at {len(problem.times):,} times",
        8 * math.prod(shape) * (system.pattern.count + cells),
        "Ask for fewer times, or solve fewer samples at once. To go below eight, use solve.",
    )
    unknowns = np.empty((*shape, system.pattern.count))
    return Series(
        head=np.empty((*shape, cells)) if cells else unknowns[..., : len(system.mesh.points)],
        outflow=np.empty((*shape, len(system.conditions.names))),
        well_heads=np.empty((*shape, len(system.conditions.wells))),
        unknowns=unknowns,
    )


def _write(equations: Equations, state: State, out: Series) -> None:
    """Fill one time's rows."""
    system = equations.system
    write_unknowns(equations, state, out.unknowns)
    if system.heads.is_mixed:
        out.head[:] = read_heads(equations, state, system.heads.whole).T
    out.outflow[:] = outflows(equations, state).T
    if len(system.conditions.wells):
        out.well_heads[:] = well_heads(equations, state).T
