"""Connected parts with no fixed head or leakage: their supplies must balance, and their mean head is zero."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from stochfem import _checks
from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.pattern import Pattern
from stochfem.fem.sparse_maps import scatter
from stochfem.flow.problem.conditions import Conditions
from stochfem.flow.problem.faults import Faults, entry

_BALANCE = 1e-5  # A part may be out of balance by this share of its supplies: quadrature, or rounded input.


class FloatingParts:
    """Sparse maps over all parts, whose rows are empty for those that are not floating."""

    def __init__(self, conditions: Conditions, pattern: Pattern) -> None:
        self._conditions = conditions
        space = conditions.domain.space
        floats = np.isin(pattern.part, pattern.floating)
        volumes = np.bincount(pattern.number[space.dofs].ravel(), space.integrals.ravel(), pattern.count)
        sizes = np.bincount(pattern.part, volumes)
        self.means = scatter(pattern.part, pattern.parts, floats * volumes / sizes[pattern.part])
        """From the unknowns to each part's mean head."""
        self._sums = scatter(pattern.part, pattern.parts, floats)
        self._cell_parts = pattern.part[pattern.number[space.dofs[:, 0]]]
        self._cell_shares = scatter(
            self._cell_parts, pattern.parts, space.mesh.volumes / sizes[self._cell_parts]
        )
        wells = conditions.wells
        self._supplies = [(supply.loads, supply.dofs.ravel()) for supply in conditions.supplies]
        self._supplies.append((wells.rates, space.dofs[wells.well_cells, 0]))
        self._supply_sums = [
            sparse.csr_array(self._sums[:, pattern.number[dofs]]) for _, dofs in self._supplies
        ]

    def _totals(self, inputs: Values) -> tuple[Array, Array]:
        """Each part's net and gross supply."""
        values = [supply(inputs) for supply, _ in self._supplies]
        pairs = list(zip(self._supply_sums, values, strict=True))
        return sum(sums @ own for sums, own in pairs), sum(sums @ np.abs(own) for sums, own in pairs)  # type: ignore[return-value]

    def balanced(self, load: Array, inputs: Values, faults: Faults) -> Array:
        """``load``, with the round-off in each part's balance spread over it."""
        net, gross = self._totals(inputs)
        faults.report(
            np.abs(net) > _BALANCE * gross,
            lambda part, sample: (
                f"{self._name(part)} has no fixed head or leakage, so its sources, wells and inflows must "
                f"balance, but they sum to {entry(net, part, sample):.6g}{{in}}. Balance them, or give it a "
                "boundary in head= or leakage=. A Transient needs no balance: for one, give the flow "
                "its rates as Parameters, or in 1D and 2D a thickness=."
            ),
        )
        return load - self.means.T @ net

    def cell_excess(self, inputs: Values) -> Array:
        """What :meth:`balanced` takes from each cell."""
        return self._cell_shares.T @ self._totals(inputs)[0]

    def _name(self, part: int) -> str:
        if self.means.shape[0] == 1:
            return "The problem"
        centre = self._conditions.domain.space.mesh.centroids[np.argmax(self._cell_parts == part)]
        return f"The disconnected part of the mesh around {_checks.point_text(centre)}"
