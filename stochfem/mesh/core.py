"""The mesh that users hold."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from stochfem._errors import InputError
from stochfem.mesh.base import MeshBase, cell_shape, with_parts
from stochfem.mesh.exporting import meshio_mesh, pyvista_grid
from stochfem.mesh.naming import Selection, chosen_cells, chosen_facets
from stochfem.mesh.refining import refined
from stochfem.mesh.scikit_fem import tagged_skfem_mesh
from stochfem.mesh.validation import checked_cell_data, checked_cells, checked_points, named, used_points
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
