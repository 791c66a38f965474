"""Warnings of cones that have no closed form within their cell. Each sample decides if that matters."""

from __future__ import annotations

import numpy as np

from stochfem._errors import warn
from stochfem._types import Array
from stochfem.flow.solving.equations import Equations, State

# Each is where the head in the bore is about 2% off.
_COARSE = 0.5  # A cell's area over the square of the leakage factor.
_SHORT_SCREEN = 2.5  # A cell's width over the screen's length, with the axes stretched to isotropy.
_YOUNG = 0.1  # The time that the yield of the drained part of a cone takes, over the cone's age.
_CONFINED = 0.25  # How far the heads beside a drained well lie above the top, over the cone's slope.
_EQUIVALENT_RADIUS = 0.2  # Peaceman's, in cells.


def warn_of_cones(equations: Equations, state: State, transmissivity: Array, above_top: Array | None) -> None:
    """``above_top`` is how far the cells' head at each well lies above the top, under a water table."""
    system = equations.system
    forcing = equations.forcing
    widths = system.wells.widths
    fall = np.abs(forcing.rates) / (2 * np.pi * transmissivity)  # Over a unit of the distance's logarithm.

    def report(is_off: Array, cause: str, widest: Array) -> None:
        for well in np.flatnonzero((is_off & (fall > 0)).any(axis=1)):
            width = np.broadcast_to(widest, is_off.shape)[well, is_off[well]].min()
            warn(
                f"The cone of {system.conditions.wells.labels[well]} {cause} within its cell, so the head in "
                f"its bore may be a tenth off or more. Refine the mesh there, to less than {_rounded(width)}."
            )

    def report_leaky(is_near: Array | bool, cause: str, leakance: Array) -> None:
        with np.errstate(divide="ignore"):
            widest = np.sqrt(_COARSE * transmissivity / leakance)
        report(is_near & (widths > widest), cause, widest)

    if forcing.floor is not None and system.well_leakance.nnz:
        wells, sites = system.well_leakance.nonzero()
        is_near = np.zeros(fall.shape, bool)
        np.logical_or.at(
            is_near, wells, abs(system.leak_heads[sites] @ state.x - forcing.floor[sites]) < fall[wells]
        )
        report_leaky(is_near, "meets a floor", system.well_leakance @ forcing.conductance)
    if system.screen_leakance.nnz:
        leakance = system.screen_leakance @ equations.leak_slopes(state.x)
        report_leaky(True, "draws on a leaky top or bottom", leakance)
    if system.wells.has_screens:
        widest = _widest_for_screens(equations, transmissivity)
        report(widths > widest, "spreads beyond its screen", widest)
    if above_top is not None and state.pumping is not None and len(state.pumping.ages):
        drained = _EQUIVALENT_RADIUS * widths * np.exp(-np.abs(above_top) / np.where(fall > 0, fall, 1.0))
        drains = (forcing.rates < 0) & (drained > system.conditions.wells.radii[:, None])
        drains &= (above_top > 0) | (_beside_wells(equations, state) + above_top > _CONFINED * fall)
        is_changed = np.diff(state.pumping.rates, axis=0) != 0
        age = np.where(is_changed, state.pumping.ages, np.inf).min(axis=0)
        is_young = state.pumping.specific_yield * drained**2 > _YOUNG * transmissivity * age
        report(drains & is_young, "falls below the aquifer's top", drained / _EQUIVALENT_RADIUS / 2)


def _beside_wells(equations: Equations, state: State) -> Array:
    """How far the highest head in each well's cell lies above that at the well."""
    system = equations.system
    cells = system.conditions.wells.well_cells
    return state.x[system.stiffness.cell_dofs[cells]].max(axis=1) - system.wells.heads @ state.x


def _rounded(width: float) -> str:
    """Down to a power of two, so that the samples of a study give few different warnings."""
    return f"{2 ** np.floor(np.log2(width)):.3g}"


def _widest_for_screens(equations: Equations, transmissivity: Array) -> Array:
    """The widest cells that resolve the distance at which each screen's flow turns horizontal."""
    system = equations.system
    beyond = system.wells.beyond_screens
    ks = equations.coefficient[:, beyond]
    vertical = ((ks if ks.ndim == 3 else ks[..., 2, 2]) * (beyond >= 0)).max(axis=2).T
    lengths = 2 * system.conditions.wells.half_screens[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        return _SHORT_SCREEN * np.sqrt(lengths * transmissivity / vertical)
