"""A flow problem's arguments, checked and tabulated as maps of the inputs. No user's function is kept."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochfem import _checks
from stochfem._arrays import as_array, is_array_like
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.fem.input_map import InputMap, Sites, cell_sites, stacked, tabulate
from stochfem.fem.parameter import Parameter, Value, has_function
from stochfem.fem.spaces import DATA_ORDER, Hybrid, Lagrange, Rule
from stochfem.fem.sparse_maps import scatter
from stochfem.flow.problem.bores import warn_of_unresolved_bores
from stochfem.flow.problem.intakes import Intakes
from stochfem.flow.problem.places import Domain, Place, checked_mapping, find_places
from stochfem.flow.problem.wells import Well, checked_wells
from stochfem.mesh import Mesh, simplices, topology_of


class Arguments(NamedTuple):
    """What ``Darcy`` is given, besides its mesh."""

    head: Mapping[str, Value] | None = None
    inflow: Mapping[str, Value] | None = None
    leakage: Mapping[str, tuple[Value, ...]] | None = None
    source: Value = 0.0
    wells: Iterable[Well | tuple] = ()
    viscosity: float | Parameter = 1.0
    element: str = "P1"
    thickness: Value | None = None
    bottom: Value | None = None


class Dirichlet(NamedTuple):
    """A fixed head. Its maps have a row for each item and basis function."""

    place: Place
    rule: Rule
    heads: InputMap
    bottom: InputMap | None
    """The aquifer's bottom at the same places."""


class Robin(NamedTuple):
    """A leakage. Its maps have a row for each site, which is an item's quadrature point."""

    place: Place
    rule: Rule
    conductance: InputMap
    """Times the quadrature weight."""
    outside: InputMap
    floor: InputMap | None


class Supply(NamedTuple):
    """An inflow or the source."""

    place: Place
    dofs: Array  # (items, functions)
    loads: InputMap
    """The water that each item gives to each of its unknowns."""


class Conditions:
    """Everything that drives the flow. ``points`` gives the names that stand for lists of mesh points."""

    has_thiem_bores = False
    """Whether the cones within the wells' cells are taken as logarithmic, whatever leaks or is stored."""

    def __init__(self, mesh: Mesh, given: Arguments, points: Mapping[str, Array]) -> None:
        self.element = _checks.choice("element", given.element, ("P1", "P2", "mixed"))
        self.domain = domain = _domain(mesh, self.element)
        self.viscosity = _viscosity(mesh, given.viscosity)
        self.thickness = _layer(domain, "thickness", given.thickness)
        self.bottom = _layer(domain, "bottom", given.bottom)

        head = checked_mapping("head", given.head)
        inflow = checked_mapping("inflow", given.inflow)
        leakage = checked_mapping("leakage", given.leakage)
        places = find_places(domain, {"head": head, "inflow": inflow, "leakage": leakage}, points)
        self.places = tuple(places.values())
        self.names = tuple(dict.fromkeys(name for _, name in places))
        self.dirichlet = [_dirichlet(domain, places["head", n], head[n], given.bottom) for n in head]
        self.robin = [_robin(domain, places["leakage", name], leakage[name]) for name in leakage]
        self.inflows = [_inflow(domain, places["inflow", name], inflow[name]) for name in inflow]
        self.source = _source(domain, given.source)
        self.wells = Intakes(domain, checked_wells(given.wells, mesh.dim))

        warn_of_unresolved_bores(self.wells, domain.space, places)

        self.stiffness_inputs = _names_of(self.viscosity, self.thickness, self.bottom)
        """The inputs besides ``k`` on which flow within the aquifer depends."""
        self.matrix_inputs = self.stiffness_inputs | _names_of(*(robin.conductance for robin in self.robin))
        """The inputs besides ``k`` on which a linear problem's matrix depends."""
        self.inputs = self.matrix_inputs | _names_of(
            *(dirichlet.heads for dirichlet in self.dirichlet),
            *(level for robin in self.robin for level in (robin.outside, robin.floor)),
            *(supply.loads for supply in self.supplies),
            self.wells.rates,
        )
        """The inputs that parameters name."""

    @property
    def region_lengths(self) -> dict[str, set[int]]:
        """Input name -> the numbers of cells in the regions for which alone it may list values."""
        maps = [fixed.heads for fixed in self.dirichlet]
        maps += [
            own for robin in self.robin for own in (robin.conductance, robin.outside, robin.floor) if own
        ]
        listed = [values for values in maps if values.region is not None]
        return {name: {len(v.region) for v in listed if name in v.names} for name in self.inputs}  # type: ignore[arg-type]

    @property
    def supplies(self) -> list[Supply]:
        """The inflows, and the source if there is one."""
        return self.inflows if self.source is None else [*self.inflows, self.source]

    @property
    def has_floors(self) -> bool:
        """Whether any leakage has a floor."""
        return any(robin.floor is not None for robin in self.robin)


def _names_of(*maps: InputMap | None) -> frozenset[str]:
    return frozenset(name for values in maps if values is not None for name in values.names)


def _domain(mesh: Mesh, element: str) -> Domain:
    if element != "mixed":
        return Domain(mesh, Lagrange(mesh, int(element[1])), np.arange(len(mesh.cells)))
    pieces, parent = simplices(mesh)
    return Domain(mesh, Hybrid(pieces), parent)


