"""VTK's legacy files, text and binary, of every kind of dataset."""

from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.raw_mesh import RawMesh
from stochfem.io.readers import vtk_cells
from stochfem.io.readers.scanning import Cursor, check_open_ending, record_starts, whole
from stochfem.io.source import CUT_SHORT

_TYPES = {
    **{"char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2"},
    **{"int": "i4", "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "vtkidtype": "i4"},
    **{"float": "f4", "double": "f8"},
}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_SURFACE_LISTS = dict(
    zip(("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS"), vtk_cells.SURFACE_TYPES, strict=True)
)
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")


def parse(data: bytes, path: Path) -> RawMesh:
    """The contents of a .vtk file."""
    file = _File(data)
    keyword = ""
    while word := file.cursor.word():
        keyword = word.upper()
        file.read_section(keyword)
    if keyword in ("CELL_DATA", "POINT_DATA") and not file.cell_data:
        raise InputError(f"it ends right after {keyword}. {CUT_SHORT}")
    raw = file.raw_mesh()
    if keyword != "CELL_TYPES" and file.cursor.order is None:  # A cut type would not fit its cell.
        last = file.last_array.ravel()
        settled = last.dtype.kind == "i" and len(last) and 10 * abs(last[-1]) > np.abs(last).max()
        raw.doubts += check_open_ending(data, could_be_longer=not settled)
    raw.group_by_material()
    return raw


class _File:
    """The sections read so far."""

    def __init__(self, data: bytes) -> None:
        self.cursor = cursor = Cursor(data)
        if not cursor.line().lower().startswith("# vtk"):
            raise InputError("it does not begin with '# vtk DataFile', so it is no VTK file.")
        title = cursor.line()
        form = title if cursor.comes(b"DATASET") else cursor.line()  # The title may be blank.
        cursor.order = ">" if form.upper() == "BINARY" else None
        self.dataset = ""
        self.geometry: dict[str, Array] = {}
        self.lists: dict[str, tuple[Array, Array, Array]] = {}
        self.cell_data: dict[str, Array] = {}
        self.arrays: dict[str, Array] = {}
        """Where the next array goes. Only those of cells are kept."""
        self.rows = 0
        self.last_array: Array = np.empty(0)

    def read_section(self, keyword: str) -> None:
        cursor = self.cursor
        if keyword == "DATASET":
            self.dataset = cursor.word().upper()
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            self.geometry[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(self.words(3), float)
        elif keyword in ("POINTS", *_AXES):
            count, kind = self.words(2)
            self.geometry[keyword] = self.array(int(count), 3 if keyword == "POINTS" else 1, kind)
        elif keyword == "CELLS" or keyword in _SURFACE_LISTS:
            self.lists[keyword] = self.cell_list(*map(int, self.words(2)))
        elif keyword == "CELL_TYPES":
            self.geometry[keyword] = self.array(int(cursor.word()), 1, "int").ravel()
        elif keyword in ("CELL_DATA", "POINT_DATA"):
            self.rows = int(cursor.word())
            self.arrays = self.cell_data if keyword == "CELL_DATA" else {}
        elif keyword == "FIELD":
            for _ in range(int(self.words(2)[1])):
                self.read_field_array()
        else:
            self.read_attribute(keyword)

    def read_attribute(self, keyword: str) -> None:
        cursor = self.cursor
        colours = "unsigned_char" if cursor.order else "float"
        name = unquote(cursor.word())
        rows = self.rows
        if keyword == "SCALARS":
            kind, *rest = cursor.line().split()
            width = rest[0] if rest and rest[0].isdigit() else "1"
            if cursor.comes(b"LOOKUP_TABLE"):
                cursor.line()
            self.arrays[name] = self.array(rows, int(width), kind, after_line=True)
        elif keyword in _WIDTHS:
            self.arrays[name] = self.array(rows, _WIDTHS[keyword], cursor.word())
        elif keyword == "TEXTURE_COORDINATES":
            self.array(rows, int(cursor.word()), cursor.word())
        elif keyword == "COLOR_SCALARS":
            self.array(rows, int(cursor.word()), colours)
        elif keyword == "LOOKUP_TABLE":
            self.array(int(cursor.word()), 4, colours)
        else:
            raise InputError(f"it has {keyword[:30]!r} where a keyword belongs. {CUT_SHORT}")

    def read_field_array(self) -> None:
        if (name := self.cursor.word()) == "NULL_ARRAY":
            return
        width, rows, kind = self.words(3)
        if kind.lower() in ("string", "utf8_string"):
            self.skip_strings(int(rows) * int(width))
        else:
            self.arrays[unquote(name)] = self.array(int(rows), int(width), kind)

    def words(self, count: int) -> list[str]:
        words = [self.cursor.word() for _ in range(count)]
        if not words[-1]:
            raise InputError(f"it ends within a heading. {CUT_SHORT}")
        return words

    def array(self, rows: int, width: int, kind: str, after_line: bool = False) -> Array:
        cursor = self.cursor
        kind = kind.lower()
        count = rows * width
        if cursor.order and not after_line:
            cursor.rest_of_line()
        if kind == "bit" and cursor.order:
            values = np.unpackbits(cursor.take(-(-count // 8), "u1"))[:count]
        else:
            values = cursor.take(
                count, "u1" if kind == "bit" else _TYPES.get(kind, kind.removeprefix("vtktype"))
            )
        self.skip_metadata(width)
        self.last_array = values
        return values.reshape(rows, width)

    def skip_strings(self, count: int) -> None:
        cursor = self.cursor
        cursor.rest_of_line()
        skip: Callable[[], object] = self.skip_binary_string if cursor.order else cursor.rest_of_line
        for _ in range(count):
            skip()
        self.skip_metadata(1)

    def skip_binary_string(self) -> None:
        """The two highest bits tell how many bytes give the string's length."""
        first = self.cursor.integer("u1")
        rest = self.cursor.take((7, 3, 1, 0)[first >> 6], "u1").tobytes()
        self.cursor.take(int.from_bytes(bytes([first & 63]) + rest, "big"), "u1")

    def skip_metadata(self, width: int) -> None:
        """A block of ranges and names may follow an array, up to a blank line."""
        cursor = self.cursor
        if cursor.comes(b"METADATA"):
            cursor.line()
            while line := cursor.rest_of_line():
                for _ in range(width if line == "COMPONENT_NAMES" else 0):
                    cursor.rest_of_line()

    def cell_list(self, count: int, size: int) -> tuple[Array, Array, Array]:
        """The nodes of cells, where each cell starts among them, and its size."""
        if self.cursor.comes(b"OFFSETS"):
            offsets = whole(self.array(count, 1, self.words(2)[1]).ravel())
            return whole(self.array(size, 1, self.words(2)[1]).ravel()), offsets[:-1], np.diff(offsets)
        values = whole(self.array(size, 1, "int").ravel())
        uniform = (
            count > 0 and size == count * (values[0] + 1) and np.all(values[:: size // count] == values[0])
        )
        heads = (
            np.arange(0, size, size // count) if uniform else record_starts(values, lambda at, i: 1 + at[i])
        )
        return values, heads + 1, values[heads]

    def raw_mesh(self) -> RawMesh:
        if self.dataset == "UNSTRUCTURED_GRID":
            points = self.need("POINTS")
            types = self.need("CELL_TYPES")
            return vtk_cells.unstructured(points, *self.lists["CELLS"], types, self.cell_data)
        if self.dataset == "POLYDATA":
            return self.surface()
        shape = whole(self.need("DIMENSIONS")).tolist()
        vtk_cells.check_grid_size(shape)
        if self.dataset == "STRUCTURED_POINTS":
            steps = vtk_cells.grid_points([np.arange(length) for length in shape])
            points = self.need("ORIGIN") + steps * self.need("SPACING")
        elif self.dataset == "RECTILINEAR_GRID":
            points = vtk_cells.grid_points([self.need(axis).ravel() for axis in _AXES])
        else:
            points = self.need("POINTS")
        return vtk_cells.structured(points, shape, self.cell_data)

    def surface(self) -> RawMesh:
        points = self.need("POINTS")
        parts = []
        offset = 0
        for keyword in filter(self.lists.__contains__, _SURFACE_LISTS):
            nodes, starts, sizes = self.lists[keyword]
            parts.append((nodes, starts + offset, sizes, np.full(len(sizes), _SURFACE_LISTS[keyword])))
            offset += len(nodes)
        if not parts:
            return RawMesh(points)
        nodes, starts, sizes, types = map(np.concatenate, zip(*parts, strict=True))
        return vtk_cells.unstructured(points, nodes, starts, sizes, types, self.cell_data)

    def need(self, keyword: str) -> Array:
        if keyword not in self.geometry:
            raise InputError(f"it lacks {keyword if self.dataset else 'DATASET'}. {CUT_SHORT}")
        return self.geometry[keyword]
