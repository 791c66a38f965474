"""Gmsh's MSH 2.2, 4.0 and 4.1, text and binary.

meshio's reader fails on files that are partitioned or saved with ``SaveAll``, and accepts some cut files.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.faces import runs_of
from stochfem.io.raw_mesh import POLYHEDRA, SHAPES, RawMesh, array_left_out, positions_by_value, rows_at
from stochfem.io.readers.scanning import Cursor, Labels, numbers, record_starts
from stochfem.io.source import damaged, listed

# Element type -> number of nodes, up to the fifth order.
_NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32, 100: 44, 101: 56},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 111: 24, 112: 33, 113: 42},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
}
_TYPES = {code: (kind, nodes) for kind, table in _NODES.items() for code, nodes in table.items()}
_SAVE_AGAIN = "Save it from Gmsh with -format msh41."


class _Elements(NamedTuple):
    kind: str
    labels: Array
    nodes: Array
    numbers: Array
    entity: Array
    physical: list[Array]
    """One tag for each element, zero for none; as many arrays as an element has groups."""


def parse(data: bytes, path: Path) -> RawMesh:
    """The contents of an MSH file."""
    file = _MshFile(data)
    if not file.cursor.comes(b"$"):
        raise InputError("it does not begin with $MeshFormat, so it is no Gmsh file.")
    while heading := file.cursor.line():
        if heading.startswith("$"):
            file.read_section(heading[1:])
    return file.raw_mesh()


def _element_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise InputError(
            POLYHEDRA if code in (34, 35) else f"it has elements of type {code}. Mesh with -order 1."
        )
    return _TYPES[code]


class _MshFile:
    """The sections read so far."""

    def __init__(self, data: bytes) -> None:
        self.cursor = Cursor(data)
        self.version = 0.0
        self.size = "u8"
        self.names: dict[tuple[int, int], str] = {}
        self.entities: dict[tuple[int, int], list[int]] = {}
        self.seams: set[tuple[int, int]] = set()
        self.node_labels: list[Array] = []
        self.points: list[Array] = []
        self.elements: list[_Elements] = []
        self.count = 0
        self.views: dict[str, list[Array]] = {}
        self.warnings: list[str] = []

    def read_section(self, name: str) -> None:
        old = self.version < 4
        readers: dict[str, Callable[[], object]] = {
            "MeshFormat": self.read_format,
            "PhysicalNames": self.read_names,
            "Entities": self.read_entities,
            "PartitionedEntities": self.read_partitions,
            "Nodes": self.read_old_nodes if old else self.read_nodes,
            "Elements": self.read_old_elements if old else self.read_elements,
            "ElementData": self.read_view,
        }
        if name in ("NOD", "ParametricNodes") or (name == "Nodes" and not self.version):
            raise InputError(f"its section ${name} is of an old form that is not read. {_SAVE_AGAIN}")
        end = f"$End{name}"
        if name in readers:
            readers[name]()
        else:
            self.cursor.until(end.encode())
        if self.cursor.line() != end:
            raise damaged(f"its section ${name} does not end where its counts say")

    def read_format(self) -> None:
        version, binary, size = self.cursor.line().split()
        self.version = float(version)
        self.size = f"u{int(size)}"
        if not (2 <= self.version < 3 or self.version in (4, 4.1)):
            raise InputError(f"it is in version {version} of the MSH format. {_SAVE_AGAIN}")
        if int(binary):
            self.cursor.order = "<"
            self.cursor.order = "<" if self.cursor.integer("i4") == 1 else ">"

    def read_names(self) -> None:
        for _ in range(int(self.cursor.line())):
            dim, tag, name = self.cursor.line().split(maxsplit=2)
            if name := re.sub(r'^"(.*)"$', r"\1", name):
                self.names[int(dim), abs(int(tag))] = name

    def read_partitions(self) -> None:
        partitions = self.cursor.integer(self.size)
        self.cursor.take(2 * self.cursor.integer(self.size), "i4")  # Ghost entities.
        held = self.read_entities(partitioned=True)
        if len(held) < partitions:
            self.warnings.append(f"The file holds {len(held)} of the mesh's {partitions} partitions.")

    def read_entities(self, partitioned: bool = False) -> set[int]:
        """Note the groups of each entity, and return the partitions that own one."""
        cursor = self.cursor
        held = set()
        for dim, count in enumerate(cursor.take(4, self.size).tolist()):
            for _ in range(count):
                tag = cursor.integer("i4")
                if partitioned:
                    parent_dim, _ = cursor.take(2, "i4")
                    owners = self.tag_list()
                    if parent_dim > dim:  # It lies between partitions, and carries its parent's groups.
                        self.seams.add((dim, tag))
                    else:
                        held.update(owners)
                cursor.take(3 if dim == 0 and self.version > 4 else 6, "f8")
                # The sign of a group's tag only gives an orientation.
                self.entities[dim, tag] = [abs(group) for group in self.tag_list()]
                if dim:
                    self.tag_list()
        return held

    def tag_list(self) -> list[int]:
        return self.cursor.take(self.cursor.integer(self.size), "i4").tolist()

    def section_header(self) -> tuple[int, int]:
        """The number of blocks in a section, and of the items in all of them."""
        blocks, total = self.cursor.take(4 if self.version > 4 else 2, self.size)[:2].tolist()
        return blocks, total

    def block_header(self) -> tuple[int, int, int, int]:
        """The dimension and tag of a block's entity, its type and its length."""
        first, second, code = self.cursor.take(3, "i4").tolist()
        dim, tag = (first, second) if self.version > 4 else (second, first)
        return dim, tag, code, self.cursor.integer(self.size)

    def read_nodes(self) -> None:
        blocks, total = self.section_header()
        for _ in range(blocks):
            dim, _, parametric, count = self.block_header()
            width = 3 + dim * bool(parametric)
            if self.version > 4:
                labels = self.cursor.take(count, self.size)
                points = self.cursor.take(count * width, "f8").reshape(count, width)
            else:
                labels, points = self.cursor.table(count, (1, "i4"), (width, "f8"))
            self.node_labels.append(labels.ravel())
            self.points.append(points[:, :3])
            total -= count
        _check_none_left(total, "nodes")

    def read_old_nodes(self) -> None:
        labels, points = self.cursor.table(int(self.cursor.line()), (1, "i4"), (3, "f8"))
        self.node_labels.append(labels.ravel())
        self.points.append(points)

    def read_elements(self) -> None:
        label_type = "i8" if self.version > 4 and self.size == "u8" else "i4"
        blocks, total = self.section_header()
        for _ in range(blocks):
            dim, tag, code, count = self.block_header()
            kind, width = _element_type(code)
            rows = self.cursor.take(count * (width + 1), label_type).reshape(count, width + 1)
            total -= count
            if (dim, tag) not in self.seams:
                groups = [np.full(count, group) for group in self.entities.get((dim, tag), [])]
                places = np.arange(self.count, self.count + count)
                self.elements.append(
                    _Elements(kind, rows[:, 0], rows[:, 1:], places, np.full(count, tag), groups)
                )
                self.count += count
        _check_none_left(total, "elements")

    def read_old_elements(self) -> None:
        total = int(self.cursor.line())
        body = self.cursor.until(b"$EndElements")
        if self.cursor.order is None:
            values = numbers(body, "i8")
            starts = record_starts(values, lambda at, i: 3 + at[i + 2] + _element_type(at[i + 1])[1])
            codes = values[starts + 1]
            tag_counts = values[starts + 2]
            tags_at = starts + 3
        else:
            values = np.frombuffer(body, self.cursor.order + "i4", len(body) // 4).astype(np.int64)
            starts, codes, tag_counts = _binary_records(values)
            tags_at = starts + 1
        _check_none_left(total - len(starts), "elements")
        for code, of_type in positions_by_value(codes):
            kind, width = _element_type(code)
            first = tags_at[of_type]
            tags = tag_counts[of_type]
            nodes = rows_at(values, first + tags, width)
            physical = np.where(tags > 0, np.abs(values[first]), 0)
            entity = np.where(tags > 1, values.take(first + 1, mode="clip"), 0)
            labels = values[starts[of_type]]
            self.elements.append(_Elements(kind, labels, nodes, self.count + of_type, entity, [physical]))
        self.count += total

    def read_view(self) -> None:
        """An array on the elements. Of several time steps, the first is kept."""
        start = self.cursor.position
        name = "view"
        try:
            name = (self.view_tags() or [name])[0].strip('"')
            _, integers = (self.view_tags() for _ in range(2))
            table = self.cursor.table(int(integers[2]), (1, "i4"), (int(integers[1]), "f8"))
            if self.cursor.comes(b"$EndElementData") and len(np.unique(table[0])) == len(table[0]):
                self.views.setdefault(name, table)
                return
        except (ValueError, IndexError):
            pass
        self.cursor.position = start
        self.cursor.until(b"$EndElementData")
        self.warnings.append(array_left_out(name, "does not hold one row for each element that it announces"))

    def view_tags(self) -> list[str]:
        tags = []
        for _ in range(int(self.cursor.line())):
            tags.append(self.cursor.line())
            if not tags[-1]:
                raise damaged("it ends within $ElementData")
        return tags

    def raw_mesh(self) -> RawMesh:
        if not self.points or not self.elements:
            lacking = "elements" if self.points else "nodes"
            raise InputError(f"it has no {lacking}. Mesh the geometry, or copy it again if it is cut short.")
        raw = RawMesh(np.concatenate(self.points), marks_interfaces=True, warnings=self.warnings)
        raw.model_dim = max((dim for dim, _ in [*self.entities, *self.names]), default=0)
        nodes = Labels(np.concatenate(self.node_labels), "node")
        names = [{tag: name for (of, tag), name in self.names.items() if of == dim} for dim in range(4)]
        labels, entity, physical = np.zeros((3, self.count), np.int64)
        for block in self.elements:
            raw.add(block.kind, nodes.find(block.nodes), block.numbers)
            labels[block.numbers] = block.labels
            entity[block.numbers] = block.entity
            for tags in reversed(block.physical):
                physical[block.numbers] = tags
                raw.group_by(tags[tags != 0], block.numbers[tags != 0], names[SHAPES[block.kind].dim])
        if empty := [name for name in self.names.values() if name not in raw.groups]:
            raw.warnings.append(
                f"No cell belongs to {listed(empty)}. Gmsh forgets the groups when it writes MSH 2.2 "
                "with SaveAll; MSH 4.1 keeps them."
            )
        raw.cell_data = {"gmsh:physical": physical, "gmsh:geometrical": entity}
        for name, (owners, values) in self.views.items():
            filled = np.full((self.count, values.shape[1]), np.nan)
            # A view may cover elements that were not saved with the mesh.
            saved = np.isin(owners[:, 0], labels)
            filled[Labels(labels, "element").find(owners[saved, 0])] = values[saved]
            raw.attach(name, filled)
        return raw


def _binary_records(values: Array) -> tuple[Array, Array, Array]:
    """Each element's start, type and tag count. Each run opens with type, length and tag count."""
    headers = record_starts(values, lambda at, i: 3 + at[i + 1] * (1 + at[i + 2] + _element_type(at[i])[1]))
    codes, lengths, tag_counts = rows_at(values, headers, 3).T
    widths = (np.diff(headers, append=len(values)) - 3) // np.maximum(lengths, 1)
    run, within = runs_of(lengths)
    return headers[run] + 3 + within * widths[run], codes[run], tag_counts[run]


def _check_none_left(count: int, what: str) -> None:
    if count:
        raise damaged(f"it has {abs(count):,} {'fewer' if count > 0 else 'more'} {what} than it announces")
