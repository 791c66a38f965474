"""Some values of transient solutions, at any times, with their gradients by the adjoint method."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._model import Probe, Values
from stochfem._types import Array
from stochfem.fem.input_map import Gradients
from stochfem.flow.adjoint.outputs import OutputAdjoint
from stochfem.flow.adjoint.probes import Readout, wells_at
from stochfem.flow.problem.faults import Faults
from stochfem.flow.problem.inputs import in_given_shapes, padded, usable, working_inputs
from stochfem.flow.transient.integrator import Integrator, Run
from stochfem.flow.transient.problem import Block, Problem
from stochfem.flow.transient.pullback import Pullback
from stochfem.solvers.interface import Solver

_ROUND_OFF = 2**-23  # A time may pass the end of the run by this share, as one in single precision does.


class _Data(NamedTuple):
    """Each datum of a probe is one of the ``rows`` of a steady probe, read at its time."""

    probe: Probe
    rows: Array
    times: Array


class _Moment(NamedTuple):
    """The ``data`` of one time are these ``rows`` of the readout."""

    time: float
    rows: Array
    data: Array


class TransientObserver:
    """Probes of a transient problem. ``back_end`` gives the solver of its linear systems."""

    differentiable = True

    def __init__(self, problem: Problem, back_end: Callable[[], Solver], probes: Sequence[Probe]) -> None:
        self._problem = problem
        self._back_end = back_end
        parts = [_data(problem, probe) for probe in probes]
        self.sizes: Sequence[int] = [len(part.rows) for part in parts]
        self._readout = Readout(problem.system, [part.probe for part in parts])
        offsets = np.cumsum([0, *self._readout.sizes])
        rows = np.concatenate([part.rows + offset for part, offset in zip(parts, offsets, strict=False)])
        times, numbers = np.unique(np.concatenate([part.times for part in parts]), return_inverse=True)
        groups = np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])
        self._moments = [_Moment(time, rows[data], data) for time, data in zip(times, groups, strict=True)]
        self._integrator = Integrator(problem, times)

    @contextmanager
    def linearise(self, inputs: Values) -> Iterator[TransientLinearisation]:
        """Solve these samples, and hold their factors and states until the block ends."""
        problem = self._problem
        solver = self._back_end()
        working = working_inputs(problem.system.mesh, inputs, problem.inputs)
        working = padded(working, 0, len(working["k"]), solver.lanes)
        samples = len(working["k"])
        _checks.fits_in_memory(
            f"The adjoint of {samples} samples at {len(self._moments):,} times",
            16 * samples * len(self._moments) * problem.system.pattern.count,
            "Observe at fewer different times, or coarsen the mesh.",
        )
        faults = Faults(samples=samples)
        with ExitStack() as stack:
            with np.errstate(all="ignore"):
                block = Block(problem, usable(working, faults), faults)
                run = stack.enter_context(Run(self._integrator, block, solver, keep=True))
                linearisation = TransientLinearisation(block, run, self._readout, self._moments, inputs)
            yield linearisation


class TransientLinearisation:
    """A solved block whose run can be retraced."""

    def __init__(
        self, block: Block, run: Run, readout: Readout, moments: Sequence[_Moment], given: Values
    ) -> None:
        self._block = block
        self._run = run
        self._readout = readout
        self._moments = moments
        self._given = given
        self._states = []
        count = len(given["k"])
        self.predicted = np.empty((count, sum(len(moment.data) for moment in moments)))
        for number, period, x in run:
            time, rows, data = moments[number]
            state = block.state(period, time, x)
            self._states.append((period, state))
            self.predicted[:, data] = readout.read(block.equations(period), state)[rows, :count].T
        self._failed = block.faults.failed[:count]
        self._failed |= ~np.isfinite(self.predicted).all(axis=1)
        self.predicted[self._failed] = np.nan

    def pullback(self, weights: Array) -> Gradients:
        """The gradient of ``sum(weights * predicted)`` by each input. That of a failed sample is NaN."""
        count = len(self.predicted)
        columns = np.zeros((self.predicted.shape[1], self._block.before.samples))
        columns[:, :count] = np.where(self._failed, 0, weights.T)
        pullback = Pullback(self._block)
        with np.errstate(all="ignore"):
            self._run.retrace(pullback, partial(self._by_heads, pullback, columns))
        gradients = {name: values[:count] for name, values in pullback.gradients.items()}
        for values in gradients.values():
            values[self._failed] = np.nan
        return in_given_shapes(gradients, self._given)

    def _by_heads(self, pullback: Pullback, weights: Array, number: int) -> Array | None:
        """The derivative by all heads at one time, unless its data have no weight."""
        _, rows, data = self._moments[number]
        if not weights[data].any():
            return None
        period, state = self._states[number]
        by_rows = np.zeros((sum(self._readout.sizes), weights.shape[1]))
        np.add.at(by_rows, rows, weights[data])
        outputs = OutputAdjoint(pullback.adjoint(period), state)
        self._readout.pull_back(by_rows, outputs)
        pullback.by_pumping += outputs.by_pumping
        if outputs.by_reactions is None and outputs.by_release is None:
            return outputs.by_x
        # A reaction is a row of the residual, and the release is minus one.
        free = self._block.free
        p = self._block.padded(0.0 if outputs.by_release is None else -outputs.by_release[:free])
        if outputs.by_reactions is not None:
            p[free:] = outputs.by_reactions
        return outputs.by_x + pullback.through_residual(period, state.x, p)


def _data(problem: Problem, probe: Probe) -> _Data:
    system = problem.system
    quantity = probe.quantity
    sizes = {"head": len(system.mesh.cells if system.heads.is_mixed else system.mesh.points)}
    sizes |= {f"outflow:{name}": 1 for name in system.conditions.names}
    if len(system.conditions.wells):
        sizes["well_heads"] = len(system.conditions.wells)
    size = sizes[_checks.choice("The observed quantity", quantity, sizes)]
    whole = Probe(quantity)
    if probe.times is None and probe.points is None:
        return _Data(whole, np.tile(np.arange(size), len(problem.times)), np.repeat(problem.times, size))
    if probe.times is None:
        raise InputError(f"Transient flow needs times= for {quantity!r}, one for each value.")
    times = probe.times
    if len(outside := times[(times < 0) | (times > problem.times[-1] * (1 + _ROUND_OFF))]):
        raise InputError(
            f"{quantity!r} is observed at time {outside[0]:.8g}, which is outside the run, from 0 to "
            f"{problem.times[-1]:.8g}. Check the unit of time, or extend the times of the Transient."
        )
    if probe.points is None:
        if len(times) % size or np.ptp(times.reshape(-1, size), axis=1).any():
            raise InputError(
                f"{quantity!r} has {size:,} values at each time. Give at= the point of each observed one."
            )
        return _Data(whole, np.arange(len(times)) % size, times)
    if len(probe.points) not in (1, len(times)):
        raise InputError(
            f"{quantity!r} is observed at {len(probe.points):,} points and {len(times):,} times. "
            "Give one point for all times, or one for each."
        )
    points = np.broadcast_to(probe.points, (len(times), probe.points.shape[1]))
    if quantity == "well_heads":
        return _Data(whole, wells_at(system, points), times)
    places, rows = np.unique(points, axis=0, return_inverse=True)
    return _Data(Probe(quantity, places), rows.ravel(), times)
