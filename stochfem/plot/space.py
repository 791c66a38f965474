"""Axes that span a mesh, and the parts of it that can be seen."""

from collections.abc import Callable

import numpy as np
from matplotlib.collections import LineCollection
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from stochfem._types import Array
from stochfem.mesh import Mesh, topology_of
from stochfem.mesh.geometry import bounds
from stochfem.plot.figures import INK, Axes, Panel

_MOST_ELONGATED = 10  # A longer domain is drawn out of scale.
_MOST_ELONGATED_SOLID = 4
_LIGHT = np.array([0.25, -0.55, 0.8])


def shown_size(size: Array) -> Array:
    """The proportions in which a box of this size is drawn."""
    return np.maximum(size, size.max() / (_MOST_ELONGATED if len(size) == 2 else _MOST_ELONGATED_SOLID))


def spatial_panel(title: str, points: Array, draw: Callable[[Axes], None]) -> Panel:
    """A panel whose axes span ``points``. In 1D the second axis is left to ``draw``."""
    low, high = bounds(points)
    size = high - low
    dim = len(size)
    shown = shown_size(size)

    def framed(axes: Axes) -> None:
        for name, start, end in zip("xyz", low, high, strict=False):
            margin = 0.015 * (end - start) * (dim < 3)
            axes.set(**{f"{name}lim": (start - margin, end + margin)})
            getattr(axes, f"set_{name}label")(name, fontsize=9, labelpad=6 if dim == 3 else 1)
            axes.ticklabel_format(axis=name, useOffset=False, scilimits=(-4, 8))
            ticks = 3 if dim == 3 or abs(end) > 1e5 or (dim == 2 and 3 * (end - start) < size.max()) else 6
            # In 3D the ends of y meet those of x and z, and their labels would collide.
            axes.locator_params(axis=name, nbins=ticks, prune="both" if (dim, name) == (3, "y") else None)
        if dim == 2:
            axes.set_aspect((shown[1] / size[1]) / (shown[0] / size[0]))
        if dim == 3:
            axes.set_box_aspect(shown, zoom=0.95)
            axes.view_init(elev=24, azim=-58)
            axes.tick_params(pad=0)
        draw(axes)

    return Panel(title, framed, {1: 0.7, 2: shown[-1] / shown[0], 3: 0.85}[dim], solid=dim == 3)


def draw_outline(axes: Axes, mesh: Mesh) -> None:
    """The outer edges of a 2D mesh."""
    edges = mesh.points[mesh.facets[topology_of(mesh).outer]]
    axes.add_collection(
        LineCollection(list(edges), colors=INK, linewidths=0.7, capstyle="round"), autolim=False
    )


def draw_wells(axes: Axes, wells: Array | None) -> None:
    """A mark at each well."""
    if wells is None or not len(wells):
        return
    if wells.shape[1] == 1:
        for x in wells[:, 0]:
            axes.axvline(x, color=INK, linewidth=0.8, linestyle=":")
        return
    axes.plot(*wells.T, "o", markersize=5, color="white", markeredgecolor="red", zorder=10, gid="wells")


def draw_faces(axes: Axes, corners: Array, colours: Array, *, wires: bool = False) -> None:
    """Polygons ``(n, corners, 3)`` in RGBA ``colours``, shaded a little so that the body's edges show."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    shaded = np.array(colours)
    shaded[:, :3] *= 0.78 + 0.22 * np.abs(normals @ _LIGHT / np.linalg.norm(normals, axis=1))[:, None]
    # Edges in an opaque face's own colour close the seams that antialiasing leaves.
    edges = shaded * ((0.7, 0.7, 0.7, 1) if wires else 1)
    edges[:, 3] = shaded[:, 3] == 1
    axes.add_collection(Poly3DCollection(corners, facecolors=shaded, edgecolors=edges, linewidths=0.3))


def sample_grid(mesh: Mesh, count: int) -> tuple[Array, Array, Array]:
    """About ``count`` points ``(rows, columns, 2)`` evenly over a 2D mesh, their cells and their spacing."""
    low, high = bounds(mesh.points)
    ratio = np.clip((high - low)[0] / (high - low)[1], 1 / _MOST_ELONGATED, _MOST_ELONGATED)
    shape = np.ceil(np.sqrt([count * ratio, count / ratio])).astype(int)
    spacing = (high - low) / shape
    ticks = [start + step * (np.arange(n) + 0.5) for start, step, n in zip(low, spacing, shape, strict=True)]
    points = np.stack(np.meshgrid(*ticks), axis=-1)
    return points, mesh.locate(points.reshape(-1, 2)).reshape(points.shape[:2]), spacing
