"""Boundary conditions, sources and wells: checked, and integrated against a space."""

import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.fem.spaces import DATA_ORDER, FacetRule, Lagrange
from stochfem.mesh import Mesh, boundary_facets, cells_holding


class Fixed(NamedTuple):
    """A boundary of fixed head."""

    name: str
    facets: Array
    dofs: Array  # (facets, functions)
    heads: Array  # (facets, functions)
    areas: Array  # (facets,)


class Leaky(NamedTuple):
    """A boundary whose outflow per area is ``conductance * (head - outside)``."""

    name: str
    dofs: Array  # (facets, functions)
    mass: Array  # (facets, functions, functions): integrals of conductance * phi_i * phi_j
    level: float  # A typical outside head, kept apart so that a large datum costs no digits.
    load: Array  # (facets, functions): integrals of conductance * (outside - level) * phi_i


class Conditions:
    """Everything that drives the flow, as plain arrays; the user's functions are not kept."""

    def __init__(
        self, space: Lagrange, head: Any, inflow: Any, leakage: Any, source: Any, wells: Any
    ) -> None:
        mesh = space.mesh
        given = {
            "head": _mapping("head", head),
            "inflow": _mapping("inflow", inflow),
            "leakage": _mapping("leakage", leakage),
        }
        facets = _facets_of(mesh, given)
        self.names = tuple(dict.fromkeys(name for _, name in facets))
        self.facets = {name: chosen for (_, name), chosen in facets.items()}
        self.fixed = [
            _fixed(space, name, facets["head", name], value) for name, value in given["head"].items()
        ]
        self.leaky = [
            _leaky(space.facet_rule(facets["leakage", name]), name, value)
            for name, value in given["leakage"].items()
        ]
        self.load = np.zeros(space.count)
        """Water supplied to each unknown by inflow, sources and wells."""
        self.cell_supply = np.zeros(len(mesh.cells))
        """Water supplied inside each cell."""
        self.gross_supply = np.zeros(space.count)
        """Like ``load``, with nothing cancelled."""
        self.inflows = {}
        for name, value in given["inflow"].items():
            rule = space.facet_rule(facets["inflow", name])
            local = (_evaluate(f"inflow[{name!r}]", value, rule.points) * rule.weights) @ rule.values.T
            self._supply(rule.dofs, local)
            self.inflows[name] = float(local.sum())
        self._add_source(space, source)
        self.well_points, self.well_rates = _wells(wells, mesh.dim)
        self.well_cells = np.zeros(0, np.int64)
        if len(self.well_rates):
            self.well_cells = cells_holding(mesh, "wells", self.well_points)
            shares = space.well_shares(self.well_points, self.well_cells)
            self._supply(space.dofs[self.well_cells], shares * self.well_rates[:, None])
            np.add.at(self.cell_supply, self.well_cells, self.well_rates)

    def _supply(self, dofs: Array, local: Array) -> None:
        np.add.at(self.load, dofs, local)
        np.add.at(self.gross_supply, dofs, np.abs(local))

    def _add_source(self, space: Lagrange, source: Any) -> None:
        if not callable(source) and not source.any():
            return
        order = DATA_ORDER if callable(source) else space.stiffness_order
        for rule in space.cell_rules(order):
            if callable(source):
                rates = _evaluate("source", source, space.cell_points(rule.cells, order))
            else:
                rates = source[rule.cells, None]
            local = (rates * rule.weights) @ space.load_values(rule).T
            self._supply(space.dofs[rule.cells], local)
            self.cell_supply[rule.cells] = local.sum(axis=1)


def _mapping(kind: str, value: Any) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        example = "(1e-6, 12.0)" if kind == "leakage" else "1.0"
        raise InputError(
            f"{kind} must map boundary names to values, like {{'xmin': {example}}}, "
            f"got {reprlib.repr(value)}."
        )
    return value or {}


