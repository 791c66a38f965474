"""The statistics of one quantity of a study."""

from functools import partial
from typing import Any

import numpy as np

from stochfem._types import Array
from stochfem.mesh import Mesh
from stochfem.plot.figures import Panel, literal
from stochfem.plot.scalars import colour_scale, curve, scalar_panel, suits_log, value_range
from stochfem.plot.space import INK, spatial_panel
from stochfem.plot.values import value_panels
from stochfem.uq import Result

_BLUE, _PALE = "#2a6f9e", "#a9cfe5"
_BAND, _BAND_LABEL = (0.05, 0.95), "5% to 95%"
_MOST_BARS = 15


def result_panels(result: Result, name: str | None) -> list[Panel]:
    """The panels for a quantity; by default the first field, or else the first quantity."""
    if name is None:
        name = "head" if "head" in result else next(iter(result._locations or result))
    statistics = result[name]
    if result.mesh is not None and name in result._locations:
        return _field_panels(name, result.mesh, statistics, result._locations[name] == "points")
    if np.size(statistics.mean) > 1:
        return [_chart(name, _draw_components, statistics, name)]
    if hasattr(statistics, "sobol"):
        return [
            _chart("distribution of the surrogate", _draw_distribution, statistics, name),
            _chart("Sobol indices", _draw_sensitivities, statistics, name),
        ]
    return [
        _chart(f"{result.solves:,} samples", _draw_histogram, statistics, name),
        _chart("convergence of the mean", _draw_convergence, statistics, name),
    ]


def _field_panels(name: str, mesh: Mesh, statistics: Any, at_points: bool) -> list[Panel]:
    """The mean, and the root-mean-square distance from it."""
    mean = statistics.mean
    spread = np.sqrt(statistics.variance.reshape(len(mean), -1).sum(axis=1))
    if mesh.dim == 1 and mean.size == len(mean):
        draw = partial(_draw_band, mesh=mesh, statistics=statistics, at_points=at_points)
        means = [spatial_panel(name, mesh.points, draw)]
    else:
        means = value_panels(f"mean of {name}", mesh, mean, at_points)
    scale = colour_scale(spread, "magma")
    return [*means, scalar_panel(f"standard deviation of {name}", mesh, spread, at_points, scale)]


def _draw_band(axes: Any, mesh: Mesh, statistics: Any, at_points: bool) -> None:
    (x, low), (_, high) = (curve(mesh, end.ravel(), at_points) for end in statistics.quantile(_BAND))
    axes.fill_between(x, low, high, color=_PALE, linewidth=0, label=_BAND_LABEL)
    axes.plot(*curve(mesh, statistics.mean.ravel(), at_points), color=_BLUE, label="mean")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, fontsize=9)


def _chart(title: str, draw: Any, statistics: Any, name: str) -> Panel:
    def finished(axes: Any) -> None:
        axes.ticklabel_format(scilimits=(-3, 5))
        draw(axes, statistics, literal(name))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, fontsize=9)
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_offset_text().set_fontsize(8)

    return Panel(title, finished)


def _mark_mean_and_band(axes: Any, statistics: Any, name: str) -> None:
    axes.axvline(np.ravel(statistics.mean)[0], color=INK, linewidth=1.2, label="mean")
    for end, label in zip(statistics.quantile(_BAND).ravel(), (_BAND_LABEL, None), strict=True):
        axes.axvline(end, color=INK, linewidth=0.9, linestyle="--", label=label)
    axes.set_xlabel(name)


def _draw_histogram(axes: Any, statistics: Any, name: str) -> None:
    samples = statistics.samples.ravel()
    edges = int(np.clip(np.sqrt(len(samples)), 5, 50)) + 1
    log = suits_log(samples) and samples.max() > 100 * samples.min()
    if log:
        axes.set_xscale("log")
    bins = (np.geomspace if log else np.linspace)(*value_range(samples), edges)
    axes.hist(samples, bins, color=_PALE, edgecolor=_BLUE, linewidth=0.4)
    axes.set_ylabel("samples")
    _mark_mean_and_band(axes, statistics, name)


def _draw_convergence(axes: Any, statistics: Any, name: str) -> None:
    counts, means, errors = map(np.ravel, statistics._history)
    # The first few samples have errors so wide that they would flatten the rest.
    late = counts >= (10 if counts[-1] >= 100 else 0)
    counts, means, errors = counts[late], means[late], errors[late]
    axes.fill_between(
        counts, means - 2 * errors, means + 2 * errors, color=_PALE, lw=0, label="2 standard errors"
    )
    axes.plot(counts, means, color=_BLUE, marker=".", markersize=3, label="mean")
    axes.set(xscale="log", xlabel="samples", ylabel=name)


def _draw_distribution(axes: Any, statistics: Any, name: str) -> None:
    levels = np.linspace(0.002, 0.998, 250)
    axes.plot(statistics.quantile(levels).ravel(), levels, color=_BLUE)
    axes.set(ylim=(0, 1), ylabel="cumulative probability")
    _mark_mean_and_band(axes, statistics, name)


def _draw_sensitivities(axes: Any, statistics: Any, name: str) -> None:
    first, total = statistics.sobol().ravel(), statistics.total_sobol().ravel()
    shown = np.sort(np.argsort(-total, kind="stable")[:_MOST_BARS])
    places = np.arange(len(shown))
    axes.bar(places - 0.2, first[shown], 0.4, color=_BLUE, label="alone")
    axes.bar(places + 0.2, total[shown], 0.4, color=_PALE, label="with interactions")
    axes.set_xticks(places, shown)
    which = f" (the {len(shown)} strongest of {len(total)})" if len(shown) < len(total) else ""
    axes.set(xlabel=f"input{which}", ylabel=f"share of the variance of {name}", ylim=(0, None))


def _draw_components(axes: Any, statistics: Any, name: str) -> None:
    mean: Array = statistics.mean
    places = np.arange(mean.size)
    low, high = statistics.quantile(_BAND).reshape(2, -1)
    if mean.size > _MOST_BARS:
        axes.fill_between(places, low, high, color=_PALE, linewidth=0, label=_BAND_LABEL)
        axes.plot(places, mean.ravel(), color=_BLUE, label="mean")
    else:
        axes.vlines(places, low, high, color=_PALE, linewidth=8, label=_BAND_LABEL)
        axes.plot(places, mean.ravel(), "o", color=_BLUE, label="mean")
        axes.set_xticks(places, [", ".join(map(str, at)) for at in np.ndindex(mean.shape)])
    axes.set(xlabel="entry", ylabel=name)
