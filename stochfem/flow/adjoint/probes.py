"""Reading a few values of a solved block, and the transpose of that."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._model import Probe
from stochfem._types import Array
from stochfem.flow.adjoint.outputs import OutputAdjoint
from stochfem.flow.discrete.head_maps import HeadMap
from stochfem.flow.discrete.system import System
from stochfem.flow.solving import outputs
from stochfem.flow.solving.equations import Equations, State
from stochfem.mesh import cells_holding

_AT_A_WELL = 1e-6  # How near a point must be to a well to name it, as a share of the mesh's extent.


class _Reading(NamedTuple):
    quantity: str
    size: int
    heads: HeadMap | None = None
    rows: Array | slice = slice(None)
    """Of the outflows, the wells, or a field's cells."""


class Readout:
    """Probes of one problem, located once. Their ``times`` are not read here."""

    def __init__(self, system: System, probes: Sequence[Probe]) -> None:
        self._system = system
        self._readings = [self._reading(probe) for probe in probes]
        self.sizes = [reading.size for reading in self._readings]
        self.differentiable = all(r.quantity in ("head", "outflow", "well_heads") for r in self._readings)

    def _reading(self, probe: Probe) -> _Reading:
        system = self._system
        quantity = probe.quantity
        offered = outputs.reported(system, outputs.empty_fields(system, 0))
        if quantity not in offered:
            raise InputError(
                f"The model reports no quantity {quantity!r}.{_checks.suggestion(quantity, offered)} "
                f"It reports: {', '.join(offered)}."
            )
        what = f"The points of {quantity!r}"
        if quantity == "head":
            heads = system.heads.whole if probe.points is None else system.heads.at(what, probe.points)
            return _Reading(quantity, len(heads.parts), heads)
        shape = offered[quantity].shape[1:]
        if probe.points is not None:
            if quantity == "well_heads":
                return _Reading(quantity, len(probe.points), rows=wells_at(system, probe.points))
            if quantity not in system.description.locations:
                raise InputError(f"{quantity!r} is not a field, so it is not read at points. Drop at=.")
            cells = cells_holding(system.mesh, what, probe.points)
            return _Reading(quantity, len(cells) * int(np.prod(shape[1:])), rows=cells)
        if quantity.startswith("outflow:"):
            names = [f"outflow:{name}" for name in system.conditions.names]
            return _Reading("outflow", 1, rows=np.array([names.index(quantity)]))
        return _Reading(quantity, int(np.prod(shape)))

    def read(self, equations: Equations, state: State) -> Array:
        """``(data, samples)``: the probes in order."""
        known: dict[str, Array] = {}
        if not self.differentiable:
            fields = outputs.empty_fields(self._system, equations.samples)
            outputs.write_fields(equations, state, fields)
            known = {
                name: np.moveaxis(a, 0, -1) for name, a in outputs.reported(self._system, fields).items()
            }
        parts = [np.zeros((0, equations.samples))]
        for quantity, size, heads, rows in self._readings:
            if heads is not None:
                parts.append(outputs.read_heads(equations, state, heads))
                continue
            if quantity not in known:
                read = outputs.outflows if quantity == "outflow" else outputs.well_heads
                known[quantity] = read(equations, state)
            parts.append(known[quantity][rows].reshape(size, equations.samples))
        return np.concatenate(parts)

    def pull_back(self, weights: Array, adjoint: OutputAdjoint) -> None:
        """Add the transpose of :meth:`read`, for weights ``(data, samples)``."""
        if not self.differentiable:
            raise InputError("Only heads, well heads and outflows have derivatives.")
        by_outflows = np.zeros((len(self._system.conditions.names), weights.shape[1]))
        by_well_heads = np.zeros((len(self._system.conditions.wells), weights.shape[1]))
        for quantity, size, heads, rows in self._readings:
            own = weights[:size]
            weights = weights[size:]
            if heads is not None:
                adjoint.add_heads(heads, own)
            elif quantity == "outflow":
                by_outflows[rows] += own
            else:
                np.add.at(by_well_heads, np.arange(len(by_well_heads))[rows], own)
        if by_outflows.any():
            adjoint.add_outflows(by_outflows)
        if by_well_heads.any():
            adjoint.add_well_heads(by_well_heads)


def wells_at(system: System, points: Array) -> Array:
    """The well that each point names. A screened one answers to its x and y, unless others share those."""
    wells = system.conditions.wells
    reach = _AT_A_WELL * np.linalg.norm(np.ptp(system.mesh.points, axis=0))
    offsets = np.abs(points[:, None] - wells.well_points[:, : points.shape[1]])
    in_plan = np.linalg.norm(offsets[..., :2], axis=2) <= reach
    is_at = in_plan & (offsets[..., 2:] <= wells.half_screens[:, None] + reach).all(axis=2)
    is_at |= in_plan & wells.screened & (in_plan.sum(axis=1, keepdims=True) == 1)
    for point in points[~is_at.any(axis=1)]:
        raise InputError(f"'well_heads' is observed at {_checks.point_text(point)}, where there is no well.")
    for row in np.flatnonzero(is_at.sum(axis=1) > 1):
        first, *others = np.flatnonzero(is_at[row])
        if wells.screened[is_at[row]].any() or len(np.unique(wells.radii[is_at[row]])) > 1:
            raise InputError(
                f"'well_heads' is observed at {_checks.point_text(points[row])}, which names both "
                f"{wells.labels[first]} and {wells.labels[others[0]]}. Give a z that is within one screen "
                "alone, or drop at= and give a value for every well."
            )
    return is_at.argmax(axis=1)
