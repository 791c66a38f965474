"""Moving one particle from simplex to simplex.

A particle is a cell and its barycentric weights there. Crossing a side only permutes the weights, so no
point is ever searched for, no hole is jumped, and large coordinates cost no digits.
"""

import numpy as np

from stochfem._compile import inlined, subroutine
from stochfem._types import Array
from stochfem.transport.records import NONE, Cell, Flow, Particle, Sink, Vector, Weights

_PARALLEL = 1e-12  # A displacement this close to parallel to a side does not cross it.
_LONGEST_GROWTH = 30.0  # In e-foldings. Beyond it, round-off at a water divide would grow to a cell's size.
_CROSSINGS_AT_A_POINT = 256  # More cells than meet at any vertex, so the particle is circling it.
_MOST_LAPS = 20_000  # A spiral in 3D may take thousands of laps to pass a cell.
_FEW_LAPS = 10  # For a particle that is known to circle already.


@inlined
def weights_of(particle: Particle) -> Weights:
    """The weights as a tuple, which can stay in registers."""
    return particle.weights[0], particle.weights[1], particle.weights[2], particle.weights[3]


@inlined
def offset(weights: Weights, cell: Cell, axis: int) -> float:
    """How far the point with these weights lies from the cell's first corner."""
    corners = cell.corners
    return (
        weights[1] * (corners[1, axis] - corners[0, axis])
        + weights[2] * (corners[2, axis] - corners[0, axis])
        + weights[3] * (corners[3, axis] - corners[0, axis])
    )


@inlined
def locate(particle: Particle, cell: Cell) -> None:
    """Set the particle's place from its weights. Moving it does not, until it leaves."""
    weights = weights_of(particle)
    for k in range(3):
        particle.place[k] = cell.corners[0, k] + offset(weights, cell, k)


@inlined
def _move(particle: Particle, change: Weights, amount: float) -> None:
    for j in range(4):
        particle.weights[j] = max(particle.weights[j] + amount * change[j], 0.0)


@inlined
def _cross(particle: Particle, cell: Cell, side: int) -> None:
    weights = particle.weights
    order = cell.order
    weights[side] = 0.0
    new = weights[order[side, 0]], weights[order[side, 1]], weights[order[side, 2]], weights[order[side, 3]]
    scale = 1 / (new[0] + new[1] + new[2] + new[3])
    for j in range(4):
        weights[j] = scale * new[j]
    particle.cell = cell.neighbour[side]


@subroutine
def _leave(particle: Particle, cell: Cell, side: int, number: int, time: float) -> None:
    """Stop the particle on a side, measuring from a corner of that side so that it lies exactly on it."""
    base = 1 if side == 0 else 0
    particle.weights[side] = 0.0
    for k in range(3):
        distance = 0.0
        for j in range(4):
            distance += particle.weights[j] * (cell.corners[j, k] - cell.corners[base, k])
        particle.place[k] = cell.corners[base, k] + distance
    particle.exit = number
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
def _count_idle(
    particle: Particle, cell: Cell, change: Weights, amount: float, idle: tuple[int, float]
) -> tuple[int, float]:
    """Update ``idle``: the crossings since the particle last moved a tenth of a cell, and its progress."""
    crossings = idle[0] + 1
    moved = idle[1] + amount * (abs(change[0]) + abs(change[1]) + abs(change[2]) + abs(change[3]))
    if moved > 0.1:
        return 0, 0.0
    if crossings % _CROSSINGS_AT_A_POINT == 0:
        _nudge(particle, cell, crossings)
    return crossings, moved


@inlined
def _count_laps(cell: np.int64, circuit: tuple[int, np.int64, int]) -> tuple[int, np.int64, int]:
    """Update ``circuit``: all crossings, a marked cell, and the returns to it.

    The mark moves at powers of two, so it comes to lie on any loop (Brent's cycle detection).
    """
    crossings = circuit[0] + 1
    marked = circuit[1]
    laps = circuit[2]
    if crossings & (crossings - 1) == 0:
        return crossings, cell, 0
    return crossings, marked, laps + (cell == marked)


@subroutine
def _capture(particle: Particle, cell: Cell, sink: Sink, time: float) -> bool:
    """Send the particle straight to the well, if it is in the part of the cell that feeds it."""
    for j in range(4):
        if particle.weights[j] < sink.limits[j]:
            return False
    locate(particle, cell)
    squared = 0.0
    for k in range(3):
        squared += (sink.point[k] - particle.place[k]) ** 2
    slowness = sink.slowness[int(particle.place[0] > sink.point[0])]
    duration = slowness * squared ** (sink.dim / 2) if squared > 0 else 0.0
    if duration == np.inf:
        return False
    for k in range(3):
        particle.approach[k] = (sink.point[k] - particle.place[k]) / duration if duration > 0 else 0.0
        particle.place[k] = sink.point[k]
    particle.exit = sink.exit
    particle.exit_time = time + duration
    return True


