"""Medit's .mesh and .meshb files, as written by Mmg, FreeFEM, CGAL, SfePy and TetGen.

meshio reads the text form, once its counts are checked and it is rid of what meshio would stop at. From the
binary form meshio drops cells of second order, and that cannot be mended without reading the file.
"""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from stochfem._errors import InputError
from stochfem.io.library_calls import read_meshio
from stochfem.io.library_process import as_file, isolated
from stochfem.io.raw_mesh import POLYHEDRA, SHAPES, RawMesh
from stochfem.io.readers.meshio_formats import from_meshio
from stochfem.io.readers.scanning import FORTRAN_EXPONENTS, Cursor, check_open_ending, count_words
from stochfem.io.source import damaged, decode

# Keyword -> its code in binary files, the shape, and the number of nodes.
_ELEMENTS = {
    "edges": (5, "line", 2),
    "triangles": (6, "triangle", 3),
    "quadrilaterals": (7, "quad", 4),
    "tetrahedra": (8, "tetra", 4),
    "prisms": (9, "wedge", 6),
    "hexahedra": (10, "hexahedron", 8),
    "pyramids": (49, "pyramid", 5),
    "edgesp2": (25, "line", 3),
    "trianglesp2": (24, "triangle", 6),
    "quadrilateralsq2": (27, "quad", 9),
    "tetrahedrap2": (30, "tetra", 10),
    "hexahedraq2": (33, "hexahedron", 27),
    "prismsp2": (86, "wedge", 18),
    "pyramidsp2": (87, "pyramid", 14),
}
_CODES = {3: "dimension", 4: "vertices", 46: "polyhedra", 47: "polygons", 54: "end"}
_CODES |= {code: keyword for keyword, (code, _, _) in _ELEMENTS.items()}
_SYNONYMS = {"pentahedra": "prisms", "hexaedra": "hexahedra", "tetraedra": "tetrahedra"}
_HIGHER_ORDER = re.compile(r"(edges|triangles|quadrilaterals|tetrahedra|prisms|pyramids|hexahedra)[pq]\d")


def parse(data: bytes, path: Path) -> RawMesh:
    """The contents of a Medit file. The reference number of each element names its group."""
    return _binary(data) if data[:4] in (b"\1\0\0\0", b"\0\0\0\1") else _text(data)


def _text(data: bytes) -> RawMesh:
    if b"#" in data or b'"' in data:
        data = re.sub(rb'#[^\r\n]*|"[^"\r\n]*"', b"", data)
    letters = np.frombuffer(b" " + data, np.uint8)
    starts = np.flatnonzero((letters[1:] >= ord("A")) & (letters[:-1] <= ord(" "))).tolist()
    parts = [[*data[a:b].split(maxsplit=1), b""][:2] for a, b in pairwise([*starts, len(data)])]
    keywords = [_SYNONYMS.get(word, word) for word in (decode(word).lower() for word, _ in parts)]
    if keywords[:1] != ["meshversionformatted"]:
        raise InputError(
            "it does not begin with MeshVersionFormatted, so it is no Medit file. MFEM's is not read."
        )
    if "end" not in keywords and not parts[-1][1]:
        raise damaged(f"it ends right after {decode(parts[-1][0])}")
    keywords = keywords[: [*keywords, "end"].index("end")]
    dim = 3
    sections = []
    for keyword, (_, body) in zip(keywords, parts, strict=False):
        _refuse_unread(keyword)
        if keyword == "dimension":
            dim = int(body)
        elif keyword == "vertices":
            sections.append(b"Vertices\n" + _counted(keyword, body.translate(FORTRAN_EXPONENTS), dim, 0))
        elif keyword in _ELEMENTS:
            _, kind, width = _ELEMENTS[keyword]
            rows = _counted(keyword, body, SHAPES[kind].corners, width - SHAPES[kind].corners)
            sections.append(re.sub(r"[pq]2", "", keyword).title().encode() + b"\n" + rows)
    # In version 1, meshio would round the coordinates to single precision.
    with as_file(b"\n".join([b"MeshVersionFormatted 2\nDimension %d" % dim, *sections]), "a.mesh") as path:
        raw = from_meshio(isolated(read_meshio, path)[0])
    raw.high_order = any(keyword in _ELEMENTS and keyword.endswith("2") for keyword in keywords)
    if len(keywords) == len(parts):  # It has no End.
        raw.warnings += check_open_ending(data, could_be_longer=False)
    return raw


def _counted(keyword: str, body: bytes, kept: int, extra: int) -> bytes:
    """A count on a line of its own, and as many records: each is its ``kept`` numbers and its reference."""
    count, *rows = body.split(maxsplit=1)
    records = b"".join(rows)
    if count_words(records) != int(count) * (kept + extra + 1):
        raise damaged(f"it announces {int(count):,} {keyword} and holds others, so a count is wrong")
    if extra:
        records = re.sub(rb"((?:\S+\s+){%d})(?:\S+\s+){%d}(\S+)" % (kept, extra), rb"\1\2", records)
    return count + b"\n" + records


def _refuse_unread(keyword: str) -> None:
    if keyword in ("polyhedra", "polygons"):
        raise InputError(POLYHEDRA)
    if keyword not in _ELEMENTS and _HIGHER_ORDER.fullmatch(keyword):
        raise InputError(f"it has {keyword}, of an order above two. Save it with linear cells.")


def _binary(data: bytes) -> RawMesh:
    cursor = Cursor(data)
    cursor.order = "<" if data[0] == 1 else ">"
    _, version = cursor.take(2, "i4")
    real = "f4" if version == 1 else "f8"
    integer = "i4" if version < 4 else "i8"
    raw = RawMesh(np.empty((0, 3)), marks_interfaces=True)
    dim = 3
    references = []
    while True:
        keyword = _CODES.get(cursor.integer("i4"), "")
        following = cursor.integer("i4" if version < 3 else "i8")
        _refuse_unread(keyword)
        if keyword == "end":
            break
        if keyword == "dimension":
            dim = cursor.integer("i4")
        elif keyword == "vertices":
            raw.points, _ = cursor.table(cursor.integer(integer), (dim, real), (1, integer))
        elif keyword in _ELEMENTS:
            _, kind, width = _ELEMENTS[keyword]
            nodes, tags = cursor.table(cursor.integer(integer), (width, integer), (1, integer))
            raw.add(kind, nodes - 1)
            references.append(tags.ravel())
        else:
            cursor.take(following - cursor.position, "u1")
    if references:
        raw.attach("medit:ref", np.concatenate(references))
        raw.group_by_material()
    return raw
