"""Opening a mesh along inner facets, so that nothing flows across them.

The cells round a point of the wall fall into groups that still reach one another through facets that are
not cut. Each group gets a copy of the point. Round a tip there is one group, so tips stay joined.
"""

from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.mesh.base import AnyMesh, MeshBase, cell_shape, parts_of, topology_of, unchecked, with_parts
from stochfem.mesh.geometry import middle_text
from stochfem.mesh.naming import boundary_facets
from stochfem.mesh.topology import components


def cut_along(mesh: AnyMesh, name: str) -> AnyMesh:
    """The mesh with a closed wall at the inner facets of the boundary ``name``."""
    facets = boundary_facets(mesh, name, "cut")
    wall = facets[topology_of(mesh).facet_cells[facets, 1] >= 0]
    if not len(wall):
        raise InputError(
            f"cut names {name!r}, which has no facet inside the mesh. An outer boundary, or one that has "
            "been cut, is closed already unless it is given a condition."
        )
    opened = unchecked(type(mesh), *_separated(mesh, wall), parts_of(mesh))
    faces = _faces_after(mesh, opened)
    still_open = wall[faces[wall, 0] == faces[wall, 1]]
    if len(still_open):
        _report_open(mesh, name, still_open, len(wall))
    boundaries = {**mesh.boundaries, str(name): np.setdiff1d(facets, still_open)}
    rows = {key: opened.facets[np.unique(faces[old])] for key, old in boundaries.items()}
    return with_parts(opened, boundaries=rows)


def _separated(mesh: MeshBase, wall: Array) -> tuple[Array, Array]:
    """The points, followed by their copies; and the cells, each with its own group's copy."""
    topology = topology_of(mesh)
    on_wall = np.zeros(len(mesh.points), bool)
    on_wall[mesh.facets[wall]] = True
    # A corner is a cell with one of its points, numbered as in cells.ravel().
    corners = np.flatnonzero(on_wall[mesh.cells])
    passable = topology.facet_cells[:, 1] >= 0
    passable[wall] = False
    facet, vertex = np.nonzero(on_wall[mesh.facets] & passable[:, None])
    neighbours = topology.facet_cells[facet]
    places = (mesh.cells[neighbours] == mesh.facets[facet, vertex][:, None, None]).argmax(axis=2)
    links = np.searchsorted(corners, neighbours * mesh.cells.shape[1] + places)
    _, first_corner, group = np.unique(
        components(links, len(corners)), return_index=True, return_inverse=True
    )

    point = mesh.cells.ravel()[corners[first_corner]]
    is_copy = np.ones(len(point), bool)
    is_copy[np.unique(point, return_index=True)[1]] = False
    numbers = np.where(is_copy, len(mesh.points) + np.cumsum(is_copy) - 1, point)
    cells = mesh.cells.copy()
    cells.flat[corners] = numbers[group]
    return np.vstack([mesh.points, mesh.points[point[is_copy]]]), cells


def _faces_after(mesh: MeshBase, opened: MeshBase) -> Array:
    """The two new facets ``(facets, 2)`` of each old one, which are equal unless it was opened."""
    old = topology_of(mesh).cell_facets
    new = topology_of(opened).cell_facets
    is_second = topology_of(mesh).facet_cells[old, 1] == np.arange(len(old))[:, None]
    faces = np.empty((len(mesh.facets), 2), np.int64)
    faces[old[~is_second]] = new[~is_second][:, None]
    faces[old[is_second], 1] = new[is_second]
    return faces


def _report_open(mesh: MeshBase, name: str, still_open: Array, total: int) -> None:
    place = middle_text(mesh.points, mesh.facets[still_open[0]])
    message = (
        f"{len(still_open):,} of the {total:,} inner facets of {name!r} cannot be cut, the first at {place}: "
        f"all their vertices lie where the wall ends, and there the {cell_shape(mesh).plural} stay joined."
    )
    if len(still_open) == total:
        # The four parts of a triangle still have no vertex off its edges.
        refined = ".refined()" * (2 if mesh.facets.shape[1] == 3 else 1)
        raise InputError(f"{message} Refine first, with mesh{refined}.cut({name!r}).")
    warn(f"{message} They stay open and leave the name. A finer mesh makes them smaller.")


class Wall(NamedTuple):
    """How a message speaks of a wall."""

    name: str
    text: str


def wall_among(mesh: MeshBase, facets: Array) -> Wall | None:
    """The wall whose two faces lie on one another among these facets, unless they are all of them."""
    middles = np.sort(mesh.points[mesh.facets[facets]], axis=1).mean(axis=1)
    _, place, counts = np.unique(middles, axis=0, return_inverse=True, return_counts=True)
    is_face = counts[place.ravel()] > 1
    if is_face.all() or not is_face.any():
        return None
    names = (
        repr(name)
        for name, own in mesh.boundaries.items()
        if np.isin(own, facets[is_face]).all() and len(own)
    )
    text = f"the {is_face.sum():,} faces of a wall, one at {_checks.point_text(middles[is_face][0])}"
    return Wall(next(names, "a name for those faces"), text)
