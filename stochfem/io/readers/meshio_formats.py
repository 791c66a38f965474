"""What meshio holds, and the files that are left to it: AVS, MED, TetGen, Nastran, Netgen and many more."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stochfem import _checks
from stochfem._arrays import as_array
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.faces import padded
from stochfem.io.library_calls import read_meshio
from stochfem.io.library_process import as_file, isolated
from stochfem.io.raw_mesh import SHAPES, RawMesh, array_left_out
from stochfem.io.readers.scanning import check_open_ending
from stochfem.io.source import damaged, decode

if TYPE_CHECKING:
    import meshio

_TAKEN_FOR = {".inp": "it is no Abaqus file, and as one of AVS ", ".msh": "as a file of Fluent, "}
# How files end. Without that, meshio takes a part of the file for the whole, or searches for hours.
_CLOSINGS = {".stl": rb"(?i)end ?solid", ".wkt": rb"\)\s*\)\s*,?\s*\)", ".dato": rb"(?i)\$(END|FIN)"}
_FEW = 5  # So many nodes in no element may be reference points.
_KINDS = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


def knows(path: Path) -> bool:
    """Whether meshio has a reader for files of this name."""
    import meshio

    return path.name.lower().endswith(tuple(meshio.extension_to_filetypes)) and path.suffix.lower() != ".svg"


def parse(data: bytes, path: Path) -> RawMesh:
    """The contents of a file. meshio is given a copy if it needs another suffix, encoding or line end."""
    name = "mesh.avs" if path.suffix.lower() == ".inp" else path.name
    is_text = b"\0" not in data and not data.startswith((b"ply\nformat binary", b"\x1f\x8b"))
    text = decode(data).encode().replace(b"\r\n", b"\n").replace(b"\r", b"\n") if is_text else data
    if is_text and not re.search(_CLOSINGS.get(path.suffix.lower(), b""), text[-1000:]):
        raise damaged("it does not close as its format does")
    is_as_needed = (name == path.name and text == path.read_bytes()) or path.suffix in (".node", ".ele")
    with nullcontext(path) if is_as_needed else as_file(text, name) as file:
        try:
            mesh, remarks = isolated(read_meshio, file)
        except InputError as error:
            raise InputError(f"{_TAKEN_FOR.get(path.suffix.lower(), '')}{error}") from None
    raw = from_meshio(mesh)
    raw.marks_interfaces = True
    raw.warnings += [f"meshio says: {remarks[:300]}"] if remarks else []
    if is_text:
        raw.warnings += _traces_of_a_cut(raw, text)
    return raw


def _traces_of_a_cut(raw: RawMesh, text: bytes) -> list[str]:
    """Several formats have no closing word, and meshio does not check the count that SU2 gives."""
    raw.check_nodes()
    if (announced := re.search(rb"NELEM\s*=\s*(\d+)", text)) and raw.count < int(announced[1]):
        raise damaged(f"it announces {int(announced[1]):,} cells, but holds {raw.count:,}")
    used = np.zeros(len(raw.points), bool)
    for block in raw.blocks:
        used[block.corners] = True
    if not raw.high_order and (unused := np.count_nonzero(~used)) > _FEW:
        return [f"{unused:,} of its nodes belong to no cell. Check that it is not cut short."]
    return check_open_ending(text, could_be_longer=False) if text[-1:].isdigit() else []


def from_meshio(mesh: meshio.Mesh) -> RawMesh:
    """Cell sets, point sets and material arrays become names."""
    raw = RawMesh(_checks.floats("points", mesh.points))
    raw.marks_interfaces = bool(mesh.cell_sets) or "medit:ref" in mesh.cell_data
    blocks = [_add_block(raw, block) for block in mesh.cells]
    for name, parts in mesh.cell_data.items():
        try:
            values = np.concatenate([as_array(name, part, masked="nan") for part in parts])
        except ValueError:
            raw.warnings.append(array_left_out(name, "has no one shape"))
            continue
        # In Gmsh's tags, a sign only gives an orientation.
        raw.attach(name, np.abs(values) if name == "gmsh:physical" else values)
    raw.group_by_material(_gmsh_names(mesh.field_data))
    for tag, names in getattr(mesh, "cell_tags", {}).items():  # In MED, a tag stands for several groups.
        for name in names if str(tag) in raw.groups else ():
            raw.groups[name] += raw.groups[str(tag)]
    for name, parts in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            for numbers, rows in zip(blocks, parts, strict=False):
                if rows is not None:
                    raw.groups[name].append(numbers[np.asarray(rows, np.int64)])
    raw.node_sets = {str(name): np.asarray(nodes, np.int64) for name, nodes in mesh.point_sets.items()}
    return raw


def _add_block(raw: RawMesh, block: meshio.CellBlock) -> Array:
    name = block.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    if not len(block.data):
        return np.empty(0, np.int64)
    if name == "polyhedron":
        faces = [face for cell in block.data for face in cell]
        rows = padded(np.concatenate(faces), np.array([len(face) for face in faces]))
        return raw.add_polyhedra(padded(rows, np.array([len(cell) for cell in block.data])))
    if name == "pixel":
        return raw.add("quad", block.data[:, [0, 1, 3, 2]])
    if (kind := _KINDS.get(name, name)) not in SHAPES:
        raise InputError(
            f"it has cells of type {block.type!r}, which is not read. Save it with linear cells."
        )
    return raw.add(kind, as_array("cells", block.data))


def _gmsh_names(field_data: Mapping[str, Array]) -> dict[tuple[int, int], str]:
    """meshio keeps the name of a physical group as name -> (number, dimension)."""
    pairs = {name: np.asarray(value) for name, value in field_data.items() if np.size(value) == 2}
    return {
        (int(pair[1]), int(pair[0])): name
        for name, pair in pairs.items()
        if pair.shape == (2,) and pair.dtype.kind in "iu"
    }
