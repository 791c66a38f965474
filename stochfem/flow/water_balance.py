"""The water balance: what leaves through each boundary, from the residual of the unconstrained equations."""

import numpy as np
from scipy import sparse

from stochfem._types import Array
from stochfem.fem.stiffness import Circuit
from stochfem.flow.conditions import Conditions
from stochfem.mesh import topology_of


def _joined(arrays: list[Array], dtype: type = float) -> Array:
    return np.concatenate([np.zeros(0, dtype), *(array.ravel() for array in arrays)])


class Ledger:
    """Turns flows along edges and through leaks into outflows by name, in the circuit's numbering."""

    def __init__(self, circuit: Circuit, conditions: Conditions, datum: Array, load: Array) -> None:
        self.names = names = conditions.names
        self._load, free = load[:, None], circuit.free
        self._net_load, self._gross_load = load.sum(), np.abs(load).sum()
        self._given = np.array([-conditions.inflows.get(name, 0.0) for name in names]).reshape(-1, 1)

        leaky = conditions.leaky
        outlets = {b.name for b in conditions.fixed} | {b.name for b in leaky}
        self._outlets = [names.index(name) for name in outlets]
        rows = [boundary.mass.sum(axis=2) for boundary in leaky]
        drives = [b.load + row * (b.level - datum[b.dofs]) for b, row in zip(leaky, rows, strict=True)]
        self._leak_dofs = circuit.number[_joined([b.dofs for b in leaky], int)]
        self._leak_rates, self._leak_drives = _joined(rows)[:, None], _joined(drives)[:, None]
        self.gross_drive = np.abs(self._leak_drives).sum()
        leaks = np.arange(len(self._leak_dofs))
        owner = _joined([np.full(b.dofs.size, names.index(b.name)) for b in leaky], int)
        self._leak_names = sparse.csr_array(
            (np.ones(len(leaks)), (owner, leaks)), shape=(len(names), len(leaks))
        )
        self._leak_places = sparse.csr_array(
            (np.ones(len(leaks)), (self._leak_dofs, leaks)), shape=(len(load), len(leaks))
        )

        self._held_load, self._held_leaks = self._load[free:], self._leak_places[free:]
        self._held_flows = sparse.csr_array(circuit.incidence(int(np.searchsorted(circuit.high, free))).T)[
            free:
        ]
        areas = np.zeros((len(names), len(load) - free))
        for boundary in conditions.fixed:
            np.add.at(
                areas[names.index(boundary.name)],
                circuit.number[boundary.dofs] - free,
                boundary.areas[:, None],
            )
        shares = np.divide(areas, areas.sum(axis=0), out=areas, where=areas > 0)
        self._shares, self._pins = sparse.csr_array(shares), np.flatnonzero(~shares.any(axis=0))
        self._corner_cells, self._corner_map = _corner_terms(circuit, conditions, shares)

    def leaks(self, x: Array) -> Array:
        """The outflow of each leak, for heads ``x`` above the datum."""
        return self.leak_changes(x) - self._leak_drives

    def leak_changes(self, step: Array) -> Array:
        """How the leaks respond to a change of head."""
        return self._leak_rates * step[self._leak_dofs]

    def supply(self, leaks: Array) -> Array:
        """The water that reaches each unknown from outside the mesh."""
        return self._load - self._leak_places @ leaks

    def supply_at_rest(self) -> Array:
        """The same when every head is at the datum."""
        return self.supply(-self._leak_drives)[:, 0]

    def balance(self, flows: Array, leaks: Array, doubt: Array | float = 0.0) -> tuple[Array, Array]:
        """Outflows ``(samples, names)``, and the share of each sample's flow that they leave unexplained.

        ``flows`` run along the edges that end at a held unknown. ``doubt`` counts as unexplained too.
        """
        reactions = self._held_load - self._held_leaks @ leaks - self._held_flows @ flows
        outflow = self._shares @ reactions + self._leak_names @ leaks
        gross = self._gross_load + np.abs(reactions).sum(axis=0) + np.abs(leaks).sum(axis=0)
        missing = np.abs(outflow.sum(axis=0) - self._net_load) + doubt
        missing += np.abs(reactions[self._pins]).sum(axis=0)  # The pin of a closed part must take no water.
        if len(self._outlets) == 1:  # It takes the whole supply, which round-off must not make random.
            outflow[self._outlets] = self._net_load
        return (outflow + self._given).T, missing / np.maximum(gross, np.finfo(float).tiny)

    def settle_corners(self, flux: Array, outflow: Array) -> None:
        """Move water between boundaries that share a node, as the flux beside it says. The total stays."""
        if len(self._corner_cells):
            outflow += (self._corner_map @ flux[:, self._corner_cells].reshape(len(flux), -1).T).T


def _corner_terms(circuit: Circuit, conditions: Conditions, shares: Array) -> tuple[Array, sparse.csr_array]:
    """The cells at nodes between fixed-head boundaries, and the map from their flux to changes of outflow.

    Such a node has one reaction. Dividing it by area alone would be wrong by the flow through half
    a facet. So each facet takes what its cells' flux carries through it, and only the rest goes by area.
    """
    space, mesh, names = circuit.space, circuit.space.mesh, conditions.names
    is_shared = (shares > 0).sum(axis=0) > 1
    cells, terms = [], [np.zeros((0, len(names), mesh.dim))]
    for boundary in conditions.fixed:
        held = circuit.number[boundary.dofs] - circuit.free
        touching = is_shared[held].any(axis=1)
        if not touching.any():
            continue
        facets, held = boundary.facets[touching], held[touching]
        rule = space.facet_rule(facets)
        fractions = rule.weights @ rule.values.T / boundary.areas[touching, None]
        moved = np.eye(len(names))[names.index(boundary.name)] - shares.T[held]
        corners = mesh.points[mesh.facets[facets]]
        normals = _area_vectors(corners)
        for beside in topology_of(mesh).facet_cells[facets].T:
            outward = np.sign(np.sum(normals * (corners.mean(axis=1) - mesh.centroids[beside]), axis=1))
            cells.append(beside[beside >= 0])
            terms.append(np.einsum("fi,fin,f,fd->fnd", fractions, moved, outward, normals)[beside >= 0])
    stacked = np.concatenate(terms).transpose(1, 0, 2)
    return _joined(cells, int), sparse.csr_array(stacked.reshape(len(names), stacked.shape[1] * mesh.dim))


def _area_vectors(corners: Array) -> Array:
    """A normal of either sign, as long as the facet is large, for corners ``(facets, vertices, dim)``."""
    if corners.shape[2] == 1:
        return np.ones((len(corners), 1))
    if corners.shape[2] == 2:
        return (corners[:, 1] - corners[:, 0]) @ np.array([[0.0, -1.0], [1.0, 0.0]])
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1]) / 2
