"""Where wells lie among the simplices."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from stochfem._types import Array
from stochfem.flow.field import FlowField
from stochfem.mesh import cells_holding, shape_values
from stochfem.transport.domain import Domain, barycentric
from stochfem.transport.records import INTAKE, NONE

_ON_SIDE = 1e-7  # A well with a smaller barycentric weight lies on that side.
_SHARED = 1e-4  # The same for the mixed element, whose solver shares a well that is this near a side.
_NEAR_SIDE = 1e-3  # The velocity is focused on a side this near, since the layer between would be too thin.
_ALL_ROUND = 0.9  # A well with a smaller share of its directions inside the mesh lies on its boundary.
_ROUND_ENOUGH = 2.0  # Cells up to this aspect ratio have a round zone around their well.


class Zone(NamedTuple):
    """An ellipsoid, or a cylinder about a screen, that just encloses a well's cells."""

    centre: Array
    radii: Array
    """Along the axes in which the flow spreads."""
    shift: Array
    """From the well to where the discrete flow has its source."""
    box: Array
    """``(2, dim)``: its lowest and highest coordinates."""
    exit: int


class Wells:
    """The ``INTAKE`` records of a flow problem, which are linked into ``domain.pieces``.

    A well on a node, an edge or a face has an intake in every simplex that touches it.
    """

    def __init__(self, domain: Domain, field: FlowField, names: Sequence[str]) -> None:
        dim = domain.mesh.dim
        loads = field.wells
        if field.mixed:  # The solver has shared each well among its simplices already.
            self._point_of_load = self._point_of_intake = chosen = np.arange(len(loads.cells))
            cells = loads.cells
        else:
            keys = np.column_stack([loads.well, loads.points])
            _, distinct, self._point_of_load = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            self._point_of_intake, cells = _touching(domain, loads.points[distinct])
            chosen = distinct[self._point_of_intake]
        points = loads.points[chosen]
        wells = loads.well[chosen]

        self.intakes = intakes = np.zeros(len(cells), INTAKE)
        intakes["weights"] = barycentric(domain.cells[cells], points, _NEAR_SIDE if dim > 1 else _ON_SIDE)
        intakes["point"][:, :dim] = points
        weights = barycentric(domain.cells[cells], points, _SHARED if field.mixed else _ON_SIDE)
        intakes["angle"] = _angles(domain.cells["slopes"][cells, : dim + 1], weights[:, : dim + 1])
        intakes["cell"] = cells
        intakes["dim"] = dim
        intakes["first"] = np.searchsorted(wells, wells)
        intakes["end"] = np.searchsorted(wells, wells, side="right")
        intakes["exit"] = np.array([names.index(name) for name in loads.names], int)[wells]
        intakes["screened"] = loads.screened[wells]
        for number, cell in enumerate(cells):
            intakes["next"][number] = domain.pieces["well"][cell]
            domain.pieces["well"][cell] = number

        self.parents = domain.pieces["parent"][cells]
        """The solved cell of each intake."""
        self.corner_shares = np.full((len(cells), dim + 1), 1 / (dim + 1))
        """The share of an intake's water that is tested with each corner of that cell."""
        if not field.mixed:
            self.corner_shares = shape_values(field.mesh, points, self.parents)
        self._wells = wells
        self._zones = [_zone(domain, intakes[wells == well], field.mixed) for well in np.unique(wells)]
        self._boxes = np.array([zone.box for zone in self._zones])

    def emitting_zones(self, rates: Array, points: Array) -> list[Zone]:
        """The zones that may hold some of ``points``, of the wells with a positive rate in some intake."""
        if points.shape[1] == 1 or not (rates > 0).any():
            return []
        near = (self._boxes[:, 0] < points.max(axis=0)) & (self._boxes[:, 1] > points.min(axis=0))
        return [self._zones[well] for well in np.unique(self._wells[rates > 0]) if near[well].all()]

    def rates(self, field: FlowField) -> Array:
        """What each intake puts into the aquifer. Cells that share a point draw by angle and conductivity."""
        if field.transmissivity is None or not len(self.intakes):
            return field.wells.rates
        diagonal = field.transmissivity[self.parents, :: field.mesh.dim + 1]
        draw = self.intakes["angle"] * diagonal.sum(axis=1)
        rates = np.bincount(self._point_of_load.ravel(), field.wells.rates)
        return draw * (rates / np.bincount(self._point_of_intake, draw))[self._point_of_intake]


def _touching(domain: Domain, points: Array) -> tuple[Array, Array]:
    """Each point's number once for every simplex that it lies in or on, and those simplices."""
    numbers: list[int] = []
    cells: list[int] = []
    holders = cells_holding(domain.mesh, "wells", points)
    for number, weights in enumerate(barycentric(domain.cells[holders], points, _ON_SIDE)):
        vertices = domain.mesh.cells[holders[number]]
        spanning = set(vertices[weights[: len(vertices)] > 0])
        found = [holders[number]]
        for cell in found:  # Cross every side that holds all the vertices which span the point.
            for vertex, neighbour in zip(
                domain.mesh.cells[cell], domain.cells["neighbour"][cell], strict=False
            ):
                if vertex not in spanning and neighbour != NONE and neighbour not in found:
                    found.append(neighbour)
        numbers += [number] * len(found)
        cells += found
    return np.array(numbers, int), np.array(cells, int)


def _angles(slopes: Array, weights: Array) -> Array:
    """The share of all directions that lead into a simplex from a point, by the sides that it lies on."""
    on_side = weights == 0
    normals = slopes / np.linalg.norm(slopes, axis=2, keepdims=True)
    turns = np.zeros(len(weights))
    for a, b in combinations(range(weights.shape[1]), 2):
        cosines = np.clip(np.sum(normals[:, a] * normals[:, b], axis=1), -1, 1)
        turns += np.arccos(cosines) * (on_side[:, a] & on_side[:, b]) / (2 * np.pi)
    return np.choose(on_side.sum(axis=1), [1.0, 0.5, 0.5 - turns, 0.5 - turns / 2])


def _zone(domain: Domain, intakes: Array, mixed: bool) -> Zone:
    mesh = domain.mesh
    screened = intakes["screened"][0]
    axes = 2 if screened else mesh.dim
    cells = intakes["cell"]
    centre = intakes["point"][0, :axes]
    corners = mesh.points[mesh.cells[cells]].reshape(-1, mesh.dim)
    middle = np.average(mesh.centroids[cells, :axes], axis=0, weights=intakes["angle"])
    extents = np.ptp(corners[:, :axes], axis=0)
    shape = np.minimum(_ROUND_ENOUGH * extents / extents.max(), 1)
    size = np.linalg.norm((corners[:, :axes] - middle) / shape, axis=1).max()
    size += np.linalg.norm((middle - centre) / shape)
    box = np.array([corners.min(axis=0), corners.max(axis=0)])
    box[:, :axes] = centre - size * shape, centre + size * shape
    # On a wall, the source and its mirror image have their middle at the well.
    is_shifted = mixed and not screened and intakes["angle"].sum() > _ALL_ROUND
    return Zone(centre, size * shape, (middle - centre) * is_shifted, box, intakes["exit"][0])
