"""Fixed heads. Their water is the reaction: what the other terms leave over at the Dirichlet unknowns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from stochfem._types import Array
from stochfem.fem.input_map import InputMap, tabulate
from stochfem.fem.parameter import Value, has_function
from stochfem.fem.samples import Faults, entry
from stochfem.fem.spaces import outward_normals
from stochfem.fem.sparse_maps import each_item, joined, scatter
from stochfem.flow.places import Domain, Place, near
from stochfem.flow.terms.base import Adjoint, Claims, Condition, Graph, Part, lies_above
from stochfem.mesh import Mesh, topology_of


class FixedHeads(Condition):
    """An item is a facet, a cell or a point. It meets each of its unknowns at a site."""

    levels = ("head",)

    def __init__(self, domain: Domain, given: Sequence[tuple[Place, Value]], bottom: Value | None) -> None:
        self._rules = [place.rule(domain.space) for place, _ in given]
        self.parts = []
        self.maps = []
        for (place, value), rule in zip(given, self._rules, strict=True):
            self.parts.append(Part(place, "head", rule._replace(values=np.eye(rule.dofs.shape[1]))))
            maps = {"head": _at_unknowns(domain, place, f"head[{place.name!r}]", value)}
            if bottom is not None:
                maps["bottom"] = _at_unknowns(
                    domain, place._replace(region=None, entries=None), "bottom", bottom
                )
            self.maps.append(maps)

    def claim(self, claims: Claims) -> None:
        claims.fixed += [part.rule.dofs for part in self.parts]

    def anchors(self) -> Array:
        return np.ones(sum(part.rows for part in self.parts), bool)

    def check(self, number: int, faults: Faults, head: Array, bottom: Array | None = None) -> None:
        if bottom is not None:
            faults.report(
                lies_above(bottom, head),
                lambda row, sample: (
                    f"The bottom, {entry(bottom, row, sample):.10g}, lies above "
                    f"{self.maps[number]['head'].what}, {entry(head, row, sample):.10g}{{in}}, "
                    f"near {near(self._rules[number].points, row, len(head))}. "
                    "Both are elevations. Lower the bottom, raise the head, or use a drain there."
                ),
            )

    def connect(self, graph: Graph) -> list[Condition]:
        pattern = graph.pattern
        rules = self._rules
        count = pattern.count - pattern.free
        nodes = pattern.number[joined((rule.dofs for rule in rules), int)] - pattern.free
        self._node_means = scatter(nodes, count, 1 / np.bincount(nodes)[nodes])
        _, self._first_sites, self._site_nodes = np.unique(nodes, return_index=True, return_inverse=True)
        self.pins = np.setdiff1d(np.arange(count), nodes)
        """The Dirichlet unknowns that only pin a closed part."""

        functions = joined((np.full(len(rule.dofs), rule.dofs.shape[1]) for rule in rules), int)
        items = np.repeat(np.arange(len(functions)), functions)
        sizes = joined(rule.weights.sum(axis=1) for rule in rules)[items]
        to_nodes = scatter(nodes, count)
        to_items = scatter(items, len(functions))
        self._item_shares = to_items @ sparse.diags_array(sizes / (to_nodes @ sizes)[nodes]) @ to_nodes.T
        owners = (np.full(len(part.rule.dofs), graph.names.index(part.place.name)) for part in self.parts)
        item_names = scatter(joined(owners, int), len(graph.names))
        self.to_names = sparse.csr_array(item_names @ self._item_shares)
        """From the reactions to the outflows."""

        is_shared = np.diff(self.to_names.tocsc().indptr) > 1
        self.corner_cells, carried = self._carried(graph.domain.space.mesh, is_shared[nodes])
        self._item_corners = sparse.csr_array((to_items - self._item_shares @ to_nodes) @ carried)
        self.corner_names = sparse.csr_array(item_names @ self._item_corners)
        """From the discharge in ``corner_cells`` to changes of outflow, whose total is zero."""
        return super().connect(graph)

    def dirichlet(self, heads: Array) -> Array:
        """The mean at each unknown of the ``heads`` at its sites, taken so that equal ones keep every bit."""
        first = heads[self._first_sites]
        result = self._node_means @ (heads - first[self._site_nodes])
        result[np.diff(self._node_means.indptr) > 0] += first
        return result

    def pull_back_dirichlet(self, weights: Array, adjoint: Adjoint) -> None:
        """For ``sum(weights * dirichlet)``."""
        self.pull_back_value("head", self._node_means.T @ weights, adjoint)

    def by_item(self, reactions: Array, corners: Array) -> Iterator[tuple[Part, Array]]:
        """Each part, with the water that enters at each of its items."""
        entering = -(self._item_shares @ reactions + self._item_corners @ corners)
        for part in self.parts:
            own, entering = np.split(entering, [len(part.rule.dofs)])
            yield part, own

    def _carried(self, mesh: Mesh, is_shared: Array) -> tuple[Array, sparse.csr_array]:
        """The cells at nodes between fixed heads, and the map from their discharge to each site's water.

        Such a node has one reaction. Dividing it by area alone would be wrong by the flow through half
        a facet. So each facet takes what its cells' flux carries through it, and the rest goes by area.
        """
        sites = []
        cells = []
        vectors = []
        start = 0
        for (place, *_), rule in zip(self.parts, self._rules, strict=True):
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


def _at_unknowns(domain: Domain, place: Place, what: str, value: Value) -> InputMap:
    """A value at the unknowns of each item."""
    space = domain.space
    if place.on == "facets":
        points, to_dofs = space.facet_samples(place.items)
    else:
        points = place.rule(space).points if place.on == "points" else space.dof_points(place.items)
        to_dofs = np.eye(points.shape[1])
    if has_function(value, what):
        return tabulate(what, value, place.sites(domain.mesh, points)).then(each_item(to_dofs.T, len(points)))
    # No mean is taken, so that a constant stays exactly constant.
    return tabulate(what, value, place.sites(domain.mesh, points[:, : to_dofs.shape[1]]))
