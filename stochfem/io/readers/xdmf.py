"""XDMF 2 and 3. Of a time series, the first step is read.

meshio's reader exits on a series and on FEniCSx's tags, and knows no structured grid.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.faces import padded, runs_of
from stochfem.io.raw_mesh import SHAPES, RawMesh, array_left_out, positions_by_value, rows_at, welded
from stochfem.io.readers import vtk_cells
from stochfem.io.readers.scanning import child, numbers, record_starts, whole, xml_tree
from stochfem.io.source import CUT_SHORT, damaged
from stochfem.mesh.exporting import FACET_TYPES
from stochfem.mesh.uniform_grid import grid_points

_KINDS = {
    **{"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle"},
    **{"quadrilateral": "quad", "tetrahedron": "tetra", "tet": "tetra", "hex": "hexahedron"},
}
# In a mixed list, type -> shape and number of nodes. Types up to 3 give their number of nodes next.
_MIXED = {
    **{4: ("triangle", 3), 5: ("quad", 4), 6: ("tetra", 4), 7: ("pyramid", 5), 8: ("wedge", 6)},
    **{9: ("hexahedron", 8), 34: ("line", 3), 35: ("quad", 9), 36: ("triangle", 6), 37: ("quad", 8)},
    **{38: ("tetra", 10), 39: ("pyramid", 13), 40: ("wedge", 15), 41: ("wedge", 18)},
    **{48: ("hexahedron", 20), 49: ("hexahedron", 24), 50: ("hexahedron", 27)},
}
_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_POLYHEDRON = 16
_INCLUDE = "{*}include"


def parse(data: bytes, path: Path) -> RawMesh:
    """The first grid. Later ones on the same points add their tags as groups, as FEniCSx writes them."""
    file = _XdmfFile(xml_tree(data), path.parent)
    domain = child(file.root, "Domain")
    grids = [list(file.pieces(grid)) for grid in domain.findall("Grid")]
    if not (grids := [pieces for pieces in grids if pieces]):
        raise damaged("it has no grid")
    raw = welded([file.raw_mesh(grid) for grid in grids[0]])
    first = grids[0][0]
    others = [pieces[0] for pieces in grids[1:]]
    for grid in others:
        if file.share(grid, first, "Geometry") and file.share(grid, first, "Topology"):
            file.add_arrays(raw, grid)
    raw.group_by_material()
    for grid in others:
        if not file.share(grid, first, "Geometry"):
            raw.warnings.append(f"Only the first mesh was read, not {grid.get('Name', 'the next')!r}.")
        elif not file.share(grid, first, "Topology"):
            file.add_tags(raw, grid)
    return raw


def _option(element: Element, *names: str, default: str = "") -> str:
    """An attribute that has several spellings, in lower case."""
    return next((element.attrib[name].lower() for name in names if name in element.attrib), default)


class _XdmfFile:
    def __init__(self, root: Element, folder: Path) -> None:
        self.root = root
        self.folder = folder

    def pieces(self, grid: Element) -> Iterator[Element]:
        """The plain grids that make up ``grid`` at its first time."""
        inner = grid.findall("Grid")
        if not inner:
            yield grid
        for piece in inner[:1] if _option(grid, "CollectionType") == "temporal" else inner:
            yield from self.pieces(piece)

    def part(self, grid: Element, tag: str) -> Element:
        """A grid's ``Topology`` or ``Geometry``, which may be included from or refer to another's."""
        included = [found for link in grid.findall(_INCLUDE) for found in self.pointed_at(link)]
        for element in [*grid, *included]:
            if element.tag == tag:
                return self.referred(element)
        return child(grid, tag)

    def pointed_at(self, link: Element) -> list[Element]:
        pointer = link.get("xpointer", "")
        if link.get("href"):
            raise InputError(f"it includes {link.get('href')!r}. Read the mesh from that file.")
        if pointer.startswith("element("):
            element = self.root
            for place in re.findall(r"\d+", pointer)[1:]:
                element = element[int(place) - 1]
            return [element]
        return self.select(pointer.removeprefix("xpointer(").removesuffix(")"))

    def select(self, xpath: str) -> list[Element]:
        xpath = re.sub(r"\[self::[^]]*\]", "", xpath.strip()).removeprefix("/Xdmf")
        return self.root.findall("." + xpath)

    def referred(self, element: Element) -> Element:
        if reference := element.get("Reference"):
            return self.referred(self.select(element.text or "" if reference == "XML" else reference)[0])
        return element

    def raw_mesh(self, grid: Element) -> RawMesh:
        topology = self.part(grid, "Topology")
        points = self.points(self.part(grid, "Geometry"))
        if _option(topology, "TopologyType", "Type").endswith("mesh"):
            lengths = _option(topology, "Dimensions", "NumberOfElements").split()
            raw = vtk_cells.structured(points, [*map(int, reversed(lengths)), 1][:3])
        else:
            raw = RawMesh(points)
            self.add_cells(raw, topology)
        self.add_arrays(raw, grid)
        return raw

    def share(self, grid: Element, other: Element, tag: str) -> bool:
        """Whether two grids take their ``Topology`` or ``Geometry`` from the same arrays."""
        ours, theirs = (
            [(self.referred(item).text or "").split() for item in self.part(owner, tag).iter("DataItem")]
            for owner in (grid, other)
        )
        return ours == theirs

    def add_arrays(self, raw: RawMesh, grid: Element) -> None:
        for name, values in self.cell_arrays(raw, grid, raw.count):
            raw.attach(name, values)

    def add_tags(self, raw: RawMesh, grid: Element) -> None:
        """Some facets or cells again, with a number for each."""
        tagged = self.add_cells(raw, self.part(grid, "Topology"))
        raw.marks_interfaces = True
        for _, values in self.cell_arrays(raw, grid, len(tagged)):
            if values.dtype.kind in "iu":
                raw.group_by(values.reshape(len(tagged)), tagged)

    def cell_arrays(self, raw: RawMesh, grid: Element, count: int) -> Iterator[tuple[str, Array]]:
        for attribute in grid.findall("Attribute"):
            if _option(attribute, "Center") == "cell":
                name = attribute.get("Name", "")
                try:
                    yield name, self.array(child(attribute, "DataItem")).reshape(count, -1)
                except (ValueError, LookupError, OSError):
                    raw.warnings.append(
                        array_left_out(name, f"cannot be read as one row for each of {count:,} cells")
                    )

    def points(self, geometry: Element) -> Array:
        layout = _option(geometry, "GeometryType", "Type", default="xyz")
        arrays = [self.array(item).ravel() for item in geometry.findall("DataItem")]
        if layout in ("x", "xy", "xyz"):
            return arrays[0].reshape(-1, len(layout))
        if layout in ("x_y", "x_y_z"):
            return np.column_stack(arrays)
        if layout in ("vxvy", "vxvyvz"):
            ticks = [*arrays, np.zeros(1)][:3]
            vtk_cells.check_grid_size([len(axis) for axis in ticks])
            return grid_points(ticks)
        raise InputError(
            f"its geometry is {layout.upper()}, whose axes programs order differently. "
            "Save it from ParaView as .vti."
        )

    def add_cells(self, raw: RawMesh, topology: Element) -> Array:
        """Add a topology's cells, and return their numbers."""
        name = _option(topology, "TopologyType", "Type")
        values = whole(self.array(child(topology, "DataItem")))
        first = raw.count
        if name == "mixed":
            _add_mixed(raw, values.ravel())
            return np.arange(first, raw.count)
        base, _, suffix = name.partition("_")
        kind = _KINDS.get(base, base)
        stated = suffix or topology.get("NodesPerElement") or (values.shape[1] if values.ndim == 2 else 0)
        if kind not in SHAPES or kind == "polyhedron":
            raise InputError(f"it has cells of type {name!r}. Export it with tetrahedra or triangles.")
        rows = values.reshape(-1, int(stated) or SHAPES[kind].corners) - int(topology.get("BaseOffset", 0))
        if (count := int(topology.get("NumberOfElements", len(rows)))) != len(rows):
            raise damaged(f"it announces {count:,} cells, but holds {len(rows):,}")
        if base == "polyline" and rows.shape[1] > 2:
            raise InputError("it has polylines of several segments. Save them as single lines.")
        return raw.add(kind, rows)

    def array(self, item: Element) -> Array:
        item = self.referred(item)
        shape = [int(length) for length in item.get("Dimensions", "-1").split()]
        _checks.fits_in_memory("one of its arrays", 24 * math.prod(shape), CUT_SHORT)
        role = _option(item, "ItemType", default="uniform")
        form = _option(item, "Format", default="xml")
        letter = _NUMBER_TYPES[_option(item, "NumberType", "DataType", default="float")]
        text = (item.text or "").strip()
        if role == "hyperslab":
            slab, source = (self.array(inner) for inner in item.findall("DataItem"))
            return source[_slices(*whole(slab).reshape(3, -1))].reshape(shape)
        if role != "uniform":
            raise InputError(f"it computes an array by a {role} item. Save it from ParaView as .vtk.")
        if form == "xml":
            return numbers(text.encode(), f"{letter}8").reshape(shape)
        if form == "hdf":
            return self.stored_array(text, shape)
        order = ">" if _option(item, "Endian") == "big" else "<"
        dtype = np.dtype(f"{order}{letter}{item.get('Precision', 4)}")
        data = self.companion(text).read_bytes()
        return np.frombuffer(data, dtype, math.prod(shape), int(item.get("Seek", 0))).reshape(shape)

    def companion(self, name: str) -> Path:
        """The file that holds arrays. meshio gives its path from where the program ran, not from here."""
        for path in (self.folder / name, self.folder / Path(name).name):
            if path.is_file():
                return path
        raise InputError(f"its arrays are in {name!r}, which is missing. Keep the two files together.")

    def stored_array(self, address: str, shape: list[int]) -> Array:
        """The array at ``file.h5:/path``, to which OpenGeoSys appends ``|starts:strides:counts:shape``."""
        import h5py

        address, _, slab = address.partition("|")
        name, _, inner = address.rpartition(":")
        with h5py.File(self.companion(name), "r") as file:
            dataset = file[inner]
            if slab:
                bounds = (map(int, part.split()) for part in slab.split(":")[:3])
                return dataset[_slices(*bounds)].reshape(shape)
            _checks.fits_in_memory("one of its arrays", 24 * math.prod(dataset.shape), CUT_SHORT)
            return dataset[()].reshape(shape)


