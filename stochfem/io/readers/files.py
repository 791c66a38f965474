"""Reading a mesh file: which reader, and what to say when it fails."""

import re
from collections.abc import Callable
from pathlib import Path

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import PathLike
from stochfem.io.raw_mesh import RawMesh
from stochfem.io.readers import abaqus, exodus, gmsh, medit, meshio_formats, vtk_files, xdmf
from stochfem.io.repair.pipeline import check_options, repaired_mesh
from stochfem.io.source import bundled_file, damaged, load, reading
from stochfem.mesh import Mesh

# Each parser, with what its files begin with and the suffixes that they have.
_FORMATS = {
    gmsh.parse: (rb"\A\s*\$(MeshFormat|Comments)", ".msh .msh2 .msh4"),
    vtk_files.parse_legacy: (rb"(?i)\A\s*# vtk", ".vtk"),
    vtk_files.parse_xml: (rb"<VTKFile", ".vtu .vtp .vts .vtr .vti .pvtu .vtm .pvd"),
    vtk_files.parse_hdf: (rb"(?s)\A\x89HDF.*VTKHDF", ".vtkhdf .hdf"),
    xdmf.parse: (rb"<Xdmf", ".xdmf .xmf"),
    exodus.parse: (rb"\ACDF[\x01\x02\x05]", ".exo .e .ex2 .exii .g .gen"),
    abaqus.parse: (rb"(?i)\A\s*\*(heading|node|part)\b", ".inp"),
    medit.parse: (rb"\A\s*MeshVersionFormatted", ".mesh .meshb"),
}
# How the files of AVS and of Fluent begin, which share their suffixes with Abaqus and Gmsh.
_NAMESAKES = {".inp": rb"(\s*#[^\r\n]*[\r\n])*\s*\d+[ \t]+\d+[ \t]+\d", ".msh": rb"\s*\("}

_EXAMPLES = ("aquifer", "dam", "layered_block")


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
        mesh, warnings = repaired_mesh(parse(load(file), file), plane, merge)
    for sentence in warnings:
        warn(f"{file.name}: {sentence}")
    return mesh


def parse(data: bytes, path: Path) -> RawMesh:
    """What the file says, before any repair."""
    parser = _parser_of(data, path)
    try:
        return parser(data, path)
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # Damage can strike anywhere, also inside zlib, HDF5 or netCDF.
        detail = f"{type(error).__name__}: {str(error)[:120]}"
        raise damaged(f"it does not follow its format ({detail})") from error


def _parser_of(data: bytes, path: Path) -> Callable[[bytes, Path], RawMesh]:
    suffix = path.suffix.lower()
    if suffix in _NAMESAKES and re.match(_NAMESAKES[suffix], data):
        return meshio_formats.parse
    by_content = [parser for parser, (opening, _) in _FORMATS.items() if re.search(opening, data[:2000])]
    by_suffix = [parser for parser, (_, known) in _FORMATS.items() if suffix in known.split()]
    if by_content or by_suffix:
        return (by_content + by_suffix)[0]
    if meshio_formats.knows(path):
        return meshio_formats.parse
    usual = ", ".join(known.split()[0] for _, known in _FORMATS.values())
    raise InputError(
        f"it is in no mesh format that is read ({usual}, and those of meshio). Convert it to one of those, "
        "or pass what PyVista reads to as_mesh."
    )


def example_mesh(name: str) -> Mesh:
    """Load one of three small synthetic meshes, in metres.

    Parameters
    ----------
    name : {"aquifer", "dam", "layered_block"}
        ``"aquifer"`` is a valley of 4,000 by 2,800 in plan view, between the boundaries ``"river"`` and
        ``"lake"``. ``"dam"`` is a vertical section through an earth dam, between ``"upstream"`` and
        ``"downstream"``. ``"layered_block"`` is 100 by 60 by 30, of ``"gravel"``, ``"clay"`` and ``"sand"``.

    Returns
    -------
    Mesh
        Triangles or tetrahedra, with named boundaries and regions.

    Raises
    ------
    InputError
        If the name is another.

    Examples
    --------
    >>> sorted(sf.example_mesh("dam").regions)
    ['core', 'foundation', 'shell']
    """
    return read_mesh(bundled_file(f"meshes/{_checks.choice('name', name, _EXAMPLES)}.msh"))
