"""Reference cells, and how to cut cells into simplices that meet face to face, with no new points.

Vertices are in VTK's order, on the unit simplex or the unit cube.
"""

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

# Faces turn about the outward normal when the first face, as listed in the cell, faces the other vertices.
FACES = {
    (2, 4): QUAD.facets.tolist(),
    (3, 5): [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    (3, 6): [[0, 2, 1], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    (3, 8): HEXAHEDRON.facets.tolist(),
}


def shape_of(points: Array, cells: Array) -> Shape:
    """The shape of ``cells (n, vertices)`` among ``points (m, dim)``."""
    return SHAPES[points.shape[1], cells.shape[1]]


def split_cells(cells: Array, dim: int, rank: Array | None = None) -> tuple[Array, Array]:
    """Simplices, and the row of ``cells`` that each came from, in ascending order.

    This is the pulling triangulation: join a cell's first vertex to each face that does not touch it, and cut
    every quad face through its own first vertex. Neighbours agree on a face because they agree on which
    vertex comes first (Dompierre, Labbe, Vallet and Camarero, 1999).

    Args:
        cells: quads if ``dim`` is 2 (also as faces of a 3D mesh); pyramids, wedges or hexahedra if it is 3.
            Simplices pass through. A collapsed cell, which repeats a vertex, gives fewer pieces.
        dim: the dimension of the cells themselves.
        rank: distinct numbers that order the points, by default their indices. One order must serve all
            cells of a 3D mesh. Pieces are oriented as their cell if its first vertex sees all of it.
    """
    rows = np.arange(len(cells))
    if cells.shape[1] == dim + 1:
        return cells, rows
    apex = cells[rows, (cells if rank is None else rank[cells]).argmin(axis=1)]
    pieces = []
    parents = []
    for face in FACES[dim, cells.shape[1]]:
        vertices = cells[:, face]
        far = np.flatnonzero((vertices != apex[:, None]).all(axis=1))
        bases, source = split_cells(vertices[far], dim - 1, rank)
        proper = (bases != np.roll(bases, 1, axis=1)).all(axis=1)
        parents.append(far[source[proper]])
        pieces.append(np.column_stack([apex[parents[-1]], bases[proper]]))
    parent = np.concatenate(parents)
    order = np.argsort(parent, kind="stable")
    return np.concatenate(pieces)[order], parent[order]


def split_quads(quads: Array, inverted: Array) -> tuple[Array, Array]:
    """Like :func:`split_cells` for the quads of a 2D mesh, but cut through any corner marked ``inverted``.

    Only that diagonal lies inside a quad that is not convex.
    """
    first = np.where(inverted.any(axis=1), inverted.argmax(axis=1), quads.argmin(axis=1))
    turned = np.take_along_axis(quads, (first[:, None] + np.arange(4)) % 4, axis=1)
    triangles = turned[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    proper = np.flatnonzero((triangles != np.roll(triangles, 1, axis=1)).all(axis=1))
    return triangles[proper], proper // 2
