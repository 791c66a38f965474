"""The geometry of cells: volumes, centres, and the map from the reference cell with its inverse.

Work arrays keep the cell on their last axis, so that NumPy's inner loops are long.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._types import Array
from stochfem.mesh.shapes import Shape, shape_of

_CHUNK = 8192  # Cells whose work arrays fit in the processor's second-level cache.

_NEWTON_STEPS = 30  # A well-shaped cell needs about four.
_SETTLED = 1e-11  # A step this short, in reference coordinates, ends the iteration.
_MARGIN = 0.05  # Iterates stay this near the reference cell, beyond which the map may fold.


class Frame(NamedTuple):
    """Where a mesh lies in its file: at ``origin + points @ axes``, with orthonormal ``axes (dim, 3)``."""

    origin: Array
    axes: Array

    @classmethod
    def standard(cls, dim: int) -> "Frame":
        """Along x, or in the plane z = 0."""
        return cls(np.zeros(3), np.eye(dim, 3))

    def place(self, points: Array) -> Array:
        """Points ``(n, dim)`` in the file's coordinates."""
        return self.origin + points @ self.axes


def chunks(count: int) -> Iterator[slice]:
    """Runs of ``range(count)`` whose work arrays fit in the processor's cache."""
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


def corners_of(points: Array, cells: Array) -> Array:
    """Coordinates of the cells' vertices, as ``(vertices, dim, cells)``."""
    return np.ascontiguousarray(points.take(cells.T, axis=0).transpose(0, 2, 1))


def bounds(points: Array) -> tuple[Array, Array]:
    """The lowest and the highest corner of the bounding box."""
    return np.array([x.min() for x in points.T]), np.array([x.max() for x in points.T])


def round_off(points: Array) -> Array:
    """How far a few operations may move a coordinate, along each axis."""
    return 4 * np.finfo(float).eps * np.abs(bounds(points)).max(axis=0)


def edge_lengths(points: Array, edges: Array) -> Array:
    """The length of each of ``edges (n, 2)``."""
    return np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1)


def middle_text(points: Array, vertices: Array) -> str:
    """Where a cell or a facet with these vertices lies, for a message."""
    return _checks.point_text(points[vertices.ravel()].mean(axis=0))


def determinant(rows: Array) -> Array:
    """Determinants of matrices ``(dim, dim, ...)``."""
    if len(rows) == 1:
        return rows[0, 0]
    if len(rows) == 2:
        return rows[0, 0] * rows[1, 1] - rows[0, 1] * rows[1, 0]
    return (rows[0] * _cross(rows[1], rows[2])).sum(axis=0)


def dual_basis(rows: Array) -> Array:
    """Rows ``d`` with ``d[a] . rows[b] = (a == b)``, for ``(dim, dim, ...)``; zero for a singular matrix."""
    if len(rows) == 1:
        cofactors = np.ones_like(rows)
    elif len(rows) == 2:
        cofactors = np.array([[rows[1, 1], -rows[1, 0]], [-rows[0, 1], rows[0, 0]]])
    else:
        cofactors = np.array([_cross(rows[a - 2], rows[a - 1]) for a in range(3)])
    volume = (rows[0] * cofactors[0]).sum(axis=0)
    return cofactors / np.where(volume == 0, np.inf, volume)


def _cross(u: Array, v: Array) -> Array:
    return np.array([u[i - 2] * v[i - 1] - u[i - 1] * v[i - 2] for i in range(3)])


def jacobians(shape: Shape, corners: Array, xi: Array) -> Array:
    """Tangents ``dx_i / dxi_a`` as ``(a, i, places, cells)``, at the same places ``xi`` in every cell."""
    tangents = np.tensordot(shape.gradients(xi), corners - corners[0], axes=(1, 0))
    return tangents.transpose(0, 2, 1, 3)


def _gauss_points(shape: Shape) -> Array:
    """Two points an axis, which integrate a multilinear cell's volume and first moments exactly."""
    return 0.5 + (shape.corners.T - 0.5) / np.sqrt(3)


def _volume_shares(shape: Shape, corners: Array) -> Array:
    """Signed volume at each quadrature point, ``(places, cells)``."""
    if shape.is_simplex:
        return determinant(corners[1:] - corners[0])[None] / (1, 2, 6)[shape.dim - 1]
    return determinant(jacobians(shape, corners, _gauss_points(shape))) / len(shape.corners)


