"""Boundaries and regions, from a file's groups of elements and sets of nodes."""

from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._types import Array
from stochfem.io.raw_mesh import SHAPES, RawMesh, Report
from stochfem.io.repair.draft import Draft
from stochfem.io.source import counted, listed
from stochfem.mesh import Mesh, cell_shape, with_parts
from stochfem.mesh.geometry import chunks
from stochfem.mesh.topology import Topology

_HALVES_OF_QUAD = [[0, 1, 2], [0, 2, 3], [0, 1, 3], [1, 2, 3]]


class _LowerElements(NamedTuple):
    """The elements of lower dimension than the mesh, in the order of the file."""

    numbers: Array
    dims: Array
    first_node: Array
    facets: Array
    """``(elements, 4)`` facets that each covers, padded with -1."""
    outer: Array
    """Whether each lies on the outer boundary."""


def with_names(mesh: Mesh, raw: RawMesh, draft: Draft, source: Array) -> Mesh:
    """``mesh`` with the file's names. Elements and sets that give neither kind of name are reported.

    ``source`` is the element that each cell came from, in ascending order.
    """
    topology = _topology_near_names(mesh, raw, draft.node_of)
    lower = _lower_elements(mesh, topology, raw, draft.node_of)
    row_of = np.full(raw.count, -1)
    row_of[lower.numbers] = np.arange(len(lower.numbers))
    pieces = np.bincount(source, minlength=raw.count)
    first_piece = np.cumsum(pieces) - pieces
    boundaries = {}
    regions = {}
    members = {}
    for name, parts in raw.groups.items():
        numbers = _distinct(draft.twins[np.concatenate(parts)])
        if len(cells := _ranges(first_piece[numbers], pieces[numbers])):
            regions[name] = cells
        rows = row_of[numbers]
        members[name] = rows[rows >= 0]
        facets = lower.facets[members[name]]
        if len(facets := _distinct(facets[facets >= 0])):
            boundaries[name] = facets
    _report_left_out(mesh, raw, lower, members, draft.report)
    spans = {name: _spanned(mesh, topology, draft.node_of[nodes]) for name, nodes in raw.node_sets.items()}
    _add_node_sets(spans, boundaries, regions, draft.report)
    vertices = {name: topology.facets[facets] for name, facets in boundaries.items()}
    return with_parts(mesh, boundaries=vertices, regions=regions)


def _topology_near_names(mesh: Mesh, raw: RawMesh, node_of: Array) -> Topology:
    """The facets of the cells that touch a lower-dimensional element or a node set.

    Every facet at such a node has all its cells there. Numbering all facets would cost more than the
    rest of reading.
    """
    marked = np.zeros(len(mesh.points) + 1, bool)  # The last entry answers for dropped nodes.
    lower = [block.corners for block in raw.blocks if SHAPES[block.kind].dim < mesh.dim]
    for nodes in [*lower, *raw.node_sets.values()]:
        marked[node_of[nodes]] = True
    near = np.concatenate([marked.take(mesh.cells[part].T).any(axis=0) for part in chunks(len(mesh.cells))])
    near[0] = True  # A topology needs a cell.
    return Topology(cell_shape(mesh), mesh.cells[np.flatnonzero(near)], len(mesh.points))


def _distinct(values: Array) -> Array:
    """Like ``np.unique``, but quick for values that are already in order."""
    if np.all(values[1:] > values[:-1]):
        return values
    values = np.sort(values)
    return values[np.diff(values, prepend=-1) > 0]


