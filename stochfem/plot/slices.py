"""Three slices through a 3D mesh: by PyVista where it can render, and by Matplotlib where it cannot."""

import functools
import subprocess
from contextlib import ExitStack
from itertools import pairwise

import numpy as np
from matplotlib.cm import ScalarMappable

from stochfem._types import Array
from stochfem.io.library_process import environment, interpreter
from stochfem.mesh.geometry import bounds
from stochfem.plot.figures import INK, Axes
from stochfem.plot.sites import Sites
from stochfem.plot.space import draw_faces, shown_size

ASPECT = 0.8
"""Of a rendered picture, height over width."""

_WIDTH = 1000  # Pixels.
_TILES = 48  # Along each side of a slice that Matplotlib draws.
_OFF_CENTRE = 1e-4  # Of the extent. A slice that lies in the faces of a regular grid has no one cell.
_RENDER_TEST = (
    "import pyvista; p = pyvista.Plotter(off_screen=True); p.add_mesh(pyvista.Cube()); p.screenshot()"
)
_RENDER_SECONDS = 60


@functools.cache
def can_render() -> bool:
    """Whether PyVista has OpenGL here. Without it VTK ends the process, so another process tries."""
    if not (python := interpreter()):
        return False
    try:
        command = [python, "-P", "-c", _RENDER_TEST]
        trial = subprocess.run(command, capture_output=True, timeout=_RENDER_SECONDS, env=environment())
    except Exception:  # A sandbox may forbid a process with an error of any kind.
        return False
    return trial.returncode == 0


def _crossing(sites: Sites) -> Array:
    """Where the slices meet: at the first well, or else at the centre of volume."""
    mesh = sites.mesh
    point = np.average(mesh.centroids, axis=0, weights=mesh.volumes)
    if sites.wells is not None and len(sites.wells):
        point = sites.wells[0]
    low, high = bounds(mesh.points)
    return point + _OFF_CENTRE * (high - low) * np.where(point > (low + high) / 2, -1, 1)


def rendered(sites: Sites, values: Array, scale: ScalarMappable) -> Array:
    """The slices inside the body's edges, as an RGB image."""
    import pyvista
    from vtkmodules.vtkCommonCore import vtkObject

    low, high = bounds(sites.mesh.points)
    stretch = shown_size(high - low) / (high - low)
    grid = sites.mesh.to_pyvista()
    grid.clear_data()
    grid.points = (sites.mesh.points - low) * stretch  # OpenGL has too few digits for map coordinates.
    (grid.point_data if sites.at_points else grid.cell_data)["shade"] = np.ma.filled(
        scale.norm(values), np.nan
    )

    with ExitStack() as stack:
        # VTK warns that there is no display before it renders without one.
        stack.callback(vtkObject.SetGlobalWarningDisplay, vtkObject.GetGlobalWarningDisplay())
        vtkObject.GlobalWarningDisplayOff()
        plotter = pyvista.Plotter(off_screen=True, window_size=[_WIDTH, round(_WIDTH * ASPECT)])
        stack.callback(plotter.close)
        plotter.set_background("white")
        x, y, z = (_crossing(sites) - low) * stretch
        cuts = grid.slice_orthogonal(x=x, y=y, z=z).combine()
        style = {"cmap": scale.cmap, "clim": (0, 1), "ambient": 0.75, "diffuse": 0.3}
        plotter.add_mesh(cuts, scalars="shade", show_scalar_bar=False, **style)
        plotter.add_mesh(grid.extract_feature_edges(), color=INK, line_width=1.5)
        if sites.wells is not None and len(sites.wells):
            wells = (sites.wells - low) * stretch
            plotter.add_points(wells, color="red", point_size=14, render_points_as_spheres=True)
        plotter.add_axes(color=INK)
        plotter.view_vector((0.48, -0.77, 0.45), viewup=(0, 0, 1))
        plotter.camera.zoom(1.25)
        return plotter.screenshot(return_img=True)


def draw(axes: Axes, sites: Sites, values: Array, scale: ScalarMappable) -> None:
    """The slices as small tiles in one collection, which Matplotlib can sort by depth."""
    low, high = bounds(sites.mesh.points)
    crossing = _crossing(sites)
    # A tile ends where two slices meet, or it would be both before and behind the other.
    ticks = [
        np.union1d(np.linspace(start, end, _TILES + 1), cut)
        for start, end, cut in zip(low, high, crossing, strict=True)
    ]
    tiles = np.concatenate([_tiles(ticks, normal, crossing[normal]) for normal in range(3)])
    centres = tiles.mean(axis=1)
    cells = sites.mesh.locate(centres)
    inside = cells >= 0
    draw_faces(axes, tiles[inside], scale.to_rgba(sites.at(values, centres, cells)[inside]))


def _tiles(ticks: list[Array], normal: int, level: float) -> Array:
    """The corners ``(tiles, 4, 3)`` of rectangles in the plane where coordinate ``normal`` is ``level``."""
    first, second = (ticks[axis] for axis in range(3) if axis != normal)
    flat = [[(a, c), (b, c), (b, d), (a, d)] for a, b in pairwise(first) for c, d in pairwise(second)]
    return np.insert(np.array(flat), normal, level, axis=2)
