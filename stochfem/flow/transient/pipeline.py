"""Transient flow on the shared pipeline."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from stochfem import _checks
from stochfem._model import Probe, Values
from stochfem._types import Array
from stochfem.fem.pipeline import BlockObserver
from stochfem.fem.samples import SampleBlock
from stochfem.flow.outputs import Series, outflows, write_heads
from stochfem.flow.pipeline import FlowPipeline
from stochfem.flow.transient.integrator import Integration, Integrator
from stochfem.flow.transient.observer import TransientObserver
from stochfem.flow.transient.problem import TransientBlock, TransientProblem
from stochfem.flow.transient.solution import TransientSolution
from stochfem.solvers.matrices import Matrices

_SOLVES_PER_FACTOR = 10  # Roughly, for a shift as for a time step.
_TYPICAL_STORAGE = 1e-8  # As a share of the couplings. It makes the typical matrix of a closed part regular.


class TransientPipeline(FlowPipeline[Series, TransientSolution]):
    """Flow in time."""

    def __init__(self, problem: TransientProblem, typical: Values | None) -> None:
        super().__init__(problem.flow, problem.inputs, typical)
        self._problem = problem
        self.make_solution = partial(TransientSolution, problem)
        if self._typical is not None:
            self._warn_of_storage(self._typical)

    def check(self, working: Values, first: int | None) -> None:
        super().check(working, first)
        self._warn_of_storage(working)

    def _warn_of_storage(self, inputs: Values) -> None:
        """Constants were checked with the model. An observer's trial values are not the user's."""
        storage = self._problem.storage
        if storage.inputs() or storage.conductor.inputs():
            storage.warn_of_shares(inputs)

    def empty(self, samples: int) -> Series:
        system = self.flow.system
        times = len(self._problem.times)
        cells = len(system.mesh.cells) * (self.flow.heads.location == "cells")
        _checks.fits_in_memory(
            f"Keeping the heads of {samples:,} samples at {times:,} times",
            8 * times * samples * (system.pattern.count + cells),
            "Ask for fewer times, or solve fewer samples at once. To go below eight, use solve.",
        )

        def room(length: int) -> Array:
            """In memory the times come first, so that a block's rows at one time lie together."""
            return np.empty((times, samples, length)).swapaxes(0, 1)

        unknowns = room(system.pattern.count)
        head = room(cells) if cells else unknowns[..., : len(system.mesh.points)]
        return Series(head, room(len(system.names)), room(len(self.flow.screens)), unknowns)

    def solve_block(self, block: SampleBlock, out: Series) -> None:
        periods = TransientBlock(self._problem, block.inputs, block.faults)
        with Integration(self._integrator, periods, self.back_end()) as run, np.errstate(all="ignore"):
            for number, period, x in run:
                equations = periods.equations(period)
                state = periods.state(period, self._problem.times[number], x)
                rows = Series(*(array[:, number] for array in out))
                write_heads(self.flow, equations, state, rows)
                rows.outflow[:] = outflows(equations, state).T

    def observer(self, probes: Sequence[Probe]) -> BlockObserver:
        return TransientObserver(self, self._problem, probes)

    @cached_property
    def _integrator(self) -> Integrator:
        return Integrator(self._problem, self._problem.times)

    def _solves_per_factor(self) -> int:
        return _SOLVES_PER_FACTOR

    def _typical_inputs(self) -> Values:
        return self._problem.schedule.values(0, super()._typical_inputs())

    def _typical_matrices(self) -> Matrices:
        couplings, row_sums, _ = super()._typical_matrices()
        least = _TYPICAL_STORAGE * np.abs(couplings).mean()
        free = self.flow.system.pattern.free
        return Matrices(couplings, np.full(free, least) if row_sums is None else row_sums + least)
