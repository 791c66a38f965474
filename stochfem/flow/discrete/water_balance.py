"""The water balance: what leaves by each condition, from the residual of the unconstrained equations."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from stochfem._errors import warn
from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.pattern import Pattern
from stochfem.fem.spaces import outward_normals
from stochfem.fem.sparse_maps import column_sums, joined, scatter
from stochfem.flow.discrete.forcing import Forcing
from stochfem.flow.problem.conditions import Conditions
from stochfem.mesh import topology_of


class WaterBalance:
    """Turns reactions and leaks into outflows by name. All three are water that leaves the aquifer.

    A reaction belongs to a Dirichlet unknown, and a leak to a site of leakage.
    """

    def __init__(self, conditions: Conditions, pattern: Pattern, leak_heads: sparse.csr_array) -> None:
        self._conditions = conditions
        names = conditions.names
        self.leak_to_held = leak_heads.T.tocsr()[pattern.free :]
        self.rim_to_held = pattern.incidence(pattern.sparsity.inner).T.tocsr()[pattern.free :]
        outlets = {names.index(fixed.place.name) for fixed in conditions.dirichlet}
        outlets |= {names.index(robin.place.name) for robin in conditions.robin}
        self._lone_outlet = outlets.pop() if len(outlets) == 1 else None

        # A fixed head's item is a facet, a cell or a point. It meets each of its unknowns at a site.
        rules = [fixed.rule for fixed in conditions.dirichlet]
        held = pattern.number[joined((rule.dofs for rule in rules), int)] - pattern.free
        functions = joined((np.full(len(rule.dofs), rule.dofs.shape[1]) for rule in rules), int)
        items = np.repeat(np.arange(len(functions)), functions)
        sizes = joined(rule.weights.sum(axis=1) for rule in rules)[items]
        to_held = scatter(held, pattern.count - pattern.free)
        to_items = scatter(items, len(functions))
        self._item_shares = to_items @ sparse.diags_array(sizes / (to_held @ sizes)[held]) @ to_held.T
        self._pins = np.setdiff1d(np.arange(to_held.shape[0]), held)
        owners = joined(
            (np.full(len(d.rule.dofs), names.index(d.place.name)) for d in conditions.dirichlet), int
        )
        self._item_names = scatter(owners, len(names))
        self.reaction_names = sparse.csr_array(self._item_names @ self._item_shares)

        is_shared = np.diff(self.reaction_names.tocsc().indptr) > 1
        self.corner_cells, carried = _carried(conditions, is_shared[held])
        self._item_corners = sparse.csr_array((to_items - self._item_shares @ to_held) @ carried)
        self.corner_names = sparse.csr_array(self._item_names @ self._item_corners)
        """From the discharge in ``corner_cells`` to changes of outflow, whose total is zero."""

        owners = joined((np.full(len(r.outside), names.index(r.place.name)) for r in conditions.robin), int)
        self.leak_names = scatter(owners, len(names))

    def imbalance(
        self, forcing: Forcing, reactions: Array, leaks: Array, doubt: Array | float = 0.0
    ) -> Array:
        """The share of each sample's flow that is unexplained. ``doubt`` counts as unexplained too."""
        missing = np.abs(column_sums(reactions) + column_sums(leaks) - forcing.net_load) + doubt
        if len(self._pins):  # The pin of a closed part must take no water.
            missing += column_sums(np.abs(reactions[self._pins]))
        gross = forcing.gross_load + column_sums(np.abs(reactions)) + column_sums(np.abs(leaks))
        return missing / np.maximum(gross, np.finfo(float).tiny)

    def outflows(
        self, forcing: Forcing, reactions: Array, leaks: Array, corners: Array, steady: bool
    ) -> Array:
        """``(names, samples)``. ``corners`` is the discharge in ``corner_cells``, samples first."""
        result = self.reaction_names @ reactions + self.leak_names @ leaks
        if steady and self._lone_outlet is not None:  # It takes the whole supply, free of round-off.
            result[self._lone_outlet] = forcing.net_load
        if len(self.corner_cells):
            result += self.corner_names @ corners.reshape(len(corners), -1).T
        return result - forcing.inflows

    def budget(
        self, inputs: Values, reactions: Array, leaks: Array, corners: Array, release: Array | None
    ) -> dict[str, Array]:
        """Name -> ``(2, samples)``: the water that enters and that leaves, summed over facets or cells."""
        conditions = self._conditions
        nothing = np.zeros((2, reactions.shape[1]))
        named = dict.fromkeys(conditions.names, nothing)

        def book(name: str, entering: Array, items: int) -> None:
            named[name] = named[name] + _in_and_out(entering, items)

        taken = self._item_shares @ reactions + self._item_corners @ corners.reshape(len(corners), -1).T
        for fixed in conditions.dirichlet:
            own, taken = np.split(taken, [len(fixed.rule.dofs)])
            book(fixed.place.name, -own, len(own))
        for robin in conditions.robin:
            own, leaks = np.split(leaks, [len(robin.outside)])
            book(robin.place.name, -own, len(robin.rule.dofs))
        for inflow in conditions.inflows:
            book(inflow.place.name, inflow.loads(inputs), len(inflow.dofs))

        terms = {}
        if conditions.source is not None:
            terms["source"] = _in_and_out(conditions.source.loads(inputs), len(conditions.source.dofs))
        if len(conditions.wells):
            terms["wells"] = _in_and_out(conditions.wells.rates(inputs), len(conditions.wells))
        if release is not None:
            terms["storage"] = _in_and_out(release, len(release))
        for name in named.keys() & terms:
            warn(
                f"The budget's {name!r} is the model's own {name}, so the condition of that name is "
                f"listed as 'outflow:{name}'. Give that part of the mesh another name to avoid this."
            )
        return {f"outflow:{name}" if name in terms else name: both for name, both in named.items()} | terms


def _in_and_out(entering: Array, items: int) -> Array:
    """``(2, samples)``: the sums over the items that give water, and over those that take it."""
    entering = entering.reshape(items, -1, entering.shape[1]).sum(axis=1)
    return np.array([np.maximum(entering, 0).sum(axis=0), np.maximum(-entering, 0).sum(axis=0)])


def _carried(conditions: Conditions, is_shared: Array) -> tuple[Array, sparse.csr_array]:
    """The cells at nodes between fixed heads, and the map from their discharge to what each site carries.

    Such a node has one reaction. Dividing it by area alone would be wrong by the flow through half
    a facet. So each facet takes what its cells' flux carries through it, and only the rest goes by area.
    """
    mesh = conditions.domain.space.mesh
    sites = []
    cells = []
    vectors = []
    start = 0
    for place, rule, _, _ in conditions.dirichlet:
        own = np.flatnonzero(is_shared[start : start + rule.dofs.size])
        items, functions = np.divmod(own, rule.dofs.shape[1])
        if place.on == "facets":
            facets = place.items[items]
            weights = rule.weights[items]
            fractions = np.sum(weights * rule.values[functions], axis=1) / weights.sum(axis=1)
            for beside in topology_of(mesh).facet_cells[facets].T:
                exists = beside >= 0
                sites.append(start + own[exists])
                cells.append(beside[exists])
                vectors.append((fractions[:, None] * outward_normals(mesh, facets, beside))[exists])
        start += rule.dofs.size
    return joined(cells, int), scatter(np.repeat(joined(sites, int), mesh.dim), start, joined(vectors))
