"""Panels for values of any shape on a mesh: scalars, vectors and tensors."""

from itertools import islice

import numpy as np
from matplotlib.collections import PolyCollection

from stochfem._types import Array
from stochfem.mesh import Mesh
from stochfem.plot.figures import INK, Axes, Panel
from stochfem.plot.scalars import is_probability, probability_panel, scalar_panel
from stochfem.plot.sites import Sites, colour_scale, suits_log
from stochfem.plot.space import draw_outline, sample_grid, spatial_panel

_GLYPHS = 380
_MOST_COMPONENTS = 6
_STIFFNESS_ENTRIES = [(0, 0), (0, 1), (3, 3)]
_RANKS = {2: ("largest", "smallest"), 3: ("largest", "middle", "smallest")}


def value_panels(title: str, sites: Sites, values: Array) -> list[Panel]:
    """The panels that suit ``values (points or cells, ...)``."""
    item = values.shape[1:]
    if values.size == len(values):
        return [(probability_panel if is_probability(values) else scalar_panel)(title, sites, values.ravel())]
    if item == (sites.mesh.dim,):
        return [_vector_panel(title, sites, values)]
    if item in ((2, 2), (3, 3)) and _symmetric(values):
        return _tensor_panels(title, sites, values)
    entries = _STIFFNESS_ENTRIES if item == (6, 6) else list(islice(np.ndindex(item), _MOST_COMPONENTS))
    return [scalar_panel(f"{title}, entry {list(at)}", sites, values[:, *at]) for at in entries]


def _symmetric(tensors: Array) -> bool:
    if not np.isfinite(tensors).all():
        return False
    return bool(np.abs(tensors - tensors.swapaxes(1, 2)).max() <= 1e-8 * np.abs(tensors).max())


def _glyphs(sites: Sites, values: Array) -> tuple[Array, Array, Array]:
    """Evenly spread points of a 2D mesh, the values there, and the points' spacing."""
    points, cells, spacing = sample_grid(sites.mesh, _GLYPHS)
    return points[cells >= 0], sites.in_cells(values)[cells[cells >= 0]], spacing


def _vector_panel(title: str, sites: Sites, vectors: Array) -> Panel:
    """The magnitude in colour. In 2D, arrows of one length give the direction."""
    panel = scalar_panel(f"{title}, magnitude", sites, np.linalg.norm(vectors, axis=1))
    if sites.mesh.dim != 2:
        return panel

    def draw(axes: Axes) -> None:
        panel.draw(axes)
        points, arrows, spacing = _glyphs(sites, vectors)
        length = np.linalg.norm(arrows / spacing, axis=1)
        moving = length > 0
        arrows = 0.7 * arrows[moving] / length[moving, None]
        style = {"units": "inches", "width": 0.009, "headwidth": 4, "color": "white", "pivot": "middle"}
        axes.quiver(*points[moving].T, *arrows.T, angles="xy", scale_units="xy", scale=1, **style)

    return panel._replace(title=f"{panel.title} and direction", draw=draw)


def _tensor_panels(title: str, sites: Sites, tensors: Array) -> list[Panel]:
    mesh = sites.mesh
    principal = np.linalg.eigvalsh(tensors).T[::-1]
    log = suits_log(principal)
    panels = [
        scalar_panel(f"{title}, {rank} principal value", sites, values, colour_scale(values, log=log))
        for rank, values in zip(_RANKS[len(principal)], principal, strict=True)
    ]
    if mesh.dim == len(principal) == 2:
        glyphs = _glyphs(sites, tensors)
        title = f"{title}, principal directions"
        panels.append(spatial_panel(title, mesh.points, lambda axes: _draw_ellipses(axes, mesh, *glyphs)))
    return panels


def _draw_ellipses(axes: Axes, mesh: Mesh, centres: Array, tensors: Array, spacing: Array) -> None:
    """The image of a circle under each tensor, so that the axes are in the ratio of the principal values.

    All have the same long axis, since magnitudes may span decades and have panels of their own.
    """
    angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    rims = np.column_stack([np.cos(angles), np.sin(angles)]) @ tensors
    reach = np.linalg.norm(rims / spacing, axis=2).max(axis=1)
    rims *= 0.45 / np.where(reach > 0, reach, np.inf)[:, None, None]
    ellipses = PolyCollection(centres[:, None] + rims, facecolors="#8fbfdc", edgecolors=INK, linewidths=0.4)
    axes.add_collection(ellipses, autolim=False)
    draw_outline(axes, mesh)
