"""The mesh."""

from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen, read_only
from stochfem._types import Array
from stochfem.mesh import geometry, naming, validation
from stochfem.mesh.frame import Frame
from stochfem.mesh.grids import Lattice, find_lattice
from stochfem.mesh.locating import Locator
from stochfem.mesh.refining import Refinement
from stochfem.mesh.scikit import tagged_skfem_mesh
from stochfem.mesh.shapes import Shape, shape_of
from stochfem.mesh.topology import Topology
from stochfem.mesh.vtk_arrays import pyvista_grid

_LISTED = 5


class Mesh(Frozen):
    """Lines, triangles, quads, tetrahedra or hexahedra, with named boundaries and regions.

    Args:
        points: ``(n, dim)`` coordinates. Points that belong to no cell are dropped, with a warning.
        cells: ``(cells, vertices)`` indices in VTK's vertex order, in either orientation.
        boundaries: name -> rows of vertices, one row a facet, or what :meth:`with_boundaries` takes.
        regions: name -> what :meth:`with_regions` takes.
        cell_data: name -> array with one row for each cell.
    """

    points: Array
    cells: Array
    _boundaries: Mapping[str, Array]
    """Rows of vertices, one row a facet, so that facets need not be numbered until a boundary is used."""
    _regions: Mapping[str, Array]
    _cell_data: Mapping[str, Array]
    _frame: Frame
    _repairs: tuple[str, ...]
    """One sentence for each thing that reading changed."""

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        *,
        boundaries: Mapping[str, Any] | None = None,
        regions: Mapping[str, Any] | None = None,
        cell_data: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        points = validation.checked_points(points)
        cells = validation.checked_cells(cells, points)
        used, renumber = validation.used_points(points, cells), None
        if not used.all():
            renumber = np.where(used, np.cumsum(used) - 1, -1)
            points, cells = points[used], renumber[cells]
        self._start(points, cells)
        self._cell_data = validation.checked_cell_data(cell_data, len(cells))
        self._regions = {
            name: naming.chosen_cells(self, name, choice)
            for name, choice in validation.named("regions", regions).items()
        }
        self._boundaries = {
            name: self.facets[naming.chosen_facets(self, name, choice, renumber)]
            for name, choice in validation.named("boundaries", boundaries).items()
        }

    def _start(self, points: Array, cells: Array) -> None:
        self.points, self.cells = points, cells
        self._boundaries, self._regions, self._cell_data = {}, {}, {}
        self._frame, self._repairs = Frame.standard(self.dim), ()

    @classmethod
    def _trusted(cls, points: Array, cells: Array) -> "Mesh":
        """A mesh of arrays known to be valid and positively oriented, neither checked nor copied."""
        mesh = cls.__new__(cls)
        mesh._start(np.ascontiguousarray(points, np.float64), np.ascontiguousarray(cells, np.int64))
        return mesh

    def _with(self, **parts: Any) -> "Mesh":
        """A copy with other ``boundaries``, ``regions``, ``cell_data``, ``frame`` or ``repairs``, unchecked.

        It shares whatever has been computed from the points and cells.
        """
        mesh = type(self).__new__(type(self))
        mesh.__dict__.update(self.__dict__ | {f"_{name}": part for name, part in parts.items()})
        mesh.__dict__.pop("_boundary_numbers", None)
        return mesh

    def _cut_into(
        self, points: Array, cells: Array, parent: Array, cut_facets: Callable[[Array], Array]
    ) -> "Mesh":
        """A mesh of pieces of our cells, with our names. ``cut_facets`` maps rows of old facets to new."""
        child = Mesh._trusted(points, cells)
        flat = geometry.flat_cells(points, cells, child.volumes)
        if len(bad := parent[np.union1d(flat, np.flatnonzero(child.volumes < 0))]):
            raise InputError(
                f"Cell {bad[0]} at {_checks.point_text(self.centroids[bad[0]])} is too distorted to be cut "
                "into smaller cells. Remesh there, or use a mesh of triangles or tetrahedra."
            )
        return child._with(
            boundaries={name: cut_facets(rows) for name, rows in self._boundaries.items()},
            regions={name: np.flatnonzero(np.isin(parent, old)) for name, old in self._regions.items()},
            cell_data={name: values[parent] for name, values in self._cell_data.items()},
            frame=self._frame,
            repairs=self._repairs,
        )

    @property
    def dim(self) -> int:
        """1, 2 or 3."""
        return self.points.shape[1]

    @property
    def cell_type(self) -> str:
        """One of ``"line"``, ``"triangle"``, ``"quad"``, ``"tetra"`` and ``"hexahedron"``."""
        return self._shape.name

    @cached_property
    def volumes(self) -> Array:
        """The length, area or volume of each cell."""
        return read_only(geometry.signed_volumes(self.points, self.cells))

    @cached_property
    def centroids(self) -> Array:
        """The centre of volume of each cell, ``(cells, dim)``."""
        return read_only(geometry.centres_of_volume(self.points, self.cells))

    @property
    def facets(self) -> Array:
        """The vertices of every end point (1D), edge (2D) or face (3D), one facet a row."""
        return self._topology.facets

    @property
    def boundaries(self) -> Mapping[str, Array]:
        """Name -> indices into :attr:`facets`."""
        return _read_only_mapping(self._boundary_numbers)

    @property
    def regions(self) -> Mapping[str, Array]:
        """Name -> indices into ``cells``."""
        return _read_only_mapping(self._regions)

    @property
    def cell_data(self) -> Mapping[str, Array]:
        """Name -> array with one row for each cell, as it came with the file."""
        return _read_only_mapping(self._cell_data)

    def with_boundaries(self, /, **predicates: Any) -> "Mesh":
        """A copy with more boundaries, as in ``with_boundaries(inlet=lambda p: p[:, 0] < 1)``.

        A predicate maps points ``(n, dim)`` to bools, and selects the outer facets at whose midpoints it
        holds. If there are none, it selects the interior facets along which it holds, such as a river.
        Indices into :attr:`facets`, or a mask of them, may stand in its place.
        """
        added = {
            name: self.facets[naming.chosen_facets(self, name, choice)] for name, choice in predicates.items()
        }
        return self._with(boundaries={**self._boundaries, **added})

    def with_regions(self, /, **predicates: Any) -> "Mesh":
        """A copy with more regions, each from a predicate of the centroids, cell indices or a mask."""
        added = {name: naming.chosen_cells(self, name, choice) for name, choice in predicates.items()}
        return self._with(regions={**self._regions, **added})

    def locate(self, points: ArrayLike) -> Array:
        """The cell that holds each point, or -1 outside. Points on the boundary are inside."""
        return self._locator.locate(_checks.points("points", points, self.dim))

    def refined(self) -> "Mesh":
        """The mesh with every edge halved, keeping its names, cell data and plane.

        Old points keep their numbers, and new cell ``i`` lies in old cell ``i // 2**dim``.
        """
        count = 2**self.dim * len(self.cells)
        _checks.fits_in_memory(
            f"Refining to {count:,} cells", 6 * self.cells.nbytes * 2**self.dim, "Refine less."
        )
        finer = Refinement(self.points, self.cells)
        parent = np.arange(count) // 2**self.dim
        return self._cut_into(finer.points, finer.cells, parent, finer.cut_facets)

    def to_pyvista(self) -> Any:
        """A PyVista grid in the file's coordinates, with the cell data and a mask for each region."""
        return pyvista_grid(self)

    def to_skfem(self) -> Any:
        """A scikit-fem mesh with the same point, cell and facet numbers, boundaries and subdomains."""
        return tagged_skfem_mesh(self)

    def __repr__(self) -> str:
        parts = [f"{self.dim}D", f"{len(self.points):,} points", f"{len(self.cells):,} {self._shape.plural}"]
        for kind, names in (("boundaries", self._boundaries), ("regions", self._regions)):
            if names:
                parts.append(f"{kind}={list(names)}")
        return f"Mesh({', '.join(parts)})"

    @property
    def _shape(self) -> Shape:
        return shape_of(self.points, self.cells)

    @cached_property
    def _topology(self) -> Topology:
        topology = Topology(self._shape, self.cells, len(self.points))
        if len(topology.crowded):
            place = _checks.point_text(self.points[topology.facets[topology.crowded[0]]].mean(axis=0))
            raise InputError(
                f"More than two cells share the facet at {place}, so cells overlap or are listed twice. "
                "Remove the extra cells or remesh there."
            )
        return topology

    @cached_property
    def _boundary_numbers(self) -> dict[str, Array]:
        return {name: np.sort(self._topology.find(rows)) for name, rows in self._boundaries.items()}

    @cached_property
    def _lattice(self) -> Lattice | None:
        return find_lattice(self.points, self.cells)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.points, self.cells, self._lattice)

    def _boundary(self, name: str, what: str) -> Array:
        """The facets of a boundary, of ``"all"`` or of a side like ``"xmin"``. Errors open with ``what``."""
        return naming.boundary(self, name, what)

    def _region(self, name: str, what: str) -> Array:
        """The cells of a region. Errors open with ``what``."""
        return naming.region(self, name, what)

    def _per_cell(self, what: str, value: Any, *, default: Any = None) -> Array:
        """A new array ``(cells, ...)`` from a number, an array, a function of centroids or a mapping.

        A mapping is by region, and must cover every cell unless there is a ``default``.
        """
        return naming.per_cell(self, what, value, default)

    def _scalar_per_cell(self, what: str, value: Any, *, default: Any = None) -> Array:
        """Like :meth:`_per_cell`, where each cell must have one number."""
        values = self._per_cell(what, value, default=default)
        if values.ndim != 1:
            raise InputError(f"{what} must be one number a cell, got shape {values.shape}.")
        return values

    def _cells_of(self, what: str, points: ArrayLike) -> Array:
        """The cell that holds each point. Points outside are refused."""
        points = _checks.points(what, points, self.dim)
        cells = self.locate(points)
        if len(outside := np.flatnonzero(cells < 0)):
            listed = ", ".join(f"{i} at {_checks.point_text(points[i])}" for i in outside[:_LISTED])
            more = f" and {len(outside) - _LISTED:,} more" if len(outside) > _LISTED else ""
            raise InputError(
                f"{what}: {len(outside):,} of {len(points):,} points lie outside the mesh: "
                f"number {listed}{more}. The mesh has {naming.extent_text(self)}. {self._hint(points)}"
            )
        return cells

    def _hint(self, points: Array) -> str:
        if self.dim > 1 and (self.locate(points[:, [1, 0, 2][: self.dim]]) >= 0).all():
            return "All would be inside with x and y swapped; check the order of the axes, and the units."
        return "Check for swapped axes, other units, or a hole in the mesh there."


