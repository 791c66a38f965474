"""The simplices that particles walk through, and the boundaries at which they leave."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh import Mesh, boundary_facets, cells_holding, simplices, topology_of
from stochfem.mesh.geometry import corners_of, dual_basis
from stochfem.transport.records import CELL, NONE, PARTICLE

Built = TypeVar("Built")
_ROUND_OFF = 1e-14  # A start with a smaller barycentric weight lies on that side.
_lock = threading.RLock()
_domains: WeakKeyDictionary[Any, "Domain"] = WeakKeyDictionary()


def remembered(cache: WeakKeyDictionary[Any, Built], owner: object, build: Callable[[], Built]) -> Built:
    """What ``build`` gives, computed by one thread and kept for as long as ``owner`` lives."""
    with _lock:
        if owner not in cache:
            cache[owner] = build()
        return cache[owner]


class Domain:
    """A mesh of simplices as ``CELL`` records.

    ``parent`` gives the user's cell for each simplex, and ``opening`` an index into ``names`` for each facet.
    """

    def __init__(self, mesh: Mesh, parent: Array, names: tuple[str, ...], opening: Array) -> None:
        # A copy, since a cached value that refers to its key would keep both alive.
        self.mesh = mesh.with_regions()
        self.parent = parent
        self.names = names
        self.expansions: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
        topology = topology_of(mesh)
        dim = mesh.dim
        count = len(mesh.cells)
        self.cells = cells = np.zeros(count, CELL)
        cells["neighbour"] = NONE
        cells["opening"] = NONE
        cells["order"] = np.arange(4)

        corners = corners_of(mesh.points, mesh.cells)
        slopes = dual_basis(corners[1:] - corners[0]).transpose(2, 0, 1)
        cells["corners"][:, : dim + 1, :dim] = corners.transpose(2, 0, 1)
        cells["slopes"][:, 1 : dim + 1, :dim] = slopes
        cells["slopes"][:, 0, :dim] = -slopes.sum(axis=1)
        cells["opening"][:, : dim + 1] = opening[topology.cell_facets]
        for side, facets in enumerate(topology.cell_facets.T):
            neighbour = topology.facet_cells[facets].sum(axis=1) - np.arange(count)
            same = mesh.cells[neighbour, :, None] == mesh.cells[:, None, :]
            cells["neighbour"][:, side] = neighbour
            cells["order"][:, side, : dim + 1] = np.where(same.any(axis=2), same.argmax(axis=2), side)

    def particles(self, start: Array) -> Array:
        """``PARTICLE`` records at the points ``start``, which must lie in the mesh."""
        particles = free_particles(start)
        particles["cell"] = cells_holding(self.mesh, "start", start)
        cells = self.cells[particles["cell"]]
        weights = np.einsum("njk,nk->nj", cells["slopes"], particles["place"] - cells["corners"][:, 0])
        weights[:, 0] += 1
        weights[weights < _ROUND_OFF] = 0.0
        particles["weights"] = weights / weights.sum(axis=1, keepdims=True)
        return particles


def free_particles(start: Array) -> Array:
    """``PARTICLE`` records that belong to no cell."""
    particles = np.zeros(len(start), PARTICLE)
    particles["place"][:, : start.shape[1]] = start
    particles["exit_time"] = np.inf
    particles["exit"] = NONE
    return particles


def darcy_domain(network: Any) -> Domain:
    """The domain that all solutions of one ``Darcy`` share."""
    return remembered(
        _domains, network, lambda: Domain(network.mesh, network.parent, network.names, network.opening)
    )


def open_domain(mesh: Mesh) -> Domain:
    """The domain of a mesh whose whole outer boundary is open."""
    return remembered(_domains, mesh, lambda: _opened(mesh))


def _opened(mesh: Mesh) -> Domain:
    """A facet takes the first name that fits: the mesh's own, a side of the bounding box, or "all"."""
    pieces, parent = simplices(mesh)
    sides = [axis + end for axis in "xyz"[: mesh.dim] for end in ("min", "max")]
    names = tuple(dict.fromkeys([*mesh.boundaries, *sides, "all"]))
    outer = topology_of(pieces).outer
    opening = np.full(len(pieces.facets), NONE)
    opening[outer] = names.index("all")
    for number, name in reversed(list(enumerate(names))):
        with suppress(InputError):  # No facet lies on that side.
            opening[np.intersect1d(boundary_facets(pieces, name, "noise"), outer)] = number
    return Domain(pieces, parent, names, opening)
