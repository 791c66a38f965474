"""What every sample of one flow problem shares: the numbering, and sparse maps between its parts."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stochfem._errors import InputError
from stochfem._model import Description, Location
from stochfem._types import Array
from stochfem.fem.pattern import Pattern
from stochfem.fem.sparse_maps import FewRows, gather, joined
from stochfem.fem.stiffness import Stiffness
from stochfem.flow.discrete.forcing import ForcingMaps
from stochfem.flow.discrete.head_maps import HeadMaps
from stochfem.flow.discrete.water_balance import WaterBalance
from stochfem.flow.discrete.well_terms import WellTerms
from stochfem.flow.problem.conditions import Conditions, Robin

if TYPE_CHECKING:
    from stochfem.solvers.direct import CholeskySolver


class System:
    """The discrete problem. Blocks hold a sample a column, with unknowns in the pattern's numbering.

    Heads are solved for relative to a datum in each connected part, so that a head of 1000.001 loses
    no digits and still water comes out exactly still. With ``pin=False``, a part with no fixed head or
    leakage is left singular, for a storage term to mend.
    """

    def __init__(self, conditions: Conditions, pin: bool = True) -> None:
        self.conditions = conditions
        self.pin = pin
        self.mesh = conditions.domain.mesh
        self.space = conditions.domain.space
        self.pattern = pattern = _pattern(conditions, pin)
        self.stiffness = Stiffness(self.space, pattern)
        self.is_linear = conditions.bottom is None and not conditions.has_floors

        sites = [_sites(robin, pattern) for robin in conditions.robin]
        self.leak_heads = _stacked([gather(*site, pattern.count) for site in sites], pattern.count)
        """The map from the unknowns to the head at each site of leakage."""
        self.leak_couplings = _stacked([pattern.outer_products(*site) for site in sites], len(pattern.low))
        """``(sites, edges)``: the couplings of a unit conductance."""
        self.leak_to_edges = FewRows(self.leak_couplings.T)
        self.leak_to_free = FewRows(self.leak_heads.T.tocsr()[: pattern.free])
        self.leak_to_all = FewRows(self.leak_heads.T)
        self.leaky_nodes = np.unique(self.leak_heads.indices[self.leak_heads.indices < pattern.free])
        leak_parts = pattern.part[joined((dofs[:, 0] for dofs, _ in sites), int)]

        self.rim = pattern.sparsity.inner
        """The first of the edges that end at a Dirichlet unknown."""
        self.rim_drop = pattern.incidence(self.rim)
        self.rim_to_free = FewRows(-self.rim_drop.T.tocsr()[: pattern.free])

        self.wells = WellTerms(conditions.wells, self.stiffness)
        self.well_leakance = self.wells.weighted_sum @ _intake_leakance(conditions)
        """From the conductance at each site of leakage to that per area at each well with a radius."""
        self.screen_leakance = _screen_leakance(conditions, self.wells.widths)
        """The same for leaky facets above or below a screen, for which its resistance does not allow."""
        self.forcing = ForcingMaps(conditions, pattern, self.wells.loads, leak_parts)
        self.balance = WaterBalance(conditions, pattern, self.leak_heads)

    def __reduce__(self) -> tuple[type[System], tuple[Conditions, bool]]:
        return System, (self.conditions, self.pin)

    def with_thiem_bores(self) -> System:
        """The same problem, with Thiem's formula alone from each well's cell to its bore."""
        conditions = copy(self.conditions)
        conditions.has_thiem_bores = True
        return System(conditions, self.pin)

    @cached_property
    def heads(self) -> HeadMaps:
        """The maps from the unknowns to the heads that users ask for."""
        return HeadMaps(self.conditions, self.stiffness, self.wells)

    @cached_property
    def cholesky(self) -> CholeskySolver:
        """The analysed Cholesky back end, which every solver of many samples starts from."""
        from stochfem.solvers.direct import CholeskySolver

        return CholeskySolver(self.pattern.sparsity)

    @property
    def description(self) -> Description:
        """What the problem reads and reports."""
        conditions = self.conditions
        locations: dict[str, Location] = {"head": "cells" if conditions.element == "mixed" else "points"}
        locations["flux"] = "cells"
        if conditions.bottom is not None:
            locations |= {"saturated_thickness": "cells", "dry": "cells"}
        wells = conditions.wells.well_points if len(conditions.wells) else None
        drains = frozenset(f"outflow:{r.place.name}" for r in conditions.robin if r.floor is not None)
        return Description(
            conditions.inputs | {"k"},
            locations,
            wells=wells,
            has_cones=self.well_leakance.nnz > 0,
            intermittent=drains,
        )


def _pattern(conditions: Conditions, pin: bool) -> Pattern:
    wells = conditions.wells
    count = conditions.domain.space.count + int(wells.screened.sum())
    dirichlet = np.zeros(count, bool)
    dirichlet[joined((fixed.rule.dofs for fixed in conditions.dirichlet), int)] = True
    robin = np.full(count, not pin)
    for leakage in conditions.robin:
        conducts = leakage.conductance.support().reshape(leakage.rule.weights.shape).any(axis=1)
        robin[leakage.rule.dofs[conducts]] = True
    screened = wells.screened[wells.well]
    bores = np.broadcast_to(wells.bores[wells.well, None], wells.dofs.shape)
    links = np.column_stack([bores[screened].ravel(), wells.dofs[screened].ravel()])
    return Pattern(conditions.domain.space.dofs, dirichlet, robin, links if len(links) else None)


def check_outlets(system: System) -> None:
    """Refuse a steady nonlinear problem with a part whose level nothing sets."""
    if len(system.pattern.floating) and not system.is_linear:
        raise InputError(
            "With bottom or a floor, steady flow needs a fixed head or leakage in every connected part of "
            "the mesh, to set the level of the water. Add one with head= or leakage=."
        )


def _sites(robin: Robin, pattern: Pattern) -> tuple[Array, Array]:
    """The unknowns at each site of a leakage, and the values of their basis functions there."""
    dofs = pattern.number[robin.rule.dofs]
    values = robin.rule.values
    if np.array_equal(values, np.eye(len(values))):
        return dofs.reshape(-1, 1), np.ones((dofs.size, 1))
    return np.repeat(dofs, values.shape[1], axis=0), np.tile(values.T, (len(dofs), 1))


def _intake_leakance(conditions: Conditions) -> sparse.csr_array:
    """An intake in a leaky region reads the nearest site of its cell, and so heeds the floor there."""
    wells = conditions.wells
    has_bore = wells.radii[wells.well] > 0
    parts = [sparse.csr_array((len(wells.cells), 0))]
    for place, rule, *_ in conditions.robin:
        part = sparse.lil_array((len(wells.cells), rule.weights.size))
        is_inside = has_bore & np.isin(wells.cells, place.items) & (place.on == "cells")
        for intake in np.flatnonzero(is_inside):
            item = np.argmax(place.items == wells.cells[intake])
            site = np.linalg.norm(rule.points[item] - wells.points[intake], axis=1).argmin()
            part[intake, item * rule.weights.shape[1] + site] = 1 / rule.weights[item, site]
        parts.append(part.tocsr())
    return sparse.hstack(parts, format="csr")


def _screen_leakance(conditions: Conditions, widths: Array) -> sparse.csr_array:
    wells = conditions.wells
    parts = [sparse.csr_array((len(wells), 0))]
    for place, rule, *_ in conditions.robin:
        part = sparse.lil_array((len(wells), rule.weights.size))
        for well in np.flatnonzero(wells.screened & (wells.radii > 0) & (place.on == "facets")):
            offsets = (rule.points - wells.well_points[well]).reshape(-1, 3)
            distances = np.linalg.norm(offsets[:, :2], axis=1)
            if distances[site := distances.argmin()] < widths[well, 0] / 2:
                part[well, site] = 1 / rule.weights.flat[site]
        parts.append(part.tocsr())
    return sparse.hstack(parts, format="csr")


def _stacked(matrices: list[sparse.csr_array], width: int) -> sparse.csr_array:
    return sparse.vstack(matrices, format="csr") if matrices else sparse.csr_array((0, width))
