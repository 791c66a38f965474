"""Charts of a quantity that does not live on the mesh."""

from functools import partial
from typing import Any

import numpy as np

from stochfem.plot.figures import BLUE, INK, PALE, Axes, Panel, chart, literal
from stochfem.plot.sites import suits_log, value_range
from stochfem.plot.spread import spread_of
from stochfem.uq import history_of
from stochfem.uq.statistics import Statistics

_MOST_BARS = 15


def scalar_panels(name: str, statistics: Statistics, solves: int) -> list[Panel]:
    """A histogram and the convergence of the mean; of a surrogate, its distribution."""
    shown: dict[str, Any] = {"statistics": statistics, "name": literal(name)}
    if hasattr(statistics, "coefficients"):
        return [chart("distribution of the surrogate", partial(_draw_distribution, **shown))]
    return [
        chart(f"{solves:,} samples", partial(_draw_histogram, **shown)),
        chart("convergence of the mean", partial(_draw_convergence, **shown)),
    ]


def components_panel(name: str, statistics: Statistics) -> Panel:
    """The mean and the band of each entry of an array."""
    spread = spread_of(statistics)
    places = np.arange(spread.mean.size)
    ends = spread.low.ravel(), spread.high.ravel()

    def draw(axes: Axes) -> None:
        if len(places) > _MOST_BARS:
            axes.fill_between(places, *ends, color=PALE, linewidth=0, label=spread.label)
            axes.plot(places, spread.mean.ravel(), color=BLUE, label="mean")
        else:
            axes.vlines(places, *ends, color=PALE, linewidth=8, label=spread.label)
            axes.plot(places, spread.mean.ravel(), "o", color=BLUE, label="mean")
            axes.set_xticks(places, [", ".join(map(str, at)) for at in np.ndindex(spread.mean.shape)])
        axes.set(xlabel="entry", ylabel=literal(name))

    return chart(name, draw)


def _mark_mean_and_band(axes: Axes, statistics: Statistics, name: str) -> None:
    spread = spread_of(statistics)
    axes.axvline(spread.mean.item(), color=INK, linewidth=1.2, label="mean")
    for end, label in ((spread.low, spread.label), (spread.high, None)):
        axes.axvline(end.item(), color=INK, linewidth=0.9, linestyle="--", label=label)
    axes.set_xlabel(name)


def _draw_histogram(axes: Axes, statistics: Any, name: str) -> None:
    samples = statistics.samples.ravel()
    edges = int(np.clip(np.sqrt(len(samples)), 5, 50)) + 1
    log = suits_log(samples) and samples.max() > 100 * samples.min()
    if log:
        axes.set_xscale("log")
    bins = (np.geomspace if log else np.linspace)(*value_range(samples), edges)
    axes.hist(samples, bins, color=PALE, edgecolor=BLUE, linewidth=0.4)
    axes.set_ylabel("samples")
    _mark_mean_and_band(axes, statistics, name)


def _draw_convergence(axes: Axes, statistics: Any, name: str) -> None:
    history = np.array([np.ravel(column) for column in history_of(statistics)])
    # The first few samples have errors so wide that they would flatten the rest.
    counts, means, errors = history[:, history[0] >= (10 if history[0, -1] >= 100 else 0)]
    axes.fill_between(
        counts, means - 2 * errors, means + 2 * errors, color=PALE, lw=0, label="2 standard errors"
    )
    axes.plot(counts, means, color=BLUE, marker=".", markersize=3, label="mean")
    axes.set(xscale="log", xlabel="samples", ylabel=name)


def _draw_distribution(axes: Axes, statistics: Statistics, name: str) -> None:
    levels = np.linspace(0.002, 0.998, 250)
    axes.plot(statistics.quantile(levels).ravel(), levels, color=BLUE)
    axes.set(ylim=(0, 1), ylabel="cumulative probability")
    _mark_mean_and_band(axes, statistics, name)