def _facets_of(mesh: Mesh, given: Mapping[str, Mapping[str, Any]]) -> dict[tuple[str, str], Array]:
    """The facets of each condition. A fixed head shares none, and ``"all"`` gives way to avoid that."""
    facets = {
        (kind, name): boundary_facets(mesh, name, kind) for kind, values in given.items() for name in values
    }
    for key in facets:
        rivals = [other for other in facets if other != key and "head" in (key[0], other[0])]
        for other in rivals:
            shared = np.isin(facets[key], facets[other])
            if key[1] == "all" != other[1] and "all" not in mesh.boundaries:
                facets[key] = facets[key][~shared]
            elif shared.any() and not (other[1] == "all" != key[1] and "all" not in mesh.boundaries):
                place = _checks.point_text(mesh.points[mesh.facets[facets[key][shared][0]]].mean(axis=0))
                raise InputError(
                    f"{key[0]}[{key[1]!r}] and {other[0]}[{other[1]!r}] both apply to {shared.sum():,} "
                    f"facets, one at {place}. A facet of fixed head takes no second condition: drop one, "
                    "or name separate parts with mesh.with_boundaries."
                )
        if not len(facets[key]):
            raise InputError(f"{key[0]}[{key[1]!r}] has no facets left to apply to. Drop it.")
    return facets


def _evaluate(what: str, value: Any, points: Array) -> Array:
    """A number or a function of points, at ``points`` of shape ``(..., dim)``."""
    if not callable(value):
        return np.full(points.shape[:-1], _checks.number(what, value))
    flat = points.reshape(-1, points.shape[-1])
    result = _checks.floats(f"The result of {what}", _checks.called(what, value, flat.copy()))
    if result.shape not in ((), (len(flat),), (len(flat), 1)):
        raise InputError(
            f"{what} must return one value for each row of its ({len(flat)}, {flat.shape[1]}) points, "
            f"got shape {result.shape}. The x coordinates are points[:, 0]."
        )
    result = np.broadcast_to(result.reshape(-1), len(flat))
    if len(bad := np.flatnonzero(~np.isfinite(result))):
        raise InputError(
            f"{what} must be finite, but is {result[bad[0]]} at {_checks.point_text(flat[bad[0]])}."
        )
    return result.reshape(points.shape[:-1])


def _fixed(space: Lagrange, name: str, facets: Array, value: Any) -> Fixed:
    rule, (points, to_dofs) = space.facet_rule(facets), space.facet_samples(facets)
    heads = _evaluate(f"head[{name!r}]", value, points)
    level = heads.flat[0]  # So that a constant stays exactly constant.
    heads = heads if to_dofs.shape[1] == len(to_dofs) else level + (heads - level) @ to_dofs
    return Fixed(name, facets, rule.dofs, heads, rule.weights.sum(axis=1))


def _leaky(rule: FacetRule, name: str, value: Any) -> Leaky:
    what = f"leakage[{name!r}]"
    try:
        conductance, outside = value
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a pair (conductance, outside head), got {reprlib.repr(value)}."
        ) from None
    conductance = _evaluate(f"The conductance of {what}", conductance, rule.points)
    if conductance.min() < 0:
        raise InputError(f"The conductance of {what} must be zero or positive, got {conductance.min():g}.")
    outside = _evaluate(f"The outside head of {what}", outside, rule.points)
    level, weights = float(outside.flat[0]), conductance * rule.weights
    mass = np.einsum("fq,iq,jq->fij", weights, rule.values, rule.values)
    return Leaky(name, rule.dofs, mass, level, (weights * (outside - level)) @ rule.values.T)


def _wells(wells: Any, dim: int) -> tuple[Array, Array]:
    try:
        pairs = [(point, rate) for point, rate in wells]
    except (TypeError, ValueError):
        raise InputError(f"wells must be a list of (point, rate) pairs, got {reprlib.repr(wells)}.") from None
    points, rates = np.zeros((len(pairs), dim)), np.zeros(len(pairs))
    for i, (point, rate) in enumerate(pairs):
        place = _checks.finite(f"The point of wells[{i}]", point)
        if place.size != dim:
            raise InputError(
                f"wells[{i}] must be (point, rate) with {dim} coordinates in the point, got {point!r}."
            )
        points[i], rates[i] = place.ravel(), _checks.number(f"The rate of wells[{i}]", rate)
    return points, rates
