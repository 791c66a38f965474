"""The grid of a MODFLOW model, as FloPy holds it.

The cells of a layer are cut into conforming pieces in plan view. Pieces share a point only where MODFLOW
connects their cells, so cells that meet at a corner, or across an inactive layer, stay apart.
"""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.io.faces import compacted, edges_round, padded
from stochfem.io.repair.conforming import inner_points
from stochfem.io.repair.touching import HangingNodes, first_coincident, reach_of
from stochfem.mesh import Mesh, box_mesh, topology_of
from stochfem.mesh.shapes import split_cells
from stochfem.mesh.topology import VertexSets, components

if TYPE_CHECKING:
    from flopy.discretization.grid import Grid

_THINNEST = 0.2  # Of its mean thickness: what is left of a layer at a corner where its cells' steps cross.


class _Plan(NamedTuple):
    """One layer, with all its cells, in plan view."""

    mesh: Mesh
    column: Array
    """MODFLOW's number within a layer, of the cell that each piece belongs to."""
    centres: Array
    """The point at the centre of each of MODFLOW's cells, or -1."""


def grid_mesh(grid: Grid, *, split: bool = False) -> tuple[Mesh, Array]:
    """The active cells in map coordinates, and the point at the centre of each MODFLOW cell, or -1.

    One layer gives a 2D mesh. With ``split``, cells are cut so that there is a point at each centre and at
    the middle of each edge. The cell data lead back to MODFLOW's cells, and count from 0.
    """
    if grid.grid_type not in ("structured", "vertex"):
        raise InputError("its cells are not in layers (DISU). Only DIS and DISV grids are read.")
    plan = _rectangles(grid, split) if grid.grid_type == "structured" else _polygons(grid, split)
    shape = (grid.nlay or 1, len(plan.centres))
    domain = np.ones(shape) if grid.idomain is None else _layers("idomain", grid.idomain, shape)
    layer, piece = np.nonzero(domain[:, plan.column] > 0)
    if not len(piece):
        raise InputError("it has no active cell. Set IDOMAIN to 1 in some.")
    column = plan.column[piece]
    data = {"node": layer * shape[1] + column, "layer": layer}
    if grid.grid_type == "structured":
        data["row"], data["column"] = np.divmod(column, grid.ncol)
    else:
        data["cell2d"] = column
    if grid.top is not None and grid.botm is not None:
        levels = np.vstack([_layers("top", grid.top, (1, shape[1])), _layers("botm", grid.botm, shape)])
        data["top"] = _checks.finite("top", levels[layer, column])
        data["bottom"] = _checks.finite("botm", levels[layer + 1, column])
    elif shape[0] > 1:
        raise InputError("it has several layers, but no top and botm. Give both.")

    cells = _joined_in_plan(plan.mesh, layer, piece)
    in_plan = np.empty(cells.max() + 1, np.int64)
    in_plan[cells] = plan.mesh.cells[piece]
    points = plan.mesh.points[in_plan]
    middles = cells
    node_of_piece = data["node"]
    regions = {}
    if shape[0] > 1:
        vertical = _vertical_links(domain[:, plan.column], layer, piece)
        points, levels_of_cells = _elevated(points, cells, vertical, data, split)
        middles = levels_of_cells[1]
        cells, parent = _solids(points, levels_of_cells)
        if len(lost := np.setdiff1d(node_of_piece, node_of_piece[parent])):
            warn(
                f"{len(lost):,} active cells, the first being {lost[0]}, lie among pass-through cells and "
                "pinch out at every corner. They are left out, and the layers round them fill their place."
            )
        data = {name: values[parent] for name, values in data.items()}
        regions = {f"layer_{number}": data["layer"] == number for number in np.unique(layer)}
    centres = np.full(domain.size, -1)
    if split:
        row, place = np.nonzero(plan.mesh.cells[piece] == plan.centres[column, None])
        centres[node_of_piece[row]] = middles[row, place]
    return Mesh(points, cells, regions=regions, cell_data=data), centres


def _layers(name: str, values: Array, shape: tuple[int, int]) -> Array:
    array = _checks.floats(name, values, masked="nan")
    if array.size != shape[0] * shape[1]:
        raise InputError(f"its {name} has shape {array.shape}, not {shape[0]} layers of {shape[1]:,} cells.")
    return array.reshape(shape)


def _rectangles(grid: Grid, split: bool) -> _Plan:
    """DIS: rows run from north to south."""
    parts = 2 if split else 1
    box = box_mesh((grid.ncol, grid.nrow), (parts * grid.ncol, parts * grid.nrow))
    east, north = (np.cumsum([0, *widths]) for widths in (grid.delr, grid.delc[::-1]))
    x = np.interp(box.points[:, 0], np.arange(grid.ncol + 1), east)
    y = np.interp(box.points[:, 1], np.arange(grid.nrow + 1), north)
    place, rows_from_south = box.centroids.astype(np.int64).T
    column = (grid.nrow - 1 - rows_from_south) * grid.ncol + place
    order = np.argsort(column, kind="stable")
    # Of a cell's four quarters, the first is the south-western, whose third corner is the centre.
    centres = box.cells[order[::4], 2] if split else np.full(len(column), -1)
    return _Plan(Mesh(np.column_stack(grid.get_coords(x, y)), box.cells[order]), column[order], centres)


