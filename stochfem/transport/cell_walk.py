"""Moving one particle from simplex to simplex.

A particle is a cell and its barycentric weights there. Crossing a side only permutes the weights, so no
point is ever searched for, no hole is jumped, and large coordinates cost no digits.
"""

import numpy as np

from stochfem._compile import inlined, subroutine
from stochfem._types import Array
from stochfem.flow.fluxes import NONE, Cell, Vector
from stochfem.transport.records import UNNAMED, ZERO, Flow, Intake, Particle, Weights

NO_CHANGE = 0.0, 0.0, 0.0, 0.0
_PARALLEL = 1e-12  # A displacement this close to parallel to a side does not cross it.
_LONGEST_GROWTH = 30.0  # In e-foldings. Beyond it, round-off at a water divide would grow to a cell's size.
_CROSSINGS_AT_A_POINT = 256  # More cells than meet at any vertex, so the particle is circling it.


@inlined
def weights_of(point: Particle | Intake) -> Weights:
    """The weights as a tuple, which can stay in registers."""
    return point.weights[0], point.weights[1], point.weights[2], point.weights[3]


@inlined
def offset(w: Weights, cell: Cell) -> Vector:
    """How far the point with these weights lies from the cell's first corner."""
    x = cell.corners
    return (
        w[1] * (x[1, 0] - x[0, 0]) + w[2] * (x[2, 0] - x[0, 0]) + w[3] * (x[3, 0] - x[0, 0]),
        w[1] * (x[1, 1] - x[0, 1]) + w[2] * (x[2, 1] - x[0, 1]) + w[3] * (x[3, 1] - x[0, 1]),
        w[1] * (x[1, 2] - x[0, 2]) + w[2] * (x[2, 2] - x[0, 2]) + w[3] * (x[3, 2] - x[0, 2]),
    )


@inlined
def locate(particle: Particle, cell: Cell) -> None:
    """Set the particle's place from its weights. Moving it does not, until it leaves."""
    arm = offset(weights_of(particle), cell)
    for k in range(3):
        particle.place[k] = cell.corners[0, k] + arm[k]


@inlined
def moved(w: Weights, amount: float, change: Weights) -> Weights:
    """``w + amount * change``."""
    return (
        w[0] + amount * change[0],
        w[1] + amount * change[1],
        w[2] + amount * change[2],
        w[3] + amount * change[3],
    )


@inlined
def distance(a: Weights, b: Weights) -> float:
    """The sum of the absolute differences."""
    return abs(a[0] - b[0]) + abs(a[1] - b[1]) + abs(a[2] - b[2]) + abs(a[3] - b[3])


@inlined
def set_weights(particle: Particle, w: Weights) -> None:
    """Put the particle there, or on the sides that round-off has carried it past."""
    for j in range(4):
        particle.weights[j] = max(w[j], 0.0)


@inlined
def cross(particle: Particle, cell: Cell, side: int) -> None:
    """Hand a particle that lies on a side to the cell beyond it."""
    weights = particle.weights
    order = cell.order
    weights[side] = 0.0
    new = weights[order[side, 0]], weights[order[side, 1]], weights[order[side, 2]], weights[order[side, 3]]
    scale = 1 / (new[0] + new[1] + new[2] + new[3])
    for j in range(4):
        weights[j] = scale * new[j]
    particle.cell = cell.neighbour[side]


@subroutine
def leave(particle: Particle, cell: Cell, side: int, time: float) -> None:
    """Stop the particle on a side, measuring from a corner of that side so that it lies exactly on it."""
    base = 1 if side == 0 else 0
    particle.weights[side] = 0.0
    for k in range(3):
        reach = 0.0
        for j in range(4):
            reach += particle.weights[j] * (cell.corners[j, k] - cell.corners[base, k])
        particle.place[k] = cell.corners[base, k] + reach
    particle.exit = UNNAMED
    particle.exit_side = side
    particle.exit_time = time


