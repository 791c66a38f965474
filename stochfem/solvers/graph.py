"""The sparsity that every system of an ensemble shares, seen as a network of conductors."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stochfem._types import Array


@dataclass(frozen=True, eq=False)
class Graph:
    """The symmetric matrices ``(A x)[i] = ground[i] x[i] + sum over edges (i, j) of c[edge] (x[i] - x[j])``.

    The conductances ``c`` differ between samples, and may be negative while ``A`` is positive definite.
    Edges have ``low < high`` and are sorted by ``high``, then ``low``: the order of a lower triangle
    in CSR form. Nodes numbered ``size`` or more are held at zero, so their edges come last.
    """

    low: Array
    high: Array
    ground: Array

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.ground)

    @property
    def inner(self) -> int:
        """The number of edges between unknowns."""
        return int(np.searchsorted(self.high, self.high.dtype.type(self.size)))

    def lower(self, values: Array) -> sparse.csr_array:
        """The strict lower triangle that holds one value for each edge."""
        inner = self.inner
        starts = np.searchsorted(self.high, np.arange(self.size + 1, dtype=self.high.dtype)).astype(np.int32)
        return sparse.csr_array((values[:inner], self.low[:inner], starts), shape=(self.size, self.size))

    def matrix(self, conductances: Array) -> sparse.csr_array:
        """``A`` for one sample."""
        diagonal = self.ground.copy()
        for ends in (self.low, self.high):
            diagonal += np.bincount(ends, conductances, self.size)[: self.size]
        lower = self.lower(conductances)
        return sparse.csr_array(sparse.diags_array(diagonal) - lower - lower.T)
