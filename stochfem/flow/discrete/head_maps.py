"""From the discrete unknowns to the heads that users ask for, as sparse maps."""

from __future__ import annotations

import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochfem import _checks
from stochfem._arrays import by_axis
from stochfem._types import Array
from stochfem.fem.input_map import InputMap
from stochfem.fem.sparse_maps import gather, joined, scatter
from stochfem.fem.stiffness import Stiffness
from stochfem.flow.discrete.well_terms import WellTerms
from stochfem.flow.problem.conditions import Conditions
from stochfem.mesh import cells_holding

_REMEMBERED = 64  # Sets of points whose maps are kept, since a study asks for the same ones in each sample.
_REMEMBERED_BYTES = 2**22  # And the size of their coordinates together, which bounds their memory.


class HeadMap(NamedTuple):
    """``heads = unknowns @ x + rises @ rise``, where only the mixed element has a rise."""

    unknowns: sparse.csr_array
    parts: Array
    """The connected part of each head."""
    transposed: sparse.csc_array
    """That of ``unknowns``."""
    rises: sparse.csr_array | None = None


class Interpolation(NamedTuple):
    """``heads = sum(values * unknowns[dofs]) + head[cells]`` for a solution, in the space's numbering."""

    dofs: Array  # (points, n)
    values: Array  # (points, n)
    cells: Array | None
    """Given only for the mixed element, whose ``values`` continue a cell's head along its gradient."""


