"""One number for each point or cell: a curve in 1D, a map in 2D, slices or the outer faces in 3D."""

from functools import partial
from typing import Any, Literal

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogFormatterSciNotation, MaxNLocator

from stochfem._types import Array
from stochfem.mesh import simplices, topology_of
from stochfem.mesh.geometry import bounds
from stochfem.plot import slices
from stochfem.plot.figures import INK, Axes, Panel, legend_below
from stochfem.plot.sites import Sites, colour_scale
from stochfem.plot.space import draw_faces, draw_outline, draw_wells, sample_grid, spatial_panel

MOST_POLYGONS = 60_000
"""Cells beyond this count are about a pixel wide, and it is quicker to look each pixel up."""

_PIXELS = 400_000
_BANDS = 21
_PROBABILITIES = (0.05, 0.5, 0.95)
_PROBABILITY_LINES = (":", "-", "--")


def curve(sites: Sites, values: Array) -> tuple[Array, Array]:
    """Coordinates that trace 1D values from left to right, with a break wherever the mesh has a gap."""
    mesh = sites.mesh
    order = np.argsort(mesh.centroids[:, 0])
    ends = mesh.cells[order]
    x = mesh.points[ends.ravel(), 0]
    y = values[ends.ravel()] if sites.at_points else values[order].repeat(2)
    gaps = 2 * np.flatnonzero(ends[1:, 0] != ends[:-1, 1]) + 2
    return np.insert(x, gaps, np.nan), np.insert(y.astype(float), gaps, np.nan)


def scalar_panel(title: str, sites: Sites, values: Array, scale: ScalarMappable | None = None) -> Panel:
    """``values`` over the mesh, with a colour bar. In 1D, further rows are further curves."""
    scale = scale or colour_scale(sites.away_from_wells(values))
    if sites.mesh.dim == 3 and sites.sliced and slices.can_render():

        def draw(axes: Axes) -> None:
            axes.imshow(slices.rendered(sites, values, scale))
            axes.set_axis_off()
            _add_colour_bar(axes, scale, (1.02, 0.2, 0.03, 0.6), _overflow(values, scale))

        return Panel(title, draw, slices.ASPECT)
    return spatial_panel(title, sites.mesh.points, partial(_draw, sites=sites, values=values, scale=scale))


def is_probability(values: Array) -> bool:
    """Whether values look like a map of chances: between 0 and 1, and certain over part of the mesh."""
    if values.ndim != 1 or not (values.min() >= 0 and values.max() <= 1):
        return False
    certain = np.mean((values == 0) | (values == 1))
    return bool(0.1 < certain < 1 and values.max() > _PROBABILITIES[0])


def probability_panel(title: str, sites: Sites, values: Array) -> Panel:
    """Chances on a scale from 0 to 1. A map also has the contours of 5%, 50% and 95%."""
    mesh = sites.mesh
    panel = scalar_panel(title, sites._replace(at_points=False), sites.in_cells(values), _chance_scale())
    if mesh.dim != 2:
        return panel

    def draw(axes: Axes) -> None:
        panel.draw(axes)
        corners = mesh.cells.ravel()
        weights = mesh.volumes.repeat(mesh.cells.shape[1])
        spread = np.bincount(corners, weights * sites.in_cells(values).repeat(mesh.cells.shape[1]))
        at_points = values if sites.at_points else spread / np.bincount(corners, weights)
        triangles = (*mesh.points.T, simplices(mesh)[0].cells)
        style: dict[str, Any] = {"linewidths": 1.0, "colors": INK}
        for level, line in zip(_PROBABILITIES, _PROBABILITY_LINES, strict=True):
            if at_points.min() < level < at_points.max():
                contour = axes.tricontour(*triangles, at_points, levels=[level], linestyles=line, **style)
                contour.set_path_effects([withStroke(linewidth=2, foreground="white")])
                axes.plot([], [], line, color=INK, linewidth=1, label=f"{level:.0%}")
        if axes.get_legend_handles_labels()[0]:
            legend_below(axes, len(_PROBABILITIES))

    return panel._replace(draw=draw)


def _chance_scale() -> ScalarMappable:
    return ScalarMappable(Normalize(0, 1), "YlGnBu")


