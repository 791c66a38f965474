"""Sobol indices: bars for a number, and a map for each input of a field."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from stochfem.plot.figures import BLUE, INK, PALE, Axes, Panel, chart, literal
from stochfem.plot.scalars import scalar_panel
from stochfem.plot.sites import Sites
from stochfem.uq import has_named_inputs

_MOST_BARS = 15
_MOST_MAPS = 6
_LETTERS_ACROSS = 45  # More letters of names than this would collide, so they are slanted.


def has_indices_by_name(statistics: Any) -> bool:
    """Whether these statistics are of a study of sensitivity."""
    return hasattr(statistics, "sobol") and not hasattr(statistics, "coefficients")


def bars_panel(name: str, statistics: Any) -> Panel:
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


def index_panels(name: str, sites: Sites, statistics: Any) -> list[Panel]:
    """The total index of the strongest inputs. A vector's components count by their variances."""
    variance = statistics.variance.reshape(len(statistics.variance), -1)
    whole = sites.in_cells(variance.sum(axis=1))  # By cell, since a point of fixed head has no index.
    shares = {
        key: sites.in_cells(np.nansum(index.reshape(variance.shape) * variance, axis=1))
        / np.where(whole > 0, whole, np.inf)
        for key, index in statistics.total_sobol().items()
    }
    cells = sites._replace(at_points=False)
    strongest = sorted(shares, key=lambda key: -shares[key].mean())[:_MOST_MAPS]
    scale = ScalarMappable(Normalize(0, 1), "magma")
    return [
        scalar_panel(f"share of {key} in the variance of {name}", cells, np.clip(shares[key], 0, 1), scale)
        for key in shares
        if key in strongest
    ]
