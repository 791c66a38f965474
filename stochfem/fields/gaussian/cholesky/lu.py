"""Gaussian fields from a triangular factor of the covariance at the cell centroids."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.fields.arguments import PerCell
from stochfem.fields.gaussian.base import GaussianField
from stochfem.fields.gaussian.cholesky.correlations import Correlations
from stochfem.fields.gaussian.factor import Factor, Modes
from stochfem.fields.gaussian.pivoted_cholesky import dense_factor
from stochfem.fields.gaussian.resolution import checked_covariance, warn_of_long_cells
from stochfem.kernels import Covariance, KernelLike
from stochfem.kernels.covariance import split_nugget
from stochfem.mesh import Mesh, topology_of
from stochfem.solvers.blocks import LANES

_DENSE_CELLS = 4096  # Their dense factor takes 130 MB and about a second.
_FULLY_CHECKED_CELLS = 8192  # Up to here, checking every row of the covariance takes seconds.
_PROMISED_ERROR = 0.02  # Of the variance, in any entry of the covariance.
_AIMED_ERROR = 0.013  # Well inside the promise, since a few rows understate the largest error.
_PROBES = 64  # Rows of the covariance from which the search for that error starts.
_SEARCH_ROUNDS = 3  # It seldom finds a worse entry after that.
# Tolerances for choosing neighbours, each with the error at which to stop. The last ones are dear,
# but cells that face each other across a hole in the mesh can need them.
_ATTEMPTS = (
    (2e-3, _AIMED_ERROR),
    (8e-4, _AIMED_ERROR),
    (3e-4, _PROMISED_ERROR),
    (1e-4, _PROMISED_ERROR),
    (2e-5, _PROMISED_ERROR),
)


class LU(GaussianField):
    """The Gaussian field ``Y = mean + L xi``, with ``L L^T`` the covariance at the cell centroids.

    It takes any mesh and any kernel, and keeps all of the variance. Up to 4,096 cells ``L`` is dense and
    exact. Beyond that it has a sparse inverse (Vecchia's approximation): cells are drawn from coarse to
    fine, each given its nearest earlier neighbours. ``repr`` shows the form and its measured error.

    Parameters
    ----------
    mesh : Mesh
    kernel : Kernel, function k(x, y), GSTools model or scikit-learn kernel
        The covariance of ``Y``.
    mean : float, array of shape (cells,), mapping by region, or function of points
        The mean of ``Y``.
    neighbors : int, optional
        The number of those neighbours, which also forces the sparse form. By default it is chosen to keep
        the error of the covariance under 0.02 of the variance.

    Warns
    -----
    UserWarning
        If cells are longer than the correlation length, or the error is above 0.02.

    Raises
    ------
    InputError
        If the kernel is no covariance on this mesh.

    Examples
    --------
    >>> field = sf.LU(sf.box_mesh((4, 2), (8, 4)), sf.Exponential(length=1.5))
    >>> field.sample(3, seed=1).shape
    (3, 32)
    """

    def __init__(
        self,
        mesh: Mesh,
        kernel: KernelLike,
        *,
        mean: PerCell = 0.0,
        neighbors: int | None = None,
    ) -> None:
        super().__init__(mesh, mean)
        covariance = checked_covariance(mesh, kernel)
        points = mesh.centroids
        neighbors = None if neighbors is None else _checks.integer("neighbors", neighbors)
        try:
            if neighbors is None and len(points) <= _DENSE_CELLS:
                correlations = Correlations(covariance, points)
                factor = Modes(dense_factor(correlations.rows(np.arange(len(points)))).T)
                self._set_factor(_Sum([_Term(correlations.deviation, factor)], 0.0))
                form = "dense"
            else:
                parts, nugget = _independent_parts(covariance)
                terms = [_sparse_term(part, mesh, neighbors) for part in parts]
                self._set_factor(_Sum(terms, nugget))
                count = sum(term.neighbors for term in terms)
                error = max(term.error for term in terms)
                form = f"sparse with {count:.0f} neighbors, covariance error {error:.2g}"
        except np.linalg.LinAlgError:
            raise InputError(
                f"The kernel {covariance!r} is not a valid covariance: it is not positive semidefinite at "
                "the cell centroids. Use a built-in kernel, or sums and products of valid ones."
            ) from None
        warn_of_long_cells(mesh, covariance)
        self._description = f"{len(points):,} cells, {covariance!r}, {form}"

    def __repr__(self) -> str:
        return f"LU({self._description})"


class _Term(NamedTuple):
    """One independent part of the field: its deviation times a factor of its correlation."""

    deviation: Array
    factor: Factor
    neighbors: float = 0.0
    error: float = 0.0

    def times(self, xi: Array) -> Array:
        values = self.factor.times(xi)
        if np.any(self.deviation != 1):
            values *= self.deviation
        return values

    def combine(self, cells: Array, weights: Array) -> Array:
        return self.deviation * self.factor.combine(cells, weights * self.deviation[cells])


class _Sum(Factor):
    """Independent terms, and then white noise of variance ``nugget``, each with its own inputs."""

    def __init__(self, terms: list[_Term], nugget: float) -> None:
        self._terms = terms
        self._nugget = nugget
        self._ends = np.cumsum([term.factor.inputs for term in terms])
        self.cells = terms[0].factor.cells
        self.inputs = int(self._ends[-1]) + (self.cells if nugget else 0)

    def times(self, xi: Array) -> Array:
        *inputs, white = np.hsplit(xi, self._ends)
        values = reduce(np.add, (term.times(own) for term, own in zip(self._terms, inputs, strict=True)))
        if self._nugget:
            values += np.sqrt(self._nugget) * white
        return values

    def transposed(self, weights: Array) -> Array:
        parts = [term.factor.transposed(weights * term.deviation) for term in self._terms]
        if self._nugget:
            parts.append(np.sqrt(self._nugget) * weights)
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def combine(self, cells: Array, weights: Array) -> Array:
        values = reduce(np.add, (term.combine(cells, weights) for term in self._terms))
        values[:, cells] += self._nugget * weights
        return values

    def variance(self) -> Array:
        return self._nugget + reduce(
            np.add, (term.deviation**2 * term.factor.variance() for term in self._terms)
        )


def _independent_parts(kernel: Covariance) -> tuple[list[Covariance], float]:
    """The terms of a sum, and the variance of its white noise.

    Near neighbours screen far ones only under one scale and one metric, so each term gets its own factor.
    """
    parts, nugget = split_nugget(kernel)
    return (parts, nugget) if parts else ([kernel], 0.0)


def _sparse_term(kernel: Covariance, mesh: Mesh, neighbors: int | None) -> _Term:
    """Without ``neighbors``, take more of them until the measured error is small."""
    from stochfem.fields.gaussian.cholesky import vecchia
    from stochfem.fields.gaussian.cholesky.maximin import Maximin

    correlations = Correlations(kernel, mesh.centroids)
    points = correlations.isotropic_points()
    rim = _rim_cells(mesh)
    maximin = Maximin(points)
    if len(rim):  # In this order, even a small hole has a cell among the first few.
        rim = rim[Maximin(points[rim]).order]
    counts: list[int] = []
    for tolerance, accepted in _ATTEMPTS:
        wanted = vecchia.neighbor_counts(maximin, correlations.triangles, neighbors, tolerance)
        if wanted != counts:
            counts = wanted
            factor = vecchia.SparseFactor(maximin, correlations.triangles, wanted)
            error = _largest_error(factor, correlations, maximin.order, rim, _PROBES)
        if _AIMED_ERROR < error <= accepted:
            rows = len(points) if len(points) <= _FULLY_CHECKED_CELLS else 8 * _PROBES
            error = max(error, _largest_error(factor, correlations, maximin.order, rim, rows))
        if error <= accepted:
            break
    if error > _PROMISED_ERROR:
        more = "" if neighbors is None else f"Give more than neighbors={neighbors}, or leave it out. "
        warn(
            f"The sparse form of LU misses the covariance of {kernel!r} by {error:.2g} of the variance. "
            f"{more}Very smooth, oscillating and separable kernels suit KarhunenLoeve better, "
            "or Circulant on a box mesh."
        )
    return _Term(correlations.deviation, factor, factor.neighbors, error)


def _rim_cells(mesh: Mesh) -> Array:
    """The cells on the boundary, unless the mesh is a full box. Errors are largest across holes and bays."""
    if mesh.volumes.sum() >= (1 - 1e-6) * np.ptp(mesh.points, axis=0).prod():
        return np.empty(0, np.int64)
    return np.unique(topology_of(mesh).facet_cells[topology_of(mesh).outer, 0])


def _largest_error(factor: Factor, correlations: Correlations, order: Array, rim: Array, rows: int) -> float:
    """A search for the worst entry. By symmetry, a row's worst column is a good row to try next."""

    def errors(cells: Array) -> Array:
        return np.abs(factor.combine(cells, np.eye(len(cells))) - correlations.rows(cells))

    # Start from coarse cells, which reach into corners, from fine ones, which are most, and from the rim.
    places = np.r_[np.geomspace(1, len(order), rows // 2), np.linspace(1, len(order), rows // 2)]
    probes = order if rows >= len(order) else np.union1d(order[places.astype(int) - 1], rim[:rows])
    worst = np.zeros(len(order))
    tried = np.zeros(len(order), bool)
    for _ in range(_SEARCH_ROUNDS):
        leads = []
        for start in range(0, len(probes), LANES):
            block = errors(probes[start : start + LANES])
            np.maximum(worst, block.max(axis=0), out=worst)
            leads.append(block.argmax(axis=1))
        tried[probes] = True
        fresh = np.setdiff1d(np.concatenate(leads), np.flatnonzero(tried))
        probes = fresh[np.argsort(-worst[fresh], kind="stable")[: rows // 2]]
        if not len(probes):
            break
    return float(worst.max())
