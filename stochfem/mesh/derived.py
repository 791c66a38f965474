"""Meshes cut from another mesh, which keep its names, data and plane."""

from collections.abc import Callable

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh.core import Mesh
from stochfem.mesh.geometry import flat_cells, inverted_corners
from stochfem.mesh.splitting import split_cells, split_quads


def inherit(child: Mesh, mesh: Mesh, parent: Array, cut_facets: Callable[[Array], Array]) -> Mesh:
    """``child`` with the names of ``mesh``. ``cut_facets`` maps rows of old facets to rows of new ones."""
    return child._with(
        boundaries={
            name: np.sort(child._topology.find(cut_facets(mesh.facets[facets])))
            for name, facets in mesh.boundaries.items()
        },
        regions={name: np.flatnonzero(np.isin(parent, cells)) for name, cells in mesh.regions.items()},
        cell_data={name: values[parent] for name, values in mesh.cell_data.items()},
        frame=mesh._frame,
        repairs=mesh._repairs,
    )


def simplices(mesh: Mesh) -> tuple[Mesh, Array]:
    """A conforming mesh of simplices on the same points, and the cell that each simplex came from."""
    if mesh._shape.is_simplex:
        return mesh, np.arange(len(mesh.cells))
    inverted = inverted_corners(mesh.points, mesh.cells)
    rank = np.arange(len(mesh.points))
    if mesh.dim == 2:
        cells, parent = split_quads(mesh.cells, inverted)
    else:
        rank[mesh.cells[inverted]] -= len(rank)  # Only a re-entrant corner sees all of its cell.
        cells, parent = split_cells(mesh.cells, 3, rank)
    child = Mesh._trusted(mesh.points, cells)
    bad = np.union1d(np.flatnonzero(child.volumes < 0), flat_cells(mesh.points, cells, child.volumes))
    if len(bad):
        cell = parent[bad[0]]
        raise InputError(
            f"Cell {cell} at {_checks.point_text(mesh.centroids[cell])} is too distorted to be cut into "
            "simplices. Remesh there, or use a mesh of triangles or tetrahedra."
        )
    return inherit(child, mesh, parent, lambda facets: split_cells(facets, mesh.dim - 1, rank)[0]), parent
