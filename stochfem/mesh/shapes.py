"""Reference cells. Vertices are in VTK's order, on the unit simplex or the unit cube."""

from dataclasses import dataclass

import numpy as np

from stochfem._types import Array


@dataclass(frozen=True, eq=False)
class Shape:
    """One kind of cell, with its linear or multilinear shape functions."""

    name: str
    plural: str
    vtk_type: int
    corners: Array
    """Reference coordinates, ``(vertices, dim)``."""
    facets: Array
    """Vertices of each facet, turning about the outward normal. A simplex's facet j faces vertex j."""
    mirror: Array
    """The vertex order that reverses the orientation."""

    @property
    def dim(self) -> int:
        return self.corners.shape[1]

    @property
    def is_simplex(self) -> bool:
        return len(self.corners) == self.dim + 1

    def values(self, xi: Array) -> Array:
        """Shape functions ``(vertices, n)`` at reference points ``(dim, n)``."""
        if self.is_simplex:
            return np.vstack([1 - xi.sum(axis=0), xi])
        return self._factors(xi).prod(axis=0)

    def gradients(self, xi: Array) -> Array:
        """Their derivatives ``(dim, vertices, n)``."""
        if self.is_simplex:
            constant = np.hstack([-np.ones((self.dim, 1)), np.eye(self.dim)])
            return np.repeat(constant[:, :, None], xi.shape[1], axis=2)
        factors = self._factors(xi)
        slopes = 2.0 * self.corners.T[:, :, None] - 1
        return np.stack([slopes[a] * np.delete(factors, a, axis=0).prod(axis=0) for a in range(self.dim)])

    def _factors(self, xi: Array) -> Array:
        return np.where(self.corners.T[:, :, None] == 1, xi[:, None], 1 - xi[:, None])


def _shape(name: str, plural: str, vtk_type: int, *tables: list) -> Shape:
    return Shape(name, plural, vtk_type, *map(np.array, tables))


_SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]

LINE = _shape("line", "lines", 3, [[0], [1]], [[1], [0]], [1, 0])
TRIANGLE = _shape("triangle", "triangles", 5, [[0, 0], [1, 0], [0, 1]], [[1, 2], [2, 0], [0, 1]], [0, 2, 1])
QUAD = _shape("quad", "quads", 9, _SQUARE, [[0, 1], [1, 2], [2, 3], [3, 0]], [0, 3, 2, 1])
TETRA = _shape(
    "tetra",
    "tetrahedra",
    10,
    [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
    [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]],
    [0, 2, 1, 3],
)
HEXAHEDRON = _shape(
    "hexahedron",
    "hexahedra",
    12,
    [[x, y, z] for z in (0, 1) for x, y in _SQUARE],
    [[0, 4, 7, 3], [1, 2, 6, 5], [0, 1, 5, 4], [3, 7, 6, 2], [0, 3, 2, 1], [4, 5, 6, 7]],
    [0, 3, 2, 1, 4, 7, 6, 5],
)

SHAPES = {(shape.dim, len(shape.corners)): shape for shape in (LINE, TRIANGLE, QUAD, TETRA, HEXAHEDRON)}
"""By dimension and number of vertices."""


def shape_of(points: Array, cells: Array) -> Shape:
    """The shape of ``cells (n, vertices)`` among ``points (m, dim)``."""
    return SHAPES[points.shape[1], cells.shape[1]]
