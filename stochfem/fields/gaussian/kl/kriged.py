"""Kriging the modes of an expansion with its full kernel, so that a few modes honour many data."""

import numpy as np

from stochfem import _checks
from stochfem._types import Array
from stochfem.fields.gaussian.factor import blocks
from stochfem.fields.gaussian.kl import eigen
from stochfem.fields.gaussian.kl.galerkin import probes
from stochfem.fields.gaussian.kriging import Kriging
from stochfem.kernels import Kernel
from stochfem.mesh import Mesh


class CellCovariance:
    """The matrix ``C`` of a kernel between a mesh's centroids, in bounded memory."""

    def __init__(self, mesh: Mesh, kernel: Kernel) -> None:
        self._kernel, self._centroids, self._volumes = kernel, mesh.centroids, mesh.volumes

    def rows(self, cells: Array, columns: slice = slice(None)) -> Array:
        """``C[cells, columns]``."""
        return self._kernel._matrix(self._centroids[cells], self._centroids[columns])

    def combine(self, cells: Array, weights: Array) -> Array:
        """``weights @ C[cells, :]``."""
        return np.hstack(
            [weights @ self.rows(cells, part) for part in blocks(len(self._volumes), len(cells))]
        )

    def integrated_variance(self, kriging: Kriging) -> float:
        """The integral of the variance that ``kriging`` leaves, in one pass over the kernel."""
        cells, left = kriging.data.cells, self._kernel._diagonal(self._centroids)
        for part in blocks(len(left), len(cells)):
            left[part] -= kriging.explained_by(self.rows(cells, part))
        return float(np.maximum(left, 0.0) @ self._volumes)


def kriged_modes(modes: Array, kriging: Kriging) -> Array:
    """What kriging leaves of each mode, and then one mode for each measurement error."""
    terms, errors = len(modes), len(kriging.noisy)
    nbytes = 24 * (terms + errors) * modes.shape[1]
    _checks.fits_in_memory(f"Adding a mode for each of {errors:,} noisy data", nbytes, "Use LU.")
    result = np.pad(modes, [(0, errors), (0, 0)])
    inputs = np.eye(terms + errors, errors, -terms)
    for part in blocks(*result.shape):
        result[part] = kriging.fluctuation(result[part], inputs[part])
    return result


def diagonalised(mesh: Mesh, modes: Array) -> tuple[Array, Array]:
    """Eigenvalues, and modes with the same covariance that are orthogonal over the mesh."""
    values, rotation = np.linalg.eigh((modes * mesh.volumes) @ modes.T)
    pairs = eigen.Eigenpairs(eigen.without_round_off(values[::-1]), rotation.T[::-1])
    pairs = eigen.canonical(
        pairs, len(modes), lambda k: modes @ (mesh.volumes[:, None] * probes(mesh, mesh.centroids, k))
    )
    return pairs.values, pairs.vectors @ modes
