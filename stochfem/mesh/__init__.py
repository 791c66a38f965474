"""Meshes: building, reading, point location and VTK output."""

from stochfem.mesh.box import box_mesh, lattice
from stochfem.mesh.core import Mesh, checked_mesh
from stochfem.mesh.mapping import local_coordinates, shape_values
from stochfem.mesh.reading import as_mesh, read_mesh
from stochfem.mesh.scikit import skfem_mesh
from stochfem.mesh.splitting import simplices
from stochfem.mesh.state import mesh_from_state, mesh_state, same_mesh
from stochfem.mesh.vtk import write_series, write_vtk

__all__ = [
    "Mesh",
    "as_mesh",
    "box_mesh",
    "checked_mesh",
    "lattice",
    "local_coordinates",
    "mesh_from_state",
    "mesh_state",
    "read_mesh",
    "same_mesh",
    "shape_values",
    "simplices",
    "skfem_mesh",
    "write_series",
    "write_vtk",
]