def _slices(*bounds: Iterator[int] | Array) -> tuple[slice, ...]:
    return tuple(slice(start, start + step * count, step) for start, step, count in zip(*bounds, strict=True))


def _add_mixed(raw: RawMesh, values: Array) -> None:
    faces: list[int] = []

    def length(at: memoryview, i: int) -> int:
        if at[i] == _POLYHEDRON:  # The number of faces, and for each its size and its nodes.
            end = i + 2
            for _ in range(at[i + 1]):
                faces.append(end)
                end += 1 + max(at[end], 0)
            return end - i
        if at[i] > 3 and at[i] not in _MIXED:
            raise damaged(f"it has cells of type {at[i]}")
        return 2 + at[i + 1] if at[i] <= 3 else 1 + _MIXED[at[i]][1]

    starts = record_starts(values, length)
    first = raw.count
    for code, of_type in positions_by_value(values[starts]):
        if code == _POLYHEDRON:
            face, place = runs_of(values[faces])
            rows = padded(values[np.array(faces)[face] + 1 + place], values[faces])
            raw.add_polyhedra(padded(rows, values[starts[of_type] + 1]), first + of_type)
            continue
        if code in _MIXED:
            kind, width = _MIXED[code]
            raw.add(kind, rows_at(values, starts[of_type] + 1, width), first + of_type)
            continue
        for width, of_size in positions_by_value(values[starts[of_type] + 1]):
            if code < 3 and width > code:
                raise InputError("it has polylines of several segments. Save them as single lines.")
            chosen = of_type[of_size]
            rows = rows_at(values, starts[chosen] + 2, width)
            raw.add(FACET_TYPES.get(width, "polygon"), rows, first + chosen)
