"""Finding the cell that holds a point.

Most points lie in the cell with the nearest centre, or in one of the next few. The others are tried in
every cell whose bounding box holds them, so grading, stretching and holes cost time but never an answer.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy

from stochfem._types import Array
from stochfem.mesh.geometry import (
    bounds,
    chunks,
    corners_of,
    dual_basis,
    inverted_corners,
    mapped_points,
    reference_points,
    round_off,
)
from stochfem.mesh.shapes import HEXAHEDRON, QUAD, shape_of, split_quads
from stochfem.mesh.uniform_grid import Lattice

_TOLERANCE = 1e-9  # Of a cell's size. The round-off of the coordinates is allowed on top of it.
_NEIGHBOURS = 6  # So many nearest centres are tried before the slower search by boxes.
_BINS = 32  # Along each axis; the cells of one bin then fit in the cache.
_SAMPLED_CELLS = 4096  # Enough to tell the average shape of a cell.

_PAIRS_AT_ONCE = 2**15  # Bounds the memory of a search, however many boxes overlap.


class Locator:
    """The search structures of one mesh, each built when first needed."""

    def __init__(self, points: Array, cells: Array, lattice: Lattice | None) -> None:
        self._points = points
        self._cells = cells
        self._lattice = lattice
        self._shape = shape_of(points, cells)
        self._low, self._high = bounds(points)
        self._noise = 2 * round_off(points)[:, None]

    def locate(self, points: Array) -> Array:
        """The cell of each of ``points (n, dim)``, or -1. It does not depend on the other points."""
        found = np.full(len(points), -1)
        slack = _TOLERANCE * (self._high - self._low) + self._noise[:, 0]
        left = np.flatnonzero(((points >= self._low - slack) & (points <= self._high + slack)).all(axis=1))
        left = left[self._neighbourly_order(points[left])]
        guesses = [self._on_lattice] if self._lattice else [self._in_nearest, self._in_neighbours]
        for search in (*guesses, self._in_boxes):
            if len(left):
                found[left] = search(points[left])
                left = left[found[left] < 0]
        return found

    def _neighbourly_order(self, points: Array) -> Array:
        """An order in which successive points visit the same cells, which are then still in the cache."""
        bins = (_BINS * (points - self._low) / (self._high - self._low)).astype(np.int64)
        return np.argsort(np.ravel_multi_index(tuple(bins.T), (_BINS,) * self._shape.dim, mode="clip"))

    def _on_lattice(self, points: Array) -> Array:
        assert self._lattice is not None
        origin, spacing, shape, _ = self._lattice
        boxes = ((points - origin) / spacing).astype(np.int64)
        position = np.ravel_multi_index(tuple(boxes.T), shape, mode="clip", order="F")
        return self._first_holding(points, self._cell_at[position, None])

    def _in_nearest(self, points: Array) -> Array:
        return self._first_holding(points, self._centres.query(self._rounded(points), [1], eps=1)[1])

    def _in_neighbours(self, points: Array) -> Array:
        ranks = np.minimum(np.arange(2, _NEIGHBOURS + 1), len(self._cells))
        return self._first_holding(points, self._centres.query(self._rounded(points), ranks, eps=1)[1])

    def _in_boxes(self, points: Array) -> Array:
        found = np.full(len(points), -1)
        for point, cell in self._boxes.pairs(self._rounded(points).T):
            inside = self._holds(cell, points[point])
            np.maximum.at(found, point[inside], cell[inside])
        return found

    def _first_holding(self, points: Array, candidates: Array) -> Array:
        found = np.full(len(points), -1)
        left = np.arange(len(points))
        for cells in candidates.T:
            inside = self._holds(cells[left], points[left])
            found[left[inside]] = cells[left[inside]]
            left = left[~inside]
        return found

    def _holds(self, cells: Array, points: Array) -> Array:
        """Whether each cell holds its point."""
        inside = np.zeros(len(cells), bool)
        for part in chunks(len(cells)):
            vertices = self._cells[cells[part]]
            targets = points[part]
            if self._shape is QUAD:  # Its edges are straight, so it is exactly two triangles.
                halves, owner = split_quads(vertices, inverted_corners(self._points, vertices))
                inside[part][owner[self._in_simplices(halves, targets[owner])]] = True
            elif self._shape is HEXAHEDRON:
                inside[part] = self._in_hexahedra(vertices, targets)
            else:
                inside[part] = self._in_simplices(vertices, targets)
        return inside

    def _in_simplices(self, vertices: Array, points: Array) -> Array:
        corners = corners_of(self._points, vertices)
        slopes = dual_basis(corners[1:] - corners[0])
        xi = (slopes * (points.T - corners[0])).sum(axis=1)
        slack = _TOLERANCE + (np.abs(slopes) * self._noise).sum(axis=1)
        within = (xi >= -slack).all(axis=0) & (xi.sum(axis=0) <= 1 + slack.sum(axis=0))
        return within & slopes.any(axis=(0, 1))

    def _in_hexahedra(self, vertices: Array, points: Array) -> Array:
        offsets = corners_of(self._points, vertices) - points.T
        low = offsets.min(axis=0)
        high = offsets.max(axis=0)
        slack = _TOLERANCE * (high - low) + 4 * self._noise.max()
        inside = ((low <= slack) & (high >= -slack)).all(axis=0)
        offsets = offsets[:, :, inside]
        slack = slack[:, inside]
        xi = np.clip(reference_points(HEXAHEDRON, offsets), 0, 1)
        inside[inside] = (np.abs(mapped_points(HEXAHEDRON, offsets, xi)) <= slack).all(axis=0)
        return inside

    def _rounded(self, points: Array) -> Array:
        """Points in coordinates in which the average cell is round."""
        return np.einsum("ni,ij->nj", points - self._low, self._rounding)

    @cached_property
    def _rounding(self) -> Array:
        corners = corners_of(self._points, self._cells[:: len(self._cells) // _SAMPLED_CELLS + 1])
        spokes = corners - corners.mean(axis=0)
        spokes /= np.abs(spokes).max(axis=(0, 1))
        _, lengths, axes = np.linalg.svd(np.hstack(list(spokes)).T, full_matrices=False)
        return axes.T / lengths

    @cached_property
    def _cell_at(self) -> Array:
        assert self._lattice is not None
        return np.argsort(self._lattice.index)

    @cached_property
    def _centres(self) -> scipy.spatial.KDTree:
        total = sum(self._points.take(column, axis=0) for column in self._cells.T)
        return scipy.spatial.KDTree(
            self._rounded(total / self._cells.shape[1]), balanced_tree=False, compact_nodes=False
        )

    @cached_property
    def _boxes(self) -> BoxTree:
        points = self._rounded(self._points)
        low, high = np.empty((2, self._shape.dim, len(self._cells)))
        for part in chunks(len(self._cells)):
            corners = corners_of(points, self._cells[part])
            low[:, part] = corners.min(axis=0)
            high[:, part] = corners.max(axis=0)
        slack = 4 * (_TOLERANCE * (high - low) + np.abs(self._rounding.T) @ self._noise)
        return BoxTree(low - slack, high + slack, self._centres.indices)


class BoxTree:
    """A binary tree over boxes ``low``, ``high`` of shape ``(dim, n)``, searched for many points at once.

    ``order`` lists the boxes so that neighbours in the list are near in space. Each level joins the
    boxes of the level below in pairs.
    """

    def __init__(self, low: Array, high: Array, order: Array) -> None:
        self._order = order
        # With the upper corner negated, a union is a minimum and containment is one comparison.
        boxes = np.vstack([low, -high])[:, order]
        self._levels: list[Array] = []
        while not self._levels or boxes.shape[1] > 1:
            if boxes.shape[1] % 2:
                boxes = np.column_stack([boxes, np.full(len(boxes), np.inf)])
            self._levels.append(boxes)
            boxes = np.minimum(boxes[:, ::2], boxes[:, 1::2])

    def pairs(self, points: Array) -> Iterator[tuple[Array, Array]]:
        """Batches of (point, box) indices that cover every box around each of ``points (dim, n)``."""
        signed = np.vstack([points, -points])
        everyone = np.arange(points.shape[1])
        pending = [(len(self._levels), everyone, np.zeros_like(everyone))]
        while pending:
            level, point, node = pending.pop()
            if len(point) > _PAIRS_AT_ONCE:
                half = len(point) // 2
                pending += [(level, point[half:], node[half:]), (level, point[:half], node[:half])]
            elif level == 0:
                yield point, self._order[node]
            elif len(point):
                point = point.repeat(2)
                node = (2 * node[:, None] + (0, 1)).ravel()
                boxes = self._levels[level - 1].take(node, axis=1)
                inside = (boxes <= signed.take(point, axis=1)).all(axis=0)
                pending.append((level - 1, point[inside], node[inside]))
