"""Compiled loops for a Darcy flow: its rates in each cell, and paths without noise."""

from stochfem._compile import inlined, without_allocation
from stochfem._types import Array
from stochfem.transport.cell_walk import follow, locate, motion_in_cell, record, stretched
from stochfem.transport.records import NONE, Cell, Flow, Particle

# A smaller share of a cell's flow is the solver's round-off. Followed, it would lead a particle
# that runs along a wall into dead corners.
_NEGLIGIBLE = 1e-10


@inlined
def _gross(outflows: Array, cell: int) -> float:
    total = 0.0
    for side in range(outflows.shape[1]):
        total += abs(outflows[cell, side])
    return total


@without_allocation
def fill_flows(flows: Array, cells: Array, outflows: Array, volumes: Array, supplied: Array) -> None:
    """Set ``rates`` and ``exit`` from the flow out of each side, making neighbours agree on it.

    Where they differ, the cell with the weaker flow counts for more: its errors are smaller.
    ``supplied`` flags the boundaries of prescribed inflow, which are exits only where they take water.
    """
    sides = outflows.shape[1]
    for number in range(len(cells)):
        cell = cells[number]
        flow = flows[number]
        gross = _gross(outflows, number)
        scale = 1 / ((sides - 1) * volumes[number] * flow.porosity)
        for side in range(sides):
            ours = outflows[number, side]
            neighbour = cell.neighbour[side]
            opening = cell.opening[side]
            theirs = their_gross = 0.0
            if neighbour != NONE:
                their_gross = _gross(outflows, neighbour)
                for their_side in range(sides):
                    if cell.order[side, their_side] == side:
                        theirs = outflows[neighbour, their_side]
            negligible = _NEGLIGIBLE * gross
            if opening != NONE and (not supplied[opening] or ours + theirs > negligible):
                flow.exit[side] = opening
            elif neighbour == NONE:
                ours = min(ours, 0.0) if opening != NONE else 0.0
            elif gross > 0 and (opening == NONE or min(ours, theirs) > 0):
                both = gross + their_gross
                ours = their_gross / both * ours - gross / both * theirs
            flow.rates[side] = ours * scale if abs(ours) > negligible else 0.0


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
def advect(
    particles: Array, chosen: Array, cells: Array, flows: Array, sinks: Array, times: Array, positions: Array
) -> None:
    """Follow the flow, and fill the ``chosen`` rows of ``positions (particles, times, dim)`` after time 0."""
    for row in chosen:
        particle = particles[row]
        path = positions[row]
        last = 0
        slot = 1
        while slot < len(times):
            if particle.exit == NONE:
                follow(particle, cells, flows, sinks, times[last], times[slot])
            if particle.exit == NONE:
                locate(particle, cells[particle.cell])
            record(particle, times[slot], path, slot)
            last = slot
            slot = slot + 1
            if particle.exit == NONE and flows[particle.cell].sink == NONE:
                slot = _fill_slots(particle, cells[particle.cell], flows[particle.cell], times, last, path)
