"""The Galerkin matrix of any kernel, from its values at all pairs of a bounded set of points.

Where a quadrature has too many, its points are gathered into compact clusters. Within each, the kernel is
interpolated linearly from ``dim + 1`` proxies that share the cluster's mean and covariance, and so form a
rule of degree 2.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from stochfem import _checks
from stochfem._types import Array
from stochfem.fields.gaussian.kl.quadrature import (
    affordable_orders,
    along_axes,
    point_count,
    quadrature,
    rows_of,
)
from stochfem.kernels import Covariance
from stochfem.mesh import Mesh, cell_shape
from stochfem.mesh.geometry import chunks

SEPARATION = {1: 0.05, 2: 0.4, 3: 0.4}
"""The distance wanted between neighbouring points, in correlation lengths, by dimension."""
MOST_POINTS = 16_000
"""Half the matrix of so many points takes 1 GB."""

_FINE_ORDER = {1: 8, 2: 4, 3: 3}  # Gauss points an axis, by dimension, that resolve a cusp in a cell.
_FEW_POINTS = 6_000  # All their pairs take about a second.
_MOST_BEFORE_CLUSTERING = 1_000_000  # Quadrature points, which take a few seconds to cluster.
_POINTS_A_TERM = 80  # They keep the error of the last eigenvalue near 1%.
_PAIRS_AT_ONCE = 2**18  # They stay in cache.


def is_small(mesh: Mesh, kernel: Covariance) -> bool:
    """Whether a fine quadrature has so few points that all their pairs take a moment."""
    order = _FINE_ORDER[mesh.dim]
    if point_count(mesh, order) > _FEW_POINTS:
        return False
    return point_count(mesh, _orders(mesh, _diameters(mesh, kernel), order, 2 * _FEW_POINTS)) <= _FEW_POINTS


def points_for(count: int) -> int:
    """How many points ``count`` modes call for."""
    return max(min(_POINTS_A_TERM * count, MOST_POINTS), _FEW_POINTS, 6 * count)


def _diameters(mesh: Mesh, kernel: Covariance) -> Array:
    """Each cell's size ``(cells, dim)`` in correlation lengths, probed on a copy a quarter as large."""
    edges = np.empty((len(mesh.cells), mesh.dim))
    for part in chunks(len(edges)):
        centres = mesh.centroids[part, None]
        corners = centres + (mesh.points[mesh.cells[part]] - centres) / 4
        edges[part] = 4 * along_axes(cell_shape(mesh), _separations(kernel, corners))
    return edges if cell_shape(mesh).is_simplex else edges * np.sqrt(mesh.dim)


def _orders(mesh: Mesh, diameters: Array, least: int, most_points: int) -> Array:
    return affordable_orders(mesh, np.maximum(diameters / SEPARATION[mesh.dim], least), most_points)


