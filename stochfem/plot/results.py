"""The statistics of one quantity of a study."""

from functools import partial

import numpy as np

from stochfem._types import Array
from stochfem.plot.distributions import components_panel, scalar_panels
from stochfem.plot.figures import BLUE, PALE, Axes, Panel
from stochfem.plot.hydrographs import field_hydrographs, hydrograph_panel
from stochfem.plot.levels import decay_panels
from stochfem.plot.scalars import curve, scalar_panel
from stochfem.plot.sensitivities import bars_panel, has_indices_by_name, index_panels
from stochfem.plot.sites import Sites, colour_scale
from stochfem.plot.space import draw_wells, spatial_panel
from stochfem.plot.spread import Spread, spread_of
from stochfem.plot.values import value_panels
from stochfem.uq import Result, locations_of, times_of, wells_of
from stochfem.uq.multilevel import MultilevelResult
from stochfem.uq.statistics import Statistics


def result_panels(result: Result, name: str | None) -> list[Panel]:
    """The panels for a quantity; by default the head, or else the first field or quantity."""
    locations = locations_of(result)
    if isinstance(result, MultilevelResult) and (name is None or name in result.levels.means):
        return decay_panels(result.levels, name)
    if name is None:
        name = "head" if "head" in result else next(iter(locations or result))
    statistics = result[name]
    times = times_of(result, name)
    if result.mesh is not None and name in locations:
        sites = Sites(result.mesh, locations[name] == "points", wells_of(result), sliced=True)
        if times is not None:
            return _timed_field_panels(name, sites, statistics, times)
        if has_indices_by_name(statistics):
            return index_panels(name, sites, statistics)
        if sites.mesh.dim == 1 and statistics.mean.size == len(statistics.mean):
            band = partial(_draw_band, sites=sites, spread=spread_of(statistics))
            return [
                spatial_panel(name, sites.mesh.points, band),
                _deviation_panel(name, sites, statistics.variance),
            ]
        return [
            *value_panels(f"mean of {name}", sites, statistics.mean),
            _deviation_panel(name, sites, statistics.variance),
        ]
    if times is not None:
        return [hydrograph_panel(name, times, spread_of(statistics))]
    if np.size(statistics.mean) > 1:
        return [components_panel(name, statistics)]
    if has_indices_by_name(statistics):
        return [bars_panel(name, statistics), scalar_panels(name, statistics, len(statistics.samples))[0]]
    bars = [bars_panel(name, statistics)] if hasattr(statistics, "sobol") else []
    return scalar_panels(name, statistics, result.solves) + bars


def _deviation_panel(name: str, sites: Sites, variance: Array) -> Panel:
    """The root-mean-square distance from the mean."""
    deviation = np.sqrt(variance.reshape(len(variance), -1).sum(axis=1))
    scale = colour_scale(sites.away_from_wells(deviation), "magma")
    return scalar_panel(f"standard deviation of {name}", sites, deviation, scale)


def _timed_field_panels(name: str, sites: Sites, statistics: Statistics, times: Array) -> list[Panel]:
    """Maps at the time of most variance, and hydrographs where a scalar field changes most."""
    step = int(statistics.variance.reshape(len(times), -1).sum(axis=1).argmax())
    label = f"{name} at time {times[step]:g}"
    panels = value_panels(f"mean of {label}", sites, statistics.mean[step])
    panels.append(_deviation_panel(label, sites, statistics.variance[step]))
    if statistics.mean.ndim == 2:
        panels.insert(0, field_hydrographs(name, sites, times, spread_of(statistics)))
    return panels


def _draw_band(axes: Axes, sites: Sites, spread: Spread) -> None:
    x, low = curve(sites, spread.low.ravel())
    axes.fill_between(
        x, low, curve(sites, spread.high.ravel())[1], color=PALE, linewidth=0, label=spread.label
    )
    axes.plot(*curve(sites, spread.mean.ravel()), color=BLUE, label="mean")
    draw_wells(axes, sites.wells)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, fontsize=9)
