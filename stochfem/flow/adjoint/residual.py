"""The transposes of the residual and of the outputs, from which any model's adjoint is composed."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from stochfem._types import Array
from stochfem.fem.input_map import Gradients, InputMap
from stochfem.fem.sparse_maps import summed
from stochfem.fem.stiffness import scaled
from stochfem.flow.solving.equations import Equations


class Adjoint:
    """Accumulates the derivative of a scalar by the values in some equations, at fixed heads.

    Each ``add_`` method takes the scalar's derivative by the result of the forward step of that name.
    A method with a ``by_x`` also adds the derivative by the heads to that block.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self._system = equations.system
        self._conditions = equations.system.conditions
        self.by_coefficient = np.zeros(equations.coefficient.shape)
        self._by_couplings: Array | None = None
        self._gradients: Gradients = {}

    def add_values(self, values: InputMap | None, weights: Array) -> None:
        """Pass weights on the rows of a map to the inputs that it reads."""
        if values is not None and values.names:
            values.pullback(self.equations.inputs, weights, self._gradients)

    def _add_stacked(self, maps: Iterable[tuple[InputMap | None, int]], weights: Array) -> None:
        start = 0
        for values, rows in maps:
            self.add_values(values, weights[start : start + rows])
            start += rows

    def add_dirichlet(self, weights: Array) -> None:
        """For the heads of the Dirichlet unknowns."""
        maps = [(fixed.heads, len(fixed.heads)) for fixed in self._conditions.dirichlet]
        self._add_stacked(maps, self._system.forcing.node_means.T @ weights)

    def add_leaks(self, x: Array, weights: Array, by_x: Array | None = None) -> None:
        """For ``Equations.leaks``."""
        system = self._system
        forcing = self.equations.forcing
        robins = self._conditions.robin
        if by_x is not None:
            system.leak_to_all.add(weights * self.equations.leak_slopes(x), by_x)
        if any(robin.conductance.names for robin in robins):
            heads = system.leak_heads @ x
            excess = (heads if forcing.floor is None else np.maximum(heads, forcing.floor)) - forcing.outside
            self._add_stacked(((r.conductance, len(r.outside)) for r in robins), weights * excess)
        if any(robin.outside.names for robin in robins):
            self._add_stacked(((r.outside, len(r.outside)) for r in robins), -weights * forcing.conductance)
        if any(robin.floor is not None and robin.floor.names for robin in robins):
            below = forcing.conductance - self.equations.leak_slopes(x)
            self._add_stacked(((r.floor, len(r.outside)) for r in robins), weights * below)

    def add_leak_slopes(self, x: Array, weights: Array) -> None:
        """For ``Equations.leak_slopes``."""
        if self.equations.forcing.floor is not None:
            weights = weights * self.equations.above_floors(x)
        self._add_stacked(((r.conductance, len(r.outside)) for r in self._conditions.robin), weights)

    def add_residual(self, x: Array, p: Array) -> None:
        """For ``Equations.residual``. Its derivative by the heads is the ``Jacobian``'s to give."""
        system = self._system
        table = self.equations.table
        if self._conditions.inputs:
            for load in system.forcing.loads:
                self.add_values(load, p)
            if self._conditions.robin:
                self.add_leaks(x, -(system.leak_heads @ p))
        if table is None:
            products = system.pattern.edge_products(-p, x)
            self._by_couplings = products if self._by_couplings is None else self._by_couplings + products
            return
        table.add_transposed(x, -p, self.by_coefficient)
        if self._conditions.stiffness_inputs:
            self.add_potentials(x, np.arange(len(table.bottom)), -table.local_products(p))

    def add_potentials(self, x: Array, cells: Array, weights: Array, by_x: Array | None = None) -> None:
        """For ``WaterTable.potentials``, or for the heads in some cells of a confined aquifer."""
        table = self.equations.table
        if table is not None:
            self.add_layer(cells, None, (weights * table.regimes(x, cells)[1]).sum(axis=1))
            weights = weights * table.thicknesses(x, cells)
            self.add_layer(cells, -weights.sum(axis=1), None)
        if by_x is not None:
            by_x += summed(self._system.stiffness.cell_dofs[cells], weights, len(by_x))

    def add_thicknesses(self, x: Array, cells: Array, weights: Array, by_x: Array | None = None) -> None:
        """For ``WaterTable.thicknesses``."""
        assert self.equations.table is not None
        follows, excess = self.equations.table.regimes(x, cells)
        self.add_layer(cells, -(weights * follows).sum(axis=1), (weights * (excess > 0)).sum(axis=1))
        if by_x is not None:
            by_x += summed(self._system.stiffness.cell_dofs[cells], weights * follows, len(by_x))

    def add_layer(self, cells: Array, by_bottom: Array | None, by_thickness: Array | None) -> None:
        """For the bottom and the thickness of some cells."""
        for values, weights in (
            (self._conditions.bottom, by_bottom),
            (self._conditions.thickness, by_thickness),
        ):
            if values is not None and values.names and weights is not None:
                self.add_values(values, summed(cells, weights, len(values)))

    def add_radial_conductivity(self, weights: Array) -> None:
        """For ``WellTerms.radial_conductivity``."""
        self._system.wells.pull_back_conductivity(self.equations.coefficient, weights, self.by_coefficient)

    def gradients(self) -> Gradients:
        """The gradient by each input of the equations, in its shape there. Call it once, at the end."""
        equations = self.equations
        system = self._system
        by_k = self.by_coefficient
        if self._by_couplings is not None:
            system.stiffness.map_for(by_k).add_transposed(self._by_couplings, by_k)
            if system.wells.has_screens:
                by_conductance = system.wells.screen_couplings @ self._by_couplings
                self.add_radial_conductivity(system.wells.index * by_conductance)
        if by_k.ndim == 4:
            by_k = (by_k + by_k.swapaxes(2, 3)) / 2

        thickness = equations.forcing.thickness
        if thickness is not None and equations.table is None:
            self._add_factor(self._conditions.thickness, by_k, equations.coefficient, 1 / thickness)
            by_k = scaled(by_k, thickness)
        domain = self._conditions.domain
        if domain.is_split:
            by_k = np.add.reduceat(
                by_k, np.searchsorted(domain.parent, range(len(domain.mesh.cells))), axis=1
            )
        viscosity = equations.forcing.viscosity
        if viscosity.size > 1 or viscosity.item() != 1:
            by_k = scaled(by_k, 1 / viscosity)
        self._add_factor(self._conditions.viscosity, by_k, equations.inputs["k"], -1 / viscosity)

        result = {name: np.zeros(equations.inputs[name].shape) for name in self._conditions.inputs}
        result |= self._gradients
        result["k"] = by_k + result["k"] if "k" in result else by_k
        return result

    def _add_factor(self, values: InputMap | None, by_ks: Array, ks: Array, log_slopes: Array) -> None:
        """For values that scale the coefficients ``ks``, whose logarithms have these slopes by them."""
        if values is not None and values.names:
            by_logs = (by_ks * ks).reshape(*ks.shape[:2], -1).sum(axis=2)
            self.add_values(values, by_logs.T * log_slopes)
