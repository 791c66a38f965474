"""Eigenfunctions on the mesh's linear basis: ``C f = lambda M f``, by the cheapest route that is accurate."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.fields.gaussian.factor import CovarianceFactor, Modes, sparse_product
from stochfem.fields.gaussian.kl import eigen
from stochfem.fields.gaussian.kl.direct import MOST_POINTS, SEPARATION, DirectProduct, is_small, points_for
from stochfem.fields.gaussian.kl.grid import Grid, GridProduct, first_grid, phase_step
from stochfem.fields.gaussian.kl.quadrature import mass_matrix, rows_of
from stochfem.kernels import Covariance
from stochfem.mesh import Mesh, shape_values
from stochfem.mesh.geometry import bounds

_FEWER = "Ask for fewer terms or less energy, or use LU, which keeps all the variance."
_COARSEST_SEPARATION = 1.0  # Points a correlation length apart overstate eigenvalues by several percent.
_INTERPOLATION_ERROR = 0.02  # Of an eigenvalue, lost between the proxies of a plain function.
_LARGEST_GRID = 2**21  # Points, whose padded spectrum takes 130 MB in 3D.
_LARGE = 3 * 10**6  # Points times modes, at which the time saved exceeds that of compiling.
_FINE_PHASE_STEP = 0.25  # The mesh then changes the last eigenvalue by about 5e-6.
_MOST_GRAM_ENTRIES = 2**25  # 256 MB.
_MOST_GRID_WORK = 2**27  # Grid points times columns, for assembling C one column at a time.


class Galerkin:
    """The eigenproblem of one kernel on one mesh. It keeps the pairs of its latest solve."""

    def __init__(self, mesh: Mesh, kernel: Covariance) -> None:
        self._mesh = mesh
        self._kernel = kernel
        self._mass = mass_matrix(mesh)
        self._small = is_small(mesh, kernel)
        self.most_terms = len(mesh.points)
        self.undersampling = ""
        """Why the latest solve may be inaccurate, if it may."""
        self.large = False
        """Whether the latest solve tried the routes for large problems."""

    def eigenvalues(self, count: int) -> Array:
        """At least ``count`` of the largest eigenvalues."""
        size = self.most_terms
        if count > size:
            raise InputError(
                f"terms is {count:,}, but a mesh of {size:,} points has at most {size:,}. "
                "Ask for fewer, or refine the mesh."
            )
        self.undersampling = ""
        extended = count + eigen.BLOCK  # To see the end of a repeated eigenvalue.
        dense = self._small or 2 * eigen.restarted_basis_size(extended) > size
        self.large = not dense and size * count >= _LARGE
        self._pairs = self._dense(count) if dense else self._iterated(extended)
        return self._pairs.values[: size if len(self._pairs.values) == size else count]

    def _dense(self, count: int) -> eigen.Eigenpairs:
        """All pairs, or as many as a grid was chosen for."""
        size = self.most_terms
        _checks.fits_in_memory(f"Finding {count:,} of {size:,} modes", 40 * size**2, _FEWER)

        def solve(product: GridProduct | DirectProduct) -> eigen.Eigenpairs:
            return eigen.dense_eigenpairs(product.matrix(), self._mass)

        direct = DirectProduct(self._mesh, self._kernel, points_for(count), compress=False)
        coarse = direct.separation > SEPARATION[self._mesh.dim]
        if coarse and (pairs := self._on_grid(solve, count, _MOST_GRID_WORK // size)):
            return eigen.Eigenpairs(*(part[: count + eigen.BLOCK] for part in pairs))
        self._note_undersampling(direct.separation, 0.0)
        return solve(direct)

    def _iterated(self, count: int) -> eigen.Eigenpairs:
        """The first ``count`` pairs, without forming ``C``."""
        size = self.most_terms
        vectors = eigen.restarted_basis_size(count)
        fine = self.large and phase_step(self._mesh, count) <= _FINE_PHASE_STEP
        nbytes = 8 * (size * (2 * count if fine else vectors + 2 * count) + 4 * vectors**2)
        _checks.fits_in_memory(f"Finding {count - eigen.BLOCK:,} modes on {size:,} points", nbytes, _FEWER)

        def solve(product: GridProduct | DirectProduct) -> eigen.Eigenpairs:
            pairs = None
            if self.large:
                from stochfem.fields.gaussian.kl import large

                if isinstance(product, large.FineProduct):
                    pairs = large.on_grid(product, self._mass, count)
                pairs = pairs or large.on_mesh(product, self._mass, count)
            return pairs or eigen.restarted_lanczos(product, self._mass, count)

        if on_grid := self._on_grid(solve, count, _LARGEST_GRID, fine=fine):
            return on_grid
        for points in (points_for(count), MOST_POINTS):
            direct = DirectProduct(self._mesh, self._kernel, points, compress=True)
            pairs = solve(direct)
            error = direct.interpolation_error(_hardest(pairs, count))
            if error <= _INTERPOLATION_ERROR or len(direct) > 0.9 * MOST_POINTS:
                break
        self._note_undersampling(direct.separation, error)
        return pairs

    def _on_grid(
        self,
        solve: Callable[[GridProduct], eigen.Eigenpairs],
        count: int,
        largest: int,
        *,
        fine: bool = False,
    ) -> eigen.Eigenpairs | None:
        """The pairs from the first grid that resolves ``count`` of them, or ``None`` if none will do."""
        metric = self._kernel.metric(self._mesh.dim)
        if not self._kernel.stationary or metric is None:
            return None
        grid = first_grid(self._mesh, metric, count)
        while grid.size <= min(largest, _LARGEST_GRID):
            kind: Callable[[Mesh, Covariance, Grid], GridProduct] = GridProduct
            if fine and grid.size * len(grid.stencil()) ** 2 <= _MOST_GRAM_ENTRIES:
                from stochfem.fields.gaussian.kl.large import FineProduct

                kind = FineProduct
            product = kind(self._mesh, self._kernel, grid)
            pairs = solve(product)
            factors = product.refinement(_hardest(pairs, count))
            if np.all(factors == 1):
                return pairs
            grid = grid.refined(factors)
        return None

    def _note_undersampling(self, separation: float, interpolation_error: float) -> None:
        if separation > _COARSEST_SEPARATION:
            self.undersampling = f"points that lie {separation:.2g} correlation lengths apart"
        elif interpolation_error > _INTERPOLATION_ERROR:
            self.undersampling = "too few points to resolve the last modes"

    def basis(self, count: int) -> "NodalBasis":
        """The first ``count`` eigenfunctions of the latest solve, which is the last."""
        pairs = eigen.canonical(
            self._pairs, count, lambda k: self._mass.matrix @ probes(self._mesh, self._mesh.points, k)
        )
        del self._pairs, self._mass
        return NodalBasis(self._mesh, pairs.vectors)


def _hardest(pairs: eigen.Eigenpairs, count: int) -> Array:
    """The modes that test a resolution: the last of the first ``count`` that carry any variance.

    There are none if the eigenvalues are all alike, as for white noise, since any modes then serve as well.
    """
    values = pairs.values[: max(count, eigen.BLOCK)]
    if values[-1] > 0.99 * values[0]:
        return pairs.vectors[:0]
    return pairs.vectors[np.flatnonzero(values > 1e-9 * values[0])[-16:]]


class NodalBasis:
    """Functions given by their values ``(terms, points)`` at the mesh's points."""

    def __init__(self, mesh: Mesh, values: Array) -> None:
        self._mesh = mesh
        self.values = values

    def at(self, points: Array, cells: Array) -> Array:
        """Values ``(terms, n)`` at points that lie in ``cells``."""
        return sparse_product(self.interpolation(points, cells), self.values)

    def interpolation(self, points: Array, cells: Array) -> sparse.csr_array:
        """The matrix from values at the mesh's points to those at points that lie in ``cells``."""
        return rows_of(shape_values(self._mesh, points, cells), self._mesh.cells[cells], self.values.shape[1])


