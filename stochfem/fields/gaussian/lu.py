"""Gaussian fields from a triangular factor of the covariance at the cell centroids."""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.fields.arguments import PerCell, checked_covariance, warn_of_long_cells
from stochfem.fields.gaussian.base import GaussianField
from stochfem.fields.gaussian.factor import CovarianceFactor, Modes, pivoted_cholesky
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

_lower_triangle = lru_cache(maxsize=4)(np.tril_indices)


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
        neighbors = None if neighbors is None else _checks.integer("neighbors", neighbors)
        try:
            if neighbors is None and len(mesh.cells) <= _DENSE_CELLS:
                factor = _dense_form(covariance, mesh)
                form = "dense"
            else:
                factor, form = _sparse_form(covariance, mesh, neighbors)
        except np.linalg.LinAlgError:
            raise InputError(
                f"The kernel {covariance!r} is not a valid covariance: it is not positive semidefinite at "
                "the cell centroids. Use a built-in kernel, or sums and products of valid ones."
            ) from None
        self._set_factor(factor)
        warn_of_long_cells(mesh, covariance)
        self._description = f"{len(mesh.cells):,} cells, {covariance!r}, {form}"

    def __repr__(self) -> str:
        return f"LU({self._description})"


class _Correlations:
    """The kernel divided by its deviations. A point without variance is independent of all others."""

    def __init__(self, kernel: Covariance, points: Array) -> None:
        self._kernel = kernel
        self._points = points
        self._coordinates = np.ascontiguousarray(points.T)
        variance = kernel.diagonal(points)
        if variance.min() < 0:
            raise InputError(
                f"The kernel {kernel!r} is not a valid covariance: its variance at "
                f"{_checks.point_text(points[variance.argmin()])} is {variance.min():g}, below zero."
            )
        self.deviation = np.sqrt(variance)
        self._inverse = np.divide(1, self.deviation, out=np.zeros(len(points)), where=variance > 0)

    def rows(self, which: Array) -> Array:
        """The correlations of some points with all."""
        result = self._kernel.matrix(self._points[which], self._points)
        result *= self._inverse
        result *= self._inverse[which, None]
        result[np.arange(len(which)), which] = 1.0
        return result

    def triangles(self, sets: Array) -> Array:
        """For sets of point numbers ``(m, sets)``, their lower triangles ``(m (m + 1) / 2, sets)``."""
        rows, columns = _lower_triangle(len(sets))
        if self._kernel.stationary:
            coordinates = self._coordinates[:, sets]
            lags = coordinates.take(rows, axis=1) - coordinates.take(columns, axis=1)
            result = self._kernel.at_lags(np.moveaxis(lags, 0, -1)) * self._inverse[0] ** 2
        else:
            inverse = self._inverse[sets]
            result = self._kernel.blocks(self._points[sets.T])[:, rows, columns].T
            result *= inverse[rows] * inverse[columns]
        result[rows == columns] = 1.0
        return np.ascontiguousarray(result)

    def isotropic_points(self) -> Array:
        """The points, moved and stretched so that nearer ones are more strongly correlated."""
        centred = self._points - self._points[0]
        metric = self._kernel.metric(centred.shape[1]) if self._kernel.stationary else None
        return centred @ (self._fitted_metric() if metric is None else metric)

    def _fitted_metric(self) -> Array:
        """For a plain function: fit ``(-ln correlation)^p = h^T Q h`` near a few points, and factor Q."""
        count, dim = self._points.shape
        lags = []
        decays = []
        for probe in np.linspace(0, count - 1, 10).astype(int)[1:-1]:
            row = self.rows(probe[None])[0]
            near = np.flatnonzero((row > 0) & (row < 1))
            near = near[np.argsort(-row[near], kind="stable")[:200]]
            lags.append(self._points[near] - self._points[probe])
            decays.append(-np.log(row[near]))
        lag = np.concatenate(lags)
        decay = np.concatenate(decays)
        if len(decay) < 30:
            return np.eye(dim)
        products = np.einsum("ni,nj->nij", lag, lag).reshape(len(lag), -1)
        designs = [products / decay[:, None] ** power for power in (1, 1.25, 1.5, 2, 3)]
        fits = [(design, np.linalg.lstsq(design, np.ones(len(lag)))[0]) for design in designs]
        _, best = min(fits, key=lambda fit: np.square(fit[0] @ fit[1] - 1).sum())
        stiffness, axes = np.linalg.eigh(best.reshape(dim, dim))
        return axes * np.sqrt(stiffness) if stiffness[0] > 0 else np.eye(dim)


class _Component(NamedTuple):
    """One independent part of the field: its deviation times a factor of its correlation."""

    deviation: Array
    factor: CovarianceFactor
    neighbors: float = 0.0
    error: float = 0.0

    def times(self, xi: Array) -> Array:
        values = self.factor.times(xi)
        if np.any(self.deviation != 1):
            values *= self.deviation
        return values

    def combine(self, cells: Array, weights: Array) -> Array:
        return self.deviation * self.factor.combine(cells, weights * self.deviation[cells])


