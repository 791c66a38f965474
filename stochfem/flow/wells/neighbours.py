"""Warnings of what lies so near to a bore that the cells do not resolve its effect on the head there."""

from collections.abc import Mapping

import numpy as np

from stochfem._errors import warn
from stochfem._types import Array
from stochfem.fem.spaces import Lagrange, outward_normals
from stochfem.flow.places import Place
from stochfem.flow.wells.screens import Screens
from stochfem.mesh import Mesh, shape_values, topology_of

# In cells. Against an image well, a bore's head is 5 to 50% off within these distances.
_FROM_A_WELL = 0.5
_FROM_A_LEVEL = 0.8
_FROM_A_WALL = 0.25
_ON = 1e-4  # A well this near to a wall lies on it, and its resistance then allows for the wall.
_UPRIGHT = 0.5  # A screen runs along the facets whose unit normal has a vertical part below this.


def warn_of_unresolved_bores(
    wells: Screens, space: Lagrange, places: Mapping[tuple[str, str], Place]
) -> None:
    """Warn of each bore that a condition covers, and of the first that is too near to anything."""
    bores = np.flatnonzero(wells.radii > 0)
    fixed = {name: place for (kind, name), place in places.items() if kind == "head"}
    covered = []
    for name, place in fixed.items() if len(bores) else ():
        is_free = (wells.values * ~np.isin(wells.dofs, place.rule(space).dofs)).any(axis=1)
        for well in bores[(~wells.screened & (np.bincount(wells.well, is_free) == 0))[bores]]:
            covered.append(well)
            warn(
                f"head[{name!r}] covers {wells.labels[well]}, and gives it all its water, so the head "
                "in its bore means little. Move the well, or drop its radius."
            )
    for well in np.setdiff1d(bores, covered):
        if neighbour := _near_well(wells, well, space.mesh) or _near_boundary(
            wells, well, space.mesh, places
        ):
            warn(
                f"The bore of {wells.labels[well]} is within {neighbour}, so its head has the wrong share of "
                "that one's effect. Refine the mesh there, or drop the radius."
            )
            return


def _near_well(wells: Screens, well: int, mesh: Mesh) -> str | None:
    gives = (wells.rates.constant != 0) | bool(wells.rates.names)
    widths = np.ptp(mesh.points[mesh.cells[wells.well_cells[well]]], axis=0)
    offsets = np.abs(wells.well_points - wells.well_points[well])
    near = gives & (np.linalg.norm(offsets / widths, axis=1) < _FROM_A_WELL)
    near[well] = False
    return f"half a cell of {wells.labels[near.argmax()]}" if near.any() else None


def _near_boundary(
    wells: Screens, well: int, mesh: Mesh, places: Mapping[tuple[str, str], Place]
) -> str | None:
    """The hat functions of a facet's vertices sum to one on it, and fall to zero over one cell."""
    topology = topology_of(mesh)
    own = np.flatnonzero(wells.well == well)
    intake = own[np.linalg.norm(wells.points[own] - wells.well_points[well], axis=1).argmin()]
    cell = wells.cells[[intake]]
    hats = shape_values(mesh, wells.points[[intake]], cell)[0]

    def distances(vertices: Array) -> Array:
        return 1 - (vertices[:, :, None] == mesh.cells[cell[0]]).any(axis=1) @ hats

    def near_facets(facets: Array, reach: float) -> Array:
        facets = facets[distances(mesh.facets[facets]) < reach]
        normals = outward_normals(mesh, facets, topology.facet_cells[facets, 0])
        is_upright = np.abs(normals[:, 2:]).sum(axis=1) < _UPRIGHT * np.linalg.norm(normals, axis=1)
        return facets[is_upright]

    for (kind, name), place in places.items():
        if kind != "inflow" and place.on == "facets" and len(near_facets(place.items, _FROM_A_LEVEL)):
            return f"a cell of {kind}[{name!r}]"
        is_lake = kind == "head" and place.on == "cells" and mesh.dim == 2
        if is_lake and distances(mesh.cells[place.items]).min() < _FROM_A_LEVEL:
            return f"a cell of head[{name!r}]"
    walls = distances(mesh.facets[near_facets(topology.outer, _FROM_A_WALL)])
    return "a quarter of a cell of the mesh's edge" if len(walls) and walls.min() > _ON else None
