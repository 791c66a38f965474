"""What a driver returns: the statistics of a quantity, a posterior, or a rare event."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from stochfem._types import Array
from stochfem.fields.ensemble import ensemble_values
from stochfem.plot.charts import (
    Spread,
    components_panel,
    decay_panels,
    distribution_panels,
    draw_estimate,
    field_hydrographs,
    hydrograph_panel,
    sobol_panel,
    spread_of,
    spread_of_samples,
    use_log_time,
)
from stochfem.plot.figures import BLUE, GREY, PALE, Axes, Panel, chart, legend_below, literal
from stochfem.plot.maps import curve, scalar_panel, scaled_panel, value_panels
from stochfem.plot.space import Support, draw_wells, spatial_panel, value_range
from stochfem.uq import Result, locations_of, times_of, wells_of
from stochfem.uq.execution.evaluator import named
from stochfem.uq.inverse import Posterior, comparisons, log_conductivity
from stochfem.uq.inverse.posterior import Comparison
from stochfem.uq.multilevel import MultilevelResult
from stochfem.uq.rare import RareEvent, convergence_of, failing_fields
from stochfem.uq.statistics import Statistics

_MOST_COMPARISONS = 4
_MOST_HISTOGRAMS = 3
_DATA = "#c0392b"
_MOST_FAILING_FIELDS = 2
_MOST_INDEX_MAPS = 6


def result_panels(result: Result, name: str | None) -> list[Panel]:
    """The panels for a quantity; by default the head, or else the first field or quantity."""
    locations = locations_of(result)
    if isinstance(result, MultilevelResult) and (name is None or name in result.levels.means):
        return decay_panels(result.levels, name)
    if name is None:
        name = "head" if "head" in result else next(iter(locations or result))
    statistics = result[name]
    times = times_of(result, name)
    is_sensitivity = hasattr(statistics, "sobol") and not hasattr(statistics, "coefficients")
    if result.mesh is not None and name in locations:
        support = Support(result.mesh, locations[name] == "points", wells_of(result), sliced=True)
        if times is not None:
            return _timed_field_panels(name, support, statistics, times)
        if is_sensitivity:
            return _index_panels(name, support, statistics)
        deviation = _deviation_panel(name, support, statistics.variance)
        if support.mesh.dim == 1 and statistics.mean.size == len(statistics.mean):
            band = partial(_draw_band, support=support, spread=spread_of(statistics))
            return [spatial_panel(name, support.mesh.points, band), deviation]
        return [*value_panels(f"mean of {name}", support, statistics.mean), deviation]
    if times is not None:
        return [hydrograph_panel(name, times, spread_of(statistics))]
    if np.size(statistics.mean) > 1:
        return [components_panel(name, statistics)]
    if is_sensitivity:
        return [
            sobol_panel(name, statistics),
            distribution_panels(name, statistics, len(statistics.samples))[0],
        ]
    bars = [sobol_panel(name, statistics)] if hasattr(statistics, "sobol") else []
    return distribution_panels(name, statistics, result.solves) + bars


def _deviation_panel(name: str, support: Support, variance: Array) -> Panel:
    """The root-mean-square distance from the mean."""
    deviation = np.sqrt(variance.reshape(len(variance), -1).sum(axis=1))
    return scalar_panel(f"standard deviation of {name}", support, deviation, "magma")


def _timed_field_panels(name: str, support: Support, statistics: Statistics, times: Array) -> list[Panel]:
    """Maps at the time of most variance, and hydrographs where a scalar field changes most."""
    step = int(statistics.variance.reshape(len(times), -1).sum(axis=1).argmax())
    label = f"{name} at time {times[step]:g}"
    panels = value_panels(f"mean of {label}", support, statistics.mean[step])
    panels.append(_deviation_panel(label, support, statistics.variance[step]))
    if statistics.mean.ndim == 2:
        panels.insert(0, field_hydrographs(name, support, times, spread_of(statistics)))
    return panels


def _draw_band(axes: Axes, support: Support, spread: Spread) -> None:
    x, low = curve(support, spread.low.ravel())
    _, high = curve(support, spread.high.ravel())
    axes.fill_between(x, low, high, color=PALE, linewidth=0, label=spread.label)
    axes.plot(*curve(support, spread.mean.ravel()), color=BLUE, label="mean")
    draw_wells(axes, support.wells)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, fontsize=9)


def _index_panels(name: str, support: Support, statistics: Any) -> list[Panel]:
    """The total index of the strongest inputs. A vector's components count by their variances."""
    variance = statistics.variance.reshape(len(statistics.variance), -1)
    whole = support.in_cells(variance.sum(axis=1))  # By cell, since a point of fixed head has no index.
    shares = {
        key: support.in_cells(np.nansum(index.reshape(variance.shape) * variance, axis=1))
        / np.where(whole > 0, whole, np.inf)
        for key, index in statistics.total_sobol().items()
    }
    cells = support._replace(at_points=False)
    strongest = sorted(shares, key=lambda key: -shares[key].mean())[:_MOST_INDEX_MAPS]
    scale = ScalarMappable(Normalize(0, 1), "magma")
    return [
        scaled_panel(f"share of {key} in the variance of {name}", cells, np.clip(shares[key], 0, 1), scale)
        for key in shares
        if key in strongest
    ]


