"""The compiled noise term at one particle: ``sum_n s_n(x) db_in``, where ``s_n = sqrt(lambda_n) f_n``."""

import numpy as np

from stochfem._compile import inlined, subroutine, vector_sum
from stochfem._types import Array
from stochfem.transport.noise_modes import Cosines, Expansion, Nodal
from stochfem.transport.records import Cell, Particle, Vector, Weights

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
def _shapes(particle: Particle, cell: Cell, nodal: Nodal, rows: int, shapes: Array) -> None:
    if len(nodal.reference):
        _multilinear_shapes(particle, cell, nodal.reference, nodal.corners, rows, shapes)
    else:
        _linear_shapes(particle, cell, rows, shapes)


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
def linear_sum(weights: Weights, at_corners: tuple[Array, ...], increments: Array, step: int) -> Vector:
    """Euler's term in one sweep, for modes that are linear between four arrays of values."""
    (a, b, c, d) = at_corners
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
def _cosine_modes(particle: Particle, cosines: Cosines, rows: int, shapes: Array, modes: Array) -> None:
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
def plus(a: Vector, scale: float, b: Vector) -> Vector:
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
        total = plus(total, 1.0, _combined(modes[1 + k], sums))
    return total


@inlined
def displacement(
    particle: Particle,
    cell: Cell,
    expansion: Expansion,
    increments: Array,
    integrals: Array,
    scratch: tuple[Array, Array, Array],
) -> Vector:
    """What the noise adds in one step. ``integrals`` is empty for Euler's scheme."""
    (nodal, cosines) = expansion
    (modes, shapes, sums) = scratch
    rows = 1 + len(increments) if len(integrals) else 1
    if len(cosines.waves):
        _cosine_modes(particle, cosines, rows, shapes, modes)
    else:
        _shapes(particle, cell, nodal, rows, shapes)
        _nodal_modes(nodal.nodes[particle.cell], nodal.values, rows, shapes, modes)
    euler = _combined(modes[0], increments)
    return euler if rows == 1 else plus(euler, 1.0, _milstein_term(modes, integrals, sums))


def scratch_for(expansion: Expansion, dim: int, terms: int) -> tuple[Array, Array, Array]:
    """Room for the ``modes``, ``shapes`` and ``sums`` of one particle."""
    return np.zeros((4, terms)), np.zeros((4, max(len(expansion.cosines.waves), 8))), np.zeros((dim, terms))
