"""The one path from inputs to solutions, for ``solve``, ``solve_many`` and the drivers."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from stochfem._frozen import Frozen
from stochfem._model import Batch, Observer, Probe, Values
from stochfem._types import Array
from stochfem.flow.adjoint.observer import SteadyObserver
from stochfem.flow.discrete.system import System
from stochfem.flow.problem.coefficients import is_physical
from stochfem.flow.problem.faults import Faults
from stochfem.flow.problem.inputs import check_values, padded, working_inputs
from stochfem.flow.solution import Solutions
from stochfem.flow.solving.equations import Equations
from stochfem.flow.solving.outputs import Fields, empty_fields, reported, write_fields
from stochfem.flow.solving.steady import solve_steady
from stochfem.solvers.blocks import LANES
from stochfem.solvers.interface import Solver
from stochfem.solvers.matrices import Matrices
from stochfem.solvers.scipy_backend import SciPySolver

_LOG_DEVIATION = 2.0  # Two log-normal fields of variance 1 differ by less, in the deviation of their ratio.
_LOG_RANGE = 16.0  # And in its range.
_NONLINEAR_SOLVES = 5  # Roughly how often the nonlinear iteration uses each factor.
_SET_UP = threading.Lock()


class FlowSolver(Frozen):
    """Solves samples like ``typical``, a batch of one, in lanes and from any number of threads.

    Without ``typical`` it solves on SciPy, and needs no compiler. A back end is set up where it first runs.
    """

    def __init__(self, system: System, typical: Values | None) -> None:
        self._system = system
        self._typical = None
        if typical is not None:
            working = working_inputs(system.mesh, typical, system.conditions.inputs)
            self._typical = {name: values[:1].copy() for name, values in working.items()}

    def fields(self, inputs: Values, first: int | None) -> Fields:
        """Solve samples that count from ``first`` in messages. A single one, with ``None``, is not named."""
        system = self._system
        working = working_inputs(system.mesh, inputs, system.conditions.inputs)
        check_values(system.mesh, working, first)
        solver = self.back_end()
        count = len(working["k"])
        fields = empty_fields(system, count + -count % solver.lanes)
        for start in range(0, count, solver.block_size):
            faults = Faults(None if first is None else first + start)
            equations = Equations(
                system, padded(working, start, start + solver.block_size, solver.lanes), faults
            )
            with solve_steady(equations, solver, faults) as solved:
                state = solved.state
            write_fields(
                equations, state, Fields(*(array[start : start + equations.samples] for array in fields))
            )
        return Fields(*(array[:count] for array in fields))

    def __call__(self, inputs: Values, first: int) -> Batch:
        fields = self.fields(inputs, first)
        return Batch(reported(self._system, fields), Solutions(self._system, fields, inputs))

    def observer(self, probes: Sequence[Probe]) -> Observer:
        """Read only these values, with their derivatives."""
        return SteadyObserver(self._system, self.back_end, probes)

    def suits(self, k: Array) -> bool:
        """Whether ``k`` is so near the typical one that a new preconditioner would not repay its set-up."""
        if self._typical is None or k.shape != self._typical["k"].shape[1:]:
            return False
        with np.errstate(all="ignore"):
            ratios = k / self._typical["k"][0]
            logs = np.log(ratios if k.ndim == 1 else ratios.diagonal(axis1=1, axis2=2))
            return bool(logs.std() < _LOG_DEVIATION and np.ptp(logs) < _LOG_RANGE)

    def back_end(self) -> Solver:
        """The solver of the linear systems."""
        if self._typical is None:
            return SciPySolver(self._system.pattern.sparsity, self._system.mesh.dim)
        with _SET_UP:
            return self._lane_solver

    @cached_property
    def _lane_solver(self) -> Solver:
        from stochfem.solvers.choice import choose_solver

        assert self._typical is not None
        system = self._system
        system.stiffness.map_for(self._typical["k"])  # These are built here, once, and not by every thread.
        system.stiffness.gradients  # noqa: B018
        solves = 1 if system.is_linear else _NONLINEAR_SOLVES
        return choose_solver(system.cholesky, self._typical_matrices, solves=solves)

    def _typical_matrices(self) -> Matrices:
        """Eight lanes of the typical sample. If that is faulty, others must still be solved."""
        assert self._typical is not None
        inputs = padded(self._typical, 0, 1, LANES)
        faults = Faults(samples=LANES)
        if is_physical(inputs["k"]) and all(np.isfinite(values).all() for values in inputs.values()):
            equations = Equations(self._system, inputs, faults)
            if not faults.failed.any():
                return equations.matrices(equations.full())
        couplings = self._system.stiffness.couplings(np.ones((LANES, len(self._system.space.dofs))))
        return Matrices(couplings, np.full(self._system.pattern.free, np.abs(couplings).min(initial=1.0)))
