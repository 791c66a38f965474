"""Cutting cells into simplices that meet face to face, with no new points.

This is the pulling triangulation: join a cell's first vertex to each face that does not touch it, and cut
every quad face through its own first vertex. Neighbours agree on a face because they agree on which
vertex comes first (Dompierre, Labbe, Vallet and Camarero, 1999).
"""

import numpy as np

from stochfem._types import Array
from stochfem.mesh.shapes import HEXAHEDRON, QUAD

# Faces turn about the outward normal when the first face, as listed in the cell, faces the other vertices.
FACES = {
    (2, 4): QUAD.facets.tolist(),
    (3, 5): [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    (3, 6): [[0, 2, 1], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    (3, 8): HEXAHEDRON.facets.tolist(),
}


def split_cells(cells: Array, dim: int, rank: Array | None = None) -> tuple[Array, Array]:
    """Simplices, and the row of ``cells`` that each came from, in ascending order.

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