def _viscosity(mesh: Mesh, value: float | Parameter) -> InputMap:
    """One row for each cell of the user's mesh, or a single one for a constant."""
    if isinstance(value, Parameter):
        return tabulate("viscosity", value, cell_sites(mesh))
    return InputMap("viscosity", np.array([_checks.positive("viscosity", value)]), {})


def _layer(domain: Domain, what: str, value: Value | None) -> InputMap | None:
    """One row for each cell of the space."""
    if value is None:
        return None
    if domain.mesh.dim == 3:
        raise InputError(
            f"{what} is for 1D and 2D meshes, since a 3D mesh is the aquifer itself, and is always confined. "
            "For a water table, use a plan view with bottom=."
        )
    return tabulate(what, value, Sites(domain.mesh, domain.mesh.centroids[domain.parent], domain.parent))


def _each_item(matrix: Array, items: int) -> sparse.csr_array:
    """``matrix`` applied to the rows of each item."""
    return sparse.kron(sparse.eye_array(items), sparse.csr_array(matrix), format="csr")


def _integrated(what: str, value: Value, sites: Sites, weights: Array, values: Array) -> InputMap:
    """The integrals of a value against the basis functions ``values``, item by item."""
    return tabulate(what, value, sites).then(_each_item(values, len(weights)) * weights.ravel())


def _dirichlet(domain: Domain, place: Place, value: Value, bottom: Value | None) -> Dirichlet:
    rule = place.rule(domain.space)
    if place.on == "facets":
        points, to_dofs = domain.space.facet_samples(place.items)
    else:
        points = rule.points if place.on == "points" else domain.space.dof_points(place.items)
        to_dofs = np.eye(points.shape[1])

    def at_dofs(what: str, given: Value, where: Place) -> InputMap:
        if has_function(given, what):
            sampled = tabulate(what, given, where.sites(domain.mesh, points))
            return sampled.then(_each_item(to_dofs.T, len(points)))
        # No mean is taken, so that a constant stays exactly constant.
        return tabulate(what, given, where.sites(domain.mesh, points[:, : to_dofs.shape[1]]))

    heads = at_dofs(f"head[{place.name!r}]", value, place)
    below = None if bottom is None else at_dofs("bottom", bottom, place._replace(region=None, entries=None))
    return Dirichlet(place, rule, heads, below)


def _robin(domain: Domain, place: Place, given: tuple[Value, ...]) -> Robin:
    what = f"leakage[{place.name!r}]"
    values = as_array(what, given) if is_array_like(given) else given
    try:
        conductance, outside, *floor = values
        if len(floor) > 1 or isinstance(values, Mapping | str):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a pair (conductance, outside head), or that with a floor after it, "
            f"got {reprlib.repr(given)}."
        ) from None
    rule = place.rule(domain.space)
    sites = place.sites(domain.mesh, rule.points)
    inside = sites
    if place.on == "cells" and domain.space.degree == 1:  # A conductance may jump at the cell's own nodes.
        centres = domain.space.mesh.centroids[place.items]
        inside = sites._replace(points=np.repeat(centres, rule.weights.shape[1], axis=0))
    weights = sparse.diags_array(rule.weights.ravel())
    has_floor = bool(floor) and floor[0] is not None
    return Robin(
        place,
        rule,
        tabulate(f"The conductance of {what}", conductance, inside).then(weights),
        tabulate(f"The outside head of {what}", outside, sites),
        tabulate(f"The floor of {what}", floor[0], sites) if has_floor else None,
    )


def _inflow(domain: Domain, place: Place, value: Value) -> Supply:
    what = f"inflow[{place.name!r}]"
    rule = place.rule(domain.space)
    loads = _integrated(what, value, place.sites(domain.mesh, rule.points), rule.weights, rule.values)
    if place.on == "facets" and not loads.support().any():
        is_inner = ~np.isin(place.items, topology_of(domain.space.mesh).outer)
        if is_inner.any():
            warn(
                f"{what} is zero on {is_inner.sum():,} inner facets, which does nothing: water still "
                f"crosses them. To make a wall there, use mesh.cut({place.name!r})."
            )
    return Supply(place, rule.dofs, loads)


def _source(domain: Domain, value: Value) -> Supply | None:
    mesh, space, parent = domain
    place = Place("source", "cells", np.arange(len(parent)), parent)
    if not has_function(value, "source"):
        rates = tabulate("source", value, Sites(mesh, mesh.centroids[parent], parent, default=0.0))
        if not rates.names and not rates.constant.any():
            return None
        rows = np.arange(space.dofs.size).reshape(space.dofs.shape)
        return Supply(place, space.dofs, rates.then(scatter(rows, rows.size, space.integrals)))
    parts = []
    for rule in space.cell_rules(DATA_ORDER):
        points = space.cell_points(rule.cells, DATA_ORDER)
        sites = place._replace(cells=parent[rule.cells]).sites(mesh, points)._replace(default=0.0)
        parts.append(_integrated("source", value, sites, rule.weights, space.load_values(rule)))
    return Supply(place, space.dofs, stacked(parts))
