"""Charts of statistics: bands, histograms, hydrographs, Sobol indices and the decay over levels."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stochfem._types import Array
from stochfem.plot.figures import BLUE, INK, PALE, Axes, Panel, chart, literal
from stochfem.plot.space import Support, suits_log, value_range
from stochfem.uq import has_named_inputs, history_of
from stochfem.uq.multilevel.result import Levels
from stochfem.uq.statistics import NotOffered, Statistics

_LEVELS = (0.05, 0.95)
_LABEL = "5% to 95%"
_MOST_BARS = 15
_LETTERS_ACROSS = 45  # More letters of names than this would collide, so they are slanted.
_MOST_CURVES = 8
_RANKS = (1.0, 0.9, 0.5)  # Of a field's places, by how much they change: those whose curves are drawn.
_UNEVEN = 100  # Times whose steps differ by more than this go on a logarithmic axis.


class Spread(NamedTuple):
    """A mean and the two ends of its band, all of one shape. A band without a label is not drawn."""

    mean: Array
    low: Array
    high: Array
    label: str | None


def spread_of(statistics: Statistics) -> Spread:
    """Between two quantiles, or one deviation to either side if the driver gives none."""
    mean = np.asarray(statistics.mean)
    try:
        low, high = statistics.quantile(_LEVELS)
    except NotOffered:
        return Spread(mean, mean - statistics.std, mean + statistics.std, "one deviation")
    return Spread(mean, low, high, _LABEL)


def spread_of_samples(samples: Array) -> Spread:
    """The same for samples along the first axis, of which some may be NaN."""
    low, high = np.nanquantile(samples, _LEVELS, axis=0)
    return Spread(np.nanmean(samples, axis=0), low, high, _LABEL)


def no_spread(values: Array) -> Spread:
    """The values of one solution."""
    return Spread(values, values, values, None)


def distribution_panels(name: str, statistics: Statistics, solves: int) -> list[Panel]:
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
    draw_estimate(axes, counts, means, errors, "mean")
    axes.set(xscale="log", xlabel="samples", ylabel=name)


def draw_estimate(
    axes: Axes, counts: Array, values: Array, errors: Array, label: str, least: float = -np.inf
) -> None:
    """An estimate against the work spent, in a band of two standard errors that ends at ``least``."""
    low = np.maximum(values - 2 * errors, least)
    axes.fill_between(counts, low, values + 2 * errors, color=PALE, lw=0, label="2 standard errors")
    axes.plot(counts, values, color=BLUE, marker=".", markersize=3, label=label)


def _draw_distribution(axes: Axes, statistics: Statistics, name: str) -> None:
    levels = np.linspace(0.002, 0.998, 250)
    axes.plot(statistics.quantile(levels).ravel(), levels, color=BLUE)
    axes.set(ylim=(0, 1), ylabel="cumulative probability")
    _mark_mean_and_band(axes, statistics, name)


def hydrograph_panel(name: str, times: Array, spread: Spread, labels: Sequence[str] | None = None) -> Panel:
    """A curve for each value of a quantity whose first axis runs over ``times``."""
    mean, low, high = (values.reshape(len(times), -1) for values in spread[:3])
    count = min(mean.shape[1], _MOST_CURVES)

    def draw(axes: Axes) -> None:
        for column in range(count):
            label = literal(labels[column]) if labels else f"entry {column}" if count > 1 else None
            (line,) = axes.plot(times, mean[:, column], marker="." * (len(times) < 30), label=label)
            if spread.label:
                ends = low[:, column], high[:, column]
                axes.fill_between(times, *ends, color=line.get_color(), alpha=0.22, lw=0)
        use_log_time(axes, times)
        axes.set(xlabel="time", ylabel=literal(name))
        axes.grid(alpha=0.25)

    band = f": mean and {spread.label}" if spread.label else ""
    which = f" ({count} of {mean.shape[1]:,} entries)" if count < mean.shape[1] else ""
    return chart(name + band + which, draw)


def field_hydrographs(name: str, support: Support, times: Array, spread: Spread) -> Panel:
    """Curves of a scalar field where it changes most, much, and as much as is usual."""
    by_change = np.argsort(np.ptp(spread.mean, axis=0), kind="stable")
    chosen = list(dict.fromkeys(by_change[round(rank * (len(by_change) - 1))] for rank in _RANKS))
    places = (support.mesh.points if support.at_points else support.mesh.centroids)[chosen]
    digits = max(2 - int(np.log10(np.ptp(support.mesh.points, axis=0).max())), 0)
    labels = ["at (" + ", ".join(f"{x:.{digits}f}" for x in place) + ")" for place in places]
    part = Spread(spread.mean[:, chosen], spread.low[:, chosen], spread.high[:, chosen], spread.label)
    return hydrograph_panel(name, times, part, labels)


def use_log_time(axes: Axes, times: Array) -> None:
    """Make the axis logarithmic for times that span decades, as those of a pumping test do."""
    distinct = np.unique(times)
    if len(distinct) > 2 and distinct[0] > 0 and np.diff(distinct).max() > _UNEVEN * np.diff(distinct)[0]:
        axes.set_xscale("log")


def decay_panels(levels: Levels, name: str | None) -> list[Panel]:
    """Means, variances and samples by level, for one scalar quantity or for all that vary."""
    names = [name] if name else [key for key, values in levels.variances.items() if values.any()]
    means = {key: np.abs(levels.means[key]) for key in names}
    variances = {key: levels.variances[key] for key in names}
    return [
        chart("size of the mean difference", partial(_draw_decay, levels=levels, curves=means)),
        chart("variance of the difference", partial(_draw_decay, levels=levels, curves=variances)),
        chart("samples", partial(_draw_samples, levels=levels)),
    ]


def _draw_decay(axes: Axes, levels: Levels, curves: Mapping[str, Array]) -> None:
    for name, values in curves.items():
        axes.plot(np.where(values > 0, values, np.nan), "o-", markersize=4, label=literal(name))
    if any(values.any() for values in curves.values()):
        axes.set_yscale("log")
    _label_levels(axes, levels)


def _draw_samples(axes: Axes, levels: Levels) -> None:
    axes.bar(range(len(levels)), levels.samples, color=BLUE, log=True)
    axes.set_ylim(bottom=1)
    _label_levels(axes, levels)


def _label_levels(axes: Axes, levels: Levels) -> None:
    labels = [f"{number}\n{cells:,}" if cells else f"{number}" for number, cells in enumerate(levels.cells)]
    axes.set_xticks(range(len(levels)), labels)
    axes.set_xlabel("level, and its cells")
    axes.grid(axis="y", alpha=0.25)


def sobol_panel(name: str, statistics: Any) -> Panel:
    """The first-order and the total index of each input, with two standard errors where they are known."""
    grouped = has_named_inputs(statistics)
    both = statistics.sobol(grouped=grouped), statistics.total_sobol(grouped=grouped)
    first, total = (np.ravel(list(indices.values()) if grouped else indices) for indices in both)
    shown = np.sort(np.argsort(-total, kind="stable")[:_MOST_BARS])
    labels = [literal(list(both[0])[number]) if grouped else str(number) for number in shown]
    errors = [
        2 * np.ravel(list(each.error.values()))[shown] if hasattr(each, "error") else None for each in both
    ]

    def draw(axes: Axes) -> None:
        places = np.arange(len(shown))
        axes.bar(places - 0.2, first[shown], 0.4, yerr=errors[0], color=BLUE, ecolor=INK, label="alone")
        axes.bar(
            places + 0.2, total[shown], 0.4, yerr=errors[1], color=PALE, ecolor=INK, label="with interactions"
        )
        crowded = len(labels) * max(map(len, labels)) > _LETTERS_ACROSS
        axes.set_xticks(places, labels, rotation=35 * crowded, ha="right" if crowded else "center")
        which = f" (the {len(shown)} strongest of {len(total)})" if len(shown) < len(total) else ""
        axes.set(xlabel=f"input{which}", ylabel=f"share of the variance of {literal(name)}", ylim=(0, None))

    return chart("Sobol indices", draw)
