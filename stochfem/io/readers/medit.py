"""Medit's .mesh and .meshb files, as written by Mmg, FreeFEM, CGAL and TetGen."""

import re
from pathlib import Path

import numpy as np

from stochfem._errors import InputError
from stochfem.io.raw_mesh import POLYHEDRA, RawMesh
from stochfem.io.readers.scanning import Cursor
from stochfem.io.source import CUT_SHORT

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
_NEXT_KEYWORD = re.compile(rb"(?<=\s)[A-Za-z]|\Z")


def parse(data: bytes, path: Path) -> RawMesh:
    """The contents of a Medit file. The reference number of each element names its group."""
    file = _Binary(data) if data[:4] in (b"\1\0\0\0", b"\0\0\0\1") else _Text(data)
    cursor = file.cursor
    raw = RawMesh(np.empty((0, 3)), marks_interfaces=True)
    dim = 3
    references = []
    while (keyword := file.keyword()) != "end":
        if keyword == "dimension":
            dim = cursor.integer("i4")
        elif keyword == "vertices":
            raw.points, _ = cursor.table(cursor.integer(file.integer), (dim, file.real), (1, file.integer))
        elif keyword in _ELEMENTS:
            _, kind, width = _ELEMENTS[keyword]
            nodes, tags = cursor.table(cursor.integer(file.integer), (width, file.integer), (1, file.integer))
            raw.add(kind, nodes - 1)
            references.append(tags.ravel())
        elif keyword in ("polyhedra", "polygons"):
            raise InputError(POLYHEDRA)
        elif _HIGHER_ORDER.fullmatch(keyword):
            raise InputError(f"it has {keyword}, of an order above two. Save it with linear cells.")
        else:
            file.skip()
    if references:
        raw.attach("medit:ref", np.concatenate(references))
        raw.group_by_material()
    return raw


class _Text:
    integer = "i8"
    real = "f8"

    def __init__(self, data: bytes) -> None:
        self.cursor = Cursor(
            re.sub(rb'#[^\r\n]*|"[^"\r\n]*"', b"", data) if b"#" in data or b'"' in data else data
        )
        if not self.cursor.comes(b"MeshVersionFormatted"):
            raise InputError(
                "it does not begin with MeshVersionFormatted, so it is no Medit file. MFEM's is not read."
            )

    def keyword(self) -> str:
        word = self.cursor.word().lower()
        if not word:
            raise InputError("it lacks the closing word End, so it seems cut short. If it is whole, add End.")
        if not word[0].isalpha():
            raise InputError(
                f"it has {word[:30]!r} where a keyword belongs, so a count is wrong. {CUT_SHORT}"
            )
        return _SYNONYMS.get(word, word)

    def skip(self) -> None:
        self.cursor.position = next(_NEXT_KEYWORD.finditer(self.cursor.data, self.cursor.position)).start()


class _Binary:
    def __init__(self, data: bytes) -> None:
        self.cursor = Cursor(data)
        self.cursor.order = "<" if data[0] == 1 else ">"
        _, version = self.cursor.take(2, "i4")
        self.real = "f4" if version == 1 else "f8"
        self.offset = "i4" if version < 3 else "i8"
        self.integer = "i4" if version < 4 else "i8"
        self.following = 0

    def keyword(self) -> str:
        code = self.cursor.integer("i4")
        self.following = self.cursor.integer(self.offset)
        return _CODES.get(code, "")

    def skip(self) -> None:
        self.cursor.take(self.following - self.cursor.position, "u1")
