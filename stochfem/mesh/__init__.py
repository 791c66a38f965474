"""Meshes: building, naming, refining, cutting and point location. No file is opened here."""

from stochfem.mesh.base import cell_shape, frame_of, lattice, parts_of, topology_of, with_parts
from stochfem.mesh.core import Mesh, box_mesh, checked_mesh, mesh_from_state, mesh_state, same_mesh
from stochfem.mesh.exporting import pyvista_grid, pyvista_lines, skfem_mesh
from stochfem.mesh.interpolation import cells_holding, local_coordinates, nearest_cells, shape_values
from stochfem.mesh.naming import (
    boundary_facets,
    how_to_cover,
    is_by_cell,
    per_cell,
    region_cells,
    scalar_per_cell,
)
from stochfem.mesh.refining import simplices
from stochfem.mesh.selection import values_of
from stochfem.mesh.walls import wall_among

__all__ = [
    "Mesh",
    "boundary_facets",
    "box_mesh",
    "cell_shape",
    "cells_holding",
    "checked_mesh",
    "frame_of",
    "how_to_cover",
    "is_by_cell",
    "lattice",
    "local_coordinates",
    "mesh_from_state",
    "mesh_state",
    "nearest_cells",
    "parts_of",
    "per_cell",
    "pyvista_grid",
    "pyvista_lines",
    "region_cells",
    "same_mesh",
    "scalar_per_cell",
    "shape_values",
    "simplices",
    "skfem_mesh",
    "topology_of",
    "values_of",
    "wall_among",
    "with_parts",
]
