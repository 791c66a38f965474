"""VTK's XML files: unstructured and structured grids and polygonal data, in one piece or several.

meshio's reader knows only unstructured grids, keeps only the last piece, and skips unknown cells.
"""

import binascii
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.raw_mesh import RawMesh, welded
from stochfem.io.readers import vtk_cells
from stochfem.io.readers.scanning import ByteOrder, child, numbers, whole, xml_tree
from stochfem.io.source import CUT_SHORT, load_companion

_DATASETS = ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData")
_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")


def parse(data: bytes, path: Path) -> RawMesh:
    """The contents of a .vtu, .vtp, .vts, .vtr or .vti file, or of its parallel form."""
    file = _File(data)
    if file.kind[1:] in _DATASETS:  # A parallel file, such as PUnstructuredGrid, lists its pieces.
        sources = [piece.get("Source") for piece in file.root.iter("Piece")]
        files = [_File(load_companion(path.parent / source)) for source in sources if source]
    else:
        files = [file]
    if not (pieces := [piece for file in files for piece in file.pieces()]):
        raise InputError("it has no cells.")
    raw = welded(pieces)
    raw.group_by_material()
    return raw


class _File:
    """The XML of a file, and the way to its arrays."""

    def __init__(self, data: bytes) -> None:
        self.appended = memoryview(b"")
        self.encoded = True
        if (start := data.find(b"<AppendedData")) >= 0:  # Raw bytes are not XML, so cut them out.
            opening = re.compile(rb"([^>]*)>\s*_?").match(data, start)
            end = data.rfind(b"</AppendedData>")
            if opening is None or end < opening.end():
                raise InputError(f"its appended data do not end. {CUT_SHORT}")
            self.appended = memoryview(data)[opening.end() : end]
            self.encoded = b"raw" not in opening[1]
            data = data[:start] + data[end + len(b"</AppendedData>") :]
        self.root = xml_tree(data)
        self.kind = self.root.get("type", "")
        self.order: ByteOrder = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.header = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(self.order)
        self.compressor = self.root.get("compressor")
        self.offsets = sorted(
            {int(item.get("offset", 0)) for item in self.root.iter()} | {len(self.appended)}
        )

    def pieces(self) -> Iterator[RawMesh]:
        if self.kind not in _DATASETS:
            raise InputError(
                f"it holds a VTK {self.kind}, not one mesh. Give one of the files that it lists."
            )
        dataset = child(self.root, self.kind)
        for piece in dataset.findall("Piece"):
            cell_data = {
                item.get("Name", ""): self.array(item)
                for item in piece.findall("CellData/DataArray")
                if _NUMERIC.fullmatch(item.get("type", ""))
            }
            if "Extent" in piece.attrib and self.kind in _DATASETS[2:]:
                yield self.grid(dataset, piece, cell_data)
            elif int(piece.attrib["NumberOfPoints"]):
                yield self.unstructured(piece, cell_data)

    def unstructured(self, piece: Element, cell_data: dict[str, Array]) -> RawMesh:
        points = self.array(child(piece, "Points/DataArray"))
        _check_count(points, piece, "Points")
        if self.kind == "PolyData":
            lists = zip(("Verts", "Lines", "Polys", "Strips"), vtk_cells.SURFACE_TYPES, strict=True)
            parts = [self.cells(piece, tag, code) for tag, code in lists]
            nodes, sizes, types = map(np.concatenate, zip(*parts, strict=True))
        else:
            nodes, sizes, types = self.cells(piece, "Cells", None)
        return vtk_cells.unstructured(points, nodes, np.cumsum(sizes) - sizes, sizes, types, cell_data)

    def cells(self, piece: Element, tag: str, code: int | None) -> tuple[Array, Array, Array]:
        """The nodes, sizes and types in one list of cells."""

        def part(name: str) -> Array:
            return whole(self.array(child(piece, f"{tag}/DataArray[@Name='{name}']")).ravel())

        if not int(piece.get(f"NumberOf{tag}", 0)):
            return (np.empty(0, np.int64),) * 3
        sizes = np.diff(part("offsets"), prepend=0)
        _check_count(sizes, piece, tag)
        return part("connectivity"), sizes, part("types") if code is None else np.full(len(sizes), code)

    def grid(self, dataset: Element, piece: Element, cell_data: dict[str, Array]) -> RawMesh:
        first, last = _attribute(piece, "Extent", "", "i8").reshape(3, 2).T
        shape = (last - first + 1).tolist()
        vtk_cells.check_grid_size(shape)
        if self.kind == "StructuredGrid":
            points = self.array(child(piece, "Points/DataArray"))
        elif self.kind == "RectilinearGrid":
            points = vtk_cells.grid_points([self.array(axis).ravel() for axis in child(piece, "Coordinates")])
        else:
            steps = vtk_cells.grid_points([np.arange(a, b + 1) for a, b in zip(first, last, strict=True)])
            turn = _attribute(dataset, "Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3)
            origin = _attribute(dataset, "Origin", "0 0 0")
            spacing = _attribute(dataset, "Spacing", "1 1 1")
            points = origin + (steps * spacing) @ turn.T
        return vtk_cells.structured(points, shape, cell_data)

    def array(self, item: Element) -> Array:
        """A ``DataArray`` as ``(rows, components)``."""
        dtype = np.dtype(item.attrib["type"].lower())
        form = item.get("format", "ascii").lower()
        text = "".join([item.text or "", *(inner.tail or "" for inner in item)]).encode()
        if form == "ascii":
            values = numbers(text, dtype)
        else:
            stored = _from_base64(text) if form == "binary" else self.appended_at(int(item.attrib["offset"]))
            values = np.frombuffer(self.unpacked(memoryview(stored)), dtype.newbyteorder(self.order))
        return values.reshape(-1, int(item.get("NumberOfComponents") or 1))

    def appended_at(self, offset: int) -> bytes | memoryview:
        if not self.encoded:
            return self.appended[offset:]
        return _from_base64(bytes(self.appended[offset : self.offsets[self.offsets.index(offset) + 1]]))

    def unpacked(self, stored: memoryview) -> bytes | memoryview:
        """An array's bytes. They follow their length, or the lengths of their compressed blocks."""
        width = self.header.itemsize
        count = int(np.frombuffer(stored, self.header, 1)[0])
        if not self.compressor:
            if width + count > len(stored):
                raise InputError(f"an array announces {count:,} bytes, and does not hold them. {CUT_SHORT}")
            return stored[width : width + count]
        _, block_size, last_size, *sizes = np.frombuffer(stored, self.header, 3 + count).tolist()
        _checks.fits_in_memory("one of its arrays", 2 * max(count * block_size, last_size), CUT_SHORT)
        blocks = []
        start = (3 + count) * width
        for number, size in enumerate(sizes, 1):
            length = last_size if number == count and last_size else block_size
            blocks.append(_decompress(self.compressor, stored[start : start + size], length))
            start += size
        return b"".join(blocks)


def _decompress(compressor: str, block: memoryview, length: int) -> bytes:
    if compressor == "vtkZLibDataCompressor":
        return zlib.decompress(block, bufsize=length)
    if compressor == "vtkLZMADataCompressor":
        return lzma.decompress(block)
    if compressor != "vtkLZ4DataCompressor":
        raise InputError(f"it is packed by {compressor}. Save it with ZLib compression, or none.")
    from vtkmodules.vtkIOCore import vtkLZ4DataCompressor

    unpacker = vtkLZ4DataCompressor()
    result = bytearray(length)
    unpacker.AddObserver("ErrorEvent", lambda *_: None)  # An error that nobody observes is printed.
    packed = unpacker.Uncompress(block, len(block), result, length)
    return bytes(result[:packed])


def _from_base64(text: bytes) -> bytes:
    """An array's header may be encoded apart from its data, so padding can occur within the text."""
    padding = text.find(b"=")
    middle = len(text) if padding < 0 else padding + 1 + text.startswith(b"==", padding)
    return binascii.a2b_base64(text[:middle]) + binascii.a2b_base64(text[middle:])


def _attribute(element: Element, name: str, default: str, dtype: str = "f8") -> Array:
    return numbers(element.get(name, default).encode(), dtype)


def _check_count(values: Array, piece: Element, what: str) -> None:
    if len(values) != (count := int(piece.attrib[f"NumberOf{what}"])):
        raise InputError(f"it announces {count:,} {what.lower()}, but holds {len(values):,}. {CUT_SHORT}")
