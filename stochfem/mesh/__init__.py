"""Meshes: building, naming, refining and point location. No file is opened here."""

from stochfem.mesh.box import box_mesh, lattice
from stochfem.mesh.core import (
    Mesh,
    boundary_facets,
    cell_shape,
    cells_holding,
    checked_mesh,
    frame_of,
    per_cell,
    region_cells,
    scalar_per_cell,
    topology_of,
)
from stochfem.mesh.mapping import local_coordinates, shape_values
from stochfem.mesh.scikit import skfem_mesh
from stochfem.mesh.splitting import simplices
from stochfem.mesh.state import mesh_from_state, mesh_state, same_mesh

__all__ = [
    "Mesh",
    "boundary_facets",
    "box_mesh",
    "cell_shape",
    "cells_holding",
    "checked_mesh",
    "frame_of",
    "lattice",
    "local_coordinates",
    "mesh_from_state",
    "mesh_state",
    "per_cell",
    "region_cells",
    "same_mesh",
    "scalar_per_cell",
    "shape_values",
    "simplices",
    "skfem_mesh",
    "topology_of",
]
