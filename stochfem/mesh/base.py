"""What a mesh holds, and what is computed from its points and cells.

The modules that name, cut and convert a mesh work on :class:`MeshBase`, and ``Mesh`` offers their work as
methods. Other packages reach a mesh's internals through the plain functions at the end of this module.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen, read_only
from stochfem._types import Array
from stochfem.mesh.geometry import Frame, bounds, centres_of_volume, middle_text, signed_volumes
from stochfem.mesh.locating import Locator
from stochfem.mesh.shapes import Shape, shape_of
from stochfem.mesh.topology import Topology
from stochfem.mesh.uniform_grid import Lattice, find_lattice


class Parts(NamedTuple):
    """All that a mesh holds besides its points and cells."""

    boundaries: Mapping[str, Array]
    """Rows of vertices, one row a facet, so that facets need not be numbered until a boundary is used."""
    regions: Mapping[str, Array]
    cell_data: Mapping[str, Array]
    frame: Frame
    repairs: tuple[str, ...]
    """One sentence for each thing that reading changed."""


class MeshBase(Frozen):
    """Points and cells that are known to be valid and positively oriented: neither checked nor copied."""

    points: Array
    """Coordinates, ``(points, dim)``."""
    cells: Array
    """Indices into ``points``, ``(cells, vertices)``."""

    def __init__(self, points: Array, cells: Array, parts: Parts | None = None) -> None:
        self.points = np.ascontiguousarray(points, np.float64)
        self.cells = np.ascontiguousarray(cells, np.int64)
        self._parts = parts or Parts({}, {}, {}, Frame.standard(self.dim), ())

    @property
    def dim(self) -> int:
        """The number of coordinates of a point: 1, 2 or 3.

        Examples
        --------
        >>> sf.box_mesh((4, 2), (2, 1)).dim
        2
        """
        return self.points.shape[1]

    @property
    def cell_type(self) -> str:
        """One of ``"line"``, ``"triangle"``, ``"quad"``, ``"tetra"`` and ``"hexahedron"``.

        Examples
        --------
        >>> sf.box_mesh((4, 2), (2, 1), simplex=True).cell_type
        'triangle'
        """
        return cell_shape(self).name

    @cached_property
    def volumes(self) -> Array:
        """The length, area or volume of each cell, ``(cells,)``.

        Examples
        --------
        >>> sf.box_mesh((4, 2), (2, 1)).volumes
        array([4., 4.])
        """
        return read_only(signed_volumes(self.points, self.cells))

    @cached_property
    def centroids(self) -> Array:
        """The centre of volume of each cell, ``(cells, dim)``.

        Examples
        --------
        >>> sf.box_mesh((4, 2), (2, 1)).centroids
        array([[1., 1.],
               [3., 1.]])
        """
        return read_only(centres_of_volume(self.points, self.cells))

    @property
    def facets(self) -> Array:
        """The vertices of every end point (1D), edge (2D) or face (3D), one facet a row.

        Examples
        --------
        >>> sf.box_mesh((4, 2), (2, 1)).facets.shape
        (7, 2)
        """
        return self._topology.facets

    @property
    def boundaries(self) -> Mapping[str, Array]:
        """Name -> indices into :attr:`facets`.

        Examples
        --------
        >>> sorted(sf.example_mesh("aquifer").boundaries)
        ['lake', 'outcrop', 'river', 'valley']
        """
        return _read_only_mapping(self._boundary_numbers)

    @property
    def regions(self) -> Mapping[str, Array]:
        """Name -> indices into ``cells``.

        Examples
        --------
        >>> sorted(sf.example_mesh("aquifer").regions)
        ['channel', 'plain']
        """
        return _read_only_mapping(self._parts.regions)

    @property
    def cell_data(self) -> Mapping[str, Array]:
        """Name -> array with one row for each cell, as it came with the file. Missing values are NaN.

        Examples
        --------
        >>> sf.Mesh([0, 1, 3], [[0, 1], [1, 2]], cell_data={"k": [5.0, 7.0]}).cell_data["k"]
        array([5., 7.])
        """
        return _read_only_mapping(self._parts.cell_data)

    def locate(self, points: ArrayLike) -> Array:
        """Find the cell that holds each point.

        Parameters
        ----------
        points : array_like, shape (n, dim)
            In the coordinates of ``mesh.points``. A point on the boundary is inside.

        Returns
        -------
        ndarray of int, shape (n,)
            Indices into ``cells``, or -1 for a point outside.

        Raises
        ------
        InputError
            If the points have another shape, or are not finite.

        Examples
        --------
        >>> sf.box_mesh((4, 2), (2, 1)).locate([[3, 1], [9, 9]])
        array([ 1, -1])
        """
        return self._locator.locate(_checks.points("points", points, self.dim))

    @cached_property
    def _topology(self) -> Topology:
        topology = Topology(cell_shape(self), self.cells, len(self.points))
        if len(topology.crowded):
            place = middle_text(self.points, topology.facets[topology.crowded[0]])
            raise InputError(
                f"More than two cells share the facet at {place}, so cells overlap or are listed twice. "
                "Remove the extra cells or remesh there."
            )
        return topology

    @cached_property
    def _boundary_numbers(self) -> dict[str, Array]:
        return {name: np.sort(self._topology.find(rows)) for name, rows in self._parts.boundaries.items()}

    @cached_property
    def _lattice(self) -> Lattice | None:
        return find_lattice(self.points, self.cells)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.points, self.cells, self._lattice)


AnyMesh = TypeVar("AnyMesh", bound=MeshBase)


def _read_only_mapping(arrays: Mapping[str, Array]) -> Mapping[str, Array]:
    return MappingProxyType({name: read_only(array) for name, array in arrays.items()})


def unchecked(kind: type[AnyMesh], points: Array, cells: Array, parts: Parts | None = None) -> AnyMesh:
    """A mesh of class ``kind``, from arrays known to be valid and positively oriented."""
    mesh = kind.__new__(kind)
    MeshBase.__init__(mesh, points, cells, parts)
    return mesh


def with_parts(mesh: AnyMesh, **parts: object) -> AnyMesh:
    """A copy with other :class:`Parts`, unchecked. It shares what was computed from the points and cells."""
    copy = type(mesh).__new__(type(mesh))
    vars(copy).update(vars(mesh), _parts=parts_of(mesh)._replace(**parts))  # type: ignore[arg-type]
    vars(copy).pop("_boundary_numbers", None)
    return copy


def parts_of(mesh: MeshBase) -> Parts:
    """The names, cell data, frame and repairs of a mesh."""
    return mesh._parts


def frame_of(mesh: MeshBase) -> Frame:
    """Where a mesh lies in the three dimensions of its file."""
    return parts_of(mesh).frame


def topology_of(mesh: MeshBase) -> Topology:
    """The facets of a mesh, and the cells on either side of each."""
    return mesh._topology


def cell_shape(mesh: MeshBase) -> Shape:
    """The reference cell of a mesh."""
    return shape_of(mesh.points, mesh.cells)


def lattice(mesh: MeshBase) -> Lattice | None:
    """The uniform grid along the axes whose boxes are the mesh's cells, in any order; or ``None``."""
    return mesh._lattice


def extent_text(mesh: MeshBase) -> str:
    """The bounding box, for a message."""
    ranges = zip("xyz", *bounds(mesh.points), strict=False)
    return ", ".join(f"{axis} from {low:.10g} to {high:.10g}" for axis, low, high in ranges)