def _polygons(grid: Grid, split: bool) -> _Plan:
    """DISV: vertices may be listed twice, and a large cell may leave out those of its small neighbours."""
    points = _checks.finite("vertices", grid.verts)[:, :2]
    lists = [[vertex for vertex in cell if vertex is not None] for cell in grid.iverts]
    sizes = np.array([len(cell) for cell in lists])
    polygons = padded(np.concatenate(lists).astype(np.int64), sizes)
    reach = reach_of(points, [edges_round(polygons).reshape(-1, 2)])
    polygons, sizes = compacted(first_coincident(points, reach)[polygons])
    edges = edges_round(polygons).reshape(-1, 2)
    proper = np.flatnonzero(edges[:, 0] != edges[:, 1])
    edges = edges[proper]
    same = VertexSets(edges, len(points)).numbers
    hanging = HangingNodes(points, edges[np.bincount(same)[same] == 1], reach)
    edges, parent = hanging.split(edges)
    column = proper[parent] // polygons.shape[1]

    centres = np.full(len(polygons), -1)
    if not split and not len(hanging.nodes) and set(sizes) in ({3}, {4}):
        cells = polygons[:, : sizes[0]]
        column = np.arange(len(cells))
    else:
        wanted = np.column_stack([grid.xcellcenters, grid.ycellcenters])
        centres = len(points) + np.arange(len(polygons))
        points = np.vstack([points, inner_points(points, edges, column, wanted)])
        if split:
            _, first, same = np.unique(np.sort(edges), axis=0, return_index=True, return_inverse=True)
            middles = len(points) + same.ravel()
            points = np.vstack([points, points[edges[first]].mean(axis=1)])
            edges = np.column_stack([edges[:, 0], middles, middles, edges[:, 1]]).reshape(-1, 2)
            column = column.repeat(2)
        cells = np.column_stack([centres[column], edges])
    used, cells = np.unique(cells, return_inverse=True)
    centres = np.where(centres < 0, -1, np.searchsorted(used, centres))
    return _Plan(Mesh(points[used], cells.reshape(len(column), -1)), column, centres)


def _joined_in_plan(plan: Mesh, layer: Array, piece: Array) -> Array:
    """Point numbers for the corners of the active pieces, shared across their edges within each layer."""
    width = plan.cells.shape[1]
    row_of = np.full((layer.max() + 1, len(plan.cells)), -1)
    row_of[layer, piece] = np.arange(len(piece))
    inner = topology_of(plan).facet_cells[:, 1] >= 0
    neighbours = topology_of(plan).facet_cells[inner]
    # For each inner edge, each of its ends and each of its sides: that end's place among the piece's corners.
    places = (plan.cells[neighbours][:, None] == plan.facets[inner][:, :, None, None]).argmax(axis=3)
    level, edge = np.nonzero((row_of[:, neighbours] >= 0).all(axis=2))
    links = width * row_of[level[:, None], neighbours[edge]][:, None] + places[edge]
    return components(links.reshape(-1, 2), width * len(piece)).reshape(-1, width)


def _vertical_links(domain: Array, layer: Array, piece: Array) -> Array:
    """Pairs of active pieces, upper and lower, with only pass-through cells (IDOMAIN -1) between them."""
    order = np.lexsort([layer, piece])
    upper = order[:-1]
    lower = order[1:]
    blocked = np.cumsum(~((domain > 0) | (domain < 0)), axis=0)[layer, piece]
    return np.column_stack([upper, lower])[
        (piece[upper] == piece[lower]) & (blocked[upper] == blocked[lower])
    ]


def _elevated(
    points: Array, cells: Array, vertical: Array, data: dict[str, Array], split: bool
) -> tuple[Array, list[Array]]:
    """Points in 3D, and their numbers at the top, perhaps the middle, and the bottom of each piece.

    A point's elevation is the mean over the cells that meet there.
    """
    thickness = data["top"] - data["bottom"]
    if thickness.min() <= 0:
        raise InputError(
            f"its active cell {data['node'][thickness.argmin()]}, counting from 0, has a thickness of "
            f"{thickness.min():g}. Set IDOMAIN to -1 or 0 there."
        )
    count = len(points)
    links = np.column_stack([count + cells[vertical[:, 0]].ravel(), cells[vertical[:, 1]].ravel()])
    faces = components(links, 2 * count).reshape(2, count)
    # Beside pass-through cells, the layers above and below meet, and all those between them pinch out.
    top, bottom = components(faces.T, faces.max() + 1, one_way=True)[faces]
    ends = np.concatenate([top[cells], bottom[cells]]).ravel()
    heights = np.concatenate([data["top"], data["bottom"]]).repeat(cells.shape[1])
    solid = np.empty((ends.max() + 1, 3))
    solid[top, :2] = solid[bottom, :2] = points
    solid[:, 2] = np.bincount(ends, heights) / np.bincount(ends)
    least = (
        _THINNEST * np.bincount(cells.ravel(), thickness.repeat(cells.shape[1])) / np.bincount(cells.ravel())
    )
    is_open = top != bottom
    for _ in range(data["layer"].max() + 1):
        np.minimum.at(solid[:, 2], bottom[is_open], solid[top[is_open], 2] - least[is_open])
    if not split:
        return solid, [top[cells], bottom[cells]]
    middle = np.where(is_open, len(solid) + np.cumsum(is_open) - 1, top)
    solid = np.vstack([solid, (solid[top[is_open]] + solid[bottom[is_open]]) / 2])
    return solid, [top[cells], middle[cells], bottom[cells]]


def _solids(points: Array, levels: list[Array]) -> tuple[Array, Array]:
    """The cells between successive levels, and the piece that each came from."""
    prisms = np.stack([np.hstack([lower, upper]) for upper, lower in pairwise(levels)], axis=1)
    prisms = prisms.reshape(-1, prisms.shape[2])
    parent = np.arange(len(prisms))
    if prisms.shape[1] == 6 or (levels[0] == levels[-1]).any():
        # Ordered by their place in plan, a prism's top and bottom are cut alike, however thin and warped.
        prisms, parent = split_cells(prisms, 3, np.argsort(np.lexsort(points.T[::-1])))
    return prisms, parent // (len(levels) - 1)
