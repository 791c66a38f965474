"""The ``FLOW`` record of a simplex: its Raviart-Thomas velocity, and what its sinks take."""

import numpy as np

from stochfem._compile import inlined, without_allocation
from stochfem._types import Array
from stochfem.transport.equilibration import find_outflows, total
from stochfem.transport.pore_velocity import Conditions, PoreVelocity
from stochfem.transport.records import FIXED_HEAD, INFLOW, NONE, UNNAMED, Cell, Flow, Intake, Supply

# A smaller share of a cell's flow is the solver's round-off. Followed, it would lead a particle
# that runs along a wall into dead corners.
_NEGLIGIBLE = 1e-10
_ALMOST_ALL = 0.999  # A well that pumps this share of what enters its cells needs no paths traced in them.


@inlined
def _gross(outflows: Array) -> float:
    return abs(outflows[0]) + abs(outflows[1]) + abs(outflows[2]) + abs(outflows[3])


@inlined
def _withdrawn(supply: Supply, water: Array, sign: float) -> float:
    """The water that a named condition takes at one site. Sources take no particles."""
    return max(-sign * total(water[supply.row]), 0.0) if supply.exit != NONE else 0.0


@inlined
def _all_withdrawn(supplies: Array, water: Array, sign: float) -> float:
    withdrawn = 0.0
    for number in range(len(supplies)):
        withdrawn += _withdrawn(supplies[number], water, sign)
    return withdrawn


@without_allocation
def name_exits(
    particles: Array, cells: Array, pieces: Array, conditions: Conditions, water: Array, sign: float
) -> None:
    """Find which condition took each particle. Among several, its lot chooses by their water."""
    for number in range(len(particles)):
        particle = particles[number]
        if particle.exit != UNNAMED:
            continue
        piece = pieces[particle.cell]
        site = piece.parent
        if particle.exit_side != NONE:
            particle.exit = cells[particle.cell].condition[particle.exit_side]
            facet = conditions.cell_facets[site, piece.parent_side[particle.exit_side]]
            if conditions.kinds[facet] == FIXED_HEAD:
                continue
            site = len(conditions.cell_facets) + facet
        supplies = conditions.supplies[conditions.starts[site] : conditions.starts[site + 1]]
        left = particle.lot * _all_withdrawn(supplies, water, sign)
        for place in range(len(supplies)):
            withdrawn = _withdrawn(supplies[place], water, sign)
            if withdrawn > 0 and left >= 0:
                particle.exit = supplies[place].exit
            left -= withdrawn


@inlined
def _outflow_beyond(cell: Cell, side: int, outflows: Array) -> float:
    """What the neighbour across a side sends out through it."""
    theirs = 0.0
    for their_side in range(4):
        if cell.order[side, their_side] == side:
            theirs = outflows[cell.neighbour[side], their_side]
    return theirs


@inlined
def _slowness(intake: Intake, intakes: Array, cells: Array, pieces: Array, outflows: Array) -> float:
    """For a lone point well that takes all that enters its cells, a ball's volume per radius^dim and rate."""
    if intake.dim == 1 or intake.screened or intake.rate >= 0:
        return 0.0
    pumped = entering = leaving = angle = 0.0
    for number in range(intake.first, intake.end):
        part = intakes[number]
        if part.next != NONE or pieces[part.cell].well != number:
            return 0.0
        pumped -= part.rate
        angle += part.angle
        for side in range(4):
            beyond = cells[part.cell].neighbour[side]
            if beyond == NONE or not intake.first <= pieces[beyond].well < intake.end:
                entering -= min(outflows[part.cell, side], 0.0)
                leaving += max(outflows[part.cell, side], 0.0)
    if leaving > _NEGLIGIBLE * entering or pumped < _ALMOST_ALL * entering:
        return 0.0
    unit_ball = np.pi if intake.dim == 2 else 4 * np.pi / 3
    return angle * unit_ball / max(entering, pumped)


@inlined
def _fill_sides(flow: Flow, cell: Cell, number: int, outflows: Array, must_agree: bool, scale: float) -> None:
    """Set the rate of each side, and what a sink there takes.

    Where neighbours ``must_agree``, the one with the weaker flow counts for more: its errors are smaller.
    """
    gross = _gross(outflows[number])
    for side in range(4):
        ours = outflows[number, side]
        flow.taken[side] = 0.0
        if cell.neighbour[side] == NONE:
            flow.taken[side] = 1.0
            ours = 0.0 if cell.condition[side] == NONE else ours
        elif cell.condition[side] != NONE:
            if ours > 0:
                flow.taken[side] = min(max(1 + _outflow_beyond(cell, side, outflows) / ours, 0.0), 1.0)
        elif must_agree and gross > 0:
            their_gross = _gross(outflows[cell.neighbour[side]])
            both = gross + their_gross
            ours = their_gross / both * ours - gross / both * _outflow_beyond(cell, side, outflows)
        flow.rates[side] = ours * scale if abs(ours) > _NEGLIGIBLE * gross else 0.0


@without_allocation
def fill_flows(velocity: PoreVelocity, first: int, end: int) -> None:
    """Work out the ``FLOW`` records of a run of simplices."""
    cells, flows, has_flow, intakes, pieces, patches, conditions, sample, _, work = velocity
    is_mixed = len(patches.cells) == 0
    for number in range(first, end):
        cell = cells[number]
        piece = pieces[number]
        flow = flows[number]
        find_outflows(velocity, piece.parent)
        flow.porosity = sample.porosity[piece.user_cell if len(sample.porosity) > 1 else 0]
        water_content = flow.porosity * (sample.thickness[piece.parent] if len(sample.thickness) else 1.0)
        scale = 1 / (sample.discharge.shape[1] * piece.volume * water_content)

        for side in range(4):
            if cell.neighbour[side] != NONE and (is_mixed or cell.condition[side] != NONE):
                find_outflows(velocity, pieces[cell.neighbour[side]].parent)
        _fill_sides(flow, cell, number, work.outflows, is_mixed, scale)
        for side in range(4):
            kind = conditions.kinds[conditions.cell_facets[piece.parent, piece.parent_side[side]]]
            flow.is_open[side] = cell.condition[side] != NONE and (kind != INFLOW or flow.rates[side] > 0)

        supplies = conditions.supplies[conditions.starts[piece.parent] : conditions.starts[piece.parent + 1]]
        volume = piece.volume if is_mixed else patches.volumes[piece.parent]
        flow.decay = _all_withdrawn(supplies, sample.water, sample.sign) / (volume * water_content)

        flow.well = NONE
        link = piece.well
        while link != NONE:
            intake = intakes[link]
            for part in range(intake.first, intake.first if intake.screened else intake.end):
                find_outflows(velocity, pieces[intakes[part].cell].parent)
            intake.growth = intake.rate * scale
            intake.slowness = water_content * _slowness(intake, intakes, cells, pieces, work.outflows)
            if intake.rate != 0:
                flow.well = piece.well
            link = intake.next
        has_flow[number] = True
