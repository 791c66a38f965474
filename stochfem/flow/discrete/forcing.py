"""The values of a problem's conditions for a block of samples, and the checks that they are physical."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochfem import _checks
from stochfem._errors import SolverError
from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.input_map import InputMap
from stochfem.fem.pattern import Pattern
from stochfem.fem.sparse_maps import column_sums, joined, scatter, stack_blocks
from stochfem.flow.discrete.closed_parts import FloatingParts
from stochfem.flow.problem.conditions import Conditions, Dirichlet, Robin
from stochfem.flow.problem.faults import Faults, entry

_LEVEL_ROUND_OFF = 1e-12  # Levels that were computed in two ways may differ by this share, and be equal.


class Forcing(NamedTuple):
    """Blocks with a sample a column, or one column for all. Levels are relative to the datum."""

    datum: Array
    """``(parts, ...)``: the middle of the heads that are imposed on each connected part."""
    highest: Array
    """``(parts, ...)``: the highest of them."""
    dirichlet: Array
    """The head at each unknown that is not free."""
    conductance: Array
    """At each site of leakage, as are the next two."""
    outside: Array
    floor: Array | None
    load: Array
    """The water that inflows, the source and wells give to each unknown."""
    net_load: Array
    gross_load: Array
    inflows: Array
    """``(names, ...)``: the given inflow of each named boundary."""
    rates: Array
    viscosity: Array
    """A row for each of the user's cells, or a single one."""
    thickness: Array | None
    """A row for each of the space's cells, as the next one has."""
    bottom: Array | None


def by_part(values: Array, parts: Array) -> Array:
    """The rows of ``values`` for some parts. With a single part, that row serves all."""
    return values if len(values) == 1 else values[parts]


class ForcingMaps:
    """Evaluates :class:`Forcing` from the inputs."""

    def __init__(
        self, conditions: Conditions, pattern: Pattern, well_loads: sparse.csr_array, leak_parts: Array
    ) -> None:
        self._conditions = conditions
        self._parts = pattern.parts
        space = conditions.domain.space
        self.leak_parts = leak_parts
        self.cell_parts = pattern.part[pattern.number[space.dofs[:, 0]]]

        fixed = pattern.number[joined((dirichlet.rule.dofs for dirichlet in conditions.dirichlet), int)]
        self._fixed_parts = pattern.part[fixed]
        self.node_means = scatter(
            fixed - pattern.free, pattern.count - pattern.free, 1 / np.bincount(fixed)[fixed]
        )
        """From the heads that the conditions give to those of the Dirichlet unknowns."""
        _, self._first_sites, self._site_nodes = np.unique(fixed, return_index=True, return_inverse=True)
        conducts = joined((robin.conductance.support() for robin in conditions.robin), bool)
        self._varies_in_contact = any(robin.conductance.names for robin in conditions.robin)
        only_leaky = np.setdiff1d(leak_parts[conducts], self._fixed_parts)
        self._contact = scatter(leak_parts, pattern.parts)[only_leaky]
        """From the sites of leakage to each part that has no other level."""
        parts = np.concatenate([self._fixed_parts, np.where(conducts, leak_parts, -1)])
        self._imposed = np.argsort(parts, kind="stable")[(parts < 0).sum() :]
        self._imposed_parts, self._part_starts = np.unique(parts[self._imposed], return_index=True)

        self.loads = [
            supply.loads.then(scatter(pattern.number[supply.dofs].ravel(), pattern.count))
            for supply in conditions.supplies
        ]
        """Maps to the load of each unknown."""
        self.loads.append(conditions.wells.rates.then(well_loads))
        self.inflows = [
            inflow.loads.then(
                scatter(
                    np.full(inflow.dofs.size, conditions.names.index(inflow.place.name)),
                    len(conditions.names),
                )
            )
            for inflow in conditions.inflows
        ]
        """Maps to the given inflow of each name."""
        self.floating = FloatingParts(conditions, pattern) if len(pattern.floating) else None
        self._constant: Forcing | None = None

    def check_constants(self) -> None:
        """Refuse what is wrong whatever the inputs. Those are NaN here, and so fail no comparison."""
        with np.errstate(invalid="ignore"):
            self(dict.fromkeys(self._conditions.inputs, np.full(1, np.nan)), Faults())

    def check_contact(self, forcing: Forcing, faults: Faults) -> None:
        """Refuse a steady sample in which zero conductances cut a part off from every level."""
        if self._varies_in_contact:
            faults.report(
                self._contact @ forcing.conductance == 0,
                lambda *_: (
                    "Every conductance is zero{in} where no head is fixed, so nothing sets the level and the "
                    "steady equations are singular. Make one positive, or give a Transient initial=."
                ),
                SolverError,
            )

    def __call__(self, inputs: Values, faults: Faults, datum: Array | None = None) -> Forcing:
        """The values for these inputs. A ``datum`` is used in place of the one that they would give."""
        if self._constant is not None and (datum is None or datum is self._constant.datum):
            return self._constant
        forcing = self._evaluate(inputs, faults, datum)
        if not self._conditions.inputs and datum is None and not faults.failed.any():
            self._constant = forcing
        return forcing

    def _evaluate(self, inputs: Values, faults: Faults, datum: Array | None) -> Forcing:
        conditions = self._conditions
        heads = stack_blocks([_fixed_heads(fixed, inputs, faults) for fixed in conditions.dirichlet])
        leaks = [_leakage(robin, inputs, faults) for robin in conditions.robin]
        outside = stack_blocks([leak[1] for leak in leaks])
        conductance = stack_blocks([leak[0] for leak in leaks])
        lowest, highest = self._range(stack_blocks([heads, outside]))
        if self._varies_in_contact and not conductance.all():
            # A level that is cut off must not move the datum, or still water would not be exactly still.
            touching = self._range(stack_blocks([heads, np.where(conductance == 0, np.nan, outside)]))
            lowest, highest = np.where(np.isnan(touching), [lowest, highest], touching)
        if datum is None:
            datum = (lowest + highest) / 2
        leak_datum = by_part(datum, self.leak_parts)
        load = sum((part(inputs) for part in self.loads[1:]), self.loads[0](inputs))
        if self.floating is not None:
            load = self.floating.balanced(load, inputs, faults)
        bottom = conditions.bottom
        return Forcing(
            datum=datum,
            highest=highest - datum,
            dirichlet=self._dirichlet(heads - by_part(datum, self._fixed_parts)),
            conductance=conductance,
            outside=outside - leak_datum,
            floor=stack_blocks([leak[2] for leak in leaks]) - leak_datum if conditions.has_floors else None,
            load=load,
            net_load=column_sums(load),
            gross_load=column_sums(np.abs(load)),
            inflows=sum((part(inputs) for part in self.inflows), np.zeros((len(conditions.names), 1))),
            rates=conditions.wells.rates(inputs),
            viscosity=_positive(conditions.viscosity, inputs, faults),
            thickness=None if conditions.thickness is None else self._thickness(inputs, faults),
            bottom=None if bottom is None else bottom(inputs) - by_part(datum, self.cell_parts),
        )

    def _dirichlet(self, heads: Array) -> Array:
        """``node_means @ heads``, taken so that equal heads keep every bit."""
        first = heads[self._first_sites]
        result = self.node_means @ (heads - first[self._site_nodes])
        result[np.diff(self.node_means.indptr) > 0] += first
        return result

    def _thickness(self, inputs: Values, faults: Faults) -> Array:
        assert self._conditions.thickness is not None
        return _positive(self._conditions.thickness, inputs, faults, self._conditions.domain.parent)

    def _range(self, levels: Array) -> Array:
        """The lowest and highest imposed head of each part, or zero if it has none. NaN is passed over."""
        result = np.zeros((2, self._parts, levels.shape[1]))
        if len(self._imposed):
            imposed = np.ascontiguousarray(levels[self._imposed].T)
            result[0, self._imposed_parts] = np.fmin.reduceat(imposed, self._part_starts, axis=1).T
            result[1, self._imposed_parts] = np.fmax.reduceat(imposed, self._part_starts, axis=1).T
        return result


