"""The head in each well's bore, from that of the cells and the cone within them, with the transpose."""

from functools import cached_property

import numpy as np
from scipy import sparse

from stochfem import _checks
from stochfem._errors import warn
from stochfem._types import Array
from stochfem.fem.samples import Faults
from stochfem.fem.sparse_maps import scatter
from stochfem.flow.discretisation import Discretisation, HeadMap
from stochfem.flow.equations import DryError, Equations, FlowState, StateAdjoint
from stochfem.flow.system import System
from stochfem.flow.terms.base import Part, by_part
from stochfem.flow.terms.exchange import Exchange, ExchangeTerm
from stochfem.flow.terms.water_table import WaterTable, height_of, potential
from stochfem.flow.terms.wells import WellRates
from stochfem.flow.wells.cones import Cones, Surroundings

_JUST_BEYOND = 0.02  # Of half a screen. One that stops so short of a boundary or a layer reaches it.
_WEIGHTLESS = 1e-12  # A site with a smaller share of its cell's largest weight is a corner that has none.
# Each is where the head in the bore is about 2% off.
_COARSE = 0.5  # A cell's area over the square of the leakage factor.
_SHORT_SCREEN = 2.5  # A cell's width over the screen's length, with the axes stretched to isotropy.
_YOUNG = 0.1  # The time that the yield of the drained part of a cone takes, over the cone's age.
_CONFINED = 0.25  # How far the heads beside a drained well lie above the top, over the cone's slope.
_EQUIVALENT_RADIUS = 0.2  # Peaceman's, in cells.