def _draw(axes: Axes, sites: Sites, values: Array, scale: ScalarMappable) -> None:
    mesh = sites.mesh
    if mesh.dim == 1:
        for row in np.atleast_2d(values):
            axes.plot(*curve(sites, row), linewidth=1.3)
        if isinstance(scale.norm, LogNorm):
            axes.set_yscale("log")
        axes.grid(alpha=0.25)
    elif mesh.dim == 2:
        key = draw_map(axes, sites, values, scale)
        width, height = np.ptp(mesh.points, axis=0) * (1, axes.get_aspect())
        thickness = 0.035 * np.sqrt(height / width)
        _add_colour_bar(axes, key, (1 + 0.8 * thickness, 0, thickness, 1), _overflow(values, scale))
    else:
        (slices.draw if sites.sliced else _draw_outside)(axes, sites, values, scale)
        _add_colour_bar(axes, scale, (1.2, 0.2, 0.03, 0.6), _overflow(values, scale))
    draw_wells(axes, sites.wells)


def _draw_outside(axes: Axes, sites: Sites, values: Array, scale: ScalarMappable) -> None:
    topology = topology_of(sites.mesh)
    outer = topology.outer
    if sites.at_points:
        on_faces = values[sites.mesh.facets[outer]].mean(axis=1)
    else:
        on_faces = values[topology.facet_cells[outer, 0]]
    draw_faces(axes, sites.mesh.points[sites.mesh.facets[outer]], scale.to_rgba(on_faces))


def draw_map(axes: Axes, sites: Sites, values: Array, scale: ScalarMappable) -> Any:
    """Colour a 2D mesh, and return the artist that a colour bar should explain."""
    mesh = sites.mesh
    style: dict[str, Any] = {"norm": scale.norm, "cmap": scale.cmap}
    if len(mesh.cells) > MOST_POLYGONS:
        extent = np.column_stack(bounds(mesh.points)).ravel()
        image = sites.at(values, *sample_grid(mesh, _PIXELS)[:2])
        return axes.imshow(image, extent=extent, origin="lower", aspect=axes.get_aspect(), **style)
    if sites.at_points and np.isfinite(values).all() and not isinstance(scale.norm, LogNorm):
        artist = _draw_contours(axes, sites, values, scale)
    else:
        polygons: Any = mesh.points[mesh.cells]  # As an array it is quicker than the list that is declared.
        artist = PolyCollection(polygons, array=sites.in_cells(values), edgecolors="face", lw=0.3, **style)
        axes.add_collection(artist, autolim=False)
    draw_outline(axes, mesh)
    return artist


def _draw_contours(axes: Axes, sites: Sites, values: Array, scale: ScalarMappable) -> Any:
    low, high = scale.get_clim()
    inset = 1e-9 * (high - low)  # Round-off past a fixed head must not open another band.
    levels = MaxNLocator(_BANDS, steps=[1, 2, 2.5, 5, 10]).tick_values(low + inset, high - inset)
    overflow = _overflow(values, scale)
    floor = -np.inf if overflow in ("min", "both") else levels[0] + inset
    ceiling = np.inf if overflow in ("max", "both") else levels[-1] - inset
    shown = np.clip(values, floor, ceiling)
    triangles = (*sites.mesh.points.T, simplices(sites.mesh)[0].cells)
    bands = axes.tricontourf(*triangles, shown, levels=levels, cmap=scale.cmap, extend=overflow)
    if np.ptp(values) > (high - low) / 2:
        axes.tricontour(*triangles, shown, levels=levels, colors="white", linewidths=0.4, linestyles="-")
    return bands


def _overflow(values: Array, scale: ScalarMappable) -> Literal["neither", "min", "max", "both"]:
    """The ends of the scale that some values pass, as beside a well."""
    low, high = scale.get_clim()
    if (values < low).any():
        return "both" if (values > high).any() else "min"
    return "max" if (values > high).any() else "neither"


def _add_colour_bar(axes: Axes, key: Any, place: tuple[float, ...], overflow: str) -> None:
    arrows = {} if hasattr(key, "levels") else {"extend": overflow}  # Contours bring their own.
    bar = axes.figure.colorbar(key, cax=axes.inset_axes(place), **arrows)
    bar.ax.tick_params(which="both", labelsize=8)
    bar.outline.set_linewidth(0.5)
    if isinstance(key.norm, LogNorm):
        bar.minorformatter = LogFormatterSciNotation(minor_thresholds=(1.5, 0.5))
    else:
        bar.formatter.set_powerlimits((-3, 5))
        bar.ax.yaxis.get_offset_text().set(fontsize=8, horizontalalignment="left")
