"""Gaussian fields from a triangular factor of the covariance at the cell centroids."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.fields.correlations import Correlations
from stochfem.fields.gaussian import MatrixFreeField
from stochfem.kernels import Kernel, as_kernel, check_covariance
from stochfem.linalg.pivoted import DenseFactor

if TYPE_CHECKING:
    from stochfem.linalg.vecchia import SparseFactor

_DENSE_CELLS = 4096
# A few rows understate the largest error of all rows, so the aim is well inside the promise.
_PROMISED_ERROR, _AIMED_ERROR = 0.02, 0.011
_TOLERANCES = (2e-3, 8e-4, 3e-4)


class LU(MatrixFreeField):
    """``Y = mean + L xi``, with ``L L^T`` the covariance at the cell centroids. Any mesh, any kernel.

    Up to 4,096 cells ``L`` is dense and exact. Beyond that, or if ``neighbors`` is given, ``L`` has a sparse
    inverse: cells are drawn from coarse to fine, each given its nearest earlier ``neighbors``. By default
    their number is chosen to keep the covariance error under 0.02 of the variance. The error is measured
    and shown by ``repr``, and a larger one warns.
    """

    def __init__(
        self,
        mesh: Any,
        kernel: Any,
        *,
        mean: ArrayLike | Callable[[Array], ArrayLike] = 0.0,
        neighbors: int | None = None,
    ) -> None:
        super().__init__(mesh, mean)
        kernel, points = as_kernel(kernel, mesh.dim), mesh.centroids
        neighbors = None if neighbors is None else _checks.integer("neighbors", neighbors)
        check_covariance(kernel, points)
        dense = neighbors is None and len(points) <= _DENSE_CELLS
        # White noise would stop near neighbours from screening far ones, so it gets inputs of its own.
        smooth, nugget = kernel._split_nugget()
        if dense or smooth is None:
            smooth, nugget = kernel, 0.0
        correlations = Correlations(smooth, points)
        self._deviation, self._nugget = correlations.deviation, nugget
        self._factor: DenseFactor | SparseFactor
        try:
            if dense:
                self._factor = DenseFactor(correlations.rows(np.arange(len(points))))
                form = "dense"
            else:
                self._factor, error = _sparse_factor(correlations, neighbors)
                form = f"sparse with {self._factor.neighbors:.0f} neighbors, covariance error {error:.1g}"
                _warn_if_inaccurate(kernel, error, neighbors)
        except np.linalg.LinAlgError:
            raise InputError(
                f"The kernel {kernel!r} is not a valid covariance: it is not positive semidefinite at the "
                "cell centroids. Use a built-in kernel, or sums and products of valid ones."
            ) from None
        self.dimension = self._factor.inputs + (len(points) if nugget else 0)
        self._description = f"{len(points):,} cells, {kernel!r}, {form}"

    def _fluctuation(self, xi: Array) -> Array:
        correlated, white = np.hsplit(xi, [self._factor.inputs])
        values = self._factor.times(correlated)
        values *= self._deviation
        if self._nugget:
            values += np.sqrt(self._nugget) * white
        return values

    def _variance(self) -> Array:
        return self._deviation**2 * self._factor.variance() + self._nugget

    def _combine(self, cells: Array, weights: Array) -> Array:
        values = self._factor.covariance_times(cells, weights * self._deviation[cells])
        values *= self._deviation
        values[:, cells] += self._nugget * weights
        return values

    def __repr__(self) -> str:
        return f"LU({self._description})"


def _sparse_factor(correlations: Correlations, neighbors: int | None) -> tuple["SparseFactor", float]:
    """The factor and its measured error. Without ``neighbors``, it takes more until the error is small."""
    from stochfem.linalg import vecchia
    from stochfem.linalg.maximin import Maximin

    maximin = Maximin(correlations.isotropic_points())
    # Probe both the coarse cells, which reach into corners, and the fine ones, which are most.
    count = len(maximin.order)
    places = np.r_[np.geomspace(1, count, 32), np.linspace(count, 1, 32, endpoint=False)]
    probes = maximin.order[np.unique(places.astype(int)) - 1]
    counts: list[int] = []
    for tolerance in _TOLERANCES:
        wanted = vecchia.neighbor_counts(maximin, correlations.triangles, neighbors, tolerance)
        if wanted == counts:
            continue
        counts = wanted
        factor = vecchia.SparseFactor(maximin, correlations.triangles, counts)
        error = max(
            np.abs(factor.covariance_times(cells, np.eye(len(cells))) - correlations.rows(cells)).max()
            for cells in np.array_split(probes, -(-len(probes) // 8))
        )
        if error <= _AIMED_ERROR:
            break
    return factor, error


def _warn_if_inaccurate(kernel: Kernel, error: float, neighbors: int | None) -> None:
    if error > _PROMISED_ERROR:
        more = "" if neighbors is None else f"Give more than neighbors={neighbors}, or leave it out. "
        warn(
            f"The sparse form of LU misses the covariance of {kernel!r} by {error:.2g} of the variance. "
            f"{more}For a very smooth kernel use KarhunenLoeve, or Circulant on a box mesh."
        )
