"""The water that an aquifer stores, lumped at the unknowns."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from scipy import sparse

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.input_map import Gradients, InputMap, Sites, tabulate
from stochfem.fem.parameter import Value
from stochfem.fem.sparse_maps import scatter
from stochfem.flow.discrete.system import System
from stochfem.flow.problem.faults import Faults, entry
from stochfem.flow.solving.equations import Equations
from stochfem.flow.solving.water_table import potential

_DRY_SHARE = 1e-3  # Of the specific yield, what is left below the bottom, so that short steps converge there.
_INSIDE = 1e-6  # A head that stops at the top or the bottom goes past it by this share of its last step.


class StorageMaps:
    """The storage coefficients as maps of the inputs, and the lumping from cells to the free unknowns."""

    def __init__(self, system: System, storage: Value, specific_yield: Value | None) -> None:
        conditions = system.conditions
        if conditions.bottom is None and specific_yield is not None:
            raise InputError(
                "specific_yield needs a water table. Give the flow a bottom=, or leave specific_yield out."
            )
        if conditions.bottom is not None and specific_yield is None:
            raise InputError("The flow has a bottom, so its water table needs a specific_yield, such as 0.2.")
        mesh, space, parent = conditions.domain
        sites = Sites(mesh, mesh.centroids[parent], parent)
        self.storage = tabulate("storage", storage, sites)
        self.specific_yield = tabulate(
            "specific_yield", 0.0 if specific_yield is None else specific_yield, sites
        )
        self.inputs = self.storage.names | self.specific_yield.names
        self._parent = parent
        self._thickness = conditions.thickness

        lumping = scatter(system.stiffness.cell_dofs, system.pattern.count, space.lumped_mass())
        self.lumping = lumping[: system.pattern.free]
        """``(free, cells)``: the row sums of each cell's mass matrix."""
        touching = scatter(system.stiffness.cell_dofs, system.pattern.count, space.mesh.volumes[:, None])
        touching = touching[: system.pattern.free]
        self.mean = sparse.csr_array(
            touching / np.maximum(touching.sum(axis=1), np.finfo(float).tiny)[:, None]
        )
        """``(free, cells)``: the mean over the cells at each unknown."""

    def checked(self, coefficient: InputMap, inputs: Values, faults: Faults) -> Array:
        """A coefficient in each cell."""
        values = coefficient(inputs)
        faults.report(
            values < 0,
            lambda row, sample: (
                f"{coefficient.what} must be zero or positive, but is {entry(values, row, sample):g}{{in}}, "
                f"in cell {self._parent[row]}."
            ),
        )
        return values

    def warn_of_shares(self, inputs: Values) -> None:
        """No rock gives more water than its own volume."""
        if (self.specific_yield(inputs) > 1).any():
            warn("specific_yield is a share of a volume, but is above 1. For 20%, give 0.2.")
        if self._thickness is not None and (self.storage(inputs) * self._thickness(inputs) > 1).any():
            warn(
                "storage times thickness, which is the storativity, is above 1. With a thickness, storage is "
                "the specific storage, per unit of length: divide a storativity by the thickness."
            )


class ConfinedStorage:
    """``V = M h``. Arrays have a row for each free unknown, and heads are above the datum."""

    def __init__(self, maps: StorageMaps, equations: Equations, faults: Faults) -> None:
        self._maps = maps
        self._equations = equations
        self._storage = maps.checked(maps.storage, equations.inputs, faults)
        thickness = equations.forcing.thickness
        self._thickness = 1.0 if thickness is None else thickness
        self.mass = maps.lumping @ (self._storage * self._thickness)
        """The most that each unknown stores for a unit rise."""

    def water(self, heads: Array) -> Array:
        """``V``, up to a constant."""
        return self.mass * heads

    def capacity(self, heads: Array) -> Array:
        """``dV / dh``."""
        return self.mass

    def wet(self, heads: Array) -> Array:
        """The heads, but none below the bottom."""
        return heads

    def limited(self, heads: Array, step: Array) -> Array:
        """Newton's step, shortened where it would rely on a capacity that does not last."""
        return step

    def pull_back_wet(self, heads: Array, weights: Array, gradients: Gradients) -> Array:
        """Add the gradient of ``sum(weights * wet(heads))``, and return that by the heads."""
        return weights

    def pull_back_mass(self, weights: Array, gradients: Gradients) -> None:
        """Add the gradient of ``sum(weights * mass)``."""
        inputs = self._equations.inputs
        by_cell = self._maps.lumping.T @ weights
        self._maps.storage.pullback(inputs, by_cell * self._thickness, gradients)
        if (thickness := self._equations.system.conditions.thickness) is not None:
            thickness.pullback(inputs, by_cell * self._storage, gradients)

    def pull_back_water(self, heads: Array, weights: Array, gradients: Gradients) -> None:
        """Add the gradient of ``sum(weights * water(heads))``."""
        self.pull_back_mass(weights * heads, gradients)


