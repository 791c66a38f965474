"""Eigenfunctions on the mesh's linear basis: ``C f = lambda M f``, by the cheapest route that is accurate."""

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.fields.kl.direct import DirectProduct, is_small
from stochfem.fields.kl.grid import GridProduct, first_grid
from stochfem.fields.kl.quadrature import mass_matrix, rows_of
from stochfem.kernels import Kernel
from stochfem.linalg import eigen
from stochfem.mesh import Mesh, shape_values
from stochfem.mesh.geometry import bounds

_FEWER = "Ask for fewer terms or less energy, or use LU, which keeps all the variance."
_COARSEST_SEPARATION = 1.0  # Points a correlation length apart overstate eigenvalues by several percent.
_FEWEST_POINTS_A_TERM = 20


class Galerkin:
    """The eigenproblem of one kernel on one mesh. It keeps the pairs of its latest solve."""

    def __init__(self, mesh: Mesh, kernel: Kernel) -> None:
        self._mesh, self._kernel = mesh, kernel
        self._mass = mass_matrix(mesh)
        self._small = is_small(mesh, kernel)
        self.most_terms = len(mesh.points)
        self.doubt = ""
        """Why the latest solve may be inaccurate, if it may."""

    def eigenvalues(self, count: int) -> Array:
        """At least ``count`` of the largest eigenvalues."""
        size = self.most_terms
        if count > size:
            raise InputError(
                f"terms is {count:,}, but a mesh of {size:,} points has at most {size:,}. "
                "Ask for fewer, or refine the mesh."
            )
        self.doubt = ""
        extended = count + eigen.BLOCK  # To see the end of a repeated eigenvalue.
        vectors = eigen.lanczos_vectors(extended)
        if self._small or 2 * vectors > size:
            _checks.fits_in_memory(f"Finding {count:,} of {size:,} modes", 40 * size**2, _FEWER)
            self._pairs = eigen.dense_eigenpairs(self._direct(count, compress=False).matrix(), self._mass)
            return self._pairs.values
        nbytes = 8 * (size * (vectors + 2 * count) + count * len(self._mesh.cells) + 4 * vectors**2)
        _checks.fits_in_memory(f"Finding {count:,} modes on {size:,} points", nbytes, _FEWER)
        self._pairs = self._on_grid(extended) or eigen.leading_eigenpairs(
            self._direct(count, compress=True), self._mass, extended
        )
        return self._pairs.values[:count]

    def _on_grid(self, count: int) -> eigen.Eigenpairs | None:
        """The pairs from the first grid that resolves them, or ``None`` if no grid will do."""
        metric = self._kernel._metric(self._mesh.dim)
        if not self._kernel._stationary or metric is None:
            return None
        grid = first_grid(self._mesh, metric, count)
        while grid.is_affordable:
            product = GridProduct(self._mesh, self._kernel, grid)
            pairs = eigen.leading_eigenpairs(product, self._mass, count)
            factors = product.refinement(pairs)
            if np.all(factors == 1):
                return pairs
            grid = grid.refined(factors)
        return None

    def _direct(self, count: int, *, compress: bool) -> DirectProduct:
        product = DirectProduct(self._mesh, self._kernel, count, compress=compress)
        if product.separation > _COARSEST_SEPARATION:
            self.doubt = f"points that lie {product.separation:.2g} correlation lengths apart"
        elif compress and len(product) < _FEWEST_POINTS_A_TERM * count:
            self.doubt = f"only {len(product) // count} points a term"
        return product

    def basis(self, count: int) -> "NodalBasis":
        """The first ``count`` eigenfunctions of the latest solve."""
        pairs = eigen.canonical(
            self._pairs, count, lambda k: self._mass.matrix @ probes(self._mesh, self._mesh.points, k)
        )
        return NodalBasis(self._mesh, pairs.vectors)


class NodalBasis:
    """Functions given by their values ``(terms, points)`` at the mesh's points."""

    def __init__(self, mesh: Mesh, values: Array) -> None:
        self._mesh, self.values = mesh, values

    def at(self, points: Array, cells: Array) -> Array:
        """Values ``(terms, n)`` at points that lie in ``cells``."""
        weights = rows_of(
            shape_values(self._mesh, points, cells), self._mesh.cells[cells], self.values.shape[1]
        )
        result = np.empty((len(self.values), len(points)))
        for row, values in zip(result, self.values, strict=True):
            row[:] = weights @ values
        return result


def probes(mesh: Mesh, points: Array, count: int) -> Array:
    """Values ``(n, count)`` of fixed functions with no symmetry, against which modes take their signs.

    They depend on position, not numbering, so that a finer mesh gives the same field for a seed.
    The first peaks in the lowest corner, where the analytic modes are positive.
    """
    (low, high), dim = bounds(mesh.points), mesh.dim
    unit = (points - low) / (high - low)
    peaks = np.outer(np.arange(count), np.sqrt([2, 3, 5])[:dim]) % 1
    return np.column_stack([1 / (0.02 + np.abs(unit - peak) @ np.sqrt([1, 2, 3])[:dim]) for peak in peaks])
