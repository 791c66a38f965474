"""The compiled steps of ``dx_i = v_i dt + sum_n s_n(x) db_in``, where ``s_n = sqrt(lambda_n) f_n``.

``modes`` is ``(4, terms)``: row 0 holds the values at a particle, and row ``1 + k`` the derivatives along
axis ``k``. ``shapes`` is the same for shape functions or waves. Only ``rows`` rows are filled.
"""

import numpy as np

from stochfem._compile import inlined, subroutine, vector_sum, without_allocation
from stochfem._types import Array
from stochfem.flow.fluxes import NONE, Cell, Vector
from stochfem.transport.advection import follow, is_plain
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
from stochfem.transport.records import ZERO, CosineModes, Flow, NodalModes, Particle, Steps, Weights

# ``modes`` is (4, terms): row 0 holds the values at a particle, and row 1 + k the derivatives along axis k.
# ``shapes`` is (4, ...) in the same way, for shape functions or waves. Only ``rows`` rows are filled.


@inlined
def _linear_shapes(particle: Particle, cell: Cell, rows: int, shapes: Array) -> None:
    for j in range(4):
        shapes[0, j] = particle.weights[j]
        for k in range(rows - 1):
            shapes[1 + k, j] = cell.slopes[j, k]


@subroutine
def _multilinear_shapes(
    particle: Particle, cell: Cell, reference: Array, corners: Array, rows: int, shapes: Array
) -> None:
    """Reference coordinates are taken as linear in each simplex, which is exact in a parallelepiped."""
    shapes[0] = 1.0
    shapes[1:rows] = 0.0
    for axis in range(3):
        xi = 0.0
        for j in range(4):
            xi += particle.weights[j] * reference[particle.cell, j, axis]
        for k in range(rows - 1):
            slope = 0.0
            for j in range(4):
                slope += cell.slopes[j, k] * reference[particle.cell, j, axis]
            for v in range(len(corners)):
                sign = 2 * corners[v, axis] - 1
                shapes[1 + k, v] = shapes[1 + k, v] * (0.5 + sign * (xi - 0.5)) + shapes[0, v] * sign * slope
        for v in range(len(corners)):
            shapes[0, v] *= xi if corners[v, axis] else 1 - xi


@inlined
def _nodal_modes(nodes: Array, values: Array, rows: int, shapes: Array, modes: Array) -> None:
    for row in range(rows):
        modes[row] = 0.0
        for v in range(len(nodes)):
            at_node = values[nodes[v]]
            shape = shapes[row, v]
            for n in range(len(at_node)):
                modes[row, n] += shape * at_node[n]


@vector_sum
def _linear_sum(weights: Weights, at_corners: tuple[Array, ...], increments: Array, step: int) -> Vector:
    """Euler's term in one sweep, for modes that are linear between four arrays of values."""
    a, b, c, d = at_corners
    dim = increments.shape[1]
    second = min(1, dim - 1)
    third = dim - 1
    x = y = z = 0.0
    for n in range(len(a)):
        mode = weights[0] * a[n] + weights[1] * b[n] + weights[2] * c[n] + weights[3] * d[n]
        x += mode * increments[step, 0, n]
        y += mode * increments[step, second, n]
        z += mode * increments[step, third, n]
    return x, y if dim > 1 else 0.0, z if dim > 2 else 0.0


@inlined
def _cosine_modes(particle: Particle, cosines: CosineModes, rows: int, shapes: Array, modes: Array) -> None:
    amplitudes, factors, waves, axes = cosines
    for wave in range(len(waves)):
        angle = waves[wave, 1] * (particle.place[axes[wave]] - waves[wave, 0]) - waves[wave, 2]
        shapes[0, wave] = np.cos(angle)
        for k in range(rows - 1):
            shapes[1 + k, wave] = -waves[wave, 1] * np.sin(angle) if k == axes[wave] else shapes[0, wave]
    for row in range(rows):
        for n in range(len(amplitudes)):
            product = shapes[row, factors[n, 0]] * shapes[row, factors[n, 1]] * shapes[row, factors[n, 2]]
            modes[row, n] = amplitudes[n] * product


@vector_sum
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for n in range(len(a)):
        total += a[n] * b[n]
    return total


@inlined
def _combined(modes: Array, factors: Array) -> Vector:
    """The vector ``factors @ modes``, padded to three components."""
    return (
        _dot(modes, factors[0]),
        _dot(modes, factors[1]) if len(factors) > 1 else 0.0,
        _dot(modes, factors[2]) if len(factors) > 2 else 0.0,
    )


@inlined
def _plus(a: Vector, scale: float, b: Vector) -> Vector:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@subroutine
def _milstein_term(modes: Array, integrals: Array, sums: Array) -> Vector:
    """For each ``i``, the sum over ``k, m, n`` of ``s_m (ds_n / dx_k) integral(b_km db_in)``."""
    dim, terms = sums.shape
    total = 0.0, 0.0, 0.0
    for k in range(dim):
        for i in range(dim):
            for n in range(terms):
                sums[i, n] = _dot(modes[0], integrals[i * terms + n, k * terms :])
        total = _plus(total, 1.0, _combined(modes[1 + k], sums))
    return total


@inlined
def _displacement(
    particle: Particle,
    cell: Cell,
    expansion: tuple[NodalModes, CosineModes],
    increments: Array,
    integrals: Array,
    scratch: tuple[Array, Array, Array],
) -> Vector:
    """What the noise adds in one step. ``integrals`` is empty for Euler's scheme."""
    nodal, cosines = expansion
    modes, shapes, sums = scratch
    rows = 1 + len(increments) if len(integrals) else 1
    if len(cosines.waves):
        _cosine_modes(particle, cosines, rows, shapes, modes)
    else:
        if len(nodal.reference):
            _multilinear_shapes(particle, cell, nodal.reference, nodal.corners, rows, shapes)
        else:
            _linear_shapes(particle, cell, rows, shapes)
        _nodal_modes(nodal.nodes[particle.cell], nodal.values, rows, shapes, modes)
    euler = _combined(modes[0], increments)
    return euler if rows == 1 else _plus(euler, 1.0, _milstein_term(modes, integrals, sums))


@inlined
def _inside(w: Weights) -> bool:
    return (w[0] >= 0) & (w[1] >= 0) & (w[2] >= 0) & (w[3] >= 0)


@inlined
def _steps_in_cell(
    particle: Particle,
    cell: Cell,
    flow: Flow,
    flux: Vector,
    nodal: NodalModes,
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
        move = _plus(_linear_sum(w, at_corners, increments, step), duration, flux)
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
    return _plus(still, 1 / flow.porosity, steps.fluxes[sample, number]) if len(steps.fluxes) else still


@without_allocation
def disperse(
    particles: Array,
    order: Array,
    cells: Array,
    flows: Array,
    has_flow: Array,
    intakes: Array,
    expansion: tuple[NodalModes, CosineModes],
    steps: Steps,
    positions: Array,
    scratch: tuple[Array, Array, Array],
) -> None:
    """Step ``particles (realisations, particles)``, writing to ``positions (..., slots, dim)``.

    With ``steps.fluxes``, drift and noise make one straight move. Without, a particle follows the flow for
    the whole step, and the noise then acts at once. Either way the noise is that of the place where the step
    began, as Ito's integral asks. One form of the ``expansion`` is empty, so that this loop serves either.
    """
    nodal = expansion[0]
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
                    noise = _displacement(particle, cell, expansion, increments, integrals, scratch)
                    move = _plus(noise, stop - start, given)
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
