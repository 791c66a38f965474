"""The compiled steps of ``dx_i = v_i dt + sum_n sqrt(lambda_n) f_n(x) db_in``."""

from typing import NamedTuple

from stochfem._compile import inlined, without_allocation
from stochfem._types import Array
from stochfem.transport.cell_walk import (
    along,
    drift,
    jump,
    locate,
    moved,
    offset,
    record,
    stretched,
    weights_of,
)
from stochfem.transport.noise_modes import Expansion, Nodal
from stochfem.transport.noise_term import displacement, linear_sum, plus
from stochfem.transport.records import NONE, ZERO, Cell, Flow, Particle, Vector, Weights
from stochfem.transport.streamlines import follow, is_plain


class Steps(NamedTuple):
    """A run of steps for some realisations."""

    times: Array
    """``(steps + 1,)``."""
    slots: Array
    """``(steps,)``: where the position after each step is kept, or ``NONE``."""
    increments: Array
    """``(realisations, steps, dim, terms)``."""
    integrals: Array
    """``(realisations, steps, dim * terms, dim * terms)``, and empty for Euler's scheme."""
    fluxes: Array
    """``(realisations, particles, 3)``, and empty if the particles follow the flow in the cells."""


@inlined
def _inside(w: Weights) -> bool:
    return (w[0] >= 0) & (w[1] >= 0) & (w[2] >= 0) & (w[3] >= 0)


@inlined
def _steps_in_cell(
    particle: Particle,
    cell: Cell,
    flow: Flow,
    flux: Vector,
    nodal: Nodal,
    steps: Steps,
    sample: int,
    step: int,
    path: Array,
) -> int:
    """Take Euler steps for as long as they stay in one simplex, and return the first that would not.

    Most steps do, and here they cost a third as much, since the state stays in registers.
    """
    nodes = nodal.nodes[particle.cell]
    values = nodal.values
    at_corners = values[nodes[0]], values[nodes[1]], values[nodes[2]], values[nodes[3]]
    w = weights_of(particle)
    increments = steps.increments[sample]
    while step < len(steps.slots):
        duration = steps.times[step + 1] - steps.times[step]
        growth, change = drift(w, flow)
        carried = moved(w, stretched(duration, growth), change)
        move = plus(linear_sum(w, at_corners, increments, step), duration, flux)
        new = moved(carried, 1.0, along(cell, move))
        if not (_inside(carried) & _inside(new)):
            break
        w = new
        slot = steps.slots[step]
        if slot != NONE:
            arm = offset(w, cell)
            for k in range(3):
                if k < path.shape[1]:
                    path[slot, k] = cell.corners[0, k] + arm[k]
        step += 1
    for j in range(4):
        particle.weights[j] = w[j]
    locate(particle, cell)
    return step


@inlined
def _given_velocity(steps: Steps, sample: int, number: int, flow: Flow) -> Vector:
    still = 0.0, 0.0, 0.0
    return plus(still, 1 / flow.porosity, steps.fluxes[sample, number]) if len(steps.fluxes) else still


@without_allocation
def disperse(
    particles: Array,
    order: Array,
    cells: Array,
    flows: Array,
    has_flow: Array,
    intakes: Array,
    expansion: Expansion,
    steps: Steps,
    positions: Array,
    scratch: tuple[Array, Array, Array],
) -> None:
    """Step ``particles (realisations, particles)``, writing to ``positions (..., slots, dim)``.

    With ``steps.fluxes``, drift and noise make one straight move. Without, a particle follows the flow for
    the whole step, and the noise then acts at once. Either way the noise is that of the place where the step
    began, as Ito's integral asks.
    """
    nodal = expansion.nodal
    count = len(steps.slots)
    linear_euler = len(nodal.nodes) > 0 and len(nodal.reference) == 0 and steps.integrals.shape[2] == 0
    for sample in range(len(particles)):
        for number in order:
            particle = particles[sample, number]
            path = positions[sample, number]
            step = ZERO
            while step < count:
                if particle.exit == NONE:
                    cell = cells[particle.cell]
                    flow = flows[particle.cell]
                    given = _given_velocity(steps, sample, number, flow)
                    if linear_euler and is_plain(particle, flow):
                        step = _steps_in_cell(particle, cell, flow, given, nodal, steps, sample, step, path)
                        if step == count:
                            break
                    start = steps.times[step]
                    stop = steps.times[step + 1]
                    increments = steps.increments[sample, step]
                    integrals = steps.integrals[sample, step]
                    noise = displacement(particle, cell, expansion, increments, integrals, scratch)
                    move = plus(noise, stop - start, given)
                    if not len(steps.fluxes):
                        follow(particle, cells, flows, has_flow, intakes, start, stop)
                        start = stop
                    if particle.exit == NONE:
                        jump(particle, cells, flows, move, start, stop)
                    if particle.exit == NONE:
                        locate(particle, cells[particle.cell])
                if steps.slots[step] != NONE:
                    record(particle, steps.times[step + 1], path, steps.slots[step])
                step += 1
