"""Some values of steady solutions, with their gradients by the adjoint method on the forward factor."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property

import numpy as np

from stochfem._errors import InputError
from stochfem._model import Probe, Values
from stochfem._types import Array
from stochfem.fem.input_map import Gradients
from stochfem.flow.adjoint.outputs import OutputAdjoint
from stochfem.flow.adjoint.probes import Readout
from stochfem.flow.adjoint.residual import Adjoint
from stochfem.flow.discrete.system import System
from stochfem.flow.problem.faults import Faults
from stochfem.flow.problem.inputs import in_given_shapes, padded, usable, working_inputs
from stochfem.flow.solving.equations import Equations
from stochfem.flow.solving.jacobian import Jacobian
from stochfem.flow.solving.steady import Solved, solve_steady
from stochfem.solvers.interface import Factor, Solver


class SteadyObserver:
    """Probes of a steady problem. ``back_end`` gives the solver of its linear systems."""

    def __init__(self, system: System, back_end: Callable[[], Solver], probes: Sequence[Probe]) -> None:
        for probe in probes:
            if probe.times is not None:
                raise InputError(
                    f"Steady flow has no times at which to read {probe.quantity!r}. Drop times=."
                )
        self._system = system
        self._back_end = back_end
        self._readout = Readout(system, probes)
        self.sizes: Sequence[int] = self._readout.sizes
        self.differentiable = self._readout.differentiable

    @contextmanager
    def linearise(self, inputs: Values) -> Iterator[SteadyLinearisation]:
        """Solve these samples, and hold their factors until the block ends."""
        system = self._system
        solver = self._back_end()
        working = working_inputs(system.mesh, inputs, system.conditions.inputs)
        block = padded(working, 0, len(working["k"]), solver.lanes)
        faults = Faults(samples=len(block["k"]))
        with ExitStack() as stack:
            with np.errstate(all="ignore"):
                equations = Equations(system, usable(block, faults), faults)
                solved = stack.enter_context(solve_steady(equations, solver, faults, once=False))
                linearisation = SteadyLinearisation(equations, solved, self._readout, faults.failed, inputs)
            yield linearisation


class SteadyLinearisation:
    """A solved block whose factor is at hand."""

    def __init__(
        self, equations: Equations, solved: Solved, readout: Readout, failed: Array, given: Values
    ) -> None:
        self._adjoint = SteadyAdjoint(equations, solved, failed)
        self._readout = readout
        self._given = given
        self._count = len(given["k"])
        self._failed = failed[: self._count]
        self.predicted = readout.read(equations, solved.state).T[: self._count].copy()
        self._failed |= ~np.isfinite(self.predicted).all(axis=1)
        self.predicted[self._failed] = np.nan

    def pullback(self, weights: Array) -> Gradients:
        """The gradient of ``sum(weights * predicted)`` by each input. That of a failed sample is NaN."""
        equations = self._adjoint.equations
        columns = np.zeros((self.predicted.shape[1], equations.samples))
        columns[:, : self._count] = np.where(self._failed, 0, weights.T)
        with np.errstate(all="ignore"):
            adjoint = Adjoint(equations)
            outputs = OutputAdjoint(adjoint, self._adjoint.solved.state)
            self._readout.pull_back(columns, outputs)
            self._adjoint.add(outputs.by_x, outputs.by_reactions, adjoint)
            gradients = {name: values[: self._count] for name, values in adjoint.gradients().items()}
        if self._failed.any():
            for values in gradients.values():
                values[self._failed] = np.nan
        return in_given_shapes(gradients, self._given)


class SteadyAdjoint:
    """The transpose of a steady solve. Samples that have ``failed`` are left out."""

    def __init__(self, equations: Equations, solved: Solved, failed: Array) -> None:
        self.equations = equations
        self.solved = solved
        self._failed = failed

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.equations, self.solved.state.x)

    @cached_property
    def _general_factor(self) -> Factor | None:
        return None if self.equations.table is None else self._jacobian.factor(self.solved.solver)

    @cached_property
    def _symmetric_factor(self) -> Factor:
        state, solver, factor = self.solved
        return factor or solver.factor(self.equations.matrices(state.x))

    def add(self, by_x: Array, by_reactions: Array | None, adjoint: Adjoint) -> None:
        """Pass a scalar's derivatives by the solved heads and reactions on to ``adjoint``."""
        equations = self.equations
        state = self.solved.state
        free = equations.system.pattern.free
        p = equations.block()
        if by_reactions is not None:
            p[free:] = by_reactions
        if equations.table is not None and self._general_factor is None:
            self._jacobian.solve_transposed(self._symmetric_factor, state.x, by_x, p, ~self._failed)
        else:
            p[:free] = (by_x if by_reactions is None else self._jacobian.residual(by_x, p))[:free]
            if self._general_factor is None:
                self._symmetric_factor.solve(p[:free])
            else:
                self._general_factor.solve(p[:free], transposed=True)
        adjoint.add_residual(state.total, p)
        if any(fixed.heads.names for fixed in equations.system.conditions.dirichlet):
            adjoint.add_dirichlet(self._jacobian.residual(by_x, p)[free:])
