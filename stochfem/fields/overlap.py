"""How the cells of two meshes of one domain overlap, found exactly by clipping simplices."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh import Mesh, nearest_cells, same_mesh, simplices

_INSET = 1e-6  # Of the way to its centroid, by which a corner is moved off the facets that it lies on.
_ON_PLANE = 1e-9  # A barycentric coordinate below this is round-off.
_PAIRS_AT_ONCE = 2**14  # Of simplices. Each pair may fall into dozens of pieces.
_MOST_UNCOVERED = 0.1  # Of the volume. Coarse and fine polygons of one curved boundary differ by less.
_MOST_STRANDED = 0.02  # Of the volume, in cells that touch no fine cell and take the nearest one's value.


class Overlap(NamedTuple):
    """The pieces into which two meshes cut each other."""

    fine: Mesh
    coarse: Mesh
    fine_cells: Array
    coarse_cells: Array
    shares: Array
    """Each piece's part of its coarse cell. They add up to 1 in each."""

    def weights(self) -> sparse.csr_array:
        """The matrix ``(coarse cells, fine cells)`` that takes values to their means."""
        shape = (len(self.coarse.cells), len(self.fine.cells))
        return sparse.csr_array((self.shares, (self.coarse_cells, self.fine_cells)), shape)

    def weighted(self, density: Array) -> Overlap:
        """The same pieces, with shares in proportion to a ``density`` in each fine cell, if it has any."""
        mass = self.shares * density[self.fine_cells]
        total = np.bincount(self.coarse_cells, mass)[self.coarse_cells]
        return self._replace(shares=np.divide(mass, total, out=self.shares.copy(), where=total > 0))


def overlap(fine: Mesh, coarse: Mesh) -> Overlap:
    """The pieces of two meshes. ``coarse`` must lie within ``fine``, but for slivers at the boundary."""
    if coarse.dim != fine.dim:
        raise InputError(
            f"The field is on a {fine.dim}D mesh, and cannot be averaged on a {coarse.dim}D one."
        )
    owners = np.arange(len(fine.cells)) if same_mesh(fine, coarse) else _owners(fine, coarse)
    whole = np.flatnonzero(owners >= 0)
    parts = [(whole, owners[whole], fine.volumes[whole])]
    if len(whole) < len(owners):
        parts += _cut_pieces(fine, coarse, owners < 0)
    covered = sum(np.bincount(part[1], part[2], len(coarse.cells)) for part in parts)
    stranded = np.flatnonzero(covered <= _ON_PLANE * coarse.volumes)
    _require_cover(coarse, np.asarray(covered), stranded)
    if len(stranded):
        nearest = nearest_cells(fine, coarse.centroids[stranded])
        parts.append((nearest, stranded, coarse.volumes[stranded]))
    fine_cells, coarse_cells, volumes = map(np.concatenate, zip(*parts, strict=True))
    shares = volumes / np.bincount(coarse_cells, volumes)[coarse_cells]
    return Overlap(fine, coarse, fine_cells, coarse_cells, shares)


def _require_cover(coarse: Mesh, covered: Array, stranded: Array) -> None:
    total = coarse.volumes.sum()
    outside = 1 - covered.sum() / total
    if outside > _MOST_UNCOVERED or coarse.volumes[stranded].sum() > _MOST_STRANDED * total:
        place = coarse.centroids[np.argmin(covered / coarse.volumes)]
        raise InputError(
            f"{outside:.0%} of the coarse mesh lies outside the field's mesh, as around "
            f"{_checks.point_text(place)}. Give a mesh of the same domain, in the same coordinates."
        )


def _owners(fine: Mesh, coarse: Mesh) -> Array:
    """The coarse cell that holds all of each fine cell, or -1."""
    owners = coarse.locate(fine.centroids)
    for corner in fine.cells.T:
        cells = np.flatnonzero(owners >= 0)
        points = fine.points[corner[cells]]
        points += _INSET * (fine.centroids[cells] - points)
        owners[cells[coarse.locate(points) != owners[cells]]] = -1
    return owners


