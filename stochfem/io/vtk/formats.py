"""The bytes of VTK's XML, legacy and HDF files.

VTK's own writers are not used: they leave ``<``, ``&`` and quotes in names unescaped, so that the file
cannot be read, and they can crash the process when a write fails.
"""

from __future__ import annotations

import base64
import io
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh.vtk_arrays import ArraySeries, Dataset, active_arrays, step_of

if TYPE_CHECKING:
    import h5py
    from _typeshed import ReadableBuffer

_BLOCK = 2**20  # Bytes that are compressed together.
_XML_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}

DIVISION_SLASH = "\u2215"
_DOT_LEADER = "\u2024"


def _data_array(name: str, values: Array) -> Element:
    """Compressed blocks after a header of their count, full size, last size and compressed sizes."""
    raw = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    blocks = [zlib.compress(raw[start : start + _BLOCK], 1) for start in range(0, len(raw), _BLOCK)]
    last = len(raw) - _BLOCK * max(len(blocks) - 1, 0)
    header = np.array([len(blocks), _BLOCK, last, *map(len, blocks)], "<u8")
    kind = f"{_XML_TYPES[values.dtype.kind]}{8 * values.itemsize}"
    element = Element("DataArray", type=kind, Name=name, format="binary")
    if values.ndim == 2:
        element.set("NumberOfComponents", str(values.shape[1]))
    element.text = (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
    return element


def _section(tag: str, arrays: Mapping[str, Array]) -> Element:
    element = Element(tag)
    element.extend([_data_array(name, values) for name, values in arrays.items()])
    return element


def _data_section(tag: str, arrays: Mapping[str, Array]) -> Element:
    element = _section(tag, arrays)
    element.attrib.update(active_arrays(arrays))
    return element


def _write_document(path: Path, body: Element, **attributes: str) -> None:
    root = Element("VTKFile", attributes, type=body.tag, version="1.0", byte_order="LittleEndian")
    root.append(body)
    indent(root)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


class XmlWriter:
    """Writes ``.vtu`` files, or ``.vtp`` files of ``lines``, encoding the points and cells only once."""

    def __init__(self, dataset: Dataset, *, lines: bool = False) -> None:
        grid, self._point_data, self._cell_data = dataset
        cells = {"connectivity": grid.connectivity, "offsets": grid.offsets[1:]}
        kind = "Lines" if lines else "Cells"
        self._kind = "PolyData" if lines else "UnstructuredGrid"
        self._counts = {"NumberOfPoints": str(len(grid.points)), f"NumberOf{kind}": str(len(grid.types))}
        self._geometry = [
            _section("Points", {"Points": grid.points}),
            _section(kind, cells if lines else {**cells, "types": grid.types}),
        ]

    def write(self, path: Path, step: int = 0) -> None:
        body = Element(self._kind)
        data = [
            _data_section("PointData", step_of(self._point_data, step)),
            _data_section("CellData", step_of(self._cell_data, step)),
        ]
        SubElement(body, "Piece", self._counts).extend(data + self._geometry)
        _write_document(path, body, header_type="UInt64", compressor="vtkZLibDataCompressor")


def write_collection(path: Path, times: Iterable[float], files: Iterable[str]) -> None:
    """A ``.pvd`` file, which lists the file of each step."""
    body = Element("Collection")
    for time, file in zip(times, files, strict=True):
        SubElement(body, "DataSet", timestep=repr(float(time)), group="", part="0", file=file)
    _write_document(path, body)


def write_legacy(path: Path, dataset: Dataset) -> None:
    """A binary ``.vtk`` file of version 4.2, which old programs read too."""
    grid, point_data, cell_data = dataset
    cells = grid.counted_cells()
    with path.open("wb") as file:

        def block(heading: str, values: Array, dtype: str) -> None:
            file.writelines([f"{heading}\n".encode(), values.astype(dtype).tobytes(), b"\n"])

        file.write(b"# vtk DataFile Version 4.2\nstochfem\nBINARY\nDATASET UNSTRUCTURED_GRID\n")
        block(f"POINTS {len(grid.points)} double", grid.points, ">f8")
        block(f"CELLS {len(grid.types)} {len(cells)}", cells, ">i4")
        block(f"CELL_TYPES {len(grid.types)}", grid.types, ">i4")
        for tag, steps, rows in (("POINT", point_data, grid.points), ("CELL", cell_data, grid.types)):
            arrays = step_of(steps, 0)
            vectors = active_arrays(arrays).get("Vectors")
            others = [name for name in arrays if name != vectors]
            if arrays:
                file.write(f"{tag}_DATA {len(rows)}\n".encode())
            if others:
                file.write(f"FIELD FieldData {len(others)}\n".encode())
            for name in others:
                values = arrays[name]
                whole = values.dtype.kind != "f" and np.array_equal(values, values.astype(np.int32))
                word, dtype = ("int", ">i4") if whole else ("double", ">f8")
                block(f"{quote(name, safe=':/')} {values[0].size} {len(rows)} {word}", values, dtype)
            if vectors:
                block(f"VECTORS {quote(vectors, safe=':/')} double", arrays[vectors], ">f8")


class _DeferredErrorFile(io.FileIO):
    """Raises a failed write only on closing. HDF5 does not survive a full disk in the middle of its work."""

    _failure: OSError | None = None

    def write(self, data: ReadableBuffer) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error.with_traceback(None)  # The traceback would keep HDF5's buffer in use.
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._failure:
            raise self._failure


def write_hdf(path: Path, dataset: Dataset, times: Array | None) -> None:
    """Write a series, which stores the mesh once, or a single step if there are no ``times``."""
    import h5py

    grid, point_data, cell_data = dataset
    with _DeferredErrorFile(path, "wb+") as stream, h5py.File(stream, "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs["Version"] = (2, 0)
        root.attrs["Type"] = np.bytes_("UnstructuredGrid")
        root["NumberOfPoints"] = [len(grid.points)]
        root["Points"] = grid.points
        root["NumberOfCells"] = [len(grid.types)]
        root["Types"] = grid.types
        root["NumberOfConnectivityIds"] = [len(grid.connectivity)]
        root["Connectivity"] = grid.connectivity
        root["Offsets"] = grid.offsets
        if times is not None:
            _write_steps(root.create_group("Steps"), times)
        _write_arrays(root, "PointData", point_data)
        _write_arrays(root, "CellData", cell_data)


def _write_steps(group: h5py.Group, times: Array) -> None:
    """Every step has one part, which starts at the top of the mesh's arrays."""
    group.attrs["NSteps"] = len(times)
    group["Values"] = times
    zeros = np.zeros(len(times), np.int64)
    group["NumberOfParts"] = zeros + 1
    group["PartOffsets"] = group["PointOffsets"] = zeros
    group["CellOffsets"] = group["ConnectivityIdOffsets"] = zeros[:, None]


def _write_arrays(root: h5py.Group, kind: str, arrays: Mapping[str, ArraySeries]) -> None:
    group = root.create_group(kind)
    offsets = root["Steps"].create_group(f"{kind}Offsets") if "Steps" in root else {}
    roles = {name: role for role, name in active_arrays(step_of(arrays, 0)).items()}
    for name, steps in arrays.items():
        # In HDF5 a slash parts folders and a lone dot is the folder itself, so look-alikes stand in.
        link = _DOT_LEADER if name == "." else name.replace("/", DIVISION_SLASH)
        if link in group:
            raise InputError(f"A .vtkhdf file cannot tell {name!r} from another name. Rename one of them.")
        count, rows = steps.values.shape[:2]
        first = steps.at(0)
        dataset = group.create_dataset(link, (count * rows, *first.shape[1:]), first.dtype)
        dataset.attrs["Name"] = name
        if name in roles:  # Older versions of VTK look on the group, and newer ones on the array.
            group.attrs[roles[name]] = np.bytes_(link.encode())
            dataset.attrs["Attribute"] = np.bytes_(roles[name])
        for step in range(count):
            dataset[step * rows : (step + 1) * rows] = steps.at(step)
        offsets[link] = rows * np.arange(count)
