"""Symmetric matrices that share one sparsity pattern, and differ from sample to sample."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochfem._types import Array


class Matrices(NamedTuple):
    """The values of ``(A x)[i] = row_sums[i] x[i] + sum over edges (i, j) of couplings[edge] (x[i] - x[j])``.

    Couplings may be negative while ``A`` is positive definite.
    """

    couplings: Array
    """``(edges, samples)``: minus the entries beside the diagonal."""
    row_sums: Array | None = None
    """``(size, samples)``, or ``(size,)`` if the samples share them. They are zero if not given."""
    diagonal: Array | None = None
    """``(size, samples)``. If it is given, ``row_sums`` is not read."""

    @property
    def samples(self) -> int:
        """The number of matrices."""
        return self.couplings.shape[1]


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The edges between ``size`` unknowns.

    Edges have ``low < high`` and are sorted by ``high``, then ``low``: the order of a lower triangle
    in CSR form. Nodes numbered ``size`` or more are Dirichlet nodes, at zero, so their edges come last.
    """

    low: Array
    high: Array
    size: int

    @property
    def inner(self) -> int:
        """The number of edges between unknowns."""
        return int(np.searchsorted(self.high, self.high.dtype.type(self.size)))

    def lower(self, values: Array) -> sparse.csr_array:
        """The strict lower triangle that holds one value for each edge."""
        inner = self.inner
        starts = np.searchsorted(self.high, np.arange(self.size + 1, dtype=self.high.dtype)).astype(np.int32)
        return sparse.csr_array((values[:inner], self.low[:inner], starts), shape=(self.size, self.size))

    def matrix(self, matrices: Matrices, sample: int = 0, upper: Array | None = None) -> sparse.csr_array:
        """One sample's ``A``. ``upper`` holds the couplings above the diagonal, if they differ."""
        below = matrices.couplings[:, sample]
        above = below if upper is None else upper[:, sample]
        if matrices.diagonal is not None:
            diagonal = matrices.diagonal[:, sample]
        else:
            diagonal = np.zeros(self.size)
            if (row_sums := matrices.row_sums) is not None:
                diagonal += row_sums if row_sums.ndim == 1 else row_sums[:, sample]
            for ends, couplings in ((self.low, below), (self.high, above)):
                diagonal += np.bincount(ends, couplings, self.size)[: self.size]
        return sparse.csr_array(sparse.diags_array(diagonal) - self.lower(below) - self.lower(above).T)
