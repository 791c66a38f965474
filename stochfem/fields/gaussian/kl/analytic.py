"""The closed-form expansion of the separable exponential kernel on a box."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.kernels import Covariance
from stochfem.kernels.covariance import Scaled
from stochfem.kernels.stationary import exponential, separable_exponential
from stochfem.mesh import Mesh
from stochfem.mesh.geometry import bounds, round_off

_NEWTON_STEPS = 200  # A bound. Only a length far beyond the box needs more than ten.
_USE_GALERKIN = 'Use method="galerkin".'


class Analytic:
    """The eigenproblem of one kernel on one box. Its modes do not depend on the cells."""

    most_terms = 10**6
    undersampling = ""
    large = False

    def __init__(self, mesh: Mesh, kernel: Covariance) -> None:
        known = (separable_exponential, exponential) if mesh.dim == 1 else (separable_exponential,)
        if not isinstance(kernel, Scaled) or kernel.correlation not in known:
            raise InputError(
                f'method="analytic" needs a SeparableExponential kernel, or an Exponential in 1D, '
                f"got {kernel!r} in {mesh.dim}D. {_USE_GALERKIN}"
            )
        if np.any(kernel.angles):
            raise InputError(
                f'method="analytic" needs a kernel with no angles, got {kernel!r}. {_USE_GALERKIN}'
            )
        self._origin, high = bounds(mesh.points)
        self._sides = high - self._origin
        filled = mesh.volumes.sum() / self._sides.prod()
        if abs(filled - 1) > 1e-9 + np.sum(round_off(mesh.points) / self._sides):
            raise InputError(
                f'method="analytic" needs a box along the axes, but the mesh fills {100 * filled:.7g}% '
                f"of its bounding box. {_USE_GALERKIN}"
            )
        self._variance = kernel.variance
        self._lengths = np.broadcast_to(kernel.length, mesh.dim)
        self._cells = len(mesh.cells)

    def eigenvalues(self, count: int) -> Array:
        """The ``count`` largest products of 1D eigenvalues ``2 eta / (1 + eta**2 w**2)``."""
        nbytes = count * (8 * self._cells + 500)
        _checks.fits_in_memory(f"Keeping {count:,} modes", nbytes, "Ask for fewer terms or less energy.")
        roots = np.array([_roots(*axis, count) for axis in zip(self._sides, self._lengths, strict=True)])
        lengths = self._lengths[:, None]
        products, self._index = _largest_products((2 * lengths / (1 + (lengths * roots) ** 2)).tolist())
        self._wavenumbers = roots[np.arange(len(roots)), self._index]
        self._values = self._variance * products
        return self._values

    def basis(self, count: int) -> "CosineBasis":
        """The first ``count`` eigenfunctions of the latest call of ``eigenvalues``."""
        wavenumbers = self._wavenumbers[:count]
        phases = np.arctan2(1, self._lengths * wavenumbers)
        heights = np.prod(self._sides / 2 + np.sin(2 * phases) / (2 * wavenumbers), axis=1) ** -0.5
        amplitudes = np.sqrt(self._values[:count]) * heights
        return CosineBasis(self._origin, self._index[:count], wavenumbers, phases, heights, amplitudes)


class CosineBasis(NamedTuple):
    """``f_n(x) = heights[n] * prod_k cos(wavenumbers[n, k] * (x_k - origin[k]) - phases[n, k])``.

    ``amplitudes`` is ``sqrt(lambda) * heights``. ``axis_index[n, k]`` says which 1D mode a factor is.
    """

    origin: Array
    axis_index: Array
    wavenumbers: Array
    phases: Array
    heights: Array
    amplitudes: Array

    def at(self, points: Array, cells: Array) -> Array:
        """``f`` as ``(terms, n)``. The cells that hold the points do not matter."""
        result = np.repeat(self.heights[:, None], len(points), axis=1)
        for axis, x in enumerate((points - self.origin).T):
            _, first, which = np.unique(self.axis_index[:, axis], return_index=True, return_inverse=True)
            distinct, place = np.unique(x, return_inverse=True)  # On a grid, few places are.
            wavenumbers = self.wavenumbers[first, axis, None]
            waves = np.cos(wavenumbers * distinct - self.phases[first, axis, None])
            for row, wave in zip(result, which, strict=True):
                row *= waves[wave].take(place)
        return result


def _roots(side: float, length: float, count: int) -> Array:
    """Roots of ``(eta**2 w**2 - 1) sin(w L) = 2 eta w cos(w L)``.

    Root n solves ``w L = n pi + 2 arccot(eta w)``, which is concave, so Newton's method climbs to it.
    """
    turns = np.pi * np.arange(count)
    roots = turns / side
    for _ in range(_NEWTON_STEPS):
        slope = side + 2 * length / (1 + (length * roots) ** 2)
        step = (turns + 2 * np.arctan2(1, length * roots) - roots * side) / slope
        roots += step
        if np.all(step <= 1e-14 * roots):
            break
    return roots


def _largest_products(factors: list[list[float]]) -> tuple[Array, Array]:
    """The largest products of one item from each falling list, as many as a list has, and their indices."""

    def entry(index: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        # Sorted factors round alike, so equal products tie exactly. The mode that varies along x goes first.
        return -math.prod(sorted(axis[i] for axis, i in zip(factors, index, strict=True))), index[::-1]

    count = len(factors[0])
    frontier = [entry((0,) * len(factors))]
    found = []
    while True:
        product, backwards = heapq.heappop(frontier)
        index = backwards[::-1]
        found.append((-product, index))
        if len(found) == count:
            return np.array([item[0] for item in found]), np.array([item[1] for item in found])
        for axis, i in enumerate(index):
            heapq.heappush(frontier, entry((*index[:axis], i + 1, *index[axis + 1 :])))
            if i:  # Each index is reached from one other alone: by raising its first nonzero entry.
                break