class Bores:
    """The bores in a confined aquifer. Without ``may_bend``, their cones are Thiem's."""

    def __init__(self, system: System, wells: WellRates, heads: Discretisation, may_bend: bool) -> None:
        self._system = system
        self._wells = wells
        self._screens = screens = wells.screens
        self._index = wells.index
        self._heads = heads
        self._may_bend = may_bend
        self.has_radii = wells.index.has_radii
        self._leaky = self._by_exchange("cells")
        """From the slopes of an exchange to the leakance at each well with a radius."""
        self._capped = self._by_exchange("facets")
        """The same for leaky facets above or below a screen, for which its resistance does not allow."""
        self.is_leaky = np.zeros(len(screens), bool)
        for leakance in self._leaky.values():
            self.is_leaky |= np.diff(leakance.indptr) > 0

    def _by_exchange(self, on: str) -> dict[Exchange, sparse.csr_array]:
        maps = {}
        for exchange in self._system.exchanges if self.has_radii else ():
            blocks = [self._leakance(part, on) for part in exchange.parts]
            if any(block.nnz for block in blocks):
                maps[exchange] = sparse.hstack(blocks, format="csr")
        return maps

    def _leakance(self, part: Part, on: str) -> sparse.csr_array:
        """A well reads the nearest site, and so heeds the floor there."""
        screens = self._screens
        place, _, (_, _, points, weights) = part
        result = sparse.lil_array((len(screens), part.rows))
        if place.on == on == "cells":
            for intake in np.flatnonzero(
                (screens.radii[screens.well] > 0) & np.isin(screens.cells, place.items)
            ):
                item = np.argmax(place.items == screens.cells[intake])
                distances = np.linalg.norm(points[item] - screens.points[intake], axis=1)
                site = np.where(weights[item] > _WEIGHTLESS * weights[item].max(), distances, np.inf).argmin()
                result[screens.well[intake], item * weights.shape[1] + site] += (
                    screens.weights[intake] / weights[item, site]
                )
        if place.on == on == "facets":
            for well in np.flatnonzero(screens.screened & (screens.radii > 0)):
                distances = np.linalg.norm((points - screens.well_points[well])[..., :2], axis=2).ravel()
                if distances[site := distances.argmin()] < self._index.widths[well, 0] / 2:
                    result[well, site] = 1 / weights.flat[site]
        return result.tocsr()

    @cached_property
    def _map(self) -> HeadMap:
        return self._heads.at_wells(self._wells)

    def rates(self, equations: Equations) -> Array:
        """``(wells, samples)``."""
        return equations.forcing.values[self._wells]["rate"]

    def heads(self, equations: Equations, state: FlowState) -> Array:
        """``(wells, samples)``: the head in each bore, or at the point of a well that has no radius."""
        self._warn(equations, state)
        return self._heads.read(equations, state, self._map) + self._drops(equations, state)

    def pull_back(self, weights: Array, by: StateAdjoint) -> None:
        """For ``sum(weights * heads(...))``."""
        self._heads.pull_back(self._map, weights, by)
        self._pull_back_drops(weights, by)

    def check_wet(self, equations: Equations, state: FlowState, faults: Faults, samples: Array) -> None:
        """Refuse those of ``samples`` in which a well pumps the aquifer dry."""

    def _saturated(self, equations: Equations, state: FlowState) -> tuple[Array | float, Array | bool]:
        """The thickness that multiplies the coefficient at each well, and whether it drains there."""
        return 1.0, False

    def _surroundings(self, equations: Equations, state: FlowState) -> Surroundings:
        conductivity = self._screens.weighted_sum @ self._index.radial_conductivity(equations.coefficient)
        leakances = (own @ equations.exchanges[each].slopes(state.x) for each, own in self._leaky.items())
        leakance = sum(leakances, np.zeros((1, 1)))
        return Surroundings(conductivity, *self._saturated(equations, state), leakance, self.is_leaky)

    def _cones(self, equations: Equations, state: FlowState) -> Cones:
        around = self._surroundings(equations, state)
        rates = self.rates(equations)
        return Cones(self._index, equations.coefficient, around, rates, state.pumping, self._may_bend)

    def _drops(self, equations: Equations, state: FlowState) -> Array | float:
        """How far each bore's head, or its potential under a water table, lies above the computed one."""
        return self._cones(equations, state).drops if self.has_radii else 0.0

    def _pull_back_drops(self, weights: Array, by: StateAdjoint) -> Array | float:
        """Returns the derivative by the saturated thickness at each well."""
        if not self.has_radii:
            return 0.0
        slopes = self._cones(by.equations, by.state).slopes(weights)
        ks = by.equations.coefficient
        by_ks = by.adjoint.by_coefficient
        self._index.pull_back_resistance(ks, slopes.resistance, by_ks)
        for kind, by_amplitudes in slopes.amplitudes.items():
            self._index.pull_back_amplitudes(kind, ks, by_amplitudes, by_ks)
        self._index.pull_back_conductivity(ks, self._screens.weighted_sum.T @ slopes.conductivity, by_ks)
        for exchange, own in self._leaky.items():
            by.equations.exchanges[exchange].pull_back_slopes(by.state.x, own.T @ slopes.leakance, by.adjoint)
        if by.state.pumping is None:
            by.adjoint.add(self._screens.rates, slopes.rates[0])
        else:
            by.by_pumping.append(slopes)
        return slopes.thickness

    def _warn(self, equations: Equations, state: FlowState) -> None:
        """Warn of cones that have no closed form within their cell. Each sample decides if that matters."""
        if self.has_radii and (self._screens.screened.any() or not self._system.is_linear):
            conductivity, thickness, *_ = self._surroundings(equations, state)
            transmissivity = conductivity * thickness
            fall = np.abs(self.rates(equations)) / (2 * np.pi * transmissivity)
            with np.errstate(divide="ignore", invalid="ignore"):
                self._warn_of_cones(equations, state, transmissivity, fall)

    def _warn_of_cones(
        self, equations: Equations, state: FlowState, transmissivity: Array, fall: Array
    ) -> None:
        """``fall`` is that of the head over a unit of the distance's logarithm."""
        widths = self._index.widths
        for exchange, own in self._leaky.items():
            if not exchange.is_linear:
                leakance = _leakance_at_kinks(equations.exchanges[exchange], own, state.x, fall)
                widest = np.sqrt(_COARSE * transmissivity / leakance)
                self._report((fall > 0) & (widths > widest), f"meets {exchange.kink}", widest)
        for exchange, own in self._capped.items():
            widest = np.sqrt(_COARSE * transmissivity / (own @ equations.exchanges[exchange].slopes(state.x)))
            self._report((fall > 0) & (widths > widest), "draws on a leaky top or bottom", widest)
        if self._screens.screened.any():
            # The cells must resolve the distance at which a screen's flow turns horizontal.
            ks = equations.coefficient[:, self._beyond_screens]
            vertical = ((ks if ks.ndim == 3 else ks[..., 2, 2]) * (self._beyond_screens >= 0)).max(axis=2).T
            widest = _SHORT_SCREEN * np.sqrt(
                2 * self._screens.half_screens[:, None] * transmissivity / vertical
            )
            self._report((fall > 0) & (widths > widest), "spreads beyond its screen", widest)

    @cached_property
    def _beyond_screens(self) -> Array:
        """The cells just below and above each screen that has a radius, or -1."""
        screens = self._screens
        result = np.full((len(screens), 2), -1)
        for well in np.flatnonzero(screens.screened & (screens.radii > 0)):
            reach = np.outer([-1, 1], [0, 0, (1 + _JUST_BEYOND) * screens.half_screens[well]])
            result[well] = self._system.space.mesh.locate(screens.well_points[well] + reach)
        return result

    def _report(self, is_off: Array, cause: str, widest: Array) -> None:
        for well in np.flatnonzero(is_off.any(axis=1)):
            width = np.broadcast_to(widest, is_off.shape)[well, is_off[well]].min()
            # Down to a power of two, so that the samples of a study give few different warnings.
            width = 2 ** np.floor(np.log2(width))
            warn(
                f"The cone of {self._screens.labels[well]} {cause} within its cell, so the head in "
                f"its bore may be a tenth off or more. Refine the mesh there, to less than {width:.3g}."
            )


