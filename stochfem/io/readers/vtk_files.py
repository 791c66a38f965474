"""VTK's legacy, XML and HDF files, which PyVista reads once they have been checked and tidied.

Left alone, VTK trusts every count, reads the first part of an array that is too long, rounds text to single
precision, does not join the pieces of a file, and objects to liberties that other writers take.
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
from stochfem.io.library_calls import Arrays, read_vtk
from stochfem.io.library_process import LibraryError, as_file, isolated
from stochfem.io.raw_mesh import RawMesh, array_left_out
from stochfem.io.readers import vtk_cells
from stochfem.io.readers.scanning import (
    FORTRAN_EXPONENTS,
    check_open_ending,
    child,
    count_words,
    numbers,
    xml_tree,
)
from stochfem.io.source import CUT_SHORT, damaged, decode, load_companion
from stochfem.io.vtk.formats import DIVISION_SLASH

# The title may be blank, or missing.
_LEGACY_HEADER = re.compile(
    rb"(?i)\s*# vtk[^\r\n]*[\r\n]+(?:[^\r\n]*[\r\n]+)??\s*(ascii|binary)\s+(?=dataset)"
)
_SECTION = re.compile(rb"(?i)\n[ \t]*(?=(?:cell_data|point_data|scalars|vectors|normals|tensors6?|field)\s)")
_NEW_DATA = re.compile(rb"(?i)(cell|point)_data")
_BARE_HEADING = re.compile(rb"(?:(cell|point)_data\s*\d*|\sfield)\s*\Z")
_END = "stochfem:end"
# Fortran's exponents, and scalars without their second line. VTK objects to both.
_LIBERTIES = (
    (rb"(?<!\S)([-+]?[\d.]+)[Dd](?=[-+]?\d+\s)", rb"\1e"),
    (rb"(?i)\n([ \t]*scalars [^\n]*\n)(?!\s*lookup_table)", rb"\n\1LOOKUP_TABLE default\n"),
)

_XML_SUFFIXES = {
    "UnstructuredGrid": ".vtu",
    "PolyData": ".vtp",
    "StructuredGrid": ".vts",
    "RectilinearGrid": ".vtr",
    "ImageData": ".vti",
}
_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_DEEPEST = 3  # A series may list files of blocks, which list parallel files, which list their pieces.


def parse_legacy(data: bytes, path: Path) -> RawMesh:
    """The contents of a .vtk file."""
    if not (header := _LEGACY_HEADER.match(data)):
        raise damaged("it does not begin with '# vtk DataFile', a title, a form and DATASET")
    body = data[header.end() :]
    warnings = []
    if is_text := header[1].upper() == b"ASCII":
        warnings = _check_legacy_ending(body)
        body = decode(body).encode().replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n\n"
        for word in (b"float", b"FLOAT"):  # Otherwise VTK rounds map coordinates to single precision.
            body = re.sub(rb"%b(?<=\s%b)(?=\s)" % (word, word), b"double", body)
    lower = body.lower()
    bare = _BARE_HEADING.search(lower[-100:])
    if bare and (not bare[1] or lower.count(b"cell_data") == (bare[1] == b"cell")):
        raise damaged("it ends within a heading, or right after one")
    version = b"5.1" if b"offsets vtk" in lower or b"\nOFFSETS " in body else b"4.2"
    text = b"# vtk DataFile Version %b\nmesh\n%b\n%b" % (version, header[1], body)
    try:
        arrays = _read_legacy([text])
    except LibraryError:
        for old, new in _LIBERTIES if is_text else ():
            text = re.sub(old, new, text)
        arrays = _without_faulty_arrays(_SECTION.split(text), is_text, warnings)
    announced = re.search(rb"\nCELL_TYPES\s+(\d+)", body)
    if announced and "shape" not in arrays and int(announced[1]) != len(arrays.get("types", ())):
        raise damaged("its list of cells does not add up")
    raw = vtk_cells.whole_mesh([vtk_cells.raw_mesh(arrays)])
    raw.warnings += warnings
    return raw


def _read_legacy(parts: list[bytes]) -> Arrays:
    """VTK does not always notice a cut. It has read all, and no more, if it finds an array put at the end."""
    with as_file(b"\n".join(parts) + b"FIELD end 1\n%b 1 1 char\n0\n" % _END.encode(), "a.vtk") as path:
        (arrays,) = isolated(read_vtk, path)
    if _END not in arrays.get("names", [_END]):
        raise LibraryError(f"it ends too early. {CUT_SHORT}")
    arrays.get("cell_data", {}).pop(_END, None)
    return arrays


def _without_faulty_arrays(sections: list[bytes], is_text: bool, warnings: list[str]) -> Arrays:
    """Add one array after another, and leave out those that VTK objects to. A short last one is a cut."""
    first = next((i for i, section in enumerate(sections) if _NEW_DATA.match(section)), len(sections))
    kept = sections[:first]
    arrays = _read_legacy([*kept, b""] if sections[first:] else kept)
    heading_is_faulty = False
    for number, section in enumerate(sections[first:], first + 1):
        heading_is_faulty &= not _NEW_DATA.match(section)
        try:
            if not heading_is_faulty:
                arrays = _read_legacy([*kept, section] if number == len(sections) else [*kept, section, b""])
                kept.append(section)
                continue
        except LibraryError as error:
            is_too_long = is_text and re.search(r"attribute type: [-+.\d]", str(error))
            if number == len(sections) and not is_too_long:
                raise
            heading_is_faulty = bool(_NEW_DATA.match(section))
        if not _NEW_DATA.match(section):
            warnings.append(array_left_out(decode(section.split(maxsplit=2)[1]), "does not fit the mesh"))
    return arrays


def _check_legacy_ending(text: bytes) -> list[str]:
    """The last number may have lost digits, unless it is a cell's type or as long as any in its array."""
    if text[-1:].isspace():
        return []
    *_, heading, words = re.split(rb"(?m)^\s*([A-Za-z].*)", b"A\n" + text)
    last = words.split() or [b""]
    if heading.upper().startswith(b"CELL_TYPES"):
        return []
    settled = all(word.lstrip(b"-").isdigit() and len(word) <= len(last[-1]) for word in last)
    return check_open_ending(text, could_be_longer=not settled)


