"""Panels for values of any shape on a mesh: scalars, vectors and tensors."""

from itertools import islice
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection

from stochfem._types import Array
from stochfem.mesh import Mesh
from stochfem.plot.figures import Panel
from stochfem.plot.scalars import colour_scale, draw_scalar, scalar_panel, suits_log
from stochfem.plot.space import INK, draw_outline, sample_grid, spatial_panel

_GLYPHS = 380
_MOST_COMPONENTS = 6
_STIFFNESS_ENTRIES = [(0, 0), (0, 1), (3, 3)]
_RANKS = {2: ("largest", "smallest"), 3: ("largest", "middle", "smallest")}


def value_panels(title: str, mesh: Mesh, values: Array, at_points: bool) -> list[Panel]:
    """The panels that suit ``values (points or cells, ...)``."""
    item = values.shape[1:]
    if values.size == len(values):
        return [_panel(title, mesh, values.ravel(), at_points)]
    if item == (mesh.dim,):
        return [_vector_panel(title, mesh, values, at_points)]
    if item in ((2, 2), (3, 3)) and _symmetric(values):
        return _tensor_panels(title, mesh, values, at_points)
    entries = _STIFFNESS_ENTRIES if item == (6, 6) else list(islice(np.ndindex(item), _MOST_COMPONENTS))
    return [_panel(f"{title}, entry {list(at)}", mesh, values[:, *at], at_points) for at in entries]


def _panel(title: str, mesh: Mesh, values: Array, at_points: bool) -> Panel:
    return scalar_panel(title, mesh, values, at_points, colour_scale(values))


def _symmetric(tensors: Array) -> bool:
    if not np.isfinite(tensors).all():
        return False
    return bool(np.abs(tensors - tensors.swapaxes(1, 2)).max() <= 1e-8 * np.abs(tensors).max())


def _glyph_sites(mesh: Mesh, values: Array, at_points: bool) -> tuple[Array, Array, Array]:
    """Evenly spread points of a 2D mesh, the values there, and the points' spacing."""
    points, cells, spacing = sample_grid(mesh, _GLYPHS)
    found = cells[cells >= 0]
    return points[cells >= 0], values[mesh.cells[found]].mean(axis=1) if at_points else values[found], spacing


def _vector_panel(title: str, mesh: Mesh, vectors: Array, at_points: bool) -> Panel:
    """The magnitude in colour. In 2D, arrows of one length give the direction."""
    magnitude = np.linalg.norm(vectors, axis=1)

    def draw(axes: Any) -> None:
        draw_scalar(axes, mesh, magnitude, at_points, colour_scale(magnitude))
        if mesh.dim == 2:
            points, arrows, spacing = _glyph_sites(mesh, vectors, at_points)
            length = np.linalg.norm(arrows / spacing, axis=1)
            moving = length > 0
            arrows = 0.7 * arrows[moving] / length[moving, None]
            style = {"units": "inches", "width": 0.009, "headwidth": 4, "color": "white", "pivot": "middle"}
            axes.quiver(*points[moving].T, *arrows.T, angles="xy", scale_units="xy", scale=1, **style)

    return spatial_panel(f"{title}, magnitude" + " and direction" * (mesh.dim == 2), mesh.points, draw)


def _tensor_panels(title: str, mesh: Mesh, tensors: Array, at_points: bool) -> list[Panel]:
    principal = np.linalg.eigvalsh(tensors).T[::-1]
    log = suits_log(principal)
    panels = [
        scalar_panel(
            f"{title}, {rank} principal value", mesh, values, at_points, colour_scale(values, log=log)
        )
        for rank, values in zip(_RANKS[len(principal)], principal, strict=True)
    ]
    if mesh.dim == len(principal) == 2:
        sites = _glyph_sites(mesh, tensors, at_points)
        panels.append(
            spatial_panel(
                f"{title}, principal directions", mesh.points, lambda axes: _draw_ellipses(axes, mesh, *sites)
            )
        )
    return panels


def _draw_ellipses(axes: Any, mesh: Mesh, centres: Array, tensors: Array, spacing: Array) -> None:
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
