"""Compiled steps of multigrid and conjugate gradients, on ``(n, 8)`` blocks.

A matrix is its diagonal and the conductances of its strict lower triangle, in CSR order. Reading
memory is what takes the time, so each pass uses an entry for both triangles, and sums ride along.
"""

from stochfem._compile import compiled
from stochfem._types import Array
from stochfem.solvers.lanes import lanes_of, prefetch, splat

_AHEAD = 16


@compiled
def turn(
    starts: Array,
    low: Array,
    conductances: Array,
    diagonal: Array,
    keep: Array,
    x: Array,
    search: Array,
    energy: Array,
) -> None:
    """``x = search + keep * x``, then ``search = A x`` and ``energy = x . A x``."""
    c, d, v, y = lanes_of(conductances), lanes_of(diagonal), lanes_of(x), lanes_of(search)
    beta, total = lanes_of(keep)[0], splat(0.0)
    for i in range(len(x)):
        v[i] = own = y[i] + beta * v[i]
        pull = splat(0.0)
        for e in range(starts[i], starts[i + 1]):
            prefetch(c + (e + 4 * _AHEAD))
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
            prefetch(c + (e + 4 * _AHEAD))
            r[low[e]] += c[e] * own


@compiled
def sweep_backward(
    starts: Array,
    low: Array,
    conductances: Array,
    diagonal: Array,
    b: Array,
    x: Array,
    above: Array,
    sums: Array,
) -> None:
    """One backward Gauss-Seidel sweep, which leaves ``b . x`` and ``x . x`` in ``sums``.

    ``above`` starts at zero, and collects each row's upper triangle.
    """
    c, d, right, v, r = lanes_of(conductances), lanes_of(diagonal), lanes_of(b), lanes_of(x), lanes_of(above)
    bx = xx = splat(0.0)
    for i in range(len(x) - 1, -1, -1):
        total = right[i]
        for e in range(starts[i + 1] - 1, starts[i] - 1, -1):  # Downwards too, for the prefetcher.
            total += c[e] * v[low[e]]
        prefetch(d + (i - _AHEAD))
        prefetch(right + (i - _AHEAD))
        v[i] = own = (total + r[i]) * (1.0 / d[i])
        bx, xx = bx + right[i] * own, xx + own * own
        for e in range(starts[i], starts[i + 1]):
            prefetch(c + (e - 4 * _AHEAD))
            r[low[e]] += c[e] * own
    lanes_of(sums)[0], lanes_of(sums)[1] = bx, xx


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
def advance(step: Array, direction: Array, image: Array, x: Array, residual: Array, size: Array) -> None:
    """``x += step * direction``, ``residual -= step * image`` and ``size = x . x``."""
    p, q, v, r = lanes_of(direction), lanes_of(image), lanes_of(x), lanes_of(residual)
    alpha, total = lanes_of(step)[0], splat(0.0)
    for i in range(len(x)):
        v[i] = own = v[i] + alpha * p[i]
        r[i] -= alpha * q[i]
        total += own * own
    lanes_of(size)[0] = total
