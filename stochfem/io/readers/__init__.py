"""Meshes from files and from other libraries.

A reader turns its format into a ``RawMesh``; ``repair`` makes a valid mesh of that, alike for all.
"""

from stochfem.io.readers.files import example_mesh, read_mesh
from stochfem.io.readers.objects import as_mesh

__all__ = ["as_mesh", "example_mesh", "read_mesh"]
