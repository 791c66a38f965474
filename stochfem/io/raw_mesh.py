"""What a file says, before any repair: the form that every parser produces."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stochfem._types import Array
from stochfem.io.faces import compacted, edges_round, ordinary_cells, stacked
from stochfem.io.source import damaged
from stochfem.mesh.exporting import FACET_TYPES


class ElementKind(NamedTuple):
    dim: int
    corners: int


SHAPES = {
    "vertex": ElementKind(0, 1),
    "line": ElementKind(1, 2),
    "triangle": ElementKind(2, 3),
    "quad": ElementKind(2, 4),
    "tetra": ElementKind(3, 4),
    "pyramid": ElementKind(3, 5),
    "wedge": ElementKind(3, 6),
    "hexahedron": ElementKind(3, 8),
    "polygon": ElementKind(2, 3),
    "polyhedron": ElementKind(3, 4),
}
POLYTOPES = ("polygon", "polyhedron")
GHOSTS = "vtkGhostType"
POLYHEDRA = (
    "it has polyhedra or polygons in a form that is not read, or without their faces. "
    "Export it with tetrahedra or triangles in their place."
)
# Cell arrays that hold a material number, in lower case without punctuation. The first found names regions.
_MATERIALS = (
    *("gmshphysical", "materialids", "materialid", "matid", "meditref", "material", "materials"),
    *("cellentityids", "elementblockids", "objectid", "celltags", "nametoread"),
    *("subdomains", "subdomain", "regions", "region", "zones", "zone", "facies"),
    *("avsucdmaterial", "nastranref", "netgenindex", "sutag", "tetgenref", "ugridref", "physicalregion"),
)
# The arrays that come from Gmsh, and the number by which each says that a cell is in no group.
_UNGROUPED = {"gmshphysical": 0, "cellentityids": -1}


class Block(NamedTuple):
    """Elements of one shape."""

    kind: str
    corners: Array
    """``(elements, corners)`` rows of ``RawMesh.points``, in VTK's order. See ``faces`` for polytopes."""
    numbers: Array
    """The place of each element among all those of the file."""

    def without(self, numbers: Array) -> "Block":
        """The other elements."""
        kept = ~np.isin(self.numbers, numbers)
        return Block(self.kind, self.corners[kept], self.numbers[kept])