class NodalFactor(CovarianceFactor):
    """Modes that stay at the mesh's points, which may be far fewer than its cells."""

    def __init__(self, basis: NodalBasis, scales: Array, mesh: Mesh) -> None:
        self._nodal = Modes(basis.values)
        self._scales = scales
        self._interpolation = basis.interpolation(mesh.centroids, np.arange(len(mesh.cells)))
        self.inputs = len(scales)
        self.cells = len(mesh.cells)

    def times(self, xi: Array) -> Array:
        return sparse_product(self._interpolation, self._nodal.times(xi * self._scales))

    def transposed(self, weights: Array) -> Array:
        return self._nodal.transposed(sparse_product(self._interpolation.T, weights)) * self._scales

    def variance(self) -> Array:
        total = np.zeros(self.cells)
        for scale, mode in zip(self._scales, self._nodal.modes, strict=True):
            total += (scale * (self._interpolation @ mode)) ** 2
        return total

    def averaged(self, weights: sparse.csr_array) -> Modes:
        return Modes(sparse_product(weights @ self._interpolation, self._nodal.modes) * self._scales[:, None])


def probes(mesh: Mesh, points: Array, count: int) -> Array:
    """Values ``(n, count)`` of fixed functions with no symmetry, against which modes take their signs.

    They depend on position, not numbering, so that a finer mesh gives the same field for a seed.
    The first peaks in the lowest corner, where the analytic modes are positive.
    """
    low, high = bounds(mesh.points)
    dim = mesh.dim
    unit = (points - low) / (high - low)
    peaks = np.outer(np.arange(count), np.sqrt([2, 3, 5])[:dim]) % 1
    return np.column_stack([1 / (0.02 + np.abs(unit - peak) @ np.sqrt([1, 2, 3])[:dim]) for peak in peaks])
