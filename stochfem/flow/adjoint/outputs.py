"""The transposes of the functions in ``outputs``, name for name."""

from __future__ import annotations

import numpy as np

from stochfem._types import Array
from stochfem.fem.sparse_maps import summed
from stochfem.fem.stiffness import add_to_cells, times
from stochfem.flow.adjoint.residual import Adjoint
from stochfem.flow.discrete.head_maps import HeadMap
from stochfem.flow.solving import outputs
from stochfem.flow.solving.cones import ConeSlopes
from stochfem.flow.solving.equations import State


class OutputAdjoint:
    """Accumulates the derivative of a scalar by one state. That by values goes to ``adjoint``."""

    def __init__(self, adjoint: Adjoint, state: State) -> None:
        self._adjoint = adjoint
        self._equations = adjoint.equations
        self._system = adjoint.equations.system
        self._state = state
        self.by_x = adjoint.equations.block()
        """By the heads, with the reactions held fixed."""
        self.by_reactions: Array | None = None
        """A reaction is a row of the residual, so these are the Dirichlet values of the adjoint problem."""
        self.by_release: Array | None = None
        """By ``state.release``, with the reactions held fixed."""
        self.by_pumping: list[ConeSlopes] = []
        """Their rates and storage coefficients are the derivatives by ``state.pumping``."""

    def add_heads(self, heads: HeadMap, weights: Array) -> None:
        """For ``read_heads``."""
        table = self._equations.table
        floating = self._system.forcing.floating
        by_shown = heads.transposed @ weights
        if floating is not None:
            by_shown -= floating.means.T @ summed(heads.parts, weights, self._system.pattern.parts)
        self.by_x += by_shown if table is None else by_shown * (self._state.x >= table.base)
        if heads.rises is not None:
            by_rise = heads.rises.T @ weights
            resistance = outputs.cell_resistance(self._equations, self._state)
            self._add_cell_supply(by_rise * resistance)
            self._add_cell_resistance(by_rise * outputs.cell_supply(self._equations, self._state), resistance)

    def _add_cell_supply(self, weights: Array) -> None:
        maps = self._system.heads
        from_source, from_leaks, from_intakes = maps.supply_maps
        self._adjoint.add_values(from_source, weights)
        self._adjoint.add_leaks(self._state.x, from_leaks.T @ weights, self.by_x)
        self._add_intakes(from_intakes.T @ weights)
        if self._state.release is not None:
            more = maps.release_map.T @ weights
            self.by_release = more if self.by_release is None else self.by_release + more

    def _add_intakes(self, weights: Array) -> None:
        wells = self._system.wells
        self._adjoint.add_values(self._system.conditions.wells.rates, wells.shares.T @ weights)
        if wells.has_screens:
            self.by_x += wells.screen_drop.T @ (weights * self._equations.screen_conductance())
            self._adjoint.add_radial_conductivity(
                weights * wells.index * (wells.screen_drop @ self._state.total)
            )

    def _add_cell_resistance(self, weights: Array, resistance: Array) -> None:
        maps = self._system.heads
        table = self._equations.table
        if table is not None:
            local = table.thicknesses(self._state.x, maps.fed)
            by_local = np.broadcast_to((-weights * resistance / local.sum(axis=1))[:, None], local.shape)
            self._adjoint.add_thicknesses(self._state.x, maps.fed, by_local, self.by_x)
            weights = weights / local.mean(axis=1)
        ks = self._equations.coefficient[:, maps.fed]
        if ks.ndim == 2:
            by_ks = weights.T * np.trace(maps.moments, axis1=1, axis2=2) / ks / ks
        else:
            inverses = np.linalg.inv(ks)
            by_ks = weights.T[..., None, None] * (inverses @ maps.moments @ inverses)
        self._adjoint.by_coefficient[:, maps.fed] -= by_ks

    def add_well_heads(self, weights: Array) -> None:
        """For ``well_heads``."""
        equations = self._equations
        system = self._system
        table = equations.table
        if table is None:
            self.add_heads(system.heads.wells, weights)
            self._add_well_drops(weights)
            return
        most = outputs.well_layer(equations)[1]
        computed = outputs.computed_heights(equations, self._state)
        bore = outputs.well_heights(equations, self._state)
        by_drops = weights / np.clip(bore, table.least, most)
        by_saturated = self._add_well_drops(by_drops)
        by_computed = by_drops * np.clip(computed, table.least, most)
        by_computed += by_saturated * ((table.least < computed) & (computed < most))
        by_most = by_drops * (np.maximum(computed - most, 0) - np.maximum(bore - most, 0))
        by_most += by_saturated * (computed >= most)
        spread = system.wells.weighted_sum.T
        self._adjoint.add_layer(
            system.conditions.wells.cells, spread @ (weights - by_computed), spread @ by_most
        )
        self.add_heads(system.heads.wells, by_computed)

    def _add_well_drops(self, weights: Array) -> Array | float:
        """For ``well_drops``. Returns the derivative by the saturated thickness at each well."""
        system = self._system
        wells = system.wells
        if not wells.has_radii:
            return 0.0
        cones = outputs.cones(self._equations, self._state)
        slopes = cones.slopes(weights)
        ks = self._equations.coefficient
        by_ks = self._adjoint.by_coefficient
        wells.pull_back_resistance(ks, slopes.resistance, by_ks)
        for kind, by_amplitudes in slopes.amplitudes.items():
            wells.pull_back_amplitudes(kind, ks, by_amplitudes, by_ks)
        self._adjoint.add_radial_conductivity(wells.weighted_sum.T @ slopes.conductivity)
        if cones.is_leaky.any():
            self._adjoint.add_leak_slopes(self._state.x, system.well_leakance.T @ slopes.leakance)
        if self._state.pumping is None:
            self._adjoint.add_values(system.conditions.wells.rates, slopes.rates[0])
        else:
            self.by_pumping.append(slopes)
        return slopes.thickness

    def add_outflows(self, weights: Array) -> None:
        """For ``outflows``."""
        system = self._system
        balance = system.balance
        more = balance.reaction_names.T @ weights
        self.by_reactions = more if self.by_reactions is None else self.by_reactions + more
        if system.conditions.robin:
            self._adjoint.add_leaks(self._state.x, balance.leak_names.T @ weights, self.by_x)
        for inflow in system.forcing.inflows:
            self._adjoint.add_values(inflow, -weights)
        if len(cells := balance.corner_cells):
            self._add_discharge(
                cells, (balance.corner_names.T @ weights).T.reshape(-1, len(cells), system.mesh.dim)
            )

    def _add_discharge(self, cells: Array, weights: Array) -> None:
        """For the discharge in some cells, ``(samples, cells, dim)``."""
        ks = self._equations.coefficient[:, cells]
        forces = outputs.forces(self._equations, self._state, cells)
        by_ks = np.einsum("sca,sca->sc" if ks.ndim == 2 else "sca,scb->scab", weights, forces)
        add_to_cells(self._adjoint.by_coefficient, cells, by_ks)
        by_potentials = -np.einsum(
            "cdi,scd->cis", self._system.stiffness.gradients[cells], times(ks, weights)
        )
        self._adjoint.add_potentials(self._state.x, cells, by_potentials, self.by_x)