def _leakance_at_kinks(term: ExchangeTerm, leakance: sparse.csr_array, x: Array, fall: Array) -> Array:
    """The larger leakance at each well whose law has another slope within ``fall`` of its head, or zero."""
    wells, sites = leakance.nonzero()
    heads = term.exchange.heads[sites] @ x
    values = {name: own[sites] for name, own in term.values.items()}
    slopes = np.array([term.exchange.slope(heads + side * fall[wells], **values) for side in (-1, 0, 1)])
    to_wells = scatter(wells, len(fall))
    has_kink = to_wells @ np.ptp(slopes, axis=0) > 0
    return has_kink * (to_wells @ (leakance.data[:, None] * slopes.max(axis=0)))


class UnconfinedBores(Bores):
    """Under a water table, a cone is one of the potential."""

    def _layer(self, equations: Equations) -> tuple[Array, float, Array]:
        """The elevation of the bottom at each well, and the least and the most saturated thickness there."""
        table = _table(equations)
        mean, cells = self._screens.weighted_sum, self._screens.cells
        bottom = mean @ table.bottom[cells] + by_part(equations.datum, self._map.parts)
        return bottom, table.least, table.most if len(table.most) == 1 else mean @ table.most[cells]

    def _computed(self, equations: Equations, state: FlowState) -> Array:
        """The height of the cells' head above the bottom at each well."""
        return self._heads.read(equations, state, self._map) - self._layer(equations)[0]

    def _heights(self, equations: Equations, state: FlowState) -> Array:
        """The height of each well's head above the bottom."""
        _, least, most = self._layer(equations)
        computed = potential(self._computed(equations, state), least, most)
        return height_of(computed + self._drops(equations, state), least, most)

    def _saturated(self, equations: Equations, state: FlowState) -> tuple[Array, Array]:
        _, least, most = self._layer(equations)
        heights = self._computed(equations, state)
        return np.clip(heights, least, most), heights <= most

    def heads(self, equations: Equations, state: FlowState) -> Array:
        self._warn(equations, state)
        return self._layer(equations)[0] + self._heights(equations, state)

    def pull_back(self, weights: Array, by: StateAdjoint) -> None:
        _, least, most = self._layer(by.equations)
        computed = self._computed(by.equations, by.state)
        bore = self._heights(by.equations, by.state)
        by_drops = weights / np.clip(bore, least, most)
        by_saturated = self._pull_back_drops(by_drops, by)
        by_computed = by_drops * np.clip(computed, least, most)
        by_computed += by_saturated * ((least < computed) & (computed < most))
        by_most = by_drops * (np.maximum(computed - most, 0) - np.maximum(bore - most, 0))
        by_most += by_saturated * (computed >= most)
        spread = self._screens.weighted_sum.T
        by_bottom = spread @ (weights - by_computed)
        _table(by.equations).pull_back_layer(self._screens.cells, by_bottom, spread @ by_most, by.adjoint)
        self._heads.pull_back(self._map, by_computed, by)

    def check_wet(self, equations: Equations, state: FlowState, faults: Faults, samples: Array) -> None:
        screens = self._screens
        if len(screens):
            is_dry = self._heights(equations, state) < _table(equations).least
            faults.report(
                samples & (self.rates(equations) < 0) & is_dry,
                lambda well, _: (
                    f"The aquifer is pumped dry{{in}} by {screens.labels[well]} at "
                    f"{_checks.point_text(screens.well_points[well])}: its head would fall below the bottom. "
                    "Lower its rate, or narrow the distributions that allow this."
                ),
                DryError,
            )

    def _warn_of_cones(
        self, equations: Equations, state: FlowState, transmissivity: Array, fall: Array
    ) -> None:
        super()._warn_of_cones(equations, state, transmissivity, fall)
        if (pumping := state.pumping) is None or not len(pumping.ages):
            return
        above_top = self._computed(equations, state) - self._layer(equations)[2]
        drained = _EQUIVALENT_RADIUS * self._index.widths * np.exp(-np.abs(above_top) / fall)
        drains = (self.rates(equations) < 0) & (drained > self._screens.radii[:, None])
        in_cells = state.x[self._system.stiffness.cell_dofs[self._screens.well_cells]]
        beside = above_top + in_cells.max(axis=1) - self._wells.heads @ state.x
        was_confined = (above_top > 0) | (beside > _CONFINED * fall)
        age = np.where(np.diff(pumping.rates, axis=0) != 0, pumping.ages, np.inf).min(axis=0)
        is_young = pumping.specific_yield * drained**2 > _YOUNG * transmissivity * age
        widest = drained / _EQUIVALENT_RADIUS / 2
        self._report(drains & was_confined & is_young, "falls below the aquifer's top", widest)


def _table(equations: Equations) -> WaterTable:
    assert isinstance(equations.conduction, WaterTable)
    return equations.conduction
