"""The compiled loop for paths without noise."""

from stochfem._compile import inlined, without_allocation
from stochfem._types import Array
from stochfem.transport.cell_flow import fill_flows
from stochfem.transport.cell_walk import locate, motion_in_cell, record, stretched
from stochfem.transport.pore_velocity import PoreVelocity
from stochfem.transport.records import NONE, ZERO, Cell, Flow, Particle
from stochfem.transport.streamlines import follow, is_plain


@inlined
def _fill_slots(particle: Particle, cell: Cell, flow: Flow, times: Array, last: int, path: Array) -> int:
    """Fill the slots of ``path`` after ``last`` that the particle spends in its cell. Returns the next."""
    velocity, growth, stay = motion_in_cell(particle, cell, flow, times[-1] - times[last])
    place = (particle.place[0], particle.place[1], particle.place[2])
    start = times[last]
    slot = last + 1
    while slot < len(times) and times[slot] - start < stay:
        clock = stretched(times[slot] - start, growth)
        for k in range(3):
            if k < path.shape[1]:
                path[slot, k] = place[k] + clock * velocity[k]
        slot += 1
    return slot


@without_allocation
def advect(particles: Array, chosen: Array, velocity: PoreVelocity, times: Array, positions: Array) -> None:
    """Follow the flow, and fill the ``chosen`` rows of ``positions (particles, times, dim)`` after time 0."""
    cells = velocity.cells
    flows = velocity.flows
    has_flow = velocity.has_flow
    for row in chosen:
        particle = particles[row]
        path = positions[row]
        last = ZERO
        slot = last + 1
        while slot < len(times):
            time = times[last]
            while particle.exit == NONE:
                time = follow(particle, cells, flows, has_flow, velocity.intakes, time, times[slot])
                if has_flow[particle.cell]:
                    break
                fill_flows(velocity, particle.cell, particle.cell + 1)
            cell = cells[particle.cell]
            if particle.exit == NONE:
                locate(particle, cell)
            record(particle, times[slot], path, slot)
            last = slot
            slot += 1
            flow = flows[particle.cell]
            if particle.exit == NONE and is_plain(particle, flow):
                slot = _fill_slots(particle, cell, flow, times, last, path)
