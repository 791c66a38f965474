"""What all Gaussian providers share, and their conditioned form."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen, read_only
from stochfem._protocols import RandomField, input_rows
from stochfem._types import Array
from stochfem.fields.gaussian.kriging import Data, Kriging, blocks, located
from stochfem.mesh import checked_mesh, scalar_per_cell


class GaussianField(Frozen, RandomField, ABC):
    """A field ``mean + A xi``, linear in its N(0, 1) inputs.

    ``mean``, ``variance`` and :meth:`covariance` describe the realisations themselves: where a provider
    truncates or approximates its kernel, they show it.
    """

    dimension: int
    mean: Array

    def __init__(self, mesh: Any, mean: ArrayLike | Callable[[Array], ArrayLike]) -> None:
        self.mesh = checked_mesh(mesh)
        self.mean = scalar_per_cell(mesh, "mean", mean)

    @abstractmethod
    def _fluctuation(self, xi: Array) -> Array:
        """``xi @ A^T`` for checked inputs, as a new array ``(n, cells)``."""

    @abstractmethod
    def _variance(self) -> Array:
        """The diagonal of ``A A^T``."""

    @abstractmethod
    def _covariance(self, cells: Array) -> Array:
        """Rows of ``A A^T`` for checked cells, as a new array."""

    def _conditioned(self, data: Data) -> "GaussianField":
        """This field given at least one checked datum."""
        return Conditioned(self, data)

    @cached_property
    def variance(self) -> Array:
        """The variance in each cell."""
        return read_only(self._variance())

    def covariance(self, cells: ArrayLike) -> Array:
        """The covariance of the listed cells with every cell, as ``(len(cells), all cells)``."""
        count = len(self.mean)
        indices = _cell_indices(cells, count)
        _checks.fits_in_memory(
            f"The covariance of {len(indices):,} cells", 8 * len(indices) * count, "Ask for fewer at a time."
        )
        return self._covariance(indices) if len(indices) else np.empty((0, count))

    def realize(self, xi: ArrayLike) -> Array:
        """Map inputs ``(n, dimension)`` to realisations ``(n, cells)``."""
        values = self._fluctuation(input_rows(xi, self.dimension))
        values += self.mean
        return values

    def condition(self, points: ArrayLike, values: ArrayLike, *, noise: ArrayLike = 0.0) -> "GaussianField":
        """The field given ``values`` in the cells that hold ``points``.

        ``noise`` is the variance of the measurement errors: one number, or one per datum.
        Each cell with only noisy data adds one input. Exact data that share a cell are averaged.
        """
        data = located(self.mesh, points, values, noise)
        return self._conditioned(data) if len(data.cells) else self


class MatrixFreeField(GaussianField):
    """A provider that multiplies by its covariance without forming rows, so kriging need store none."""

    @abstractmethod
    def _combine(self, cells: Array, weights: Array) -> Array:
        """``weights @ C[cells, :]`` for distinct cells, as a new array."""

    def _covariance(self, cells: Array) -> Array:
        rows = np.empty((len(cells), len(self.mean)))
        for part in blocks(len(cells), max(len(self.mean), len(cells))):
            distinct, which = np.unique(cells[part], return_inverse=True)
            rows[part] = self._combine(distinct, np.eye(len(distinct))[which])
        return rows


class Conditioned(GaussianField):
    """``Y + W (data - Y[obs] - e)``: a prior field ``Y``, kriged onto data with errors ``e``."""

    def __init__(self, prior: GaussianField, data: Data) -> None:
        self._prior, self._data = prior, data
        combine = prior._combine if isinstance(prior, MatrixFreeField) else None
        self._kriging = Kriging(data, prior.mean, prior._covariance, combine)
        super().__init__(prior.mesh, self._kriging.mean)
        self.dimension = prior.dimension + len(self._kriging.noisy)

    def _fluctuation(self, xi: Array) -> Array:
        own, errors = np.hsplit(xi, [self._prior.dimension])
        return self._kriging.fluctuation(self._prior._fluctuation(own), errors)

    def _variance(self) -> Array:
        variance = np.maximum(self._prior.variance - self._kriging.explained_variance(), 0.0)
        variance[self._kriging.exact] = 0.0
        return variance

    def _covariance(self, cells: Array) -> Array:
        # C - C[:, obs] W^T is what kriging leaves of the rows of C.
        no_errors = np.zeros((len(cells), len(self._kriging.noisy)))
        rows = self._kriging.fluctuation(self._prior._covariance(cells), no_errors)
        rows[np.isin(cells, self._kriging.exact)] = 0.0
        return rows

    def _conditioned(self, data: Data) -> GaussianField:
        return Conditioned(self._prior, self._data.joined(data))

    def __repr__(self) -> str:
        return f"{self._prior!r} conditioned on {len(self._data.cells):,} data"


def _cell_indices(cells: ArrayLike, count: int) -> Array:
    indices = np.atleast_1d(cells)
    if indices.dtype == bool and indices.shape == (count,):
        return np.flatnonzero(indices)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise InputError(
            f"cells must be a list of cell numbers, got {indices.dtype} of shape {indices.shape}. "
            "mesh.locate(points) gives the cells of points."
        )
    outside = indices[(indices < 0) | (indices >= count)]
    if outside.size:
        raise InputError(f"cells must lie between 0 and {count - 1}, got {outside[0]}.")
    return indices.astype(np.int64)
