"""What all samples of a transient problem share, and the equations of one block of them in each period."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._model import Description, Values
from stochfem._types import Array
from stochfem.fem.parameter import Value
from stochfem.flow.darcy import Darcy, flow_system
from stochfem.flow.discrete.forcing import by_part
from stochfem.flow.problem.faults import Faults
from stochfem.flow.solving.equations import Equations, State
from stochfem.flow.transient.changes import Changes
from stochfem.flow.transient.initial import InitialHead, Restart
from stochfem.flow.transient.pumping import PumpingHistory
from stochfem.flow.transient.schedule import Schedule
from stochfem.flow.transient.storage import (
    ConfinedStorage,
    Storage,
    StorageMaps,
    UnconfinedStorage,
    check_stores,
)
from stochfem.solvers.blocks import empty_block

_NO_STEADY_STATE = (
    "A part of the mesh has no fixed head or leakage, so there is no steady state to start from{in}. "
    "Give the head at time 0 as initial=."
)


class Problem:
    """The arguments of ``Transient``, checked and tabulated. No user's function is kept."""

    def __init__(
        self,
        flow: Darcy,
        storage: Value,
        specific_yield: Value | None,
        initial: Value | Restart | None,
        changes: Changes,
        times: Array,
        tolerance: float,
    ) -> None:
        self.system = system = flow_system(flow, pin=False)
        self.times = times
        self.tolerance = tolerance
        self.closed = flow_system(flow).pattern.floating
        """The connected parts with no fixed head or leakage."""
        self.storage = StorageMaps(system, storage, specific_yield)
        self.initial = None if initial is None else InitialHead(system, initial)
        own_inputs = self.storage.inputs | (self.initial.inputs if self.initial else frozenset())
        self._check_scheduled(changes, own_inputs)
        self.schedule = Schedule(changes, system.mesh, times[-1])
        self.inputs = (system.conditions.inputs - self.schedule.names) | own_inputs | self.schedule.inputs
        self._check_constants()

    def _check_scheduled(self, changes: Changes, own_inputs: frozenset[str]) -> None:
        conditions = self.system.conditions
        layers = [layer.names for layer in (conditions.thickness, conditions.bottom) if layer is not None]
        lasting = own_inputs.union({"k"}, *layers)
        for name in changes:
            if name in lasting:
                raise InputError(
                    f"The schedule has {name!r}, but the conductivity, thickness, bottom, storage and "
                    "initial head cannot change in time. Give it as an input."
                )
            if name not in conditions.inputs:
                raise InputError(
                    f"The schedule has {name!r}, but the flow has no Parameter of that name."
                    f"{_checks.suggestion(name, conditions.inputs)} "
                    f"Its parameters are: {', '.join(sorted(conditions.inputs)) or 'none'}."
                )

    def _check_constants(self) -> None:
        """Refuse what is wrong whatever the inputs. Those are NaN here, and so fail no comparison."""
        unknown = dict.fromkeys(self.inputs | {"k"}, np.full(1, np.nan))
        with np.errstate(invalid="ignore"):
            storage = self.storage.checked(self.storage.storage, unknown, Faults())
            storage = storage + self.storage.checked(self.storage.specific_yield, unknown, Faults())
            self.storage.warn_of_shares(unknown)
            check_stores(self.system, self.closed, self.storage.lumping @ storage, Faults())
            self.check_start(self.system.forcing(self.schedule.values(0, unknown), Faults()).load, Faults())

    def check_start(self, load: Array, faults: Faults) -> None:
        """Without ``initial``, a closed aquifer must be confined and at rest. It then starts at zero head."""
        if self.initial is None and len(self.closed):
            is_plain = self.system.is_linear and len(self.closed) == self.system.pattern.parts
            faults.report((np.abs(load) > 0) | (not is_plain), lambda *_: _NO_STEADY_STATE)

    @property
    def lengths(self) -> dict[str, set[int]]:
        """Input name -> the lengths, beside the number of cells, that it may have in one sample."""
        result = self.system.conditions.region_lengths
        if self.initial is not None:
            result |= dict.fromkeys(self.initial.inputs, self.initial.lengths)
        return result

    @property
    def starts_steady(self) -> bool:
        """Whether the initial state is solved for."""
        return self.initial is None and not len(self.closed)

    @property
    def description(self) -> Description:
        """What the problem reads and reports."""
        steady = self.system.description
        return steady._replace(
            inputs=self.inputs | {"k"},
            locations={"head": steady.locations["head"]},
            times=self.times,
            has_cones=self.system.wells.has_radii,
        )


class Block:
    """Some samples, with checked ``inputs``. Heads are above one datum, which all periods share."""

    def __init__(self, problem: Problem, inputs: Values, faults: Faults) -> None:
        self.problem = problem
        self.inputs = inputs
        self.faults = faults
        self.free = problem.system.pattern.free
        self.before = Equations(problem.system, problem.schedule.values(0, inputs), faults)
        """The equations before time 0."""
        self._last = (0, self.before)
        kind = ConfinedStorage if self.before.table is None else UnconfinedStorage
        self.storage: Storage = kind(problem.storage, self.before, faults)
        check_stores(problem.system, problem.closed, self.storage.mass, faults)
        problem.check_start(self.before.forcing.load, faults)

    def equations(self, period: int) -> Equations:
        """The equations of one period."""
        if period != self._last[0]:
            values = self.problem.schedule.values(period, self.inputs)
            self._last = (period, Equations(self.problem.system, values, self.faults, like=self._last[1]))
        return self._last[1]

    def heads(self, period: int, free: Array) -> Array:
        """A new block of all heads in a period, from the free ones."""
        x = self.padded(free)
        x[self.free :] = self.equations(period).forcing.dirichlet
        return x

    def padded(self, free: Array | float) -> Array:
        """A new block with these free rows, and zeros in the others."""
        result = empty_block(self.problem.system.pattern.count, self.before.samples)
        result[: self.free] = free
        result[self.free :] = 0
        return result

    def given_heads(self) -> Array:
        """A new block of the heads that ``initial`` gives."""
        assert self.problem.initial is not None
        datum = by_part(self.before.datum, self.problem.system.pattern.part)
        return self.before.block(self.problem.initial(self.inputs) - datum)

    @cached_property
    def pumping(self) -> PumpingHistory:
        """The wells' rates at all times."""
        problem = self.problem
        start = None if problem.initial is None else self.given_heads()
        past = None if problem.initial is None else problem.initial.past
        return PumpingHistory(self.before, problem.schedule, problem.storage, self.inputs, start, past)

    def sound(self) -> Array:
        """The samples that have no fault so far."""
        failed = self.faults.failed
        return ~failed if len(failed) else np.ones(self.before.samples, bool)

    def release(self, period: int, x: Array) -> Array:
        """The water that storage gives to each unknown, which is what the steady equations lack."""
        result = -self.equations(period).residual(x)
        result[self.free :] = 0
        return result

    def state(self, period: int, time: Array | float, x: Array) -> State:
        """The flows at some heads. Only the mixed element's heads depend on the release."""
        system = self.problem.system
        release = self.release(period, x) if system.heads.is_mixed else np.broadcast_to(0.0, x.shape)
        state = self.equations(period).state(x, release)
        return state._replace(pumping=self.pumping.at(period, time)) if system.wells.has_radii else state
