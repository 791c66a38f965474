"""Kriging the modes of an expansion with its full kernel, so that a few modes honour many data."""

import pickle
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.fields.gaussian.factor import blocks
from stochfem.fields.gaussian.kl import eigen
from stochfem.fields.gaussian.kl.galerkin import probes
from stochfem.fields.gaussian.kl.quadrature import rows_of
from stochfem.fields.gaussian.kriging import Kriging
from stochfem.kernels import Covariance
from stochfem.mesh import Mesh

_RECORDED_POINTS = 200  # Points at which a kernel's values are recorded. They reach all but small regions.
_CHANGED = 1e-6  # Of the largest value. It lets single precision pass on another processor.


class KeptKernel:
    """A kernel for later kriging. A user's function may have changed by then, as with a loop variable."""

    def __init__(self, kernel: Covariance, centroids: Array) -> None:
        self._kernel = kernel
        self._copy = b""
        if not kernel.trusted:
            chosen = np.random.default_rng(0).permutation(len(centroids))[:_RECORDED_POINTS]
            # Each set has a cell, the one before it, which is mostly near, and a far one.
            self._sets = centroids[np.column_stack([chosen, chosen - 1, np.roll(chosen, 1)])]
            self._values = kernel.blocks(self._sets)
            with suppress(Exception):  # Whatever keeps a function from pickling, it can still be called.
                self._copy = pickle.dumps(kernel)

    def _is_unchanged(self, kernel: Covariance) -> bool:
        return bool(
            np.abs(kernel.blocks(self._sets) - self._values).max() <= _CHANGED * np.abs(self._values).max()
        )

    def as_built(self) -> Covariance:
        """The kernel that the field was built with."""
        if self._kernel.trusted or self._is_unchanged(self._kernel):
            return self._kernel
        problem = (
            f"The kernel function {self!r} has changed since its field was built, as a variable in it can."
        )
        remedy = "Bind its values, as in lambda x, y, length=length: ..., and build the field again."
        if self._copy and self._is_unchanged(original := pickle.loads(self._copy)):
            warn(f"{problem} A copy from that time is used. {remedy}")
            return original
        raise InputError(f"{problem} {remedy}")

    def __repr__(self) -> str:
        return repr(self._kernel)


class CellCovariance:
    """The matrix ``C`` of a kernel between a mesh's centroids, in bounded memory."""

    def __init__(self, mesh: Mesh, kernel: Covariance) -> None:
        self._kernel = kernel
        self._centroids = mesh.centroids
        self._volumes = mesh.volumes

    def rows(self, cells: Array, columns: slice = slice(None)) -> Array:
        """``C[cells, columns]``."""
        return self._kernel.matrix(self._centroids[cells], self._centroids[columns])

    def combine(self, cells: Array, weights: Array) -> Array:
        """``weights @ C[cells, :]``."""
        return np.hstack(
            [weights @ self.rows(cells, part) for part in blocks(len(self._volumes), len(cells))]
        )

    def integrated_variance(self, kriging: Kriging) -> float:
        """The integral of the variance that ``kriging`` leaves, in one pass over the kernel."""
        cells = kriging.data.cells
        left = self._kernel.diagonal(self._centroids)
        for part in blocks(len(left), len(cells)):
            left[part] -= kriging.explained_by(self.rows(cells, part))
        return float(np.maximum(left, 0.0) @ self._volumes)


class CellBasis(NamedTuple):
    """Eigenfunctions that are constant in each cell, held as ``modes = sqrt(lambda) f``."""

    mesh: Mesh
    eigenvalues: Array
    modes: Array

    def at(self, points: Array, cells: Array) -> Array:
        """``f`` as ``(terms, n)``, at points that lie in ``cells``."""
        scales = np.sqrt(np.where(self.eigenvalues > 0, self.eigenvalues, np.inf))
        return self.modes[:, cells] / scales[:, None]

    def nodal_modes(self) -> Array:
        """The modes as ``(points, terms)``. Each point takes the volume-weighted mean of its cells."""
        cells = self.mesh.cells
        volumes = np.broadcast_to(self.mesh.volumes[:, None], cells.shape)
        weights = rows_of(volumes, cells, len(self.mesh.points)).T
        return (weights @ self.modes.T) / weights.sum(axis=1)[:, None]


def _kriged_modes(modes: Array, kriging: Kriging) -> Array:
    """What kriging leaves of each mode, and then one mode for each measurement error."""
    terms = len(modes)
    errors = len(kriging.noisy)
    nbytes = 24 * (terms + errors) * modes.shape[1]
    _checks.fits_in_memory(f"Adding a mode for each of {errors:,} noisy data", nbytes, "Use LU.")
    result = np.pad(modes, [(0, errors), (0, 0)])
    inputs = np.eye(terms + errors, errors, -terms)
    for part in blocks(*result.shape):
        result[part] = kriging.fluctuation(result[part], inputs[part])
    return result


def kriged_basis(mesh: Mesh, prior: Array, kriging: Kriging) -> CellBasis:
    """Modes with the covariance of the kriged ``prior`` ones, but orthogonal over the mesh."""
    modes = _kriged_modes(prior, kriging)
    values, rotation = np.linalg.eigh((modes * mesh.volumes) @ modes.T)
    pairs = eigen.Eigenpairs(eigen.without_round_off(values[::-1]), rotation.T[::-1])
    pairs = eigen.canonical(
        pairs, len(modes), lambda k: modes @ (mesh.volumes[:, None] * probes(mesh, mesh.centroids, k))
    )
    return CellBasis(mesh, pairs.values, pairs.vectors @ modes)
