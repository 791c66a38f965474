"""A posterior: prior and posterior against the data, and what they say of the inputs."""

from functools import partial

import numpy as np

from stochfem._types import Array
from stochfem.fields.ensemble import ensemble_values
from stochfem.plot.figures import BLUE, GREY, PALE, Axes, Panel, chart, legend_below, literal
from stochfem.plot.hydrographs import use_log_time
from stochfem.plot.scalars import scalar_panel
from stochfem.plot.sites import Sites, colour_scale, value_range
from stochfem.plot.spread import spread_of_samples
from stochfem.uq.execution import named
from stochfem.uq.inverse import Posterior, comparisons, log_conductivity
from stochfem.uq.inverse.posterior import Comparison

_MOST_COMPARISONS = 4
_MOST_HISTOGRAMS = 3
_DATA = "#c0392b"


def posterior_panels(posterior: Posterior) -> list[Panel]:
    """A chart for each kind of data, maps of ln K, and a histogram of each input that is a number."""
    compared = comparisons(posterior)
    panels = [
        chart(f"{each.observed.quantity}: 5% to 95%, and the data", partial(_draw_fit, comparison=each))
        for each in compared[:_MOST_COMPARISONS]
    ]
    logs = log_conductivity(posterior)
    if logs is not None and posterior.mesh is not None:
        sites = Sites(posterior.mesh, False, sliced=True)
        mean = logs.mean(axis=0)
        deviation = logs.std(axis=0)
        panels += [
            scalar_panel("mean of ln K", sites, mean, colour_scale(mean, log=False)),
            scalar_panel(
                "standard deviation of ln K", sites, deviation, colour_scale(deviation, "magma", log=False)
            ),
        ]
    inputs = named(ensemble_values(posterior))
    numbers = [name for name, rows in inputs.items() if rows.size == len(rows) and np.ptp(rows.astype(float))]
    return panels + [
        chart(
            f"posterior of {name}",
            partial(_draw_histogram, name=name, members=inputs[name].ravel().astype(float)),
        )
        for name in numbers[:_MOST_HISTOGRAMS]
    ]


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
    axes.errorbar(
        places, values, errors, fmt=".", color=_DATA, markersize=4, elinewidth=0.8, label="data, 2 deviations"
    )
    axes.set_ylabel(literal(observed.quantity))
    legend_below(axes, 3)


def _draw_histogram(axes: Axes, name: str, members: Array) -> None:
    bins = np.linspace(*value_range(members), int(np.clip(np.sqrt(len(members)), 5, 40)) + 1)
    axes.hist(members, bins, color=PALE, edgecolor=GREY, linewidth=0.4)
    axes.set(xlabel=literal(name), ylabel="members")
