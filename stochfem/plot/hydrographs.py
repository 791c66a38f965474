"""Quantities against time, with their bands."""

from collections.abc import Sequence

import numpy as np

from stochfem._types import Array
from stochfem.plot.figures import Axes, Panel, chart, literal
from stochfem.plot.sites import Sites
from stochfem.plot.spread import Spread

_MOST_CURVES = 8
_RANKS = (1.0, 0.9, 0.5)  # Of a field's places, by how much they change: those whose curves are drawn.
_UNEVEN = 100  # Times whose steps differ by more than this go on a logarithmic axis.


def hydrograph_panel(name: str, times: Array, spread: Spread, labels: Sequence[str] | None = None) -> Panel:
    """A curve for each value of a quantity whose first axis runs over ``times``."""
    mean, low, high = (values.reshape(len(times), -1) for values in spread[:3])
    count = min(mean.shape[1], _MOST_CURVES)

    def draw(axes: Axes) -> None:
        for column in range(count):
            label = literal(labels[column]) if labels else f"entry {column}" if count > 1 else None
            (line,) = axes.plot(times, mean[:, column], marker="." * (len(times) < 30), label=label)
            if spread.label:
                axes.fill_between(
                    times, low[:, column], high[:, column], color=line.get_color(), alpha=0.22, lw=0
                )
        use_log_time(axes, times)
        axes.set(xlabel="time", ylabel=literal(name))
        axes.grid(alpha=0.25)

    band = f": mean and {spread.label}" if spread.label else ""
    which = f" ({count} of {mean.shape[1]:,} entries)" if count < mean.shape[1] else ""
    return chart(name + band + which, draw)


def field_hydrographs(name: str, sites: Sites, times: Array, spread: Spread) -> Panel:
    """Curves of a scalar field where it changes most, much, and as much as is usual."""
    by_change = np.argsort(np.ptp(spread.mean, axis=0), kind="stable")
    chosen = list(dict.fromkeys(by_change[round(rank * (len(by_change) - 1))] for rank in _RANKS))
    places = (sites.mesh.points if sites.at_points else sites.mesh.centroids)[chosen]
    digits = max(2 - int(np.log10(np.ptp(sites.mesh.points, axis=0).max())), 0)
    labels = ["at (" + ", ".join(f"{x:.{digits}f}" for x in place) + ")" for place in places]
    part = Spread(spread.mean[:, chosen], spread.low[:, chosen], spread.high[:, chosen], spread.label)
    return hydrograph_panel(name, times, part, labels)


def use_log_time(axes: Axes, times: Array) -> None:
    """Make the axis logarithmic for times that span decades, as those of a pumping test do."""
    distinct = np.unique(times)
    if len(distinct) > 2 and distinct[0] > 0 and np.diff(distinct).max() > _UNEVEN * np.diff(distinct)[0]:
        axes.set_xscale("log")
