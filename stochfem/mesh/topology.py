"""Which facets a mesh has, and which cells they part."""

import numpy as np
import scipy

from stochfem._frozen import read_only
from stochfem._types import Array
from stochfem.mesh.shapes import Shape


def _sorted_columns(rows: Array) -> list[Array]:
    """The columns of ``np.sort(rows, axis=1)``. Exchanging whole columns is far quicker for short rows."""
    columns = list(rows.T)
    for end in range(len(columns) - 1, 0, -1):
        for i in range(end):
            left, right = columns[i : i + 2]
            columns[i : i + 2] = np.minimum(left, right), np.maximum(left, right)
    return columns


class VertexSets:
    """Numbers the distinct sets among rows of vertices, lexicographically in their sorted vertices.

    A row is packed into one integer, as digits to the base ``vertex_count``, since integers sort many
    times faster than rows. Before a key would overflow, it is replaced by its rank.
    """

    def __init__(self, rows: Array, vertex_count: int) -> None:
        self._base = int(vertex_count)
        self._keys: dict[int, Array] = {}
        columns = _sorted_columns(rows)
        key = np.zeros(len(rows), np.int64)
        limit = 1
        for place, column in enumerate(columns):
            key = key * self._base + column
            limit = limit * self._base
            if place == len(columns) - 1 or limit * self._base >= 2**63:
                self._keys[place], key = np.unique(key, return_inverse=True)
                limit = len(self._keys[place])
        self.count = limit
        self.numbers = key
        """The number of each row."""

    def find(self, rows: Array) -> Array:
        """The numbers of other rows, in any vertex order; -1 for a set that is not among ours."""
        key = np.zeros(len(rows), np.int64)
        known = ((rows >= 0) & (rows < self._base)).all(axis=1)
        for place, column in enumerate(_sorted_columns(rows)):
            key = key * self._base + column
            if (keys := self._keys.get(place)) is not None:
                rank = np.minimum(np.searchsorted(keys, key), len(keys) - 1)
                known &= keys[rank] == key
                key = rank
        return np.where(known, key, -1)


class Topology:
    """Facets, numbered as scikit-fem numbers them.

    Attributes:
        facets: ``(f, k)`` vertices, sorted; those of a quad facet go round it instead.
        cell_facets: ``(cells, facets per cell)``, in the order of the shape's facets.
        facet_cells: ``(f, 2)``, the lower cell first; the second is -1 on the outer boundary.
        outer: the facets with one cell.
        crowded: the facets with more than two, which a valid mesh does not have.
    """

    def __init__(self, shape: Shape, cells: Array, vertex_count: int) -> None:
        sides, width = shape.facets.shape
        rows = cells.take(shape.facets.ravel(), axis=1).reshape(-1, width)
        self._sets = VertexSets(rows, vertex_count)
        numbers = self._sets.numbers
        count = self._sets.count
        first = np.full(count, len(rows))
        last = np.zeros(count, np.int64)
        row_numbers = np.arange(len(rows))
        np.minimum.at(first, numbers, row_numbers)
        np.maximum.at(last, numbers, row_numbers)
        facets = rows.take(first, axis=0)
        self.facets = read_only(facets if width == 4 else np.column_stack(_sorted_columns(facets)))
        self.cell_facets = read_only(numbers.reshape(-1, sides))
        self.facet_cells = read_only(np.column_stack([first, np.where(first == last, -1, last)]) // sides)
        self.outer = read_only(np.flatnonzero(first == last))
        self.crowded = np.flatnonzero(np.bincount(numbers) > 2)

    def find(self, vertices: Array) -> Array:
        """The facet with each row of ``vertices (n, k)``, in any order; -1 where there is none."""
        return self._sets.find(np.asarray(vertices, np.int64))


def components(links: Array, count: int, *, one_way: bool = False) -> Array:
    """The number of the connected part of each of ``count`` things, which ``links (n, 2)`` join in pairs.

    Links that are ``one_way`` join only where they form a loop.
    """
    graph = scipy.sparse.coo_array(
        (np.ones(len(links), bool), tuple(links.T.astype(np.int32))), (count, count)
    )
    _, parts = scipy.sparse.csgraph.connected_components(graph, directed=one_way, connection="strong")
    return parts.astype(np.int64)