def _ranges(starts: Array, lengths: Array) -> Array:
    """``range(start, start + length)`` for each pair, end to end."""
    if lengths.max(initial=0) <= 1:
        return starts[lengths > 0]
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def _lower_elements(mesh: Mesh, topology: Topology, raw: RawMesh, node_of: Array) -> _LowerElements:
    none = np.empty(0, np.int64)
    parts = [_LowerElements(none, none, none, none.reshape(0, 4), none.astype(bool))]
    on_boundary = np.zeros(len(mesh.points) + 1, bool)
    on_boundary[topology.facets[topology.outer]] = True
    for dim in range(mesh.dim):
        for _, corners, numbers in raw.merged(dim):
            vertices = node_of[corners]
            facets = np.full((len(numbers), 4), -1)
            outer = np.asarray(on_boundary[vertices].all(axis=1))
            if dim == mesh.dim - 1:
                if vertices.shape[1] == topology.facets.shape[1]:
                    facets[:, 0] = topology.find(vertices)
                elif mesh.cell_type == "tetra" and vertices.shape[1] == 4:
                    # Only the halves along the diagonal that was cut exist.
                    facets = topology.find(vertices[:, _HALVES_OF_QUAD].reshape(-1, 3)).reshape(-1, 4)
                outer = topology.facet_cells[facets.max(axis=1), 1] < 0
            parts.append(_LowerElements(numbers, np.full(len(numbers), dim), corners[:, 0], facets, outer))
    return _LowerElements(*map(np.concatenate, zip(*parts, strict=True)))


def _report_left_out(
    mesh: Mesh, raw: RawMesh, lower: _LowerElements, members: dict[str, Array], report: Report
) -> None:
    named = np.zeros(len(lower.numbers), bool)
    for rows in members.values():
        named[rows] = True
    is_facet = lower.facets.max(axis=1) >= 0
    thinner = lower.dims < mesh.dim - 1

    def tell(chosen: Array, fate: str, warn: bool) -> None:
        if chosen.any():
            names = [name for name, rows in members.items() if chosen[rows].any()]
            kinds = " and ".join(("points", "lines", "faces")[dim] for dim in np.unique(lower.dims[chosen]))
            place = _checks.point_text(raw.points[lower.first_node[np.argmax(chosen)]])
            report.add(
                f"The file has {counted(int(chosen.sum()), 'lower-dimensional cell')} "
                f"({kinds}{' of ' + listed(names) if names else ''}; the first at {place}) {fate}",
                warn=warn,
            )

    tell(
        ~is_facet & ~thinner,
        "along no side of any cell. They are left out: cells are missing there, or do not follow them.",
        warn=True,
    )
    embedded = thinner & (named | (~lower.outer & (lower.dims > 0)))
    tell(embedded, "embedded in the mesh. They are not solved on, and are left out.", warn=True)
    tell(
        is_facet & ~lower.outer,
        "embedded between cells. They are not solved on, but named ones can hold a boundary condition.",
        warn=not raw.marks_interfaces,
    )
    tell(thinner & ~embedded, "with no name. They are left out.", warn=False)


def _add_node_sets(
    spans: dict[str, tuple[Array, Array]],
    boundaries: dict[str, Array],
    regions: dict[str, Array],
    report: Report,
) -> None:
    """A set of nodes names the facets or the cells that it spans."""
    unusable = []
    for name, (facets, cells) in spans.items():
        if len(cells):
            regions.setdefault(name, cells)
        elif not len(facets):
            unusable.append(name)
        elif not np.array_equal(boundaries.setdefault(name, facets), facets):
            boundaries[f"{name} (nodes)"] = facets
    if unusable:
        report.add(f"Node sets that span no side of a cell are left out: {listed(unusable)}.", warn=True)


def _spanned(mesh: Mesh, topology: Topology, points: Array) -> tuple[Array, Array]:
    """The facets and the cells that a set of points stands for; at least one of the two is empty."""
    none = np.empty(0, np.int64)
    chosen = np.zeros(len(mesh.points), bool)
    chosen[points[points >= 0]] = True
    outer = topology.outer[chosen[topology.facets[topology.outer]].all(axis=1)]
    # Outer facets come first: a set that turns a corner also holds the chord across it.
    inside = chosen.copy()
    inside[topology.facets[outer]] = False
    if not inside.any():
        return outer, none
    cells = np.flatnonzero(chosen[mesh.cells].all(axis=1))
    loose = inside.copy()
    loose[mesh.cells[cells]] = False
    if not loose.any():
        return none, cells
    within = np.flatnonzero(chosen[topology.facets].all(axis=1))
    return np.union1d(outer, within[inside[topology.facets[within]].any(axis=1)]), none
