"""Leakage to a river, a drain or another aquifer: ``conductance * (max(h, floor) - outside)`` leaves."""

import reprlib
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from stochfem._arrays import as_array, is_array_like
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.fem.input_map import InputMap, tabulate
from stochfem.fem.parameter import Value
from stochfem.fem.samples import Faults, entry
from stochfem.flow.places import Domain, Place, near
from stochfem.flow.terms.base import Part, lies_above
from stochfem.flow.terms.exchange import Exchange

_FLOOR_ROUND_OFF = 2e-15  # As a share of the level: what interpolating a constant head can lose.


class Leakage(Exchange):
    """All the leaky places of a problem. The conductance of a site holds its quadrature weight."""

    levels = ("outside", "floor")
    strength = "conductance"
    in_matrix = ("conductance",)

    def __init__(self, domain: Domain, given: Sequence[tuple[Place, tuple[Value, ...]]]) -> None:
        self.parts = [Part(place, "leakage", place.rule(domain.space)) for place, _ in given]
        self.maps = [_tabulated(domain, part, own) for part, (_, own) in zip(self.parts, given, strict=True)]
        pairs = list(zip(self.parts, self.maps, strict=True))
        self.intermittent = tuple(part.place.name for part, maps in pairs if "floor" in maps)
        self.is_linear = not self.intermittent
        for part, maps in () if self.is_linear else pairs:
            maps.setdefault("floor", InputMap("floor", np.full(part.rows, -np.inf), {}))

    def water(self, heads: Array, conductance: Array, outside: Array, floor: Array | None = None) -> Array:
        if floor is not None:
            np.maximum(heads, floor, out=heads)
        np.subtract(outside, heads, out=heads)
        heads *= conductance
        return heads

    def slope(self, heads: Array, conductance: Array, outside: Array, floor: Array | None = None) -> Array:
        return conductance if floor is None else np.where(_is_above(heads, outside, floor), conductance, 0.0)

    def partial(
        self, name: str, heads: Array, conductance: Array, outside: Array, floor: Array | None = None
    ) -> Array:
        if name == "conductance":
            return outside - (heads if floor is None else np.maximum(heads, floor))
        if name == "outside":
            return conductance
        return self.slope(heads, conductance, outside, floor) - conductance

    def slope_partial(
        self, name: str, heads: Array, conductance: Array, outside: Array, floor: Array | None = None
    ) -> Array:
        return self.slope(heads, np.array(float(name == "conductance")), outside, floor)

    def check(
        self, number: int, faults: Faults, conductance: Array, outside: Array, floor: Array | None = None
    ) -> None:
        place, _, rule = self.parts[number]
        faults.report(
            conductance < 0,
            lambda row, sample: (
                f"{self.maps[number]['conductance'].what} must be zero or positive, but is "
                f"{entry(conductance, row, sample) / rule.weights.flat[row]:g}{{in}}, "
                f"near {near(rule.points, row, len(outside))}."
            ),
        )
        if floor is not None:
            faults.report(
                lies_above(floor, outside),
                lambda row, sample: (
                    f"The floor of leakage[{place.name!r}], {entry(floor, row, sample):.10g}, lies above its "
                    f"outside head, {entry(outside, row, sample):.10g}{{in}}, near "
                    f"{near(rule.points, row, len(outside))}. The order is (conductance, stage, floor), and "
                    "a river's bed is no higher than its stage."
                ),
            )


def _is_above(heads: Array, outside: Array, floor: Array) -> Array:
    """A head that equals its floor, but for round-off, counts as above it."""
    return heads >= floor - _FLOOR_ROUND_OFF * np.abs(outside)


def _tabulated(domain: Domain, part: Part, given: tuple[Value, ...]) -> dict[str, InputMap]:
    place, _, rule = part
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
    sites = place.sites(domain.mesh, rule.points)
    inside = sites
    if place.on == "cells" and domain.space.degree == 1:  # A conductance may jump at the cell's own nodes.
        centres = domain.space.mesh.centroids[place.items]
        inside = sites._replace(points=part.by_site(centres))
    weights = sparse.diags_array(rule.weights.ravel())
    maps = {
        "conductance": tabulate(f"The conductance of {what}", conductance, inside).then(weights),
        "outside": tabulate(f"The outside head of {what}", outside, sites),
    }
    if floor and floor[0] is not None:
        maps["floor"] = tabulate(f"The floor of {what}", floor[0], sites)
    return maps
