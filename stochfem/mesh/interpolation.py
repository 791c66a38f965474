"""The cells that hold points, where the points lie within them, and the weights that interpolate to them."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh.base import MeshBase, cell_shape, extent_text
from stochfem.mesh.geometry import chunks, corners_of, reference_points

_LISTED = 5  # So many points are spelt out in a message.


def cells_holding(mesh: MeshBase, what: str, points: ArrayLike) -> Array:
    """The cell that holds each point. Points outside are refused."""
    points = _checks.points(what, points, mesh.dim)
    cells = mesh.locate(points)
    if not len(outside := np.flatnonzero(cells < 0)):
        return cells
    listed = ", ".join(f"{i} at {_checks.point_text(points[i])}" for i in outside[:_LISTED])
    more = f" and {len(outside) - _LISTED:,} more" if len(outside) > _LISTED else ""
    hint = "Check for swapped axes, other units, or a hole in the mesh there."
    if mesh.dim > 1 and (mesh.locate(points[:, [1, 0, 2][: mesh.dim]]) >= 0).all():
        hint = "All would be inside with x and y swapped; check the order of the axes, and the units."
    raise InputError(
        f"{what}: {len(outside):,} of {len(points):,} points lie outside the mesh: "
        f"number {listed}{more}. The mesh has {extent_text(mesh)}. {hint}"
    )


def nearest_cells(mesh: MeshBase, points: Array) -> Array:
    """The cell that holds each point, or the nearest one, as two meshes cut a curved boundary differently."""
    cells = mesh.locate(points)
    if (outside := cells < 0).any():
        cells[outside] = scipy.spatial.KDTree(mesh.centroids).query(points[outside])[1]
    return cells


def local_coordinates(mesh: MeshBase, points: Array, cells: Array) -> Array:
    """Where each point lies in its cell, ``(n, dim)``, on the reference cell of ``skfem_mesh(mesh)``."""
    xi = np.empty(points.shape)
    for part in chunks(len(points)):
        offsets = corners_of(mesh.points, mesh.cells[cells[part]]) - points[part].T
        xi[part] = reference_points(cell_shape(mesh), offsets).T
    return xi


def shape_values(mesh: MeshBase, points: Array, cells: Array) -> Array:
    """Weights ``(n, vertices)`` that interpolate values at ``mesh.cells[cells]`` to the points."""
    return cell_shape(mesh).values(local_coordinates(mesh, points, cells).T).T
