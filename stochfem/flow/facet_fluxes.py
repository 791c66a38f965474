"""A flow problem as particles see it: simplices, the facets that are open, and the wells."""

import numpy as np

from stochfem._types import Array
from stochfem.fem.spaces import Hybrid
from stochfem.flow.conditions import Conditions
from stochfem.mesh import Mesh, simplices


class Network:
    """Shared by all solutions of one problem. ``conditions`` and ``supply`` are on the mesh ``solved``."""

    def __init__(self, mesh: Mesh, solved: Mesh, conditions: Conditions, supply: Array | None) -> None:
        chosen = {f"{i}": solved.facets[facets] for i, facets in enumerate(conditions.facets.values())}
        self.mesh, self._solved_cell = simplices(solved._with(boundaries=chosen))
        self.parent = self._solved_cell if solved is mesh else simplices(mesh)[1]
        self.names = tuple(conditions.facets)
        self.supplied = tuple(set(conditions.inflows) - {leaky.name for leaky in conditions.leaky})
        """The boundaries whose only condition is a given inflow."""
        self.opening = np.full(len(self.mesh.facets), -1)
        for i in range(len(self.names)):
            self.opening[self.mesh.boundaries[f"{i}"]] = i
        self.well_points, self.well_rates = conditions.well_points, conditions.well_rates
        self.well_cells = conditions.well_cells if supply is not None else self.mesh.locate(self.well_points)
        self._supply = 0.0 if supply is None else supply[:, None] / (mesh.dim + 1)
        self._normals = np.empty((len(self.mesh.cells), mesh.dim + 1, mesh.dim))
        for rule in Hybrid(self.mesh).cell_rules(0):
            self._normals[rule.cells] = np.einsum("idcq,cq->cid", rule.gradients, rule.weights)

    def facet_flows(self, flux: Array) -> Array:
        """The flow out through the facet opposite each vertex, from the mean flux of each solved cell."""
        return np.einsum("cid,cd->ci", self._normals, flux[self._solved_cell]) + self._supply
