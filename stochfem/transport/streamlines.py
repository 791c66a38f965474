"""Following a particle from cell to cell, until a sink takes it or the time is up."""

import numpy as np

from stochfem._compile import inlined
from stochfem._types import Array
from stochfem.transport.cell_walk import (
    count_idle,
    cross,
    distance,
    leave,
    locate,
    moved,
    path_in_cell,
    set_weights,
    unstretched,
    weights_of,
)
from stochfem.transport.records import NONE, UNNAMED, ZERO, Flow, Particle
from stochfem.transport.well_flow import leave_well, pass_wells

_MOST_LAPS = 20_000  # A spiral in 3D may take thousands of laps to pass a cell.
_FEW_LAPS = 10  # For a particle that is known to circle already.


@inlined
def is_plain(particle: Particle, flow: Flow) -> bool:
    """Whether the Raviart-Thomas velocity is all that acts on the particle within its cell."""
    return (flow.well == NONE) & (flow.decay == 0) & (particle.radius >= 1)


@inlined
def _count_laps(cell: int, circuit: tuple[int, int, int]) -> tuple[int, int, int]:
    """Update ``circuit``: all crossings, a marked cell, and the returns to it.

    The mark moves at powers of two, so it comes to lie on any loop (Brent's cycle detection).
    """
    crossings = circuit[0] + 1
    if crossings & (crossings - 1) == 0:
        return crossings, cell, 0
    return crossings, circuit[1], circuit[2] + (cell == circuit[1])


@inlined
def follow(
    particle: Particle, cells: Array, flows: Array, has_flow: Array, intakes: Array, start: float, stop: float
) -> float:
    """Carry the particle along its streamline, from one time to another.

    It halts early in a cell that has no ``FLOW`` record yet. Returns the time that it has reached then.
    """
    time = leave_well(particle, cells, flows, start, stop) if particle.radius < 1 else start
    idle = ZERO, 0.0
    circuit = ZERO, particle.cell, ZERO
    while has_flow[particle.cell] and particle.radius >= 1:
        cell = cells[particle.cell]
        flow = flows[particle.cell]
        before = weights_of(particle)
        until = min(stop, time + max(particle.reserve, 0.0) / flow.decay) if flow.decay > 0 else stop
        if flow.well == NONE:
            growth, change, clock, side = path_in_cell(particle, flow, until - time)
            set_weights(particle, moved(before, clock, change))
            arrival = until if side == NONE else min(time + unstretched(clock, growth), until)
        else:
            arrival, side = pass_wells(particle, cell, flow, intakes, time, until)
        particle.reserve -= flow.decay * (arrival - time)
        time = arrival
        if side == NONE:
            if until < stop and particle.exit == NONE:
                locate(particle, cell)
                particle.exit = UNNAMED
                particle.exit_side = NONE
                particle.exit_time = until
            break
        if flow.taken[side] > 0:
            particle.reserve += np.log1p(-np.float64(flow.taken[side]))
            if not particle.reserve > 0:
                leave(particle, cell, side, time)
                break
        progress = distance(weights_of(particle), before)
        cross(particle, cell, side)
        idle = count_idle(particle, cells[particle.cell], progress, idle)
        circuit = _count_laps(particle.cell, circuit)
        if circuit[2] == (_FEW_LAPS if particle.circling else _MOST_LAPS):
            particle.circling = True
            break
    return time
