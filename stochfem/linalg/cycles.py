"""Compiled steps of multigrid and conjugate gradients, on ``(n, 8)`` blocks.

A matrix is its diagonal and the conductances of its strict lower triangle, in CSR order. Each pass
uses an entry for both triangles, since reading the matrix is what takes the time.
"""

from stochfem._compile import compiled
from stochfem._types import Array
from stochfem.linalg.lanes import lanes_of, splat


@compiled
def multiply(
    starts: Array, low: Array, conductances: Array, diagonal: Array, x: Array, out: Array, energy: Array
) -> None:
    """``out = A x`` and ``energy = x . A x``."""
    c, d, v, y, total = lanes_of(conductances), lanes_of(diagonal), lanes_of(x), lanes_of(out), splat(0.0)
    for i in range(len(x)):
        own, pull = v[i], splat(0.0)
        for e in range(starts[i], starts[i + 1]):
            pull += c[e] * v[low[e]]
            y[low[e]] -= c[e] * own
        y[i] = d[i] * own - pull
        total += own * (d[i] * own - 2.0 * pull)
    lanes_of(energy)[0] = total


@compiled
def sweep_forward(
    starts: Array, low: Array, conductances: Array, diagonal: Array, b: Array, x: Array, rest: Array
) -> None:
    """One Gauss-Seidel sweep from ``x = 0``, which leaves its residual in ``rest``."""
    c, d, right, v, r = lanes_of(conductances), lanes_of(diagonal), lanes_of(b), lanes_of(x), lanes_of(rest)
    for i in range(len(x)):
        total = right[i]
        for e in range(starts[i], starts[i + 1]):
            total += c[e] * v[low[e]]
        v[i] = own = total * (1.0 / d[i])
        r[i] = 0.0
        for e in range(starts[i], starts[i + 1]):
            r[low[e]] += c[e] * own


@compiled
def sweep_backward(
    starts: Array, low: Array, conductances: Array, diagonal: Array, b: Array, x: Array, above: Array
) -> None:
    """One backward Gauss-Seidel sweep. ``above`` starts at zero, and collects each row's upper triangle."""
    c, d, right, v, r = lanes_of(conductances), lanes_of(diagonal), lanes_of(b), lanes_of(x), lanes_of(above)
    for i in range(len(x) - 1, -1, -1):
        total, first, count = right[i], starts[i], starts[i + 1] - starts[i]
        for n in range(count):
            e = first + count - 1 - n
            total += c[e] * v[low[e]]
        v[i] = own = (total + r[i]) * (1.0 / d[i])
        for e in range(starts[i], starts[i + 1]):
            r[low[e]] += c[e] * own


@compiled
def restrict(starts: Array, index: Array, weights: Array, fine: Array, coarse: Array) -> None:
    """``coarse = P^T fine``, and clear ``fine``."""
    p, r, out = lanes_of(weights), lanes_of(fine), lanes_of(coarse)
    for i in range(len(coarse)):
        out[i] = 0.0
    for i in range(len(fine)):
        own, r[i] = r[i], 0.0
        for e in range(starts[i], starts[i + 1]):
            out[index[e]] += p[e] * own


@compiled
def prolong(starts: Array, index: Array, weights: Array, coarse: Array, fine: Array) -> None:
    """``fine += P coarse``."""
    p, x, correction = lanes_of(weights), lanes_of(fine), lanes_of(coarse)
    for i in range(len(fine)):
        total = x[i]
        for e in range(starts[i], starts[i + 1]):
            total += p[e] * correction[index[e]]
        x[i] = total


@compiled
def advance(step: Array, direction: Array, image: Array, x: Array, residual: Array) -> None:
    """``x += step * direction`` and ``residual -= step * image``."""
    alpha, p, q, v, r = (
        lanes_of(step)[0],
        lanes_of(direction),
        lanes_of(image),
        lanes_of(x),
        lanes_of(residual),
    )
    for i in range(len(x)):
        v[i] += alpha * p[i]
        r[i] -= alpha * q[i]


@compiled
def measure(residual: Array, search: Array, x: Array, out: Array) -> None:
    """``out`` = ``residual . search``, ``search . search`` and ``x . x``."""
    r, z, v, sums = lanes_of(residual), lanes_of(search), lanes_of(x), lanes_of(out)
    rz = zz = xx = splat(0.0)
    for i in range(len(x)):
        rz, zz, xx = rz + r[i] * z[i], zz + z[i] * z[i], xx + v[i] * v[i]
    sums[0], sums[1], sums[2] = rz, zz, xx


@compiled
def turn(keep: Array, search: Array, direction: Array) -> None:
    """``direction = search + keep * direction``."""
    beta, z, p = lanes_of(keep)[0], lanes_of(search), lanes_of(direction)
    for i in range(len(search)):
        p[i] = z[i] + beta * p[i]
