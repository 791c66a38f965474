"""The mesh that users hold, made from their arrays, as a box, or from its stored state."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import as_array
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh.base import MeshBase, cell_shape, frame_of, parts_of, unchecked, with_parts
from stochfem.mesh.exporting import meshio_mesh, pyvista_grid, tagged_skfem_mesh
from stochfem.mesh.geometry import Frame
from stochfem.mesh.refining import refined
from stochfem.mesh.selection import Selection, chosen_cells, chosen_facets
from stochfem.mesh.shapes import split_cells
from stochfem.mesh.uniform_grid import grid_cells, grid_points
from stochfem.mesh.validation import (
    checked_cell_data,
    checked_cells,
    checked_points,
    indices,
    named,
    used_points,
)
from stochfem.mesh.walls import cut_along

if TYPE_CHECKING:
    import meshio
    import pyvista
    import skfem


class Mesh(MeshBase):
    """Lines, triangles, quads, tetrahedra or hexahedra, with named boundaries and regions.

    A mesh never changes: its methods return new ones. Most come from :func:`read_mesh` or :func:`box_mesh`.

    Parameters
    ----------
    points : array_like, shape (n, dim)
        Coordinates, in any unit of length. Points that belong to no cell are dropped, with a warning.
    cells : array_like of int, shape (cells, vertices)
        Indices into ``points``, in VTK's vertex order and in either orientation.
    boundaries : mapping, optional
        Name -> rows of vertices, one row a facet, or what :meth:`with_boundaries` takes.
    regions : mapping, optional
        Name -> what :meth:`with_regions` takes.
    cell_data : mapping or DataFrame, optional
        Name -> array with one row for each cell. Masked entries become NaN.

    Raises
    ------
    InputError
        If an array has the wrong shape, a cell has no volume, or a name selects nothing.

    Examples
    --------
    >>> sf.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]], boundaries={"inlet": [[0, 3]]})
    Mesh(2D, 4 points, 2 triangles, boundaries=['inlet'])
    """

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        *,
        boundaries: Mapping[str, Selection] | None = None,
        regions: Mapping[str, Selection] | None = None,
        cell_data: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        points = checked_points(points)
        cells = checked_cells(cells, points)
        used = used_points(points, cells)
        renumber = None
        if not used.all():
            renumber = np.where(used, np.cumsum(used) - 1, -1)
            points = points[used]
            cells = renumber[cells]
        super().__init__(points, cells)
        self._parts = self._parts._replace(
            cell_data=checked_cell_data(cell_data, len(cells)),
            regions={name: chosen_cells(self, name, how) for name, how in named("regions", regions).items()},
            boundaries={
                name: self.facets[chosen_facets(self, name, how, renumber)]
                for name, how in named("boundaries", boundaries).items()
            },
        )

    def with_boundaries(self, /, **predicates: Selection) -> Mesh:
        """Name more boundaries.

        Parameters
        ----------
        **predicates : callable or array_like
            A predicate maps points ``(n, dim)`` to bools, and selects the outer facets at whose midpoints it
            holds. If there are none, it selects the inner facets along which it holds, such as a river.
            Give a line its width as a distance, as in ``abs(p[:, 1] - 5800500) < 0.01``.
            Indices into :attr:`facets`, or a mask of them (bools, or 0 and 1), may stand in its place.

        Returns
        -------
        Mesh
            A copy with the old names and the new.

        Raises
        ------
        InputError
            If a name selects no facet.

        Warns
        -----
        UserWarning
            If a predicate describes an inner line that also takes in outer facets, since only those are kept.
            If ``np.isclose``, whose tolerance grows with the coordinates, takes in more than the nearest
            facets. If indices may be meant as a mask.

        Examples
        --------
        >>> sf.box_mesh((4, 2), (4, 2)).with_boundaries(river=lambda p: abs(p[:, 0] - 2) < 0.01)
        Mesh(2D, 15 points, 8 quads, boundaries=['river'])
        """
        added = {name: self.facets[chosen_facets(self, name, how)] for name, how in predicates.items()}
        return with_parts(self, boundaries={**self._parts.boundaries, **added})

    def with_regions(self, /, **predicates: Selection) -> Mesh:
        """Name more regions.

        Parameters
        ----------
        **predicates : callable or array_like
            A predicate that maps the centroids ``(cells, dim)`` to bools, indices into ``cells``, or a mask
            with one entry for each cell (bools, or 0 and 1).

        Returns
        -------
        Mesh
            A copy with the old names and the new. Regions may overlap.

        Raises
        ------
        InputError
            If a name selects no cell.

        Warns
        -----
        UserWarning
            If ``np.isclose`` takes in more than the nearest cells, or indices may be meant as a mask.

        Examples
        --------
        >>> sf.box_mesh(4, 4).with_regions(clay=lambda p: p[:, 0] > 2).regions["clay"]
        array([2, 3])
        """
        added = {name: chosen_cells(self, name, how) for name, how in predicates.items()}
        return with_parts(self, regions={**self._parts.regions, **added})

    def refined(self) -> Mesh:
        """Halve every edge.

        Returns
        -------
        Mesh
            The finer mesh, with the same names, cell data and plane. Old points keep their numbers, and new
            cell ``i`` lies in old cell ``i // 2**dim``.

        Raises
        ------
        InputError
            If it would not fit in memory, or a cell is too distorted to be divided.

        Examples
        --------
        >>> sf.box_mesh((4, 2), (2, 1)).refined()
        Mesh(2D, 15 points, 8 quads)
        """
        return refined(self)

    def cut(self, name: str) -> Mesh:
        """Turn an inner point, line or surface into a closed wall, such as a sheet pile or a sealing fault.

        The points on the wall are doubled, so that the head may differ between its two faces. Where the
        wall ends inside the domain, its tip stays joined, and water flows round it.

        Parameters
        ----------
        name : str
            A boundary with facets inside the domain.

        Returns
        -------
        Mesh
            The same cells in the same order, with the same regions and cell data. Old points keep their
            numbers, and the copies follow. ``name`` holds both faces, which now count among ``"all"``.

        Raises
        ------
        InputError
            If the boundary is unknown, has no inner facet, or is too short to have a point besides its tips.

        Warns
        -----
        UserWarning
            If some facets stay open because all their vertices are tips.

        Examples
        --------
        >>> box = sf.box_mesh((4, 4), (4, 4))
        >>> box.with_boundaries(pile=lambda p: (abs(p[:, 0] - 2) < 0.01) & (p[:, 1] > 2)).cut("pile")
        Mesh(2D, 27 points, 16 quads, boundaries=['pile'])
        """
        return cut_along(self, name)

    def to_pyvista(self) -> pyvista.UnstructuredGrid:
        """Convert to PyVista.

        Returns
        -------
        pyvista.UnstructuredGrid
            In the coordinates of the mesh's file, with the cell data and a mask ``"region:<name>"`` for
            each region. It shares no memory with the mesh.

        Examples
        --------
        >>> sf.box_mesh((4, 2), (2, 1)).to_pyvista().n_cells
        2
        """
        return pyvista_grid(self)

    def to_meshio(self) -> meshio.Mesh:
        """Convert to meshio, which writes many formats.

        Returns
        -------
        meshio.Mesh
            In the three coordinates of the mesh's file. The first block holds the cells, with the arrays of
            :meth:`to_pyvista`. A second holds the facets of the boundaries, if there are any; its arrays
            are NaN or 0. Each region and boundary is a cell set, and :func:`as_mesh` gives them back.

        Examples
        --------
        >>> sf.box_mesh((4, 2), (2, 1)).to_meshio().cells_dict["quad"].shape
        (2, 4)
        """
        return meshio_mesh(self)

    def to_skfem(self) -> skfem.Mesh:
        """Convert to scikit-fem.

        Returns
        -------
        skfem.Mesh
            With the same point, cell and facet numbers. Regions are its subdomains.

        Examples
        --------
        >>> sf.box_mesh((4, 2), (2, 1)).to_skfem().nelements
        2
        """
        return tagged_skfem_mesh(self)

    def __repr__(self) -> str:
        cells = f"{len(self.cells):,} {cell_shape(self).plural}"
        parts = [f"{self.dim}D", f"{len(self.points):,} points", cells]
        for kind, names in (("boundaries", self._parts.boundaries), ("regions", self._parts.regions)):
            if names:
                parts.append(f"{kind}={list(names)}")
        return f"Mesh({', '.join(parts)})"


def checked_mesh(mesh: object) -> Mesh:
    """The argument, if it is a mesh of ours."""
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"mesh must be a stochfem Mesh, got {type(mesh).__name__}. "
            "Make one with read_mesh, box_mesh or as_mesh."
        )
    return mesh


def box_mesh(size: ArrayLike, cells: ArrayLike, *, origin: ArrayLike = 0.0, simplex: bool = False) -> Mesh:
    """Make a uniform grid on an interval, a rectangle or a box.

    Parameters
    ----------
    size : float or sequence of float
        The length along each axis. Here and below, one number serves for all axes.
    cells : int or sequence of int
        The number of cells along each axis.
    origin : float or sequence of float, default 0
        The lowest corner.
    simplex : bool, default False
        Whether to cut each box into 2 triangles or 6 tetrahedra, which follow one another.

    Returns
    -------
    Mesh
        With points and cells ordered x fastest. Its sides are the boundaries ``"xmin"`` ... ``"zmax"``.

    Raises
    ------
    InputError
        If the arguments disagree on the dimension, one is not positive, or the mesh would not fit in memory.

    Examples
    --------
    >>> sf.box_mesh((200, 50), (40, 10))
    Mesh(2D, 451 points, 400 quads)
    """
    given = _per_axis(size=size, cells=cells, origin=origin)
    sizes = [_checks.positive("size", length) for length in given["size"]]
    counts = [_checks.integer("cells", count) for count in given["cells"]]
    starts = [_checks.number("origin", start) for start in given["origin"]]
    dim = len(counts)
    bytes_a_box = 8 * (2 * dim + 2**dim + (3 * math.factorial(dim + 1) if simplex else 0))
    _checks.fits_in_memory(
        f"A box of {math.prod(counts):,} cells", bytes_a_box * math.prod(counts), "Ask for fewer cells."
    )
    ticks = [x + np.linspace(0, length, n + 1) for x, length, n in zip(starts, sizes, counts, strict=True)]
    if any((np.diff(x) <= 0).any() for x in ticks):
        raise InputError(f"Cells of a box of size {sizes} vanish in the round-off of its origin {starts}.")
    boxes = grid_cells([len(x) for x in ticks])
    return unchecked(Mesh, grid_points(ticks), split_cells(boxes, dim)[0] if simplex else boxes)


def _per_axis(**arguments: ArrayLike) -> dict[str, list[object]]:
    """The arguments as lists of one length, the dimension."""
    for name, value in arguments.items():
        as_array(name, value)  # Refuses masks and units. The entries keep their own types, to be checked.
    arrays = [np.atleast_1d(np.array(value, dtype=object)) for value in arguments.values()]
    dim = max(len(array) for array in arrays)
    if not 1 <= dim <= 3 or any(array.shape not in ((1,), (dim,)) for array in arrays):
        given = ", ".join(f"{name}={reprlib.repr(value)}" for name, value in arguments.items())
        raise InputError(f"box_mesh takes one number, or one for each of 1 to 3 axes, but got {given}.")
    return {name: list(np.broadcast_to(array, dim)) for name, array in zip(arguments, arrays, strict=True)}


def mesh_state(mesh: Mesh) -> dict[str, Any]:
    """All that defines a mesh, as arrays, text and dicts of arrays. Keys of the inner dicts are any text."""
    return {
        "points": mesh.points,
        "cells": mesh.cells,
        "boundaries": dict(mesh.boundaries),
        "regions": dict(mesh.regions),
        "cell_data": dict(mesh.cell_data),
        "origin": frame_of(mesh).origin,
        "axes": frame_of(mesh).axes,
        "repairs": "\n".join(parts_of(mesh).repairs),
    }


def mesh_from_state(state: Mapping[str, Any]) -> Mesh:
    """The mesh that :func:`mesh_state` described. It is checked, since it may come from a file."""
    mesh = Mesh(state["points"], state["cells"], cell_data=state["cell_data"])

    def checked(kind: str, items: Array) -> dict[str, Array]:
        """Stored names hold indices, also where they look like a mask."""
        return {name: indices(kind, held, len(items)) for name, held in named(kind, state[kind]).items()}

    boundaries = checked("boundaries", mesh.facets) if state["boundaries"] else {}
    return with_parts(
        mesh,
        boundaries={name: mesh.facets[facets] for name, facets in boundaries.items()},
        regions=checked("regions", mesh.cells),
        frame=Frame(np.array(state["origin"], float), np.array(state["axes"], float)),
        repairs=tuple(state["repairs"].splitlines()),
    )


def same_mesh(a: Mesh, b: Mesh) -> bool:
    """Whether values on one mesh are values on the other: the points and cells agree, whatever the names."""
    if a.points is b.points and a.cells is b.cells:
        return True
    return np.array_equal(a.points, b.points) and (
        np.array_equal(a.cells, b.cells) or np.array_equal(np.sort(a.cells), np.sort(b.cells))
    )
