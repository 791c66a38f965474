"""The simplices that particles walk through, and the facets at which they may leave."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh import Mesh, boundary_facets, cell_shape, cells_holding, simplices, topology_of
from stochfem.mesh.geometry import corners_of, dual_basis
from stochfem.transport.records import CELL, NONE, PARTICLE, PIECE, copied

Owner = TypeVar("Owner")
Built = TypeVar("Built")

_ROUND_OFF = 1e-14  # A start with a smaller barycentric weight lies on that side.
_REMEMBERED_STARTS = 64  # A study tracks from the same points in every sample, in a few quantities.
_FEW_STARTS = 4096  # Locating more costs little beside tracking them, and they would fill the memory.
# Multiples of these fill [0, 1) evenly, and independently of each other.
_PARTICLE_STRIDE = (np.sqrt(5) - 1) / 2
_REALIZATION_STRIDE = np.sqrt(3) - 1
_LOT_STRIDE = np.sqrt(2) - 1

_lock = threading.RLock()


def remembered(cache: WeakKeyDictionary[Owner, Built], owner: Owner, build: Callable[[], Built]) -> Built:
    """What ``build`` gives, computed by one thread and kept for as long as ``owner`` lives."""
    with _lock:
        if owner not in cache:
            cache[owner] = build()
        return cache[owner]


class Domain:
    """The mesh ``solved``, cut into simplices, as ``CELL`` and ``PIECE`` records.

    ``user_cells`` gives the user's cell for each of its cells, and ``exits`` a number for each of its facets.
    """

    def __init__(self, solved: Mesh, user_cells: Array, exits: Array) -> None:
        mesh, parent = simplices(solved)
        self.mesh = mesh.with_regions()  # A copy: a cached value that refers to its key keeps both alive.
        self.cells = _cells(mesh)
        self.pieces = pieces = np.zeros(len(parent), PIECE)
        pieces["volume"] = mesh.volumes
        pieces["parent"] = parent
        pieces["user_cell"] = user_cells[parent]
        pieces["well"] = NONE
        pieces["parent_side"] = sides = _parent_sides(solved, mesh.cells, parent)
        facets = topology_of(solved).cell_facets[parent[:, None], sides]
        self.cells["condition"] = np.where(sides == NONE, NONE, exits[facets])
        self._remembered_particles = lru_cache(_REMEMBERED_STARTS)(partial(_particles, self.mesh, self.cells))

    def particles(self, start: Array) -> Array:
        """``PARTICLE`` records at the points ``start``, which must lie in the mesh."""
        if len(start) > _FEW_STARTS:
            return _particles(self.mesh, self.cells, start.tobytes())
        return copied(self._remembered_particles(start.tobytes()))


def _particles(mesh: Mesh, cells: Array, coordinates: bytes) -> Array:
    start = np.frombuffer(coordinates).reshape(-1, mesh.dim)
    particles = free_particles(start)
    particles["cell"] = cells_holding(mesh, "start", start)
    particles["weights"] = barycentric(cells[particles["cell"]], start, _ROUND_OFF)
    stratify(particles[None])
    return particles


def barycentric(cells: Array, points: Array, least: float) -> Array:
    """The weights ``(n, 4)`` of points in ``CELL`` records. Those below ``least`` become zero."""
    dim = points.shape[1]
    weights = np.einsum("njk,nk->nj", cells["slopes"][:, :, :dim], points - cells["corners"][:, 0, :dim])
    weights[:, 0] += 1
    weights[weights < least] = 0.0
    return weights / weights.sum(axis=1, keepdims=True)


def free_particles(start: Array) -> Array:
    """``PARTICLE`` records that belong to no cell."""
    particles = np.zeros(len(start), PARTICLE)
    particles["place"][:, : start.shape[1]] = start
    particles["exit_time"] = np.inf
    particles["exit"] = NONE
    particles["radius"] = 1.0
    return particles


def stratify(particles: Array) -> None:
    """Give each of ``particles (realisations, n)`` a level in the water, which decides at weak sinks.

    A particle is taken once sinks have left less than that share of the water it started in. Any run of
    particles has evenly spread levels, so a sink takes its share of them to within a few particles.
    The first has the level 1/2.
    """
    realization = np.arange(particles.shape[0])[:, None]
    number = np.arange(particles.shape[1])
    turns = 0.5 + _REALIZATION_STRIDE * realization
    particles["reserve"] = -np.log((turns + _PARTICLE_STRIDE * number) % 1)
    particles["lot"] = (0.5 + _LOT_STRIDE * (number + realization)) % 1


def _cells(mesh: Mesh) -> Array:
    topology = topology_of(mesh)
    dim = mesh.dim
    cells = np.zeros(len(mesh.cells), CELL)
    cells["neighbour"] = NONE
    cells["order"] = np.arange(4)
    corners = corners_of(mesh.points, mesh.cells)
    slopes = dual_basis(corners[1:] - corners[0]).transpose(2, 0, 1)
    cells["corners"][:, : dim + 1, :dim] = corners.transpose(2, 0, 1)
    cells["slopes"][:, 1 : dim + 1, :dim] = slopes
    cells["slopes"][:, 0, :dim] = -slopes.sum(axis=1)
    for side, facets in enumerate(topology.cell_facets.T):
        neighbour = topology.facet_cells[facets].sum(axis=1) - np.arange(len(cells))
        same = mesh.cells[neighbour, :, None] == mesh.cells[:, None, :]
        cells["neighbour"][:, side] = neighbour
        cells["order"][:, side, : dim + 1] = np.where(same.any(axis=2), same.argmax(axis=2), side)
    return cells


def _parent_sides(solved: Mesh, pieces: Array, parent: Array) -> Array:
    """``(pieces, 4)``: the side of the parent that holds every vertex of each side, or ``NONE``."""
    sides = np.full((len(pieces), 4), NONE, np.int8)
    if cell_shape(solved).is_simplex:
        sides[:, : solved.dim + 1] = np.arange(solved.dim + 1)
        return sides
    for number, corners in enumerate(cell_shape(solved).facets):
        on_side = (pieces[:, :, None] == solved.cells[:, corners][parent, None]).any(axis=2)
        touching = np.flatnonzero(on_side.sum(axis=1) == solved.dim)
        sides[touching, on_side[touching].argmin(axis=1)] = number
    return sides


def outer_exits(mesh: Mesh) -> dict[str, Array]:
    """The outer facets by the first name that fits: the mesh's own, a side of the bounding box, or "all"."""
    sides = [axis + end for axis in "xyz"[: mesh.dim] for end in ("min", "max")]
    left = topology_of(mesh).outer
    exits = {}
    for name in dict.fromkeys([*mesh.boundaries, *sides, "all"]):
        exits[name] = left[:0]
        with suppress(InputError):  # No facet lies on that side.
            exits[name] = np.intersect1d(boundary_facets(mesh, name, "noise"), left)
        left = np.setdiff1d(left, exits[name])
    exits["all"] = np.union1d(exits["all"], left)
    return exits