class _SumOfComponents(CovarianceFactor):
    """Independent parts, and then white noise of variance ``nugget``, each with its own inputs."""

    def __init__(self, parts: list[_Component], nugget: float) -> None:
        self._parts = parts
        self._nugget = nugget
        self._ends = np.cumsum([part.factor.inputs for part in parts])
        self.cells = parts[0].factor.cells
        self.inputs = int(self._ends[-1]) + (self.cells if nugget else 0)

    def times(self, xi: Array) -> Array:
        *inputs, white = np.hsplit(xi, self._ends)
        values = reduce(np.add, (part.times(own) for part, own in zip(self._parts, inputs, strict=True)))
        if self._nugget:
            values += np.sqrt(self._nugget) * white
        return values

    def transposed(self, weights: Array) -> Array:
        parts = [part.factor.transposed(weights * part.deviation) for part in self._parts]
        if self._nugget:
            parts.append(np.sqrt(self._nugget) * weights)
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def combine(self, cells: Array, weights: Array) -> Array:
        values = reduce(np.add, (part.combine(cells, weights) for part in self._parts))
        values[:, cells] += self._nugget * weights
        return values

    def variance(self) -> Array:
        variances = (part.deviation**2 * part.factor.variance() for part in self._parts)
        return self._nugget + reduce(np.add, variances)


def _dense_form(kernel: Covariance, mesh: Mesh) -> CovarianceFactor:
    """The exact factor, with as many inputs as the covariance has rank."""
    correlations = _Correlations(kernel, mesh.centroids)
    cells = np.arange(len(mesh.cells))
    matrix = correlations.rows(cells)
    factor, pivots = pivoted_cholesky(matrix, 1e-13)
    # The factor matches the pivots' rows of any matrix, but the other rows only of a semidefinite one.
    rest = np.setdiff1d(cells, pivots)
    left = matrix[np.ix_(rest, rest)] - factor[rest] @ factor[rest].T
    if np.abs(left).max(initial=0.0) > 1e-3:
        raise np.linalg.LinAlgError("The correlation matrix is not positive semidefinite.")
    return _SumOfComponents([_Component(correlations.deviation, Modes(factor.T))], 0.0)


def _sparse_form(kernel: Covariance, mesh: Mesh, neighbors: int | None) -> tuple[CovarianceFactor, str]:
    """Vecchia's factor, and its description.

    Near neighbours screen far ones only under one scale and one metric, so each term gets its own factor.
    """
    terms, nugget = split_nugget(kernel)
    parts = [_sparse_component(term, mesh, neighbors) for term in terms or [kernel]]
    count = sum(part.neighbors for part in parts)
    error = max(part.error for part in parts)
    description = f"sparse with {count:.0f} neighbors, covariance error {error:.2g}"
    return _SumOfComponents(parts, nugget if terms else 0.0), description


def _sparse_component(kernel: Covariance, mesh: Mesh, neighbors: int | None) -> _Component:
    """Without ``neighbors``, take more of them until the measured error is small."""
    from stochfem.fields.gaussian import vecchia
    from stochfem.fields.gaussian.maximin import Maximin

    correlations = _Correlations(kernel, mesh.centroids)
    points = correlations.isotropic_points()
    boundary = _boundary_cells(mesh)
    maximin = Maximin(points)
    if len(boundary):  # In this order, even a small hole has a cell among the first few.
        boundary = boundary[Maximin(points[boundary]).order]
    counts: list[int] = []
    for tolerance, accepted in _ATTEMPTS:
        wanted = vecchia.neighbor_counts(maximin, correlations.triangles, neighbors, tolerance)
        if wanted != counts:
            counts = wanted
            factor = vecchia.SparseFactor(maximin, correlations.triangles, wanted)
            error = _largest_error(factor, correlations, maximin.order, boundary, _PROBES)
        if _AIMED_ERROR < error <= accepted:
            rows = len(points) if len(points) <= _FULLY_CHECKED_CELLS else 8 * _PROBES
            error = max(error, _largest_error(factor, correlations, maximin.order, boundary, rows))
        if error <= accepted:
            break
    if error > _PROMISED_ERROR:
        more = "" if neighbors is None else f"Give more than neighbors={neighbors}, or leave it out. "
        warn(
            f"The sparse form of LU misses the covariance of {kernel!r} by {error:.2g} of the variance. "
            f"{more}Very smooth, oscillating and separable kernels suit KarhunenLoeve better, "
            "or Circulant on a box mesh."
        )
    return _Component(correlations.deviation, factor, factor.neighbors, error)


def _boundary_cells(mesh: Mesh) -> Array:
    """The cells on the boundary, unless the mesh is a full box. Errors are largest across holes and bays."""
    if mesh.volumes.sum() >= (1 - 1e-6) * np.ptp(mesh.points, axis=0).prod():
        return np.empty(0, np.int64)
    return np.unique(topology_of(mesh).facet_cells[topology_of(mesh).outer, 0])


def _largest_error(
    factor: CovarianceFactor, correlations: _Correlations, order: Array, boundary: Array, rows: int
) -> float:
    """A search for the worst entry. By symmetry, a row's worst column is a good row to try next."""

    def errors(cells: Array) -> Array:
        return np.abs(factor.combine(cells, np.eye(len(cells))) - correlations.rows(cells))

    # Start from coarse cells, which reach into corners, from fine ones, which are most, and the boundary.
    places = np.r_[np.geomspace(1, len(order), rows // 2), np.linspace(1, len(order), rows // 2)]
    probes = order if rows >= len(order) else np.union1d(order[places.astype(int) - 1], boundary[:rows])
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
