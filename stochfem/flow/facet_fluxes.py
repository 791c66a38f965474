"""A flow problem as particles see it: simplices, the facets that are open, and the wells."""

from functools import lru_cache

import numpy as np

from stochfem._types import Array
from stochfem.fem.spaces import Hybrid
from stochfem.flow.system import System
from stochfem.mesh import simplices


@lru_cache(maxsize=1)
def network_of(system: System) -> "Network":
    return Network(system)


class Network:
    """Shared by all solutions of one problem."""

    def __init__(self, system: System) -> None:
        conditions, mesh, solved = system.conditions, system.mesh, system.space.mesh
        facets = {place.name: place.items for place in conditions.places if place.on == "facets"}
        chosen = {f"b{i}": own for i, own in enumerate(facets.values())}
        self.mesh, self._solved_cell = simplices(solved.with_boundaries(**chosen))
        self.parent = self._solved_cell if solved is mesh else simplices(mesh)[1]
        self.names = tuple(facets)
        self.supplied = tuple(
            {c.place.name for c in conditions.inflows} - {c.place.name for c in conditions.robin}
        )
        self.opening = np.full(len(self.mesh.facets), -1)
        for i in range(len(self.names)):
            self.opening[self.mesh.boundaries[f"b{i}"]] = i
        wells = conditions.wells
        self.well_points, self.well_rates = wells.well_points, wells.rates.constant
        self.well_cells = self.mesh.locate(self.well_points)
        self._supply = 0.0
        if conditions.element == "mixed":
            supply = np.bincount(wells.cells, system.wells.shares @ self.well_rates, len(solved.cells)) * 1.0
            if conditions.source is not None:
                supply += conditions.source.loads.constant.reshape(len(supply), -1).sum(axis=1)
            self._supply = supply[:, None] / (mesh.dim + 1)
        self._normals = np.empty((len(self.mesh.cells), mesh.dim + 1, mesh.dim))
        for rule in Hybrid(self.mesh).cell_rules(0):
            self._normals[rule.cells] = np.einsum("idcq,cq->cid", rule.gradients, rule.weights)

    def facet_flows(self, flux: Array) -> Array:
        """The flow out through the facet opposite each vertex, from the mean flux of each solved cell."""
        return np.einsum("cid,cd->ci", self._normals, flux[self._solved_cell]) + self._supply
