"""A few points that stand in for many, for kernels that have no structure to exploit.

Quadrature points are gathered into compact clusters. Within each, the kernel is interpolated linearly
from ``dim + 1`` proxies that share the cluster's mean and covariance, and so form a rule of degree 2.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from stochfem._types import Array
from stochfem.fields.gaussian.kl.quadrature import rows_of
from stochfem.kernels import Covariance


def separations(kernel: Covariance, sets: Array) -> Array:
    """``-log(correlation)`` between the pairs of points in each set ``(b, m, dim)``, as ``(b, pairs)``.

    For an exponential kernel that is their distance in correlation lengths. It suits any kernel.
    """
    blocks = kernel.blocks(sets)
    deviations = np.sqrt(np.abs(np.einsum("bii->bi", blocks)))
    first, second = np.triu_indices(sets.shape[1], 1)
    scale = deviations[:, first] * deviations[:, second]
    correlations = np.divide(blocks[:, first, second], scale, out=np.ones_like(scale), where=scale > 0)
    return -np.log(np.clip(correlations, 1e-6, 1.0))


class Proxies(NamedTuple):
    """Points ``Z`` and weights ``P`` with ``k(x, y) ~ P k(Z, Z) P^T`` at the quadrature points."""

    points: Array
    interpolation: sparse.csr_array
    separation: float
    """Mean distance between a cluster's proxies, in correlation lengths."""


class Clusters:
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

    def proxies(self, kernel: Covariance) -> Proxies:
        """The proxies of all clusters."""
        corners = self._corners()
        size = len(self._simplex)
        along = [self._project(np.broadcast_to(vertex, self._centres.shape)) for vertex in self._simplex]
        columns = size * self._labels[:, None] + np.arange(size)
        interpolation = rows_of((1 + np.column_stack(along)) / size, columns, size * len(corners))
        separation = np.average(separations(kernel, corners).mean(axis=1), weights=self.volumes)
        return Proxies(corners.reshape(-1, size - 1), interpolation, float(separation))

    def divided(self, kernel: Covariance, count: int) -> "Clusters":
        """About ``count`` clusters, by halving the largest again and again."""
        clusters = self
        while (missing := count - len(clusters.volumes)) > 0:
            halved = clusters.halved(kernel, missing)
            if len(halved.volumes) == len(clusters.volumes):
                break
            clusters = halved
        return clusters

    def halved(self, kernel: Covariance, most: int) -> "Clusters":
        """The largest clusters, ``most`` of them at most, cut in two."""
        sizes = self.volumes * (np.bincount(self._labels) > 1)
        ranks = np.round(sizes / self.volumes.max(), 9)  # Round-off must not break ties.
        chosen = sizes > 0.4 * sizes.max()
        chosen[np.argsort(-ranks, kind="stable")[most:]] = False
        beyond = chosen[self._labels] & (self._project(self._quickest_decay(kernel)) > 1e-6)
        return Clusters(self._points, self._weights, 2 * self._labels + beyond)

    def _quickest_decay(self, kernel: Covariance) -> Array:
        """The whitened direction in which each cluster is longest, as the kernel measures it."""
        corners = self._corners()
        dim = self._points.shape[1]
        first, second = np.triu_indices(dim + 1, 1)
        lengths = separations(kernel, corners)
        # Where the kernel sees no difference, the plain length decides, with a slight preference for x.
        plain = np.sum((corners[:, first] - corners[:, second]) ** 2 * 0.9 ** np.arange(dim), axis=2)
        tie_break = 0.05 * lengths.max(axis=1, keepdims=True) + 1e-9
        lengths += tie_break * plain / np.maximum(plain.max(axis=1, keepdims=True), np.finfo(float).tiny)
        edges = self._simplex[first] - self._simplex[second]
        directions = np.linalg.eigh(np.einsum("ce,ei,ej->cij", lengths, edges, edges))[1][:, :, -1]
        return directions * np.copysign(1.0, directions @ np.exp(-np.arange(dim)))[:, None]