@inlined
def stretched(time: float, growth: float) -> float:
    """``(exp(growth * time) - 1) / growth``: the clock by which motion in a cell is uniform."""
    x = growth * time
    return time * (1 + x / 2) if abs(x) < 1e-8 else np.expm1(min(x, _LONGEST_GROWTH)) / growth


@inlined
def _unstretched(clock: float, growth: float) -> float:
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
def _path_in_cell(particle: Particle, flow: Flow, duration: float) -> tuple[float, Weights, float, int]:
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
        change = 0.0, 0.0, 0.0, 0.0
    return growth, change, clock, side


@inlined
def follow(particle: Particle, cells: Array, flows: Array, sinks: Array, start: float, stop: float) -> None:
    """Carry the particle exactly along a Raviart-Thomas field, from one time to another."""
    time = start
    idle = (0, 0.0)
    circuit = (0, np.int64(particle.cell), 0)
    while True:
        cell = cells[particle.cell]
        flow = flows[particle.cell]
        if flow.sink != NONE and _capture(particle, cell, sinks[flow.sink], time):
            return
        growth, change, clock, side = _path_in_cell(particle, flow, stop - time)
        _move(particle, change, clock)
        if side == NONE:
            return
        time = min(time + _unstretched(clock, growth), stop)
        if flow.exit[side] != NONE:
            _leave(particle, cell, side, flow.exit[side], time)
            return
        _cross(particle, cell, side)
        idle = _count_idle(particle, cells[particle.cell], change, clock, idle)
        circuit = _count_laps(np.int64(particle.cell), circuit)
        if circuit[2] == (_FEW_LAPS if particle.circling else _MOST_LAPS):
            particle.circling = True
            return


@inlined
def motion_in_cell(
    particle: Particle, cell: Cell, flow: Flow, duration: float
) -> tuple[Vector, float, float]:
    """The particle's velocity, the growth in its cell, and for how much of ``duration`` it stays there."""
    growth, change, clock, side = _path_in_cell(particle, flow, duration)
    velocity = offset(change, cell, 0), offset(change, cell, 1), offset(change, cell, 2)
    return velocity, growth, duration if side == NONE else _unstretched(clock, growth)


@inlined
def _rise(cell: Cell, j: int, vector: Vector) -> float:
    return cell.slopes[j, 0] * vector[0] + cell.slopes[j, 1] * vector[1] + cell.slopes[j, 2] * vector[2]


@inlined
def along(cell: Cell, vector: Vector) -> Weights:
    """The change of weights that a displacement makes."""
    return _rise(cell, 0, vector), _rise(cell, 1, vector), _rise(cell, 2, vector), _rise(cell, 3, vector)


@inlined
def _mirrored(vector: Vector, cell: Cell, side: int) -> Vector:
    normal = cell.slopes[side, 0], cell.slopes[side, 1], cell.slopes[side, 2]
    twice = 2 * _rise(cell, side, vector) / _rise(cell, side, normal)
    return vector[0] - twice * normal[0], vector[1] - twice * normal[1], vector[2] - twice * normal[2]


@inlined
def jump(particle: Particle, cells: Array, flows: Array, vector: Vector, start: float, stop: float) -> None:
    """Move the particle by ``vector`` at a steady pace, reflecting it at closed sides."""
    left = 1.0
    idle = (0, 0.0)
    while True:
        cell = cells[particle.cell]
        w = particle.weights
        change = along(cell, vector)
        least = -_PARALLEL * (abs(change[0]) + abs(change[1]) + abs(change[2]) + abs(change[3]))
        share = left
        side = NONE
        for j in range(4):
            if (change[j] < least) & (w[j] + share * change[j] < 0):
                share = -w[j] / change[j]
                side = j
        _move(particle, change, share)
        if side == NONE:
            return
        left = max(left - share, 0.0)
        number = flows[particle.cell].exit[side]
        if number != NONE:
            _leave(particle, cell, side, number, stop - left * (stop - start))
            return
        if cell.neighbour[side] == NONE:
            vector = _mirrored(vector, cell, side)
        else:
            _cross(particle, cell, side)
        idle = _count_idle(particle, cells[particle.cell], change, share, idle)


@inlined
def record(particle: Particle, time: float, path: Array, slot: int) -> None:
    """Write where the particle is at ``time``. Only one that nears a well has an ``approach``."""
    early = max(particle.exit_time - time, 0.0) if particle.exit != NONE else 0.0
    for k in range(3):
        if k < path.shape[1]:
            path[slot, k] = particle.place[k] - early * particle.approach[k]