def _cut_pieces(fine: Mesh, coarse: Mesh, is_cut: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Fine cell, coarse cell and volume of each overlap of their simplices."""
    small, small_parent = simplices(fine)
    large, large_parent = simplices(coarse)
    chosen = np.flatnonzero(is_cut[small_parent])
    small_corners = small.points[small.cells[chosen]]
    large_corners = large.points[large.cells]
    edges = large_corners[:, 1:] - large_corners[:, :1]
    inverse = np.linalg.inv(edges)
    for first, second in _nearby_pairs(small_corners, large_corners):
        local = (small_corners[first] - large_corners[second, :1]) @ inverse[second]
        shares = _clipped(np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2))
        kept = shares > _ON_PLANE
        pieces = chosen[first[kept]]
        holders = second[kept]
        volumes = shares[kept] * small.volumes[pieces]
        yield small_parent[pieces], large_parent[holders], volumes


def _nearby_pairs(small: Array, large: Array) -> Iterator[tuple[Array, Array]]:
    """Indices into two sets of corners ``(n, vertices, dim)`` whose bounding boxes meet."""
    unit = np.median(np.ptp(large, axis=1), axis=0)  # Thin layers become about round.
    low = [corners.min(axis=1) / unit for corners in (small, large)]
    high = [corners.max(axis=1) / unit for corners in (small, large)]
    centres = [(a + b) / 2 for a, b in zip(low, high, strict=True)]
    radii = [(b - a).max(axis=1) / 2 for a, b in zip(low, high, strict=True)]
    # Boxes are searched a class of sizes at a time, so that a few large ones do not widen every search.
    classes = [[np.flatnonzero(sizes == size) for size in np.unique(sizes)] for sizes in map(_octave, radii)]
    trees = [[scipy.spatial.KDTree(centres[side][members]) for members in classes[side]] for side in (0, 1)]
    for these, tree in zip(classes[0], trees[0], strict=True):
        for those, other in zip(classes[1], trees[1], strict=True):
            reach = radii[0][these].max() + radii[1][those].max()
            found = tree.sparse_distance_matrix(other, reach, p=np.inf, output_type="ndarray")
            for start in range(0, len(found), _PAIRS_AT_ONCE):
                first = these[found["i"][start : start + _PAIRS_AT_ONCE]]
                second = those[found["j"][start : start + _PAIRS_AT_ONCE]]
                meet = ((low[0][first] < high[1][second]) & (low[1][second] < high[0][first])).all(axis=1)
                yield first[meet], second[meet]


def _octave(sizes: Array) -> Array:
    return np.floor(np.log2(sizes))


def _clipped(corners: Array) -> Array:
    """The share of each simplex in which all barycentric coordinates are positive.

    ``corners`` is ``(n, vertices, coordinates)``. A simplex that a plane crosses is cut in two at a crossed
    edge, which parts its volume as it parts that edge, until no piece is crossed.
    """
    count = len(corners)
    corners = np.where(np.abs(corners) < _ON_PLANE, 0.0, corners)
    source: Array = np.arange(count)
    shares: Array = np.ones(count)
    totals = np.zeros(count)
    while len(source):
        alive = (corners.max(axis=1) > 0).all(axis=1)
        outside = corners.min(axis=1) < 0
        crossed = outside.any(axis=1)
        done = alive & ~crossed
        totals += np.bincount(source[done], shares[done], count)
        corners, source, shares, outside = (a[alive & crossed] for a in (corners, source, shares, outside))
        rows = np.arange(len(source))
        plane = outside.argmax(axis=1)
        heights = corners[rows, :, plane]
        top = heights.argmax(axis=1)
        bottom = heights.argmin(axis=1)
        way = heights[rows, top] / (heights[rows, top] - heights[rows, bottom])
        crossing = corners[rows, top] + way[:, None] * (corners[rows, bottom] - corners[rows, top])
        crossing[np.abs(crossing) < _ON_PLANE] = 0.0
        corners = np.concatenate([corners, corners])
        corners[rows, bottom] = crossing
        corners[len(rows) + rows, top] = crossing
        source = np.concatenate([source, source])
        shares = np.concatenate([shares * way, shares * (1 - way)])
    return totals