@subroutine
def _nudge(particle: Particle, cell: Cell, crossings: int) -> None:
    """Push a particle that circles a vertex or an edge into its cell, a little more at each try."""
    push = min(1e-12 * 1e3 ** min(crossings // _CROSSINGS_AT_A_POINT, 4), 1e-2)
    total = 0.0
    for j in range(4):
        if cell.slopes[j, 0] != 0 or cell.slopes[j, 1] != 0 or cell.slopes[j, 2] != 0:
            particle.weights[j] += push
        total += particle.weights[j]
    for j in range(4):
        particle.weights[j] /= total


@inlined
def count_idle(particle: Particle, cell: Cell, progress: float, idle: tuple[int, float]) -> tuple[int, float]:
    """Update ``idle``: the crossings since the particle last moved a tenth of a cell, and its progress."""
    crossings = idle[0] + 1
    progress += idle[1]
    if progress > 0.1:
        return ZERO, 0.0
    if crossings % _CROSSINGS_AT_A_POINT == 0:
        _nudge(particle, cell, crossings)
    return crossings, progress


@inlined
def stretched(time: float, growth: float) -> float:
    """``(exp(growth * time) - 1) / growth``: the clock by which motion in a cell is uniform."""
    x = growth * time
    return time * (1 + x / 2) if abs(x) < 1e-8 else np.expm1(min(x, _LONGEST_GROWTH)) / growth


@inlined
def unstretched(clock: float, growth: float) -> float:
    """The time at which :func:`stretched` reads ``clock``."""
    x = growth * clock
    return clock * (1 - x / 2) if abs(x) < 1e-8 else np.log1p(max(x, -1.0)) / growth


@inlined
def drift(w: Weights, flow: Flow) -> tuple[float, Weights]:
    """The ``growth``, which is the sum of the cell's rates, and ``dw_j / dt = growth * w_j - rates_j``."""
    rates = flow.rates
    # The total is 1. Writing it out keeps round-off in it from growing.
    growth = (rates[0] + rates[1]) + (rates[2] + rates[3])
    total = (w[0] + w[1]) + (w[2] + w[3])
    return growth, (
        growth * w[0] - rates[0] * total,
        growth * w[1] - rates[1] * total,
        growth * w[2] - rates[2] * total,
        growth * w[3] - rates[3] * total,
    )


@inlined
def path_in_cell(particle: Particle, flow: Flow, duration: float) -> tuple[float, Weights, float, int]:
    """The :func:`drift`, and the clock and the side at which the particle leaves the cell, if it does.

    Its path there is straight, and can only end on a side with a positive rate.
    """
    w = weights_of(particle)
    rates = flow.rates
    growth, change = drift(w, flow)
    clock = stretched(duration, growth)
    side = NONE
    for j in range(4):
        if (rates[j] > 0) & (w[j] + clock * change[j] < 0):
            clock = -w[j] / change[j]
            side = j
    if side == NONE and growth * duration >= _LONGEST_GROWTH:  # It sits where the flow springs from.
        change = NO_CHANGE
    return growth, change, clock, side


@inlined
def along(cell: Cell, vector: Vector) -> Weights:
    """The change of weights that a displacement makes."""
    slopes = cell.slopes
    x, y, z = vector
    return (
        slopes[0, 0] * x + slopes[0, 1] * y + slopes[0, 2] * z,
        slopes[1, 0] * x + slopes[1, 1] * y + slopes[1, 2] * z,
        slopes[2, 0] * x + slopes[2, 1] * y + slopes[2, 2] * z,
        slopes[3, 0] * x + slopes[3, 1] * y + slopes[3, 2] * z,
    )


@inlined
def _mirrored(vector: Vector, cell: Cell, side: int) -> Vector:
    normal = cell.slopes[side, 0], cell.slopes[side, 1], cell.slopes[side, 2]
    twice = 2 * along(cell, vector)[side] / along(cell, normal)[side]
    return vector[0] - twice * normal[0], vector[1] - twice * normal[1], vector[2] - twice * normal[2]


@inlined
def jump(particle: Particle, cells: Array, flows: Array, vector: Vector, start: float, stop: float) -> None:
    """Move the particle by ``vector`` at a steady pace, reflecting it at closed sides.

    With no ``flows``, every outer side is closed.
    """
    left = 1.0
    idle = ZERO, 0.0
    while True:
        cell = cells[particle.cell]
        w = weights_of(particle)
        change = along(cell, vector)
        length = distance(change, NO_CHANGE)
        share = left
        side = NONE
        for j in range(4):
            if (change[j] < -_PARALLEL * length) & (w[j] + share * change[j] < 0):
                share = -w[j] / change[j]
                side = j
        set_weights(particle, moved(w, share, change))
        if side == NONE:
            return
        left = max(left - share, 0.0)
        if cell.neighbour[side] != NONE:
            cross(particle, cell, side)
        elif len(flows) and flows[particle.cell].is_open[side]:
            leave(particle, cell, side, stop - left * (stop - start))
            return
        else:
            vector = _mirrored(vector, cell, side)
        idle = count_idle(particle, cells[particle.cell], share * length, idle)


@inlined
def record(particle: Particle, time: float, path: Array, slot: int) -> None:
    """Write where the particle is at ``time``. Only one that nears a well has an ``approach``."""
    early = max(particle.exit_time - time, 0.0) if particle.exit != NONE else 0.0
    for k in range(3):
        if k < path.shape[1]:
            path[slot, k] = particle.place[k] - early * particle.approach[k]
