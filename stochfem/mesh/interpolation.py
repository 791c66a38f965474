"""Where points lie within their cells, and the weights that interpolate to them."""

import numpy as np
import scipy

from stochfem._types import Array
from stochfem.mesh.base import MeshBase, cell_shape
from stochfem.mesh.geometry import chunks, corners_of
from stochfem.mesh.mapping import reference_points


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
