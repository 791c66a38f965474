"""Reading a mesh file: which reader, and what to say when it fails."""

from __future__ import annotations

import importlib
import re
from pathlib import Path

from stochfem._errors import InputError, warn
from stochfem._types import PathLike
from stochfem.io.raw_mesh import RawMesh
from stochfem.io.readers.meshio_formats import knows
from stochfem.io.repair.assemble import assemble, check_options
from stochfem.io.source import CUT_SHORT, load, reading
from stochfem.mesh import Mesh

# The module of each reader, with what its files begin with and the suffixes that they have.
_FORMATS = {
    "gmsh": (rb"\A\s*\$(MeshFormat|Comments)", ".msh .msh2 .msh4"),
    "vtk_legacy": (rb"(?i)\A\s*# vtk", ".vtk"),
    "vtk_xml": (rb"<VTKFile", ".vtu .vtp .vts .vtr .vti .pvtu .vtm .pvd"),
    "vtk_hdf": (rb"(?s)\A\x89HDF.*VTKHDF", ".vtkhdf .hdf"),
    "xdmf": (rb"<Xdmf", ".xdmf .xmf"),
    "exodus": (rb"\ACDF[\x01\x02\x05]", ".exo .e .ex2 .exii .g .gen"),
    "abaqus": (rb"(?i)\A\s*\*(heading|node|part)\b", ".inp"),
    "medit": (rb"\A\s*MeshVersionFormatted", ".mesh .meshb"),
}
# How the files of AVS and of Fluent begin, which share their suffixes with Abaqus and Gmsh.
_NAMESAKES = {".inp": rb"(\s*#[^\r\n]*[\r\n])*\s*\d+[ \t]+\d+[ \t]+\d", ".msh": rb"\s*\("}


def read_mesh(path: PathLike, *, plane: str | None = None, merge: bool | None = None) -> Mesh:
    """Read a mesh file, with its boundaries, regions and cell arrays.

    Nodes and cells keep the file's order. Hidden, inactive and pinched-out cells are left out. Mixed cells,
    wedges, pyramids and polyhedra are split into simplices. In both cases ``mesh.cell_data["original_cell"]``
    tells which of the file's cells each came from. A flat mesh in any plane is 2D.

    Parameters
    ----------
    path : str or path
        A file of Gmsh, VTK, XDMF, Exodus, Abaqus or Medit, or in any other format that meshio reads.
    plane : {"xy", "xz", "yz"}, optional
        Projects a curved surface onto that plane. Without it, such a surface is refused.
    merge : bool, optional
        Whether to join coincident nodes, and to cut cells so that hanging nodes conform, as in a quadtree
        grid. By default, only if no two cells share a node.

    Returns
    -------
    Mesh
        A group without a name is named by its number, as in ``"7"``.

    Raises
    ------
    InputError
        If the file is missing, damaged, too large for memory, or has no cells to solve on.

    Warns
    -----
    UserWarning
        For each repair or fault that may change the answer, with a place to look.

    Examples
    --------
    >>> sf.write_vtk("box.vtu", sf.box_mesh((4, 2), (2, 1)).with_regions(sand=[0]))
    >>> sf.read_mesh("box.vtu")
    Mesh(2D, 6 points, 2 quads, regions=['sand'])
    """
    check_options(plane, merge)
    with reading(path) as file:
        mesh, warnings = assemble(parse(load(file), file), plane, merge)
    for sentence in warnings:
        warn(f"{file.name}: {sentence}")
    return mesh


def parse(data: bytes, path: Path) -> RawMesh:
    """What the file says, before any repair."""
    reader = importlib.import_module(f"{__package__}.{_format_of(data, path)}")
    try:
        return reader.parse(data, path)
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # Damage can strike anywhere, also inside zlib, HDF5 or netCDF.
        detail = f"{type(error).__name__}: {str(error)[:120]}"
        raise InputError(f"it does not follow its format ({detail}). {CUT_SHORT}") from error


def _format_of(data: bytes, path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix in _NAMESAKES and re.match(_NAMESAKES[suffix], data):
        return "meshio_formats"
    by_content = [name for name, (opening, _) in _FORMATS.items() if re.search(opening, data[:2000])]
    by_suffix = [name for name, (_, known) in _FORMATS.items() if suffix in known.split()]
    if by_content or by_suffix:
        return (by_content + by_suffix)[0]
    if knows(path):
        return "meshio_formats"
    usual = ", ".join(known.split()[0] for _, known in _FORMATS.values())
    raise InputError(
        f"it is in no mesh format that is read ({usual}, and those of meshio). Convert it to one of those, "
        "or pass what PyVista reads to as_mesh."
    )
