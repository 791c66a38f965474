"""Reading a mesh file: which parser, and what to say when it fails."""

import importlib
import re
from pathlib import Path

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import PathLike
from stochfem.io.raw_mesh import RawMesh
from stochfem.io.repair.assemble import assemble
from stochfem.io.repair.flatten import PLANES
from stochfem.io.source import CUT_SHORT, load, reading
from stochfem.mesh.core import Mesh

# The module of each parser, with what its files begin with and the suffixes that they have.
_FORMATS = {
    "gmsh": (rb"\A\s*\$(MeshFormat|Comments)", ".msh .msh2 .msh4"),
    "vtk_legacy": (rb"(?i)\A\s*# vtk", ".vtk"),
    "vtk_xml": (rb"<VTKFile", ".vtu .vtp .vts .vtr .vti .pvtu"),
    "xdmf": (rb"<Xdmf", ".xdmf .xmf"),
    "exodus": (rb"\ACDF[\x01\x02\x05]", ".exo .e .ex2 .exii .g .gen"),
    "abaqus": (rb"(?i)\A\s*\*(heading|node|part)\b", ".inp"),
    "medit": (rb"\A\s*MeshVersionFormatted", ".mesh .meshb"),
}


def read_mesh(path: PathLike, *, plane: str | None = None) -> Mesh:
    """Read a Gmsh, VTK, XDMF, Exodus, Abaqus or Medit file, with its boundaries, regions and cell arrays.

    Nodes and cells keep the file's order. Mixed cells, wedges and pyramids are split into simplices, and
    ``mesh.cell_data["original_cell"]`` tells which cell each came from. A flat mesh in any plane is 2D.

    Args:
        path: the file.
        plane: ``"xy"``, ``"xz"`` or ``"yz"``, to project a curved surface. Without it, one is refused.
    """
    if plane is not None:
        _checks.choice("plane", plane, PLANES)
    with reading(path) as file:
        mesh, warnings = assemble(_parse(load(file), file), plane)
    for sentence in warnings:
        warn(f"{file.name}: {sentence}")
    return mesh


def _parse(data: bytes, path: Path) -> RawMesh:
    parser = importlib.import_module(f"{__package__}.{_format_of(data, path)}")
    try:
        return parser.parse(data, path)
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # Damage can strike anywhere, also inside zlib, HDF5 or netCDF.
        detail = f"{type(error).__name__}: {str(error)[:120]}"
        raise InputError(f"it does not follow its format ({detail}). {CUT_SHORT}") from error


def _format_of(data: bytes, path: Path) -> str:
    by_content = [name for name, (opening, _) in _FORMATS.items() if re.search(opening, data[:2000])]
    by_suffix = [name for name, (_, known) in _FORMATS.items() if path.suffix.lower() in known.split()]
    if not by_content and not by_suffix:
        usual = ", ".join(known.split()[0] for _, known in _FORMATS.values())
        raise InputError(
            f"it is in no mesh format that is read ({usual}). Convert it to one of those, "
            "or pass what meshio or PyVista reads to as_mesh."
        )
    return (by_content + by_suffix)[0]
