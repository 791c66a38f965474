"""Two faster routes to the same eigenpairs, for problems large enough to repay compiled loops.

With many modes, Lanczos runs on the mesh, without restarts. With a fine mesh, it runs on the far smaller
grid of ``C = S K S^T``, and the mesh is visited only to finish.
"""

import numpy as np
from scipy import linalg, sparse

from stochfem._types import Array
from stochfem.fields.gaussian.kl import loops
from stochfem.fields.gaussian.kl.convolution import FoldedConvolution
from stochfem.fields.gaussian.kl.direct import DirectProduct
from stochfem.fields.gaussian.kl.eigen import RESIDUAL, Eigenpairs, Mass, lifted, narrow
from stochfem.fields.gaussian.kl.grid import Grid, GridProduct, Splines
from stochfem.fields.gaussian.kl.lanczos import Operator, lanczos
from stochfem.kernels import Covariance
from stochfem.mesh import Mesh
from stochfem.solvers.blocks import LANES, as_block, empty_block

_EXACT = 1e-12  # The error of a mass solve inside the recurrence.
_SHIFT = 1e-11  # Of the largest entry, added to a Gram matrix that is singular where the mesh is not.
_AGREEMENT = 2e-5  # Of an eigenvalue on the grid with that on the mesh, which bounds the error of its mode.
_COLUMNS_AT_ONCE = 2**13  # Of the modes, which are rotated in place.


def on_mesh(product: GridProduct | DirectProduct, mass: Mass, count: int) -> Eigenpairs | None:
    """The ``count`` largest pairs by Lanczos on the mesh, or ``None`` if that does not suit them."""
    if isinstance(product, GridProduct):
        matrix = sparse.csr_array(mass.lift.T) @ product.gather
        gather = _multiplier(matrix)
        spread = _multiplier(matrix.T)
        convolve = _convolution(product)

        def times(columns: Array) -> Array:
            return gather(convolve(spread(columns)))
    else:

        def times(columns: Array) -> Array:
            return mass.lift.T @ product(mass.lift @ columns)

    solve = _mass_solver(mass, _EXACT)
    pairs = lanczos(lambda columns: solve(times(columns)), _multiplier(mass.scaled), mass.size, count)
    return pairs and lifted(*pairs, mass)


class FineProduct(GridProduct):
    """A grid product that also integrates ``gram``, the products of the grid's splines over the mesh."""

    def __init__(self, mesh: Mesh, kernel: Covariance, grid: Grid) -> None:
        stencil = grid.stencil()
        blocks = np.zeros((grid.size, len(stencil), len(stencil)))

        def add(splines: Splines, weights: Array) -> None:
            loops.add_products(splines.first, splines.values, weights, blocks)

        super().__init__(mesh, kernel, grid, add)
        first, i, j = np.nonzero(blocks)
        places = (first + stencil[i], first + stencil[j])
        self.gram = sparse.csr_array((blocks[first, i, j], places), (grid.size, grid.size))


def on_grid(product: FineProduct, mass: Mass, count: int) -> Eigenpairs | None:
    """The ``count`` largest pairs by Lanczos on the grid, or ``None`` if the mesh is too coarse for that.

    The eigenvalues are those of ``K S^T M^-1 S``. On a fine mesh ``S^T M^-1 S`` is nearly the Gram matrix
    of the splines, whose eigenvectors then span the modes. A Rayleigh-Ritz step on the mesh finds them.
    """
    size = product.gram.shape[0]
    gram = _multiplier(product.gram + _SHIFT * product.gram.max() * sparse.eye_array(size))
    convolve = _convolution(product)
    kept = count + -count % LANES
    coarse = lanczos(lambda columns: convolve(gram(columns)), gram, size, kept)
    if coarse is None:
        return None
    gather = _multiplier(product.gather)
    solve = _mass_solver(mass, RESIDUAL)
    weigh = _multiplier(mass.scaled)
    basis = np.empty((kept, mass.size))
    loads = np.empty((size, kept))
    masses = np.zeros((kept, kept))
    for start in range(0, kept, LANES):
        part = slice(start, start + LANES)
        # Applying the operator once more clears the vectors of what lies outside the mesh.
        nodal = solve(
            mass.lift.T @ gather(convolve(product.gram @ coarse.vectors[part].T) / coarse.values[part])
        )
        basis[part] = nodal.T
        loads[:, part] = product.gather.T @ (mass.lift @ nodal)
        masses[: part.stop, part] = basis[: part.stop] @ weigh(nodal)
    values, rotation = linalg.eigh(loads.T @ convolve(loads), masses, lower=False)
    values = values[::-1][:count]
    if np.abs(values / coarse.values[:count] - 1).max() > _AGREEMENT:
        return None
    rotation = np.ascontiguousarray(rotation.T[::-1][:count])
    for start in range(0, mass.size, _COLUMNS_AT_ONCE):
        part = slice(start, start + _COLUMNS_AT_ONCE)
        basis[:count, part] = rotation @ basis[:, part]
    return lifted(values, basis[:count], mass)


def _convolution(product: GridProduct) -> Operator:
    return FoldedConvolution(product.symbol) if FoldedConvolution.suits(product.symbol) else product.convolve


def _arrays(matrix: sparse.sparray) -> tuple[Array, Array, Array]:
    """Unsigned indices of one width, so that one compiled loop serves, with no test for negative ones."""
    rows = narrow(sparse.csr_array(matrix))
    return rows.indptr.view(np.uint32), rows.indices.view(np.uint32), rows.data


def _multiplier(matrix: sparse.sparray) -> Operator:
    arrays = _arrays(matrix)
    size = matrix.shape[0]

    def multiply(columns: Array) -> Array:
        result = empty_block(size, columns.shape[1])
        loops.multiply(*arrays, as_block(columns), result)
        return result

    return multiply


def _mass_solver(mass: Mass, error: float) -> Operator:
    """``mass.solve`` to a given error, in place."""
    matrix = _arrays(mass.scaled)
    work = [empty_block(mass.size) for _ in range(3)]

    def solve(columns: Array) -> Array:
        load, current, previous = work
        for start in range(0, columns.shape[1], LANES):
            load[:] = columns[:, start : start + LANES]
            np.divide(load, mass.centre, out=current)
            previous[:] = 0.0
            for weight in mass.chebyshev_weights(error):
                loops.relax(*matrix, 1 / mass.centre, weight, load, current, previous)
                previous, current = current, previous
            columns[:, start : start + LANES] = current
        return columns

    return solve
