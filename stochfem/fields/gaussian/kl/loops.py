"""Compiled sparse products for large eigenproblems, each on eight vectors at a time."""

from stochfem._compile import without_allocation
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.solvers.lanes import columns, lanes_of, splat


@without_allocation
def multiply(starts: Array, indices: Array, entries: Array, vectors: Array, result: Array) -> None:
    """``result = A @ vectors``, for a CSR matrix and a multiple of eight columns."""
    for row in range(len(result)):
        for group in range(result.shape[1] // LANES):
            source = columns(vectors, group)
            total = splat(0.0)
            for term in range(starts[row], starts[row + 1]):
                total += source[indices[term]] * entries[term]
            columns(result, group)[row] = total


@without_allocation
def relax(
    starts: Array,
    indices: Array,
    entries: Array,
    scale: float,
    weight: float,
    load: Array,
    current: Array,
    previous: Array,
) -> None:
    """A Chebyshev step on eight columns, which overwrites the ``previous`` iterate with the next.

    That is ``previous += weight * (current + scale * (load - A current) - previous)``.
    """
    source = lanes_of(current)
    target = lanes_of(previous)
    for row in range(len(load)):
        residual = lanes_of(load)[row]
        for term in range(starts[row], starts[row + 1]):
            residual -= source[indices[term]] * entries[term]
        target[row] += (source[row] + residual * scale - target[row]) * weight


@without_allocation
def add_products(first: Array, values: Array, weights: Array, result: Array) -> None:
    """Add the weighted outer product of each row of ``values`` to ``result[first]``."""
    size = values.shape[1]
    for point in range(len(weights)):
        block = result[first[point]]
        for i in range(size):
            scaled = weights[point] * values[point, i]
            for j in range(size):
                block[i, j] += scaled * values[point, j]