def _read_only_mapping(arrays: Mapping[str, Array]) -> Mapping[str, Array]:
    return MappingProxyType({name: read_only(array) for name, array in arrays.items()})


def checked_mesh(mesh: Any) -> Mesh:
    """The argument, if it is a mesh of ours."""
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"mesh must be a stochfem Mesh, got {type(mesh).__name__}. "
            "Make one with read_mesh, box_mesh or as_mesh."
        )
    return mesh


def topology_of(mesh: Mesh) -> Topology:
    """The facets of a mesh, and the cells on either side of each."""
    return mesh._topology


def cell_shape(mesh: Mesh) -> Shape:
    """The reference cell of a mesh."""
    return mesh._shape


def frame_of(mesh: Mesh) -> Frame:
    """Where a mesh lies in the three dimensions of its file."""
    return mesh._frame


def boundary_facets(mesh: Mesh, name: str, what: str) -> Array:
    """The facets of a boundary, of ``"all"`` or of a side like ``"xmin"``. Errors open with ``what``."""
    return mesh._boundary(name, what)


def region_cells(mesh: Mesh, name: str, what: str) -> Array:
    """The cells of a region. Errors open with ``what``."""
    return mesh._region(name, what)


def per_cell(mesh: Mesh, what: str, value: Any, *, default: Any = None) -> Array:
    """A new array ``(cells, ...)`` from a number, an array, a function of centroids or a mapping."""
    return mesh._per_cell(what, value, default=default)


def scalar_per_cell(mesh: Mesh, what: str, value: Any, *, default: Any = None) -> Array:
    """Like :func:`per_cell`, where each cell must have one number."""
    return mesh._scalar_per_cell(what, value, default=default)


def cells_holding(mesh: Mesh, what: str, points: ArrayLike) -> Array:
    """The cell that holds each point. Points outside are refused."""
    return mesh._cells_of(what, points)
