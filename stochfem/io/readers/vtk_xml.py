"""VTK's XML files, which PyVista reads once their headings have been checked.

Left alone, VTK trusts every count, reads the first part of an array that is too long, rounds text to single
precision, and does not join the pieces of a file.
"""

import binascii
import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem.io.library_calls import read_vtk
from stochfem.io.library_process import as_file, isolated
from stochfem.io.raw_mesh import RawMesh, odd_array
from stochfem.io.readers import vtk_cells
from stochfem.io.readers.scanning import FORTRAN_EXPONENTS, child, count_words, numbers, xml_tree
from stochfem.io.source import CUT_SHORT, load_companion

_SUFFIXES = {
    "UnstructuredGrid": ".vtu",
    "PolyData": ".vtp",
    "StructuredGrid": ".vts",
    "RectilinearGrid": ".vtr",
    "ImageData": ".vti",
}
_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_DEEPEST = 3  # A series may list files of blocks, which list parallel files, which list their pieces.


def parse(data: bytes, path: Path) -> RawMesh:
    """The mesh in a file, or in those that it lists. Of a series, the first step is read."""
    return vtk_cells.whole_mesh(list(_pieces(data, path.parent, 0)))


def _pieces(data: bytes, folder: Path, depth: int) -> Iterator[RawMesh]:
    file = _File(data)
    if file.kind in _SUFFIXES:
        yield from file.pieces()
        return
    listed = [item for item in file.root.iter() if item.get("Source") or item.get("file")]
    if not listed or depth == _DEEPEST:
        raise InputError(f"it holds a VTK {file.kind}, not one mesh, and lists no file that has one.")
    for item in listed:
        if item.get("timestep") == listed[0].get("timestep"):
            path = folder / (item.get("Source") or item.attrib["file"])
            yield from _pieces(load_companion(path), path.parent, depth + 1)


class _File:
    def __init__(self, data: bytes) -> None:
        self.appended = b""
        if (start := data.find(b"<AppendedData")) >= 0:  # Raw bytes are not XML, so cut them out.
            if (end := data.rfind(b"</AppendedData>")) < start:
                raise InputError(f"its appended data do not end. {CUT_SHORT}")
            self.appended = data[start : end + len(b"</AppendedData>")]
            data = data[:start] + data[start + len(self.appended) :]
        self.root = xml_tree(data)
        self.kind = self.root.get("type", "")

    def pieces(self) -> Iterator[RawMesh]:
        """Each piece is handed over as a file of its own."""
        dataset = child(self.root, self.kind)
        self.root[:] = [dataset]
        self.root.attrib.setdefault("byte_order", "LittleEndian")
        for piece in dataset.findall("Piece"):
            dataset[:] = [piece]
            if "Extent" in piece.attrib:
                dataset.set("WholeExtent", piece.attrib["Extent"])
            doubts = self.tidy(piece)
            text = tostring(self.root, encoding="utf-8").removesuffix(b"</VTKFile>")
            with as_file(b"".join([text, self.appended, b"</VTKFile>"]), f"a{_SUFFIXES[self.kind]}") as path:
                (arrays,) = isolated(read_vtk, path)
            raw = vtk_cells.raw_mesh(arrays)
            raw.doubts += doubts
            yield raw

    def tidy(self, piece: Element) -> list[str]:
        """Check the counts, leave out the arrays that are odd or not needed, and tell of the odd ones."""
        points, cells = self.counts(piece)
        for item in piece.iter("DataArray"):
            item.attrib = {name: value for name, value in item.items() if value} | {
                "format": item.get("format", "ascii").lower()
            }
            item.text = "".join([item.text or "", *(inner.tail or "" for inner in item)]) + " "
            del item[:]
            if item.get("format") == "ascii" and item.get("type", "").startswith("Float"):
                item.set("type", "Float64")
                item.text = item.text.encode().translate(FORTRAN_EXPONENTS).decode()
        for path, count in (("Points/DataArray", points), ("Cells/DataArray[@Name='types']", cells)):
            if count and (found := piece.find(path)) is not None and (rows := self.rows(found)) != count:
                raise InputError(
                    f"it announces {count:,} {path.split('/')[0].lower()}, but holds {rows:,.0f}. {CUT_SHORT}"
                )
        for section in piece.findall("PointData"):
            section[:] = section.findall("*[@Name='vtkGhostType']")
        doubts = []
        for section in piece.findall("CellData"):
            section[:] = [item for item in section if _NUMERIC.fullmatch(item.get("type", ""))]
            for item in list(section):
                try:
                    if item.get("format") == "ascii":
                        numbers((item.text or "").encode(), item.attrib["type"].lower())
                    fault = (
                        ""
                        if (rows := self.rows(item)) == cells
                        else f"has {rows:,g} rows for {cells:,} cells"
                    )
                except InputError:
                    fault = "has a word among its numbers"
                if fault:
                    doubts.append(odd_array(item.get("Name", ""), fault))
                    section.remove(item)
        return doubts

    def counts(self, piece: Element) -> tuple[int, int]:
        """The numbers of points and cells that a piece announces."""
        if "Extent" in piece.attrib and self.kind not in ("UnstructuredGrid", "PolyData"):
            shape = np.diff(numbers(piece.attrib["Extent"].encode(), "i8"))[::2] + 1
            vtk_cells.check_grid_size(shape.tolist())
            return int(shape.prod()), int(np.maximum(shape - 1, 1).prod())
        lists = ("Verts", "Lines", "Polys", "Strips") if self.kind == "PolyData" else ("Cells",)
        counts = [int(piece.get(f"NumberOf{name}", 0)) for name in ("Points", *lists)]
        _checks.fits_in_memory("what it announces", 100 * sum(map(abs, counts)), CUT_SHORT)
        return counts[0], sum(counts[1:])

    def rows(self, item: Element) -> float:
        """The length of an array. If it is binary, its size comes first, or that of its compressed blocks."""
        width = max(int(item.get("NumberOfComponents", 1)), 1)
        item.set("NumberOfComponents", str(width))
        if item.get("format") == "ascii":
            return count_words((item.text or "").encode()) / width
        word = np.dtype(self.root.get("header_type", "UInt32").lower())
        word = word.newbyteorder(">" if self.root.get("byte_order") == "BigEndian" else "<")
        words = 3 if self.root.get("compressor") else 1
        size, *blocks = np.frombuffer(self.opening(item, words * word.itemsize), word, words).tolist()
        if blocks and size:
            size = (size - 1) * blocks[0] + (blocks[1] or blocks[0])
        return size / np.dtype(item.attrib["type"].lower()).itemsize / width

    def opening(self, item: Element, size: int) -> bytes:
        """At least ``size`` bytes of a binary array, decoded no further, since a short one ends there."""
        letters = 4 * math.ceil(size / 3)
        if item.get("format") == "binary":
            return binascii.a2b_base64("".join((item.text or "").lstrip()[:200].split())[:letters])
        mark = self.appended.index(b"_")
        start = mark + 1 + int(item.attrib["offset"])
        opening = self.appended[start : start + letters]
        return opening if b"raw" in self.appended[:mark] else binascii.a2b_base64(opening)