def posterior_panels(posterior: Posterior) -> list[Panel]:
    """A chart for each kind of data, maps of ln K, and a histogram of each input that is a number."""
    compared = comparisons(posterior)
    panels = [
        chart(f"{each.observed.quantity}: 5% to 95%, and the data", partial(_draw_fit, comparison=each))
        for each in compared[:_MOST_COMPARISONS]
    ]
    logs = log_conductivity(posterior)
    if logs is not None and posterior.mesh is not None:
        support = Support(posterior.mesh, False, sliced=True)
        panels.append(scalar_panel("mean of ln K", support, logs.mean(axis=0), log=False))
        panels.append(
            scalar_panel("standard deviation of ln K", support, logs.std(axis=0), "magma", log=False)
        )
    inputs = named(ensemble_values(posterior))
    numbers = [name for name, rows in inputs.items() if rows.size == len(rows) and np.ptp(rows.astype(float))]
    for name in numbers[:_MOST_HISTOGRAMS]:
        draw = partial(_draw_members, name=name, members=inputs[name].ravel().astype(float))
        panels.append(chart(f"posterior of {name}", draw))
    return panels


def _draw_fit(axes: Axes, comparison: Comparison) -> None:
    """Data in time stand at their times. Others are sorted by value, so that the eye can follow them."""
    observed = comparison.observed
    values = np.ravel(observed.values)
    if observed.times is None:
        places = np.argsort(np.argsort(values, kind="stable"))
        axes.set(xlabel="data, by value", xlim=(-0.7, len(values) - 0.3))
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    else:
        places = np.ravel(observed.times)
        use_log_time(axes, places)
        axes.set_xlabel("time")
    width = float(np.clip(160 / len(values), 1, 9))
    for label, members, colour, share in (
        ("prior", comparison.prior, "#d5dadf", 1),
        ("posterior", comparison.posterior, BLUE, 0.7),
    ):
        spread = spread_of_samples(members)
        axes.vlines(places, spread.low, spread.high, color=colour, linewidth=share * width, label=label)
    errors = 2 * np.ravel(np.broadcast_to(observed.std, np.shape(observed.values)))
    style = {"color": _DATA, "markersize": 4, "elinewidth": 0.8}
    axes.errorbar(places, values, errors, fmt=".", label="data, 2 deviations", **style)
    axes.set_ylabel(literal(observed.quantity))
    legend_below(axes, 3)


def _draw_members(axes: Axes, name: str, members: Array) -> None:
    bins = np.linspace(*value_range(members), int(np.clip(np.sqrt(len(members)), 5, 40)) + 1)
    axes.hist(members, bins, color=PALE, edgecolor=GREY, linewidth=0.4)
    axes.set(xlabel=literal(name), ylabel="members")


def event_panels(event: RareEvent) -> list[Panel]:
    """The estimate against the solves, and the mean of each scalar field over the failures."""
    meaning, history = convergence_of(event)
    solves, probability, error = history[np.isfinite(history).all(axis=1)].T

    def draw(axes: Axes) -> None:
        draw_estimate(axes, solves, probability, error, "estimate", least=0)
        axes.set(xlabel="solves", ylim=(0, 2.5 * event.probability))

    panels = [chart(f"probability of {meaning}", draw)]
    for name, rows in failing_fields(event).items():
        if event.mesh is not None and rows.ndim == 2 and len(panels) <= _MOST_FAILING_FIELDS:
            label = f"ln {name}" if rows.min() > 0 else name
            mean = (np.log(rows) if rows.min() > 0 else rows).mean(axis=0)
            support = Support(event.mesh, False, sliced=True)
            panels.append(scalar_panel(f"mean of {label} in {len(rows)} failures", support, mean, log=False))
    return panels
