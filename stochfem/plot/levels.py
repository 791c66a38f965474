"""How the means and variances of a multilevel study's differences decay."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from stochfem._types import Array
from stochfem.plot.figures import BLUE, Axes, Panel, chart, literal
from stochfem.uq.multilevel.result import Levels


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