def parse_xml(data: bytes, path: Path) -> RawMesh:
    """The mesh in a file, or in those that it lists. Of a series, the first step is read."""
    return vtk_cells.whole_mesh(list(_xml_pieces(data, path.parent, 0)))


def _xml_pieces(data: bytes, folder: Path, depth: int) -> Iterator[RawMesh]:
    file = _VtkXmlFile(data)
    if file.kind in _XML_SUFFIXES:
        yield from file.pieces()
        return
    listed = [item for item in file.root.iter() if item.get("Source") or item.get("file")]
    if not listed or depth == _DEEPEST:
        raise InputError(f"it holds a VTK {file.kind}, not one mesh, and lists no file that has one.")
    for item in listed:
        if item.get("timestep") == listed[0].get("timestep"):
            path = folder / (item.get("Source") or item.attrib["file"])
            yield from _xml_pieces(load_companion(path), path.parent, depth + 1)


class _VtkXmlFile:
    def __init__(self, data: bytes) -> None:
        self.appended = b""
        if (start := data.find(b"<AppendedData")) >= 0:  # Raw bytes are not XML, so cut them out.
            if (end := data.rfind(b"</AppendedData>")) < start:
                raise damaged("its appended data do not end")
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
            warnings = self.tidy(piece)
            text = tostring(self.root, encoding="utf-8").removesuffix(b"</VTKFile>")
            with as_file(
                b"".join([text, self.appended, b"</VTKFile>"]), f"a{_XML_SUFFIXES[self.kind]}"
            ) as path:
                (arrays,) = isolated(read_vtk, path)
            raw = vtk_cells.raw_mesh(arrays)
            raw.warnings += warnings
            yield raw

    def tidy(self, piece: Element) -> list[str]:
        """Check the counts, leave out the arrays that are faulty or not needed, and warn of the faulty."""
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
                raise damaged(f"it announces {count:,} {path.split('/')[0].lower()}, but holds {rows:,.0f}")
        for section in piece.findall("PointData"):
            section[:] = section.findall("*[@Name='vtkGhostType']")
        warnings = []
        for section in piece.findall("CellData"):
            section[:] = [item for item in section if _NUMERIC.fullmatch(item.get("type", ""))]
            for item in list(section):
                if fault := self.fault_of(item, cells):
                    warnings.append(array_left_out(item.get("Name", ""), fault))
                    section.remove(item)
        return warnings

    def fault_of(self, item: Element, cells: int) -> str:
        """What is wrong with an array on the cells, if anything is."""
        if item.get("format") == "ascii":
            try:
                numbers((item.text or "").encode(), item.attrib["type"].lower())
            except InputError:
                return "has a word among its numbers"
        rows = self.rows(item)
        return "" if rows == cells else f"has {rows:,g} rows for {cells:,} cells"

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


def parse_hdf(data: bytes, path: Path) -> RawMesh:
    """The contents of a .vtkhdf file, with the slashes that ``write_vtk`` had to replace in its names."""
    pieces = [vtk_cells.raw_mesh(arrays) for arrays in isolated(read_vtk, path)]
    for piece in pieces:
        piece.cell_data = {name.replace(DIVISION_SLASH, "/"): rows for name, rows in piece.cell_data.items()}
    return vtk_cells.whole_mesh(pieces)