def _positive(values: InputMap, inputs: Values, faults: Faults, cells: Array | None = None) -> Array:
    result = values(inputs)
    faults.report(
        result <= 0,
        lambda row, sample: (
            f"{values.what} must be positive, but is {entry(result, row, sample):g}{{in}}, "
            f"in cell {row if cells is None else cells[row]}."
        ),
    )
    return result


def _place_text(points: Array, row: int, rows: int) -> str:
    """Roughly where one of the ``rows`` of a condition lies."""
    return _checks.point_text(points[row * len(points) // rows].mean(axis=0))


def _above(first: Array, second: Array) -> Array:
    return first > second + _LEVEL_ROUND_OFF * np.abs(second)


def _fixed_heads(fixed: Dirichlet, inputs: Values, faults: Faults) -> Array:
    heads = fixed.heads(inputs)
    if fixed.bottom is not None:
        bottom = fixed.bottom(inputs)
        faults.report(
            _above(bottom, heads),
            lambda row, sample: (
                f"The bottom, {entry(bottom, row, sample):.10g}, lies above {fixed.heads.what}, "
                f"{entry(heads, row, sample):.10g}{{in}}, "
                f"near {_place_text(fixed.rule.points, row, len(heads))}. "
                "Both are elevations. Lower the bottom, raise the head, or use a drain there."
            ),
        )
    return heads


def _leakage(robin: Robin, inputs: Values, faults: Faults) -> tuple[Array, Array, Array]:
    """The conductance, the outside head and the floor."""
    rule = robin.rule
    conductance = robin.conductance(inputs)
    outside = robin.outside(inputs)
    faults.report(
        conductance < 0,
        lambda row, sample: (
            f"{robin.conductance.what} must be zero or positive, but is "
            f"{entry(conductance, row, sample) / rule.weights.flat[row]:g}{{in}}, "
            f"near {_place_text(rule.points, row, len(outside))}."
        ),
    )
    if robin.floor is None:
        return conductance, outside, np.broadcast_to(-np.inf, (len(outside), 1))
    floor = robin.floor(inputs)
    faults.report(
        _above(floor, outside),
        lambda row, sample: (
            f"The floor of leakage[{robin.place.name!r}], {entry(floor, row, sample):.10g}, lies above its "
            f"outside head, {entry(outside, row, sample):.10g}{{in}}, near "
            f"{_place_text(rule.points, row, len(outside))}. The order is (conductance, stage, floor), and a "
            "river's bed is no higher than its stage."
        ),
    )
    return conductance, outside, floor
