"""Compiled steps of multigrid and conjugate gradients, on ``(n, 8)`` blocks.

Reading memory is what takes the time, so each pass uses an entry for both triangles, and sums ride along.
"""

from stochfem._compile import without_allocation
from stochfem._types import Array
from stochfem.solvers.lanes import lanes_of, prefetch, splat

_ROWS_AHEAD = 16  # How early memory is asked for, so that it has come when it is needed.
_EDGES_AHEAD = 64  # The same distance, at four edges a row.


@without_allocation
def update_direction(
    starts: Array,
    low: Array,
    couplings: Array,
    diagonal: Array,
    beta: Array,
    x: Array,
    search: Array,
    energy: Array,
) -> None:
    """``x = search + beta * x``, then ``search = A x`` and ``energy = x . A x``."""
    c = lanes_of(couplings)
    v = lanes_of(x)
    y = lanes_of(search)
    kept = lanes_of(beta)[0]
    total = splat(0.0)
    for i in range(len(x)):
        v[i] = own = y[i] + kept * v[i]
        lower = splat(0.0)
        for e in range(starts[i], starts[i + 1]):
            prefetch(c + (e + _EDGES_AHEAD))
            lower += c[e] * v[low[e]]
            y[low[e]] -= c[e] * own
        scaled = lanes_of(diagonal)[i] * own
        y[i] = scaled - lower
        total += own * (scaled - 2.0 * lower)
    lanes_of(energy)[0] = total


@without_allocation
def step(alpha: Array, direction: Array, image: Array, x: Array, residual: Array, size: Array) -> None:
    """``x += alpha * direction``, ``residual -= alpha * image`` and ``size = x . x``."""
    length = lanes_of(alpha)[0]
    total = splat(0.0)
    for i in range(len(x)):
        lanes_of(x)[i] = own = lanes_of(x)[i] + length * lanes_of(direction)[i]
        lanes_of(residual)[i] -= length * lanes_of(image)[i]
        total += own * own
    lanes_of(size)[0] = total


@without_allocation
def sweep_forward(
    starts: Array, low: Array, couplings: Array, diagonal: Array, b: Array, x: Array, residual: Array
) -> None:
    """One Gauss-Seidel sweep from ``x = 0``, with the residual that it leaves."""
    c = lanes_of(couplings)
    for i in range(len(x)):
        total = lanes_of(b)[i]
        for e in range(starts[i], starts[i + 1]):
            total += c[e] * lanes_of(x)[low[e]]
        lanes_of(x)[i] = own = total * (1.0 / lanes_of(diagonal)[i])
        lanes_of(residual)[i] = 0.0
        for e in range(starts[i], starts[i + 1]):
            prefetch(c + (e + _EDGES_AHEAD))
            lanes_of(residual)[low[e]] += c[e] * own


@without_allocation
def sweep_backward(
    starts: Array,
    low: Array,
    couplings: Array,
    diagonal: Array,
    b: Array,
    x: Array,
    above: Array,
    sums: Array,
) -> None:
    """One backward Gauss-Seidel sweep, which leaves ``b . x`` and ``x . x`` in ``sums``.

    ``above`` starts at zero, and collects each row's upper triangle.
    """
    c = lanes_of(couplings)
    bx = xx = splat(0.0)
    for i in range(len(x) - 1, -1, -1):
        total = load = lanes_of(b)[i]
        for e in range(starts[i + 1] - 1, starts[i] - 1, -1):  # Downwards too, for the prefetcher.
            total += c[e] * lanes_of(x)[low[e]]
        prefetch(lanes_of(diagonal) + (i - _ROWS_AHEAD))
        prefetch(lanes_of(b) + (i - _ROWS_AHEAD))
        lanes_of(x)[i] = own = (total + lanes_of(above)[i]) * (1.0 / lanes_of(diagonal)[i])
        bx += load * own
        xx += own * own
        for e in range(starts[i], starts[i + 1]):
            prefetch(c + (e - _EDGES_AHEAD))
            lanes_of(above)[low[e]] += c[e] * own
    lanes_of(sums)[0] = bx
    lanes_of(sums)[1] = xx


@without_allocation
def restrict(starts: Array, index: Array, prolongator: Array, fine: Array, coarse: Array) -> None:
    """``coarse = P^T fine``, and clear ``fine``."""
    for i in range(len(coarse)):
        lanes_of(coarse)[i] = 0.0
    for i in range(len(fine)):
        own = lanes_of(fine)[i]
        lanes_of(fine)[i] = 0.0
        for e in range(starts[i], starts[i + 1]):
            lanes_of(coarse)[index[e]] += lanes_of(prolongator)[e] * own


@without_allocation
def prolong(starts: Array, index: Array, prolongator: Array, coarse: Array, fine: Array) -> None:
    """``fine += P coarse``."""
    for i in range(len(fine)):
        total = lanes_of(fine)[i]
        for e in range(starts[i], starts[i + 1]):
            total += lanes_of(prolongator)[e] * lanes_of(coarse)[index[e]]
        lanes_of(fine)[i] = total