class DirectProduct:
    """``C = B^T K B``, with ``K`` the kernel at a set of points and ``B`` their weighted basis values.

    The points are those of a quadrature, or about ``wanted`` proxies if ``compress`` allows it.
    ``separation`` is their typical distance in correlation lengths, and ``len`` their number.
    """

    def __init__(self, mesh: Mesh, kernel: Covariance, wanted: int, *, compress: bool) -> None:
        # Clusters take a good shape only if they are made of many points.
        enough = 8 * wanted if compress else max(wanted // 2, _FEW_POINTS)
        fine = _FINE_ORDER[mesh.dim]
        least = next((order for order in range(2, fine) if point_count(mesh, order) > enough), fine)
        diameters = _diameters(mesh, kernel)
        most = _MOST_BEFORE_CLUSTERING if compress else max(2 * MOST_POINTS, point_count(mesh, least))
        orders = _orders(mesh, diameters, least, most)
        parts = list(quadrature(mesh, orders))
        self._kernel = kernel
        self._compressed = False
        self._points = np.concatenate([nodes.points for nodes in parts]) + mesh.points[0]
        self._loads = sparse.csr_array(sparse.vstack([nodes.loads() for nodes in parts]))
        self.separation = float(np.average((diameters / orders).max(axis=1), weights=mesh.volumes))
        if compress and len(self) > max(wanted, min(2 * wanted, MOST_POINTS)):
            weights = np.concatenate([nodes.weights for nodes in parts])
            regions = _region_numbers(mesh)[np.concatenate([nodes.cells for nodes in parts])]
            self._compress(_Clusters(self._points, weights, regions), wanted)

    def _compress(self, clusters: "_Clusters", wanted: int) -> None:
        """Replace the points by ``wanted`` proxies, or by more if the kernel decays between them."""
        dim = self._points.shape[1]
        while wanted < len(self):
            clusters = clusters.divided(self._kernel, wanted // (dim + 1))
            proxies = clusters.proxies(self._kernel)
            if proxies.separation <= SEPARATION[dim] or wanted >= MOST_POINTS:
                self._points = proxies.points
                self.separation = max(proxies.separation, self.separation)
                self._loads = sparse.csr_array(proxies.interpolation.T @ self._loads)
                self._compressed = True
                return
            wanted = min(2 * wanted, MOST_POINTS)

    def interpolation_error(self, vectors: Array) -> float:
        """About the largest share of an eigenvalue that the proxies lose, for these eigenvectors.

        If a share ``s`` of a wave's square is in slopes within clusters, its curvature has ``s**2 / 5``.
        """
        if not self._compressed or not len(vectors):
            return 0.0
        shape = (-1, self._points.shape[1] + 1, len(vectors))
        loads = (self._loads @ vectors.T).reshape(shape)
        volumes = self._loads.sum(axis=1).reshape(shape[:2]).sum(axis=1)
        slopes = (1 / volumes) @ loads.var(axis=1) / ((1 / volumes) @ np.mean(loads**2, axis=1))
        return float(slopes.max() ** 2 / 5)

    def __len__(self) -> int:
        return len(self._points)

    def _panels(self) -> Iterator[tuple[slice, Array]]:
        """Rows of ``L``, where ``K = L + L^T``. The columns beyond a panel's last row are zero."""
        step = max(_PAIRS_AT_ONCE // len(self), 32)
        for start in range(0, len(self), step):
            rows = slice(start, min(start + step, len(self)))
            panel = self._kernel.matrix(self._points[rows], self._points[: rows.stop])
            panel[:, rows] /= 2
            yield rows, panel

    def matrix(self) -> Array:
        """``C`` itself."""
        size = self._loads.shape[1]
        half = np.zeros((size, size))
        transposed = sparse.csc_array(self._loads.T)
        for rows, panel in self._panels():
            loads = self._loads[rows]
            touched = np.unique(loads.indices)
            half[touched] += (transposed[:, : rows.stop] @ (loads[:, touched].T @ panel).T).T
        return half + half.T

    @cached_property
    def _stored(self) -> Array | list[tuple[slice, Array]]:
        """``C`` or the panels, whichever is smaller."""
        if 2 * self._loads.shape[1] <= len(self):
            return self.matrix()
        _checks.fits_in_memory(
            f"The kernel at {len(self):,} points", 4 * len(self) ** 2, "Ask for fewer terms, or use LU."
        )
        return list(self._panels())

    def __call__(self, columns: Array) -> Array:
        """``C @ columns``."""
        if isinstance(self._stored, np.ndarray):
            return self._stored @ columns
        loads = self._loads @ columns
        result = np.zeros_like(loads)
        for rows, panel in self._stored:
            result[rows] += panel @ loads[: rows.stop]
            result[: rows.stop] += panel.T @ loads[rows]
        return self._loads.T @ result


def _region_numbers(mesh: Mesh) -> Array:
    """Clusters start from the regions, since that is where a kernel is likely to jump."""
    numbers = np.zeros(len(mesh.cells), np.int64)
    if len(mesh.regions) < _FEW_POINTS // 20:
        for number, cells in enumerate(mesh.regions.values(), 1):
            numbers[cells] = number
    return numbers


def _separations(kernel: Covariance, sets: Array) -> Array:
    """``-log(correlation)`` between the pairs of points in each set ``(b, m, dim)``, as ``(b, pairs)``.

    For an exponential kernel that is their distance in correlation lengths. It suits any kernel.
    """
    blocks = kernel.blocks(sets)
    deviations = np.sqrt(np.abs(np.einsum("bii->bi", blocks)))
    first, second = np.triu_indices(sets.shape[1], 1)
    scale = deviations[:, first] * deviations[:, second]
    correlations = np.divide(blocks[:, first, second], scale, out=np.ones_like(scale), where=scale > 0)
    return -np.log(np.clip(correlations, 1e-6, 1.0))


class _Proxies(NamedTuple):
    """Points ``Z`` and weights ``P`` with ``k(x, y) ~ P k(Z, Z) P^T`` at the quadrature points."""

    points: Array
    interpolation: sparse.csr_array
    separation: float
    """Mean distance between a cluster's proxies, in correlation lengths."""


class _Clusters:
    """Weighted points, grouped by ``labels``, with each group's moments."""

    def __init__(self, points: Array, weights: Array, labels: Array) -> None:
        self._points = points
        self._weights = weights
        dim = points.shape[1]
        self._labels = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
        self.volumes = np.bincount(self._labels, weights)
        self._centres = np.column_stack([self._mean(x) for x in points.T])
        self._offsets = points - self._centres[self._labels]
        covariances = np.empty((len(self.volumes), dim, dim))
        for i, j in itertools.combinations_with_replacement(range(dim), 2):
            covariances[:, i, j] = covariances[:, j, i] = self._mean(
                self._offsets[:, i] * self._offsets[:, j]
            )
        squares, axes = np.linalg.eigh(covariances)
        # The floor serves clusters whose points lie in a plane, or are just one.
        floor = 1e-12 * squares[:, -1:] + 1e-12 * self.volumes[:, None] ** (2 / dim)
        deviations = np.sqrt(np.maximum(squares, floor))[:, None]
        self._stretch = (axes * deviations) @ axes.swapaxes(1, 2)
        self._whiten = (axes / deviations) @ axes.swapaxes(1, 2)
        self._simplex = np.sqrt(dim + 1) * linalg.helmert(dim + 1).T  # Regular, of unit covariance.

    def _mean(self, values: Array) -> Array:
        return np.bincount(self._labels, self._weights * values) / self.volumes

    def _corners(self) -> Array:
        """The proxies ``(clusters, dim + 1, dim)``. A kernel need not be defined outside the bounding box."""
        low = [x.min() for x in self._points.T]
        high = [x.max() for x in self._points.T]
        return np.clip(self._centres[:, None] + self._simplex @ self._stretch, low, high)

    def _project(self, directions: Array) -> Array:
        """Each point's whitened offset along its cluster's direction."""
        normals = np.einsum("cij,cj->ci", self._whiten, directions)
        return np.einsum("qi,qi->q", self._offsets, normals[self._labels])

    def proxies(self, kernel: Covariance) -> _Proxies:
        """The proxies of all clusters."""
        corners = self._corners()
        size = len(self._simplex)
        along = [self._project(np.broadcast_to(vertex, self._centres.shape)) for vertex in self._simplex]
        columns = size * self._labels[:, None] + np.arange(size)
        interpolation = rows_of((1 + np.column_stack(along)) / size, columns, size * len(corners))
        separation = np.average(_separations(kernel, corners).mean(axis=1), weights=self.volumes)
        return _Proxies(corners.reshape(-1, size - 1), interpolation, float(separation))

    def divided(self, kernel: Covariance, count: int) -> "_Clusters":
        """About ``count`` clusters, by halving the largest again and again."""
        clusters = self
        while (missing := count - len(clusters.volumes)) > 0:
            halved = clusters.halved(kernel, missing)
            if len(halved.volumes) == len(clusters.volumes):
                break
            clusters = halved
        return clusters

    def halved(self, kernel: Covariance, most: int) -> "_Clusters":
        """The largest clusters, ``most`` of them at most, cut in two."""
        sizes = self.volumes * (np.bincount(self._labels) > 1)
        ranks = np.round(sizes / self.volumes.max(), 9)  # Round-off must not break ties.
        chosen = sizes > 0.4 * sizes.max()
        chosen[np.argsort(-ranks, kind="stable")[most:]] = False
        beyond = chosen[self._labels] & (self._project(self._quickest_decay(kernel)) > 1e-6)
        return _Clusters(self._points, self._weights, 2 * self._labels + beyond)

    def _quickest_decay(self, kernel: Covariance) -> Array:
        """The whitened direction in which each cluster is longest, as the kernel measures it."""
        corners = self._corners()
        dim = self._points.shape[1]
        first, second = np.triu_indices(dim + 1, 1)
        lengths = _separations(kernel, corners)
        # Where the kernel sees no difference, the plain length decides, with a slight preference for x.
        plain = np.sum((corners[:, first] - corners[:, second]) ** 2 * 0.9 ** np.arange(dim), axis=2)
        tie_break = 0.05 * lengths.max(axis=1, keepdims=True) + 1e-9
        lengths += tie_break * plain / np.maximum(plain.max(axis=1, keepdims=True), np.finfo(float).tiny)
        edges = self._simplex[first] - self._simplex[second]
        directions = np.linalg.eigh(np.einsum("ce,ei,ej->cij", lengths, edges, edges))[1][:, :, -1]
        return directions * np.copysign(1.0, directions @ np.exp(-np.arange(dim)))[:, None]