class HeadMaps:
    """The maps of one problem.

    With the mixed element, a simplex's head is the mean of its facet heads plus a rise: ``source / dim^2``
    times the mean of ``v . T^-1 v``, where ``v`` runs from the centroid and ``T`` is the transmissivity.
    """

    def __init__(self, conditions: Conditions, stiffness: Stiffness, wells: WellTerms) -> None:
        self._conditions = conditions
        self._stiffness = stiffness
        self._pattern = stiffness.pattern
        self._wells = wells
        self._mesh, self._space, self._parent = conditions.domain
        self.is_mixed = conditions.element == "mixed"
        self._remembered: dict[tuple[tuple[int, ...], bytes], Interpolation] = {}
        self._lock = threading.Lock()

    @cached_property
    def average(self) -> sparse.csr_array:
        """From the space's cells to the user's, by volume."""
        volumes = self._space.mesh.volumes
        shares = volumes / np.bincount(self._parent, volumes)[self._parent]
        return scatter(self._parent, len(self._mesh.cells), shares)

    @cached_property
    def centres(self) -> sparse.csr_array:
        """From the unknowns to their plain mean in each of the user's cells."""
        dofs = self._stiffness.cell_dofs
        return self.average @ gather(dofs, 1 / dofs.shape[1], self._pattern.count)

    @cached_property
    def whole(self) -> HeadMap:
        """The map to ``solution.head``."""
        if not self.is_mixed:
            return self._map(gather(self._pattern.number[: len(self._mesh.points)], 1.0, self._pattern.count))
        # A warped hexahedron and its simplices have slightly different centres; heads belong to its own.
        shift = self.average @ (self._mesh.centroids[self._parent] - self._space.mesh.centroids)
        values = np.einsum("cd,cdi->ci", shift[self._parent], self._stiffness.gradients)
        values += 1 / values.shape[1]
        means = self.average @ gather(self._stiffness.cell_dofs, values, self._pattern.count)
        return self._map(means, self.average[:, self.fed])

    def _map(self, unknowns: sparse.sparray, rises: sparse.csr_array | None = None) -> HeadMap:
        unknowns = sparse.csr_array(unknowns)
        parts = self._pattern.part[unknowns.indices[unknowns.indptr[:-1]]]
        return HeadMap(unknowns, parts, unknowns.T, rises if rises is not None and rises.nnz else None)

    def at(self, what: str, points: ArrayLike) -> HeadMap:
        """The map to the heads at some points."""
        dofs, values, cells = self.interpolation(what, points)
        unknowns = gather(self._pattern.number[dofs], values, self._pattern.count)
        if cells is None:
            return self._map(unknowns)
        return self._map(unknowns + self.whole.unknowns[cells], self.average[cells][:, self.fed])

    @cached_property
    def wells(self) -> HeadMap:
        """The map to the wells' heads, before any correction to a bore's radius."""
        wells = self._conditions.wells
        is_plain = ~wells.screened & np.isnan(wells.radii)
        if not self.is_mixed or not is_plain.any():
            return self._map(self._wells.heads)
        plain = self.at("wells", wells.well_points[is_plain])
        spread = scatter(np.flatnonzero(is_plain), len(wells))
        unknowns = sparse.diags_array(1.0 * ~is_plain) @ self._wells.heads + spread @ plain.unknowns
        return self._map(unknowns, None if plain.rises is None else spread @ plain.rises)

    def interpolation(self, what: str, points: ArrayLike) -> Interpolation:
        """How to read the head at some points. Those that were asked for lately are not located again."""
        points = _checks.floats(what, by_axis(points))
        key = points.shape, points.tobytes()
        if (found := self._remembered.get(key)) is None:
            points = _checks.points(what, points, self._mesh.dim)
            found = self._interpolation(points, cells_holding(self._mesh, what, points))
            with self._lock:
                kept = self._remembered
                kept[key] = found
                while len(kept) > _REMEMBERED or sum(len(own) for _, own in kept) > _REMEMBERED_BYTES:
                    del kept[next(iter(kept))]
        return found

    def _interpolation(self, points: Array, cells: Array) -> Interpolation:
        if not self.is_mixed:
            return Interpolation(self._space.dofs[cells], self._space.values_at(points, cells), None)
        rows = self.average[cells]
        counts = np.diff(rows.indptr)[:, None]
        places = np.arange(counts.max(initial=1))
        entries = rows.indptr[:-1, None] + np.minimum(places, counts - 1)
        pieces = rows.indices[entries]
        shares = rows.data[entries] * (places < counts)
        arms = points - self._mesh.centroids[cells]
        values = np.einsum("np,nd,npdi->npi", shares, arms, self._stiffness.gradients[pieces])
        shape = (len(points), values.shape[1] * values.shape[2])
        return Interpolation(self._space.dofs[pieces].reshape(shape), values.reshape(shape), cells)

    @cached_property
    def fed(self) -> Array:
        """The simplices that can have a rise: water enters or leaves them, and their head is not fixed."""
        conditions = self._conditions
        cells = [robin.place.items for robin in conditions.robin if robin.place.on == "cells"]
        cells.append(conditions.wells.cells)
        if (source := conditions.source) is not None:
            cells.append(np.flatnonzero(source.loads.support().reshape(source.dofs.shape).any(axis=1)))
        fixed = [fixed.place.items for fixed in conditions.dirichlet if fixed.place.on == "cells"]
        return np.setdiff1d(joined(cells, int), joined(fixed, int))

    @cached_property
    def moments(self) -> Array:
        """``(fed, dim, dim)``: the rise is a simplex's supply times the trace of ``T^-1`` times this."""
        pieces = self._space.mesh
        arms = pieces.points[pieces.cells[self.fed]] - pieces.centroids[self.fed, None]
        scale = pieces.volumes[self.fed] * pieces.dim**2 * (pieces.dim + 1) * (pieces.dim + 2)
        return np.einsum("c,cva,cvb->cab", 1 / scale, arms, arms)

    @cached_property
    def release_map(self) -> sparse.csr_array:
        """From the water that storage gives to each facet to the fed simplices beside it, by volume."""
        dofs = self._stiffness.cell_dofs
        volumes = np.broadcast_to(self._space.mesh.volumes[:, None], dofs.shape)
        return gather(dofs, volumes / np.bincount(dofs.ravel(), volumes.ravel())[dofs], self._pattern.count)[
            self.fed
        ]

    @cached_property
    def supply_maps(self) -> tuple[InputMap | None, sparse.csr_array, sparse.csr_array]:
        """From the source's inputs, the leaks and the intakes to the water entering each fed simplex."""
        count, functions = self._space.dofs.shape
        leaks = [sparse.csr_array((count, 0))]
        for robin in self._conditions.robin:
            if robin.place.on == "cells":
                leaks.append(scatter(np.repeat(robin.place.items, functions), count, -1.0))
            else:
                leaks.append(sparse.csr_array((count, len(robin.outside))))
        source = self._conditions.source
        totals = scatter(np.repeat(np.arange(count), functions), count)[self.fed]
        return (
            None if source is None else source.loads.then(totals),
            sparse.hstack(leaks, format="csr")[self.fed],
            scatter(self._conditions.wells.cells, count)[self.fed],
        )
