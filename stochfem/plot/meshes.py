"""A mesh with its regions and boundaries."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgba, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stochfem._types import Array
from stochfem.mesh import Mesh, cell_shape, topology_of
from stochfem.plot.figures import INK, Axes, Panel, literal
from stochfem.plot.maps import MOST_POLYGONS, draw_map
from stochfem.plot.space import Support, draw_faces, spatial_panel

_FILLS = ["#f1dfb0", "#a9cfe5", "#bfdcae", "#e8b4a8", "#cdbfe0", "#f6c98e", "#a8dad0", "#efc6dd", "#cbb9a0"]
_UNNAMED = "#e9ecef"
_LONGEST_LEGEND = 20
_LEGEND_ROWS_AN_INCH = 5


def mesh_panels(mesh: Mesh) -> list[Panel]:
    """One panel; in 3D two more, which show the boundaries from opposite sides."""
    title = f"{len(mesh.cells):,} {cell_shape(mesh).plural}, {len(mesh.points):,} points"
    draw = (_draw_line, _draw_plane, _draw_solid)[mesh.dim - 1]
    panel = spatial_panel(title, mesh.points, partial(draw, mesh=mesh))
    if mesh.dim == 1:
        return [panel._replace(aspect=0.12)]
    views = ("above", "below") if mesh.dim == 3 and mesh.boundaries else ()
    return [panel] + [
        spatial_panel(f"boundaries, from {view}", mesh.points, partial(_draw_surfaces, mesh=mesh, view=view))
        for view in views
    ]


def _fills(mesh: Mesh) -> Array:
    """The colour of each region, then that of cells in none."""
    pale = to_rgba_array(_FILLS)
    palette = np.vstack([pale, pale**2.8])
    return np.vstack([np.resize(palette, (len(mesh.regions), 4)), to_rgba(_UNNAMED)])


def _strokes(mesh: Mesh) -> Array:
    return colormaps["tab10"](np.arange(len(mesh.boundaries)) % 10)


def _owners(groups: Mapping[str, Array], count: int) -> Array:
    """The smallest group that holds each member, so that none is hidden; ``len(groups)`` for no group."""
    owners = np.full(count, len(groups))
    for number, members in sorted(enumerate(groups.values()), key=lambda item: -len(item[1])):
        owners[members] = number
    return owners


def _patches(names: Mapping[str, Array], colours: Array) -> dict[str, Artist]:
    return {name: Patch(fc=colour, ec=INK, lw=0.4) for name, colour in zip(names, colours, strict=False)}


def _add_legend(axes: Axes, *keys: Mapping[str, Artist]) -> None:
    entries = [(handle, literal(name)) for key in keys for name, handle in key.items()]
    if len(entries) > _LONGEST_LEGEND:
        entries[_LONGEST_LEGEND:] = [(Patch(visible=False), f"and {len(entries) - _LONGEST_LEGEND} more")]
    if entries:
        rows = max(int(_LEGEND_ROWS_AN_INCH * (axes.figure.get_figheight() - 1)), 2)
        axes.legend(
            *zip(*entries, strict=True),
            loc="center left",
            bbox_to_anchor=(1.16 if axes.name == "3d" else 1.01, 0.5),
            ncols=math.ceil(len(entries) / rows),
            frameon=False,
            fontsize=9,
        )
        # The figure grows by the legend's width, so that long names do not squeeze the mesh.
        width = axes.get_legend().get_window_extent().width / axes.figure.dpi
        axes.figure.set_figwidth(axes.figure.get_figwidth() + max(width - 0.8, 0))


def _draw_line(axes: Axes, mesh: Mesh) -> None:
    points = np.pad(mesh.points, ((0, 0), (0, 1)))
    colours = _fills(mesh)[_owners(mesh.regions, len(mesh.cells))]
    cells = LineCollection(list(points[mesh.cells]), colors=colours, linewidths=12)
    axes.add_collection(cells, autolim=False)
    axes.plot(*points.T, "|", color=INK, markersize=12, markeredgewidth=0.5)
    markers = {
        name: axes.plot(*points[mesh.facets[facets, 0]].T, "o", color=colour)[0]
        for (name, facets), colour in zip(mesh.boundaries.items(), _strokes(mesh), strict=True)
    }
    axes.set(ylim=(-1, 1), yticks=[])
    _add_legend(axes, _patches(mesh.regions, _fills(mesh)), markers)


def _draw_plane(axes: Axes, mesh: Mesh) -> None:
    fills = _fills(mesh)
    scale = ScalarMappable(Normalize(-0.5, len(fills) - 0.5), ListedColormap(fills))
    cells = draw_map(axes, Support(mesh, False), _owners(mesh.regions, len(mesh.cells)), scale)
    if len(mesh.cells) <= MOST_POLYGONS:
        cells.set(edgecolor=to_rgba(INK, 0.45), linewidth=min(0.6, 20 / np.sqrt(len(mesh.cells))))
    else:
        cells.set_interpolation("nearest")
    lines = {}
    if mesh.boundaries:
        owners = _owners(mesh.boundaries, len(mesh.facets))
        strokes = _strokes(mesh)
        named = owners < len(strokes)
        edges = LineCollection(list(mesh.points[mesh.facets[named]]), colors=strokes[owners[named]], lw=2.4)
        edges.set_capstyle("round")
        axes.add_collection(edges, autolim=False)
        lines = {
            name: Line2D([], [], color=c, lw=2.4) for name, c in zip(mesh.boundaries, strokes, strict=True)
        }
    _add_legend(axes, _patches(mesh.regions, fills), lines)


def _draw_solid(axes: Axes, mesh: Mesh) -> None:
    outer = topology_of(mesh).outer
    fills = _fills(mesh)
    owners = _owners(mesh.regions, len(mesh.cells))[topology_of(mesh).facet_cells[outer, 0]]
    draw_faces(axes, mesh.points[mesh.facets[outer]], fills[owners], wires=True)
    _add_legend(axes, _patches(mesh.regions, fills))


def _draw_surfaces(axes: Axes, mesh: Mesh, view: str) -> None:
    """Unnamed outer faces are translucent, so that a named surface inside can be seen."""
    owners = _owners(mesh.boundaries, len(mesh.facets))
    colours = np.vstack([0.25 + 0.75 * _strokes(mesh), to_rgba(_UNNAMED, 0.2)])
    shown = np.union1d(topology_of(mesh).outer, np.flatnonzero(owners < len(mesh.boundaries)))
    draw_faces(axes, mesh.points[mesh.facets[shown]], colours[owners[shown]])
    if view == "below":
        axes.view_init(elev=-axes.elev, azim=axes.azim + 180)
        _add_legend(axes, _patches(mesh.boundaries, colours))