@dataclass
class Report:
    """``notes`` are kept with the mesh. Those that change its meaning are ``warnings`` as well."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, sentence: str, *, warn: bool = False) -> None:
        self.notes.append(sentence)
        if warn:
            self.warnings.append(sentence)


@dataclass
class RawMesh:
    """Elements of any dimension, and the names and arrays that refer to them by number."""

    points: Array
    blocks: list[Block] = field(default_factory=list)
    count: int = 0
    groups: dict[str, list[Array]] = field(default_factory=lambda: defaultdict(list))
    node_sets: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)
    high_order: bool = False
    model_dim: int = 0
    """The dimension of the geometry that was meshed, if the file tells."""
    marks_interfaces: bool = False
    """Whether a facet inside the mesh is by custom a label, rather than a fracture to solve on."""
    warnings: list[str] = field(default_factory=list)
    """What the parser wants the user warned of."""

    def add(self, kind: str, nodes: Array, numbers: Array | None = None) -> Array:
        """Add elements whose corners come first in ``nodes``, and return their numbers."""
        if nodes.shape[1] < SHAPES[kind].corners:
            raise damaged(f"it has a {kind} with {nodes.shape[1]} nodes")
        corners = nodes.shape[1] if kind in POLYTOPES else SHAPES[kind].corners
        if kind == "polygon":
            kind = FACET_TYPES.get(corners, kind)
        if numbers is None:
            numbers = np.arange(self.count, self.count + len(nodes))
        if len(nodes):
            self.count = max(self.count, int(numbers[-1]) + 1)
            self.high_order |= nodes.shape[1] > corners
            self.blocks.append(Block(kind, nodes[:, :corners].astype(np.int64, copy=False), numbers))
        return numbers

    def add_polygons(self, rows: Array) -> Array:
        """Add polygons whose rows are padded, and return their numbers."""
        rows, sizes = compacted(rows)
        numbers = self.count + np.arange(len(rows))
        for size, where in positions_by_value(np.maximum(sizes, 3)):
            self.add("polygon", rows[where, :size], numbers[where])
        return numbers

    def add_polyhedra(self, faces: Array, numbers: Array | None = None) -> Array:
        """Add polyhedra ``(cells, faces, vertices)``, as ordinary cells where they are such."""
        numbers = self.count + np.arange(len(faces)) if numbers is None else numbers
        for kind, corners, rows in ordinary_cells(faces):
            self.add(kind, corners, numbers[rows])
        return numbers

    def add_sides(self, numbers: Array, sides: Array, faces: Mapping[str, Sequence[Sequence[int]]]) -> Array:
        """Add side ``sides[i]`` of each element ``numbers[i]``, counted from 1 in ``faces`` or round it."""
        added = [np.empty(0, np.int64)]
        for kind, corners, own in list(self.blocks):
            rows = np.minimum(np.searchsorted(own, numbers), len(own) - 1)
            held = own[rows] == numbers
            is_flat = SHAPES[kind].dim == 2
            own_faces = edges_round(np.arange(corners.shape[1])) if is_flat else faces.get(kind, ())
            for side, face in enumerate(own_faces if held.any() else (), 1):
                added.append(self.add(FACET_TYPES[len(face)], corners[rows[held & (sides == side)]][:, face]))
        if sum(map(len, added)) != len(numbers):
            raise damaged("it names a side that its element does not have")
        return np.concatenate(added)

    def group_by(self, tags: Array, numbers: Array, names: Mapping[int, str] | None = None) -> None:
        """Put each element in the group of its tag."""
        for tag, where in positions_by_value(tags):
            self.groups[(names or {}).get(tag, str(tag))].append(numbers[where])

    def group_by_material(self, names: Mapping[tuple[int, int], str] | None = None) -> None:
        """Make groups from the array that holds material numbers. ``names`` is by (dimension, number).

        The masks ``region:<name>`` that ``write_vtk`` adds take its place, since they keep the names.
        """
        if masks := [name for name in self.cell_data if name.startswith("region:") and name != "region:"]:
            for name in masks:
                self.groups[name.removeprefix("region:")].append(np.flatnonzero(self.cell_data.pop(name)))
            return
        plain = {"".join(filter(str.isalpha, name.lower())): name for name in self.cell_data}
        for key in filter(plain.__contains__, _MATERIALS):
            tags = self.cell_data[plain[key]]
            if tags.ndim == 1 and np.all(np.isfinite(tags)) and np.all(tags == np.rint(tags)):
                break
        else:
            return
        for kind, _, numbers in self.blocks:
            if key in _UNGROUPED:
                self.marks_interfaces = True
                numbers = numbers[tags[numbers] != _UNGROUPED[key]]
            own = {tag: name for (dim, tag), name in (names or {}).items() if dim == SHAPES[kind].dim}
            self.group_by(tags[numbers].astype(np.int64), numbers, own)

    def attach(self, name: str, values: Array) -> None:
        """Keep an array with one row for each element. Any other is left out, with a warning."""
        if len(values) != self.count:
            self.warnings.append(array_left_out(name, f"has {len(values):,} rows for {self.count:,} cells"))
        elif values.dtype.kind in "biuf":
            native = values.astype(values.dtype.newbyteorder("="), copy=False)
            self.cell_data[name] = native[:, 0] if native.shape[1:] == (1,) else native

    def merged(self, dim: int) -> Iterator[Block]:
        """The elements of a dimension, as one block for each shape."""
        for kind in (kind for kind, shape in SHAPES.items() if shape.dim == dim):
            blocks = [block for block in self.blocks if block.kind == kind]
            if len(blocks) == 1:
                yield blocks[0]
            elif blocks:
                numbers = np.concatenate([block.numbers for block in blocks])
                order = np.argsort(numbers, kind="stable")
                corners = stacked([block.corners for block in blocks])
                yield Block(kind, corners.take(order, axis=0), numbers[order])

    def check_nodes(self) -> None:
        """Refuse elements and sets that refer to nodes which the file does not have."""
        if self.points.ndim != 2 or not 1 <= self.points.shape[1] <= 3:
            raise damaged(f"its points have shape {self.points.shape}, not 1 to 3 coordinates each")
        for nodes in [*(block.corners for block in self.blocks), *self.node_sets.values()]:
            for node in (nodes.min(), nodes.max()) if nodes.size else ():
                if not 0 <= node < len(self.points):
                    raise damaged(f"it refers to node {node}, counting from 0, of {len(self.points):,}")


def array_left_out(name: str, fault: str) -> str:
    """The warning for an array that the mesh can do without."""
    return f"The array {name!r} {fault}, and is left out."


def positions_by_value(values: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct integer in ``values``, with the ascending positions that hold it."""
    if len(values) and values.min() == values.max():
        yield int(values[0]), np.arange(len(values))
    elif len(values):
        order = np.argsort(values, kind="stable")
        for where in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
            yield int(values[where[0]]), where


def rows_at(values: Array, starts: Array, width: int) -> Array:
    """The ``width`` values from each of ``starts``, as rows."""
    return np.lib.stride_tricks.sliding_window_view(values, width)[starts]


def joined(pieces: Sequence[RawMesh]) -> RawMesh:
    """The pieces side by side in one mesh, with the arrays that all of them have."""
    width = max(piece.points.shape[1] for piece in pieces)
    points = [np.pad(piece.points, ((0, 0), (0, width - piece.points.shape[1]))) for piece in pieces]
    result = RawMesh(np.concatenate(points))
    first_node = 0
    for piece in pieces:
        piece.check_nodes()
        first = result.count
        for kind, corners, numbers in piece.blocks:
            result.add(kind, corners + first_node, numbers + first)
        for name, parts in piece.groups.items():
            result.groups[name] += [numbers + first for numbers in parts]
        result.count = first + piece.count
        first_node = first_node + len(piece.points)
        result.high_order |= piece.high_order
        result.warnings += piece.warnings
    filled = [piece for piece in pieces if piece.count]
    for piece in filled if any(GHOSTS in piece.cell_data for piece in filled) else ():
        piece.cell_data.setdefault(GHOSTS, np.zeros(piece.count, np.uint8))
    for name in filled[0].cell_data if filled else ():
        if all(name in piece.cell_data for piece in filled):
            result.attach(name, np.concatenate([piece.cell_data[name] for piece in filled]))
    return result


def welded(pieces: Sequence[RawMesh]) -> RawMesh:
    """The partitions of one mesh put together again: each holds its own copy of the nodes on a seam."""
    if len(pieces) == 1:
        return pieces[0]
    result = joined(pieces)
    _, first, copy_of = np.unique(result.points, axis=0, return_index=True, return_inverse=True)
    original = first[copy_of.ravel()]
    # Nodes that coincide within one piece are the two sides of a slit, and stay apart.
    piece_of = np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces])
    original = np.where(piece_of[original] == piece_of, np.arange(len(original)), original)
    result.blocks = [block._replace(corners=original[block.corners]) for block in result.blocks]
    return result