class UnconfinedStorage:
    """``dV / dh = Sy + Ss (h - bottom)`` between the bottom and the top, and ``Ss thickness`` above.

    An unknown yields water down to the lowest bottom of its cells, since that cell conducts until then.
    Its methods are those of :class:`ConfinedStorage`.
    """

    def __init__(self, maps: StorageMaps, equations: Equations, faults: Faults) -> None:
        table = equations.table
        assert table is not None
        self._maps = maps
        self._equations = equations
        self._elastic = maps.lumping @ maps.checked(maps.storage, equations.inputs, faults)
        self._yield = maps.lumping @ maps.checked(maps.specific_yield, equations.inputs, faults)
        self._least = table.least
        self._lowest = table.node_bottom[: len(self._yield)]
        self._cell_bottom = table.bottom
        self._bottom = maps.mean @ table.bottom
        self._thickness = table.most if equations.forcing.thickness is None else maps.mean @ table.most
        self._top = self._bottom + self._thickness
        self.mass = self._yield + self._elastic * np.minimum(self._thickness, self._least)

    def _drainable(self, heads: Array) -> Array:
        height = np.minimum(heads, self._top) - self._lowest
        return np.maximum(height, _DRY_SHARE * height)

    def _compressed(self, heads: Array) -> Array:
        return potential(heads - self._bottom, self._least, self._thickness)

    def _saturated(self, heads: Array) -> Array:
        return np.clip(heads - self._bottom, self._least, self._thickness)

    def _yielding(self, heads: Array) -> Array:
        return np.where(heads < self._lowest, _DRY_SHARE, heads <= self._top)

    def water(self, heads: Array) -> Array:
        return self._yield * self._drainable(heads) + self._elastic * self._compressed(heads)

    def capacity(self, heads: Array) -> Array:
        return self._yield * self._yielding(heads) + self._elastic * self._saturated(heads)

    def wet(self, heads: Array) -> Array:
        return np.maximum(heads, self._lowest)

    def limited(self, heads: Array, step: Array) -> Array:
        """A head that enters the range of the specific yield stops just inside it."""
        rise = np.where(heads < self._lowest, self._lowest - heads + _INSIDE * step, np.inf)
        fall = np.where(heads > self._top, self._top - heads + _INSIDE * step, -np.inf)
        return np.where(step > 0, np.minimum(step, rise), np.maximum(step, fall))

    def pull_back_water(self, heads: Array, weights: Array, gradients: Gradients) -> None:
        maps = self._maps
        inputs = self._equations.inputs
        conditions = self._equations.system.conditions
        maps.specific_yield.pullback(inputs, maps.lumping.T @ (weights * self._drainable(heads)), gradients)
        maps.storage.pullback(inputs, maps.lumping.T @ (weights * self._compressed(heads)), gradients)
        by_top = weights * self._yield * (heads > self._top)
        if conditions.thickness is not None and conditions.thickness.names:
            by_thickness = by_top + weights * self._elastic * np.maximum(heads - self._top, 0)
            conditions.thickness.pullback(inputs, maps.mean.T @ by_thickness, gradients)
        if conditions.bottom is not None and conditions.bottom.names:
            by_bottom = maps.mean.T @ (by_top - weights * self._elastic * self._saturated(heads))
            by_lowest = -weights * self._yield * np.where(heads < self._lowest, _DRY_SHARE, 1)
            conditions.bottom.pullback(inputs, by_bottom + self._to_lowest_cells(by_lowest), gradients)

    def pull_back_wet(self, heads: Array, weights: Array, gradients: Gradients) -> Array:
        bottom = self._equations.system.conditions.bottom
        is_dry = heads < self._lowest
        if bottom is not None and bottom.names:
            bottom.pullback(self._equations.inputs, self._to_lowest_cells(weights * is_dry), gradients)
        return weights * ~is_dry

    def _to_lowest_cells(self, weights: Array) -> Array:
        """The gradient of ``sum(weights * lowest)`` by the cells' bottoms. Equally low cells share it."""
        unknowns, cells = self._maps.mean.nonzero()
        is_lowest = self._cell_bottom[cells] == self._lowest[unknowns]
        counts = scatter(unknowns, len(weights)) @ is_lowest
        return scatter(cells, len(self._cell_bottom)) @ (is_lowest * (weights / counts)[unknowns])


Storage: TypeAlias = ConfinedStorage | UnconfinedStorage


def check_stores(system: System, closed: Array, mass: Array, faults: Faults) -> None:
    """Refuse a sample in which one of the ``closed`` parts cannot store water."""
    if not len(closed):
        return
    pattern = system.pattern
    totals = scatter(pattern.part[: pattern.free], pattern.parts)[closed] @ mass
    centroids = system.space.mesh.centroids
    cell_parts = pattern.part[system.stiffness.cell_dofs[:, 0]]
    faults.report(
        totals == 0,
        lambda row, _: (
            f"The aquifer around {_checks.point_text(centroids[cell_parts == closed[row]][0])} "
            "has no fixed head, no leakage and no storage{in}, so nothing sets its head."
        ),
    )
