"""Two faster routes to the same eigenpairs, for problems large enough to repay compiled loops.

With many modes, Lanczos runs on the mesh, without restarts. With a fine mesh, it runs on the far smaller
grid of ``C = S K S^T``, and the mesh is visited only to finish.
"""

import numpy as np
import scipy
from scipy import linalg, sparse

from stochfem._compile import without_allocation
from stochfem._types import Array
from stochfem.fields.gaussian.circulant import multiplicity
from stochfem.fields.gaussian.kl.direct import DirectProduct
from stochfem.fields.gaussian.kl.eigen import RESIDUAL, Eigenpairs, Mass, Operator, lanczos, lifted, narrow
from stochfem.fields.gaussian.kl.grid import Grid, GridProduct, Splines, Symbol
from stochfem.kernels import Covariance
from stochfem.mesh import Mesh
from stochfem.solvers.blocks import LANES, as_block, empty_block
from stochfem.solvers.lanes import columns, lanes_of, splat

_EXACT = 1e-12  # The error of a mass solve inside the recurrence.
_SHIFT = 1e-11  # Of the largest entry, added to a Gram matrix that is singular where the mesh is not.
_AGREEMENT = 2e-5  # Of an eigenvalue on the grid with that on the mesh, which bounds the error of its mode.
_COLUMNS_AT_ONCE = 2**13  # Of the modes, which are rotated in place.
_WIDEST_FOLDED = 320  # Grid points along an axis, beyond which the FFT's fewer operations win.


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
            _add_products(splines.first, splines.values, weights, blocks)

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
    return (
        _FoldedConvolution(product.symbol) if _FoldedConvolution.suits(product.symbol) else product.convolve
    )


def _csr_arrays(matrix: sparse.sparray) -> tuple[Array, Array, Array]:
    """Unsigned indices of one width, so that one compiled loop serves, with no test for negative ones."""
    rows = narrow(sparse.csr_array(matrix))
    return rows.indptr.view(np.uint32), rows.indices.view(np.uint32), rows.data


def _multiplier(matrix: sparse.sparray) -> Operator:
    arrays = _csr_arrays(matrix)
    size = matrix.shape[0]

    def multiply(columns: Array) -> Array:
        result = empty_block(size, columns.shape[1])
        _multiply(*arrays, as_block(columns), result)
        return result

    return multiply


def _mass_solver(mass: Mass, error: float) -> Operator:
    """``mass.solve`` to a given error, in place."""
    matrix = _csr_arrays(mass.scaled)
    work = [empty_block(mass.size) for _ in range(3)]

    def solve(columns: Array) -> Array:
        load, current, previous = work
        for start in range(0, columns.shape[1], LANES):
            load[:] = columns[:, start : start + LANES]
            np.divide(load, mass.centre, out=current)
            previous[:] = 0.0
            for weight in mass.chebyshev_weights(error):
                _relax(*matrix, 1 / mass.centre, weight, load, current, previous)
                previous, current = current, previous
            columns[:, start : start + LANES] = current
        return columns

    return solve


class _FoldedConvolution:
    """The convolution of many vectors on a 2D grid as dense products, which fill vector registers.

    A kernel that is even along both axes keeps the four parities of a function apart. Along the first axis
    each is taken to cosines or sines. For each of those, one small matrix then acts along the second.
    """

    @staticmethod
    def suits(symbol: Symbol) -> bool:
        """Whether the grid is a small plane, and the kernel even along its axes."""
        if len(symbol.shape) != 2 or max(symbol.shape) > _WIDEST_FOLDED:
            return False
        return bool(np.abs(symbol.values[1:] - symbol.values[:0:-1]).max() <= 1e-14 * symbol.values.max())

    def __init__(self, symbol: Symbol) -> None:
        self._shape = rows, columns = symbol.shape
        period = symbol.padded[0]
        frequencies = np.arange(period // 2 + 1)
        angles = np.outer(2 * np.pi * frequencies / period, np.arange((rows + 1) // 2) - (rows - 1) / 2)
        self._waves = [np.cos(angles), np.sin(angles)]
        self._counted = [waves * _fold_weights(rows) for waves in self._waves]
        mirrored = multiplicity(period) / period
        by_lag = scipy.fft.irfft(symbol.values[frequencies], symbol.padded[1]) * mirrored[:, None]
        i, j = np.ogrid[: (columns + 1) // 2, : (columns + 1) // 2]
        direct = by_lag[:, abs(i - j)]
        across = by_lag[:, columns - 1 - i - j]
        self._matrices = [
            np.ascontiguousarray((direct + sign * across) * _fold_weights(columns) / 2) for sign in (1, -1)
        ]

    def __call__(self, columns: Array) -> Array:
        """``K @ columns``."""
        halves = _folded(columns.reshape(*self._shape, -1))
        for half, counted, waves in zip(halves, self._counted, self._waves, strict=True):
            quarters = _folded(half.swapaxes(0, 1))
            for quarter, matrices in zip(quarters, self._matrices, strict=True):
                grid = quarter.swapaxes(0, 1)
                spectrum = (counted @ grid.reshape(len(grid), -1)).reshape(len(waves), *grid.shape[1:])
                np.matmul(
                    waves.T, (matrices @ spectrum).reshape(len(waves), -1), out=grid.reshape(len(grid), -1)
                )
            _unfold(*quarters, half.swapaxes(0, 1))
        result = np.empty_like(columns, order="C")
        _unfold(*halves, result.reshape(*self._shape, -1))
        return result


def _fold_weights(size: int) -> Array:
    """Weights for the first half of an axis. A fold counts the middle point of an odd one twice."""
    return np.where(2 * np.arange((size + 1) // 2) == size - 1, 0.5, 1.0)


def _folded(values: Array) -> tuple[Array, Array]:
    """Twice the even and the odd part along the first axis, on its first half."""
    half = (len(values) + 1) // 2
    even, odd = (np.empty_like(values[:half]) for _ in range(2))
    np.add(values[:half], values[::-1][:half], out=even)
    np.subtract(values[:half], values[::-1][:half], out=odd)
    return even, odd


def _unfold(even: Array, odd: Array, result: Array) -> None:
    np.add(even, odd, out=result[: len(even)])
    np.subtract(even, odd, out=result[::-1][: len(even)])


@without_allocation
def _multiply(starts: Array, indices: Array, entries: Array, vectors: Array, result: Array) -> None:
    """``result = A @ vectors``, for a CSR matrix and a multiple of eight columns."""
    for row in range(len(result)):
        for group in range(result.shape[1] // LANES):
            source = columns(vectors, group)
            total = splat(0.0)
            for term in range(starts[row], starts[row + 1]):
                total += source[indices[term]] * entries[term]
            columns(result, group)[row] = total


@without_allocation
def _relax(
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
def _add_products(first: Array, values: Array, weights: Array, result: Array) -> None:
    """Add the weighted outer product of each row of ``values`` to ``result[first]``."""
    size = values.shape[1]
    for point in range(len(weights)):
        block = result[first[point]]
        for i in range(size):
            scaled = weights[point] * values[point, i]
            for j in range(size):
                block[i, j] += scaled * values[point, j]
