"""Carrying a quantity from one level's mesh to the next."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochfem._model import Location
from stochfem._types import Array
from stochfem.mesh import Mesh, nearest_cells, shape_values


class Prolongation(NamedTuple):
    """A linear map along one axis of a quantity, counted from the end so that batches pass too."""

    matrix: sparse.csr_array
    axis: int

    def __call__(self, values: Array) -> Array:
        leading = np.moveaxis(values, self.axis, 0)
        mapped = self.matrix @ leading.reshape(len(leading), -1)
        return np.moveaxis(mapped.reshape(-1, *leading.shape[1:]), 0, self.axis)


def interpolation(coarse: Mesh, fine: Mesh, location: Location) -> sparse.csr_array:
    """The map from values at the points or cells of ``coarse`` to those of ``fine``. Its rows sum to 1."""
    if location == "cells":
        columns = nearest_cells(coarse, fine.centroids)[:, None]
        weights = np.ones(columns.shape)
        size = len(coarse.cells)
    else:
        cells = nearest_cells(coarse, fine.points)
        columns = coarse.cells[cells]
        weights = np.maximum(shape_values(coarse, fine.points, cells), 0)  # So a variance stays positive.
        weights /= weights.sum(axis=1, keepdims=True)
        size = len(coarse.points)
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(columns), size))
