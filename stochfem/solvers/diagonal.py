"""The diagonals of eight matrices at once, from their row sums and conductances."""

from stochfem._compile import compiled
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.solvers.lanes import columns


@compiled
def sum_diagonal(low: Array, high: Array, ground: Array, conductances: Array, out: Array) -> None:
    """The diagonal of a ``Graph``'s matrix."""
    size = len(ground)
    for group in range(out.shape[1] // LANES):
        c, diagonal = columns(conductances, group), columns(out, group)
        for i in range(size):
            diagonal[i] = ground[i]
        for e in range(len(low)):
            if low[e] < size:
                diagonal[low[e]] += c[e]
            if high[e] < size:
                diagonal[high[e]] += c[e]
