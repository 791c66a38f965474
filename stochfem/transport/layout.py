"""A flow laid out for the compiled loops: what all its solutions share, and what one call adds.

Nothing here visits every cell for every call. The loops work out a cell's velocity when a particle first
enters it, so one path costs little beside the solve.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from stochfem._errors import warn
from stochfem._frozen import read_only
from stochfem._types import Array
from stochfem.flow.field import CellMatrices, Exchange, FlowField, PointLoads
from stochfem.mesh import Mesh, cell_shape, simplices, topology_of
from stochfem.transport.domain import Domain, outer_exits, remembered
from stochfem.transport.pore_velocity import Conditions, Matrices, Patches, PoreVelocity, Sample, Work
from stochfem.transport.records import FIXED_HEAD, FLOW, INFLOW, LEAKAGE, NODE, NONE, PLAIN, SUPPLY, copied
from stochfem.transport.wells import Wells

_KINDS = {"inflow": INFLOW, "leakage": LEAKAGE, "head": FIXED_HEAD}
_MOST_PIECES = 6  # Of a hexahedron.


class Layout:
    """What every solution of one flow problem shares. Exit numbers index ``names``."""

    def __init__(self, field: FlowField) -> None:
        named = [exchange.name for exchange in field.exchanges if exchange.kind != "source"]
        for name in set(named) & set(field.wells.names):
            warn(f"A well and a condition are both named {name!r}, so their exits count as one. Rename one.")
        self.names = tuple(dict.fromkeys([*named, *field.wells.names]))
        exits, kinds = self._facet_conditions(field)
        self.domain = Domain(field.mesh, field.parent, exits)
        self.wells = Wells(self.domain, field, self.names)
        self._patches = _patches(field.mesh, self.domain, field.mixed)
        self._conditions = Conditions(
            _indices(topology_of(field.mesh).cell_facets), kinds, *self._sites(field)
        )
        self._largest_patch = np.diff(self._patches.starts).max(initial=_MOST_PIECES)

    def _facet_conditions(self, field: FlowField) -> tuple[Array, Array]:
        """The exit number and the kind of each facet."""
        exits = np.full(len(field.mesh.facets), NONE)
        kinds = np.full(len(exits), PLAIN, np.int8)
        acting = [each for each in field.exchanges if each.on == "facets" or each.kind == "head"]
        for exchange in sorted(acting, key=lambda each: (_KINDS[each.kind], each.on == "facets")):
            facets = exchange.where
            if exchange.on == "cells":
                facets = topology_of(field.mesh).cell_facets[exchange.where]
            exits[facets] = self.names.index(exchange.name)
            kinds[facets] = _KINDS[exchange.kind]
        return exits, kinds

    def _sites(self, field: FlowField) -> tuple[Array, Array]:
        """``Conditions.starts`` and ``Conditions.supplies``. Intakes are the last rows of water."""
        cells = len(field.mesh.cells)
        given = [exchange for exchange in field.exchanges if exchange.kind != "head"]
        sites = [each.where + (cells if each.on == "facets" else 0) for each in given]
        sites.append(self.wells.parents)
        exits = [NONE if each.kind == "source" else self.names.index(each.name) for each in given]
        site = np.concatenate(sites)
        supplies = np.zeros(len(site), SUPPLY)
        supplies["row"] = np.arange(len(site))
        supplies["exit"] = np.repeat([*exits, NONE], [len(run) for run in sites])
        supplies["piece"] = NONE
        supplies["piece"][len(site) - len(sites[-1]) :] = self.wells.intakes["cell"]
        return _starts(site, cells + len(field.mesh.facets)), supplies[np.argsort(site, kind="stable")]

    def velocity(self, field: FlowField, porosity: Array, sign: float) -> PoreVelocity:
        """The pore velocity of one solution, or its reverse if ``sign`` is -1."""
        count, corners = field.mesh.cells.shape
        rates = self.wells.rates(field)
        intakes = copied(self.wells.intakes)
        intakes["rate"] = sign * rates
        water = np.zeros((len(self._conditions.supplies), corners))
        row = 0
        blocks = [exchange.water for exchange in field.exchanges if exchange.water is not None]
        for block in (*blocks, rates[:, None] * self.wells.corner_shares):
            water[row : row + len(block), : block.shape[1]] = block
            row += len(block)
        sample = Sample(
            _floats(field.discharge, 2),
            _floats(field.transmissivity, 2),
            _floats(field.thickness, 1),
            _floats(porosity, 1),
            water,
            sign,
        )
        pieces = self.domain.pieces
        work = Work(
            np.empty((len(pieces), 4)),
            np.zeros(count, bool),
            np.empty((len(self._patches.cells), corners, field.mesh.dim)),
            np.zeros(len(self._patches.starts), bool),
            np.empty(self._largest_patch, NODE),
            np.empty((self._largest_patch, self._largest_patch)),
        )
        flows = np.empty(len(pieces), FLOW)
        has_flow = np.zeros(len(pieces), bool)
        return PoreVelocity(
            self.domain.cells,
            flows,
            has_flow,
            intakes,
            pieces,
            self._patches,
            self._conditions,
            sample,
            _typed(field.matrices),
            work,
        )


_layouts: WeakKeyDictionary[object, Layout] = WeakKeyDictionary()
_still_waters: WeakKeyDictionary[Mesh, FlowField] = WeakKeyDictionary()


def layout_of(field: FlowField) -> Layout:
    """The layout of a flow problem, built once."""
    return remembered(_layouts, field.owner, lambda: Layout(field))


def still_water(mesh: Mesh) -> FlowField:
    """No flow, in a mesh that is open all round: for a velocity that is given to each particle instead."""

    def build() -> FlowField:
        pieces, parent = simplices(mesh)
        pieces = pieces.with_regions()  # A copy, which does not keep the key alive.
        exits = [Exchange(name, "head", "facets", each, None) for name, each in outer_exits(pieces).items()]
        none = np.zeros(0, int)
        wells = PointLoads((), none, none, np.zeros((0, mesh.dim)), none, np.zeros(0))
        discharge = np.zeros((len(parent), mesh.dim))
        return FlowField(mesh.with_regions(), pieces, parent, discharge, tuple(exits), wells)

    return remembered(_still_waters, mesh, build)


def _floats(array: Array | None, ndim: int) -> Array:
    """Always of one array type, so that the loops are compiled once."""
    return read_only(np.zeros((0,) * ndim) if array is None else np.ascontiguousarray(array, float))


def _indices(array: Array) -> Array:
    return read_only(np.ascontiguousarray(array, np.int32))


def _typed(matrices: CellMatrices | None) -> Matrices:
    if matrices is None:
        return _NO_MATRICES
    weights, components, coefficient, pairs, hats, dofs, potentials = matrices
    return Matrices(
        _floats(weights, 3),
        _indices(components),
        _floats(coefficient, 2),
        _indices(pairs),
        _floats(hats, 2),
        _indices(dofs),
        _floats(potentials, 1),
    )


_NO_MATRICES = _typed(CellMatrices(*(np.zeros((0,) * ndim) for ndim in (3, 1, 2, 2, 2, 2, 1))))


def _starts(keys: Array, count: int) -> Array:
    """Where each of ``count`` keys starts once they are sorted, and where the last ends."""
    return _indices(np.concatenate([[0], np.cumsum(np.bincount(keys, minlength=count))]))


def _patches(mesh: Mesh, domain: Domain, mixed: bool) -> Patches:
    if mixed:
        row = _indices(np.zeros(0))
        table = _indices(np.zeros((0, 0)))
        return Patches(row, row, row, table, table, table, table, _floats(None, 3), _floats(None, 1), row)
    shape = cell_shape(mesh)
    corners = len(shape.corners)
    members, member_corners = np.divmod(np.argsort(mesh.cells.ravel(), kind="stable"), corners)
    corner_sides = [np.flatnonzero((shape.facets == corner).any(axis=1)) for corner in range(corners)]
    return Patches(
        _starts(mesh.cells.ravel(), len(mesh.points)),
        _indices(members),
        _indices(member_corners),
        _indices(mesh.cells),
        _indices(mesh.facets),
        _indices(topology_of(mesh).facet_cells),
        _indices(np.array(corner_sides)),
        _floats(_normals(mesh, domain), 3),
        _floats(mesh.volumes, 1),
        _starts(domain.pieces["parent"], len(mesh.cells)),
    )


def _normals(mesh: Mesh, domain: Domain) -> Array:
    """``Patches.normals``. Only on the faces of hexahedra do they differ from vertex to vertex."""
    topology = topology_of(mesh)
    dim = mesh.dim
    pieces = domain.pieces
    areas = np.zeros((len(mesh.facets), dim))
    for side, parent_sides in enumerate(pieces["parent_side"].T):
        facets = topology.cell_facets[pieces["parent"], parent_sides]
        own = (parent_sides != NONE) & (topology.facet_cells[facets, 0] == pieces["parent"])
        outward = -dim * pieces["volume"][own, None] * domain.cells["slopes"][own, side, :dim]
        np.add.at(areas, facets[own], outward)
    if mesh.facets.shape[1] == dim:
        return areas[:, None] / dim
    corners = mesh.points[mesh.facets]
    at_corners = np.cross(np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners)
    at_corners *= np.sign(np.einsum("fvd,fd->f", at_corners, areas))[:, None, None]
    return (2 * areas[:, None] + at_corners) / 12  # The area vector is linear across a bilinear face.
