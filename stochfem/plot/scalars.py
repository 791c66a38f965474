"""One number for each point or cell: a curve in 1D, a map in 2D, the outer faces in 3D."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogFormatterSciNotation, MaxNLocator

from stochfem._types import Array
from stochfem.mesh import Mesh, shape_values, simplices, topology_of
from stochfem.mesh.geometry import bounds
from stochfem.plot.figures import Panel
from stochfem.plot.space import draw_faces, draw_outline, sample_grid, spatial_panel

MOST_POLYGONS = 60_000
"""Cells beyond this count are about a pixel wide, and it is quicker to look each pixel up."""

_PIXELS = 400_000
_BANDS = 21


def suits_log(values: Array) -> bool:
    """Whether values span over a decade, and a linear scale would crowd them at its low end."""
    finite = values[np.isfinite(values)]
    if not len(finite) or finite.min() <= 0:
        return False
    ends = np.quantile(finite, [0.005, 0.5, 1])
    if ends[2] < 10 * ends[0]:
        return False
    linear, logarithmic = ((x[1] - x[0]) / (x[2] - x[0]) for x in (ends, np.log(ends)))
    return bool(abs(logarithmic - 0.5) < abs(linear - 0.5) or (ends[2] > 1e3 * ends[0] and linear < 0.4))


def value_range(values: Array) -> tuple[float, float]:
    """The least and greatest finite value, parted if they differ by no more than round-off."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    if high - low > 1e-11 * abs(high):
        return low, high
    margin = 0.05 * abs(high) or 1.0
    return low - margin, high + margin


def colour_scale(values: Array, colours: str = "viridis", *, log: bool | None = None) -> ScalarMappable:
    """A scale for ``values``, logarithmic where that suits them unless ``log`` decides."""
    if not (suits_log(values) if log is None else log):
        return ScalarMappable(Normalize(*value_range(values)), colours)
    # A few values near zero, as at a stagnation point, would otherwise take most of the colours.
    lowest = np.nanquantile(values, 0.005) / 3
    return ScalarMappable(LogNorm(*value_range(np.maximum(values, lowest))), colours)


def curve(mesh: Mesh, values: Array, at_points: bool) -> tuple[Array, Array]:
    """Coordinates that trace 1D values from left to right, with a break wherever the mesh has a gap."""
    order = np.argsort(mesh.centroids[:, 0])
    ends = mesh.cells[order]
    x = mesh.points[ends.ravel(), 0]
    y = values[ends.ravel()] if at_points else values[order].repeat(2)
    gaps = 2 * np.flatnonzero(ends[1:, 0] != ends[:-1, 1]) + 2
    return np.insert(x, gaps, np.nan), np.insert(y.astype(float), gaps, np.nan)


def scalar_panel(title: str, mesh: Mesh, values: Array, at_points: bool, scale: ScalarMappable) -> Panel:
    """``values`` over the mesh, with a colour bar. In 1D, further rows are further curves."""
    return spatial_panel(title, mesh.points, lambda axes: draw_scalar(axes, mesh, values, at_points, scale))


def draw_scalar(axes: Any, mesh: Mesh, values: Array, at_points: bool, scale: ScalarMappable) -> None:
    """Draw what :func:`scalar_panel` describes."""
    if mesh.dim == 1:
        for row in np.atleast_2d(values):
            axes.plot(*curve(mesh, row, at_points), linewidth=1.3)
        if isinstance(scale.norm, LogNorm):
            axes.set_yscale("log")
        axes.grid(alpha=0.25)
        return
    if mesh.dim == 2:
        key = draw_map(axes, mesh, values, at_points, scale)
    else:
        topology, key = topology_of(mesh), scale
        outer = topology.outer
        on_faces = (
            values[mesh.facets[outer]].mean(axis=1) if at_points else values[topology.facet_cells[outer, 0]]
        )
        draw_faces(axes, mesh, outer, scale.to_rgba(on_faces))
    _add_colour_bar(axes, key, mesh)


def draw_map(axes: Any, mesh: Mesh, values: Array, at_points: bool, scale: ScalarMappable) -> Any:
    """Colour a 2D mesh, and return the artist that a colour bar should explain."""
    style: dict[str, Any] = {"norm": scale.norm, "cmap": scale.cmap}
    if len(mesh.cells) > MOST_POLYGONS:
        extent = np.column_stack(bounds(mesh.points)).ravel()
        image = _pixels(mesh, values, at_points)
        return axes.imshow(image, extent=extent, origin="lower", aspect=axes.get_aspect(), **style)
    if at_points and np.isfinite(values).all() and not isinstance(scale.norm, LogNorm):
        artist = _draw_contours(axes, mesh, values, scale)
    else:
        in_cells = values[mesh.cells].mean(axis=1) if at_points else values
        polygons: Any = mesh.points[mesh.cells]  # As an array it is quicker than the list that is declared.
        artist = PolyCollection(polygons, array=in_cells, edgecolors="face", lw=0.3, **style)
        axes.add_collection(artist, autolim=False)
    draw_outline(axes, mesh)
    return artist


def _pixels(mesh: Mesh, values: Array, at_points: bool) -> Array:
    points, cells, _ = sample_grid(mesh, _PIXELS)
    image, inside = np.full(cells.shape, np.nan), cells >= 0
    if at_points:
        weights = shape_values(mesh, points[inside], cells[inside])
        image[inside] = (weights * values[mesh.cells[cells[inside]]]).sum(axis=1)
    else:
        image[inside] = values[cells[inside]]
    return image


def _draw_contours(axes: Any, mesh: Mesh, values: Array, scale: ScalarMappable) -> Any:
    low, high = scale.get_clim()
    inset = 1e-9 * (high - low)  # Round-off past a fixed head must not open another band.
    levels = MaxNLocator(_BANDS, steps=[1, 2, 2.5, 5, 10]).tick_values(low + inset, high - inset)
    clipped = np.clip(values, levels[0] + inset, levels[-1] - inset)
    triangles = (*mesh.points.T, simplices(mesh)[0].cells)
    bands = axes.tricontourf(*triangles, clipped, levels=levels, cmap=scale.cmap)
    if np.ptp(values) > (high - low) / 2:
        axes.tricontour(*triangles, clipped, levels=levels, colors="white", linewidths=0.4, linestyles="-")
    return bands


def _add_colour_bar(axes: Any, key: Any, mesh: Mesh) -> None:
    if mesh.dim == 3:
        place = (1.16, 0.2, 0.03, 0.6)
    else:
        width, height = np.ptp(mesh.points, axis=0) * (1, axes.get_aspect())
        thickness = 0.035 * np.sqrt(height / width)
        place = (1 + 0.8 * thickness, 0, thickness, 1)
    bar = axes.figure.colorbar(key, cax=axes.inset_axes(place))
    bar.ax.tick_params(which="both", labelsize=8)
    bar.outline.set_linewidth(0.5)
    if isinstance(key.norm, LogNorm):
        bar.minorformatter = LogFormatterSciNotation(minor_thresholds=(1.5, 0.5))
    else:
        bar.formatter.set_powerlimits((-3, 5))
        bar.ax.yaxis.get_offset_text().set(fontsize=8, horizontalalignment="left")
