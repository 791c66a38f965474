"""Quadrature against a mesh's linear basis, with an order of its own in each cell.

``orders`` is one number, or ``(cells, dim)``: the Gauss points along each reference axis of each cell.
A simplex has one order for all its axes.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse

from stochfem._types import Array
from stochfem.fields.gaussian.kl.eigen import Mass, narrow
from stochfem.mesh import Mesh, cell_shape
from stochfem.mesh.geometry import corners_of, determinant, jacobians
from stochfem.mesh.shapes import Shape

_POINTS_AT_ONCE = 2**17  # With their splines they take some tens of MB.
_HIGHEST_ORDER = 1024  # Gauss points along one axis of one cell, for a cell of hundreds of lengths.
# Degrees of scikit-fem's symmetric rules with positive weights, by the orders that they replace.
_SYMMETRIC = {(2, 2): 2, (3, 3): 4, (4, 4): 6, (2, 2, 2): 2, (3, 3, 3): 5, (4, 4, 4): 7}


class Nodes(NamedTuple):
    """Quadrature points in some of a mesh's cells."""

    points: Array
    """Coordinates ``(q, dim)``, relative to the mesh's first point so that no digits are lost."""
    weights: Array
    cells: Array
    basis: sparse.csr_array
    """Values of the basis functions, ``(q, mesh points)``."""

    def loads(self) -> sparse.csr_array:
        """``B`` such that ``g(points) @ B`` holds the integrals of ``g`` against each basis function."""
        data = self.basis.data.reshape(len(self.weights), -1) * self.weights[:, None]
        return sparse.csr_array((data.ravel(), self.basis.indices, self.basis.indptr), self.basis.shape)


def rows_of(values: Array, columns: Array, width: int) -> sparse.csr_array:
    """The sparse matrix with ``values[i]`` at ``columns[i]`` in row i."""
    starts = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.astype(np.int32).ravel(), starts), (len(values), width))


def along_axes(shape: Shape, distances: Array) -> Array:
    """Each cell's longest edge ``(cells, dim)`` along each axis, from the distances between its vertices.

    ``distances`` is ``(cells, pairs)``, with the pairs in the order of ``np.triu_indices``.
    """
    if shape.is_simplex:
        return distances.max(axis=1, keepdims=True).repeat(shape.dim, axis=1)
    first, second = np.triu_indices(len(shape.corners), 1)
    steps = np.abs(shape.corners[first] - shape.corners[second])
    edges = [np.all(steps == axis, axis=1) for axis in np.eye(shape.dim)]
    return np.column_stack([distances[:, chosen].max(axis=1) for chosen in edges])


def _rule(shape: Shape, order: tuple[int, ...]) -> tuple[Array, Array]:
    """Points ``(dim, q)`` and weights on the reference cell."""
    if shape.is_simplex and order in _SYMMETRIC:
        from skfem.quadrature import get_quadrature_tet, get_quadrature_tri

        return (get_quadrature_tri if shape.dim == 2 else get_quadrature_tet)(_SYMMETRIC[order])
    # A simplex is a collapsed cube, whose Jacobian the Gauss-Jacobi weights absorb.
    powers = range(shape.dim) if shape.is_simplex else [0] * shape.dim
    roots, weights = zip(*map(scipy.special.roots_jacobi, order, powers, [0] * shape.dim), strict=True)
    points = (np.array(list(itertools.product(*roots))).T + 1) / 2
    if shape.is_simplex:
        for axis in range(1, shape.dim):
            points[:axis] *= 1 - points[axis]
    return points, np.prod(list(itertools.product(*weights)), axis=1) / 2 ** (shape.dim + sum(powers))


def _groups(mesh: Mesh, orders: Array | int) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Each order that occurs, with its cells."""
    table = np.broadcast_to(orders, (len(mesh.cells), mesh.dim))
    keys = table @ (_HIGHEST_ORDER + 1) ** np.arange(mesh.dim)
    by_key = np.argsort(keys, kind="stable")
    for cells in np.split(by_key, np.flatnonzero(np.diff(keys[by_key])) + 1):
        yield tuple(table[cells[0]].tolist()), cells


def point_count(mesh: Mesh, orders: Array | int) -> int:
    """The number of quadrature points in all cells."""
    return sum(
        len(cells) * (len(_rule(cell_shape(mesh), order)[1]) if order in _SYMMETRIC else math.prod(order))
        for order, cells in _groups(mesh, orders)
    )


def affordable_orders(mesh: Mesh, wanted: Array, most_points: int) -> Array:
    """Whole orders of at least 2, with the highest lowered until ``most_points`` is enough."""
    orders = np.clip(np.ceil(wanted - 1e-6), 2, _HIGHEST_ORDER).astype(np.int64)
    while orders.max() > 2 and point_count(mesh, orders) > most_points:
        orders = np.minimum(orders, 7 * orders.max() // 8)
    return orders


def quadrature(mesh: Mesh, orders: Array | int) -> Iterator[Nodes]:
    """The quadrature points of the whole mesh, a bounded number at a time."""
    shape = cell_shape(mesh)
    points = mesh.points - mesh.points[0]
    for order, chosen in _groups(mesh, orders):
        places, shares = _rule(shape, order)
        values = shape.values(places).T
        step = max(_POINTS_AT_ONCE // len(shares), 1)
        for cells in np.split(chosen, range(step, len(chosen), step)):
            vertices = mesh.cells[cells]
            if shape.is_simplex:
                weights = np.outer(mesh.volumes[cells], shares / shares.sum())
            else:
                weights = abs(determinant(jacobians(shape, corners_of(points, vertices), places))).T * shares
            basis = rows_of(np.tile(values, (len(cells), 1)), vertices.repeat(len(shares), 0), len(points))
            where = (values @ points[vertices]).reshape(-1, mesh.dim)
            yield Nodes(where, weights.ravel(), cells.repeat(len(shares)), basis)


def mass_matrix(mesh: Mesh) -> Mass:
    """The integrals of the products of basis functions."""
    order = 3 if mesh.cell_type == "hexahedron" else 2
    matrix = sum(nodes.basis.T @ nodes.loads() for nodes in quadrature(mesh, order))
    condition = mesh.dim + 2 if cell_shape(mesh).is_simplex else 3**mesh.dim
    return Mass(narrow(sparse.csr_array(matrix)), condition)