def signed_volumes(points: Array, cells: Array) -> Array:
    """Lengths, areas or volumes, negative where the vertex order is mirrored."""
    shape = shape_of(points, cells)
    volumes = np.empty(len(cells))
    for part in chunks(len(cells)):
        volumes[part] = _volume_shares(shape, corners_of(points, cells[part])).sum(axis=0)
    return volumes


def centres_of_volume(points: Array, cells: Array) -> Array:
    """Centroids ``(cells, dim)``. In a distorted quad or hexahedron they differ from the vertices' mean."""
    shape = shape_of(points, cells)
    centres = np.empty((len(cells), points.shape[1]))
    for part in chunks(len(cells)):
        corners = corners_of(points, cells[part])
        centre = corners.mean(axis=0)
        if not shape.is_simplex:
            shares = _volume_shares(shape, corners)
            weights = shape.values(_gauss_points(shape)) @ (shares / shares.sum(axis=0))
            centre += (weights[:, None] * (corners - centre)).sum(axis=0)
        centres[part] = centre.T
    return centres


def flat_cells(points: Array, cells: Array, volumes: Array) -> Array:
    """Indices of the cells whose volume is no larger than the round-off in their coordinates makes it."""
    noise = round_off(points)
    low, high = bounds(points)

    def uncertainty(extents: Array) -> Array:
        return noise @ np.array([np.delete(extents, a, axis=0).prod(axis=0) for a in range(len(noise))])

    suspects = np.flatnonzero(np.abs(volumes) <= uncertainty(high - low))
    extents = np.ptp(corners_of(points, cells[suspects]), axis=0)
    return suspects[np.abs(volumes[suspects]) <= uncertainty(extents)]


def inverted_corners(points: Array, cells: Array) -> Array:
    """Where a positively oriented cell is not convex: a mask ``(cells, vertices)`` of negative Jacobians."""
    shape = shape_of(points, cells)
    inverted = np.empty(cells.shape, bool)
    for part in chunks(len(cells)):
        volumes = determinant(jacobians(shape, corners_of(points, cells[part]), shape.corners.T))
        inverted[part] = (volumes < -1e-9 * np.abs(volumes).max(axis=0)).T
    return inverted


def reference_points(shape: Shape, offsets: Array) -> Array:
    """Reference coordinates ``(dim, n)`` of the origin, in cells with corners ``(vertices, dim, n)``."""
    if shape.is_simplex:
        return -(dual_basis(offsets[1:] - offsets[0]) * offsets[0]).sum(axis=1)
    xi, lost = _newton(shape, offsets, np.full((shape.dim, offsets.shape[2]), 0.5))
    if len(lost):
        # In a badly distorted cell the iteration may stray. It then starts again by the nearest vertex.
        nearest = np.square(offsets[:, :, lost]).sum(axis=1).argmin(axis=0)
        xi[:, lost] = _newton(shape, offsets[:, :, lost], 0.05 + 0.9 * shape.corners[nearest].T)[0]
    return xi


def mapped_points(shape: Shape, offsets: Array, xi: Array) -> Array:
    """The images ``(dim, n)`` of the reference points ``xi``, in cells with the corners ``offsets``."""
    return np.einsum("vn,vin->in", shape.values(xi), offsets)


def _newton(shape: Shape, offsets: Array, xi: Array) -> tuple[Array, Array]:
    """Newton's iterates, held near the unit cube, and the indices of those that found no root in it."""
    active = np.arange(xi.shape[1])
    residual = np.empty(len(active))
    for _ in range(_NEWTON_STEPS):
        now = xi[:, active]
        tangents = np.einsum("avn,vin->ain", shape.gradients(now), offsets)
        step = (dual_basis(tangents) * mapped_points(shape, offsets, now)).sum(axis=1)
        xi[:, active] = moved = np.clip(now - step, -_MARGIN, 1 + _MARGIN)
        residual[active] = np.abs(step).max(axis=0)
        going = np.abs(moved - now).max(axis=0) > _SETTLED
        active = active[going]
        offsets = offsets[:, :, going]
        if not len(active):
            break
    return xi, np.flatnonzero(residual > np.sqrt(_SETTLED))
