"""VTKHDF files, which PyVista reads. Of a series, the first step is read."""

from pathlib import Path

from stochfem.io.library_calls import read_vtk
from stochfem.io.library_process import isolated
from stochfem.io.raw_mesh import RawMesh
from stochfem.io.readers import vtk_cells
from stochfem.io.vtk.hdf import DIVISION_SLASH


def parse(data: bytes, path: Path) -> RawMesh:
    """The contents of a .vtkhdf file, with the slashes that ``write_vtk`` had to replace in its names."""
    pieces = [vtk_cells.raw_mesh(arrays) for arrays in isolated(read_vtk, path)]
    for piece in pieces:
        piece.cell_data = {name.replace(DIVISION_SLASH, "/"): rows for name, rows in piece.cell_data.items()}
    return vtk_cells.whole_mesh(pieces)
