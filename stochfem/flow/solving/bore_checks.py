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
_EQUIVALENT_RADIUS = 0.2  # Peaceman's, in cells.
_LEAKAGE_FACTOR = "half the root of the transmissivity over the conductance"


def warn_of_cones(equations: Equations, state: State, transmissivity: Array, above_top: Array | None) -> None:
    """``above_top`` is how far the cells' head at each well lies above the top, under a water table."""
    system = equations.system
    forcing = equations.forcing
    widths = system.wells.widths
    fall = np.abs(forcing.rates) / (2 * np.pi * transmissivity)  # Over a unit of the distance's logarithm.

    def report(is_off: Array, cause: str, width: str) -> None:
        for well in np.flatnonzero((is_off & (fall > 0)).any(axis=1)):
            warn(
                f"The cone of {system.conditions.wells.labels[well]} {cause} within its cell, so the head in "
                f"its bore may be a tenth off or more. Refine the mesh there, to less than {width}."
            )

    def is_coarse(leakance: Array) -> Array:
        return leakance * widths**2 > _COARSE * transmissivity

    if forcing.floor is not None and system.well_leakance.nnz:
        wells, sites = system.well_leakance.nonzero()
        is_near = np.zeros(fall.shape, bool)
        np.logical_or.at(
            is_near, wells, abs(system.leak_heads[sites] @ state.x - forcing.floor[sites]) < fall[wells]
        )
        report(
            is_near & is_coarse(system.well_leakance @ forcing.conductance), "meets a floor", _LEAKAGE_FACTOR
        )
    if system.screen_leakance.nnz:
        leakance = system.screen_leakance @ equations.leak_slopes(state.x)
        report(is_coarse(leakance), "draws on a leaky top or bottom", _LEAKAGE_FACTOR)
    if system.wells.has_screens:
        report(_is_short(equations, transmissivity), "spreads beyond its screen", "twice the screen's length")
    if above_top is not None and state.pumping is not None and len(state.pumping.ages):
        drained = _EQUIVALENT_RADIUS * widths * np.exp(-np.abs(above_top) / np.where(fall > 0, fall, 1.0))
        drains = (above_top > 0) & (forcing.rates < 0) & (drained > system.conditions.wells.radii[:, None])
        is_changed = np.diff(state.pumping.rates, axis=0) != 0
        age = np.where(is_changed, state.pumping.ages, np.inf).min(axis=0)
        is_young = state.pumping.specific_yield * drained**2 > _YOUNG * transmissivity * age
        report(drains & is_young, "falls below the aquifer's top", "the width of its drained part")


def _is_short(equations: Equations, transmissivity: Array) -> Array:
    """Whether each screen's flow turns horizontal only at a distance that the cells do not resolve."""
    system = equations.system
    beyond = system.wells.beyond_screens
    ks = equations.coefficient[:, beyond]
    vertical = ((ks if ks.ndim == 3 else ks[..., 2, 2]) * (beyond >= 0)).max(axis=2).T
    lengths = 2 * system.conditions.wells.half_screens[:, None]
    return system.wells.widths**2 * vertical > _SHORT_SCREEN**2 * lengths * transmissivity
