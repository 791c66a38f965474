"""The diagonals of many matrices at once, from their row sums and couplings."""

from stochfem._compile import without_allocation
from stochfem._types import Array
from stochfem.solvers.blocks import LANES, as_block, empty_block
from stochfem.solvers.lanes import columns
from stochfem.solvers.matrices import Matrices, Sparsity


def diagonal_of(sparsity: Sparsity, matrices: Matrices, upper: Array | None = None) -> Array:
    """``(size, samples)``, for a multiple of eight samples."""
    shape = (sparsity.size, matrices.samples)
    if matrices.diagonal is not None:
        return as_block(matrices.diagonal.reshape(shape))
    diagonal = empty_block(*shape)
    if (row_sums := matrices.row_sums) is None:
        diagonal.fill(0.0)
    else:
        diagonal[:] = row_sums[:, None] if row_sums.ndim == 1 else row_sums
    lower = as_block(matrices.couplings)
    _add_couplings(sparsity.low, sparsity.high, lower, lower if upper is None else upper, diagonal)
    return diagonal


@without_allocation
def _add_couplings(low: Array, high: Array, lower: Array, upper: Array, out: Array) -> None:
    size = len(out)
    for group in range(out.shape[1] // LANES):
        diagonal = columns(out, group)
        for e in range(len(low)):
            if low[e] < size:
                diagonal[low[e]] += columns(lower, group)[e]
            if high[e] < size:
                diagonal[high[e]] += columns(upper, group)[e]
