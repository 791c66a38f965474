"""What ``multilevel`` returns: statistics with a bias, and the table of the levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochfem._frozen import Frozen, read_only
from stochfem._types import Array
from stochfem.uq.result import Result, stored_arguments, table_lines
from stochfem.uq.statistics import Statistic, Statistics
from stochfem.uq.storage import State


class MultilevelStatistics(Statistics):
    """Moments on the finest mesh. Differences between levels give no quantiles.

    Attributes
    ----------
    error
        The standard error of ``mean`` from sampling.
    bias
        The estimated size of the change in ``mean`` if the mesh were refined without end.
    """

    def __init__(self, mean: Array, variance: Array, error: Array, bias: Array) -> None:
        super().__init__(np.shape(mean), mean, variance)
        self.error = self._shaped(error)
        self.bias = self._shaped(bias)

    def _maps(self) -> dict[str, Statistic]:
        return super()._maps() | {"bias": self.bias}


class Levels(Frozen):
    """The table of the levels, coarse to fine. ``len`` counts them.

    Attributes
    ----------
    cells, samples, costs : (levels,) arrays
        Each mesh's size, its number of samples, and the cost of one of them with its coarse partner.
    means, variances : mapping of (levels,) arrays
        For each quantity that the tolerance applies to, those of its difference from the level below.
        Level 0 has its own. An array counts by the root mean square of its values.
    """

    def __init__(
        self,
        cells: Array,
        samples: Array,
        costs: Array,
        means: Mapping[str, Array],
        variances: Mapping[str, Array],
    ) -> None:
        self.cells = cells
        self.samples = samples
        self.costs = costs
        self.means = {name: read_only(values) for name, values in means.items()}
        self.variances = {name: read_only(values) for name, values in variances.items()}

    def __len__(self) -> int:
        return len(self.samples)

    def __repr__(self) -> str:
        columns = {
            "level": [str(level) for level in range(len(self))],
            "cells": [f"{count:,}" for count in self.cells],
            "samples": [f"{count:,}" for count in self.samples],
            "cost": [f"{cost:.3g}" for cost in self.costs],
        }
        for name in self.means:
            columns[f"mean of {name}"] = [f"{mean:.3g}" for mean in self.means[name]]
            columns[f"variance of {name}"] = [f"{variance:.3g}" for variance in self.variances[name]]
        return "\n".join(table_lines([list(columns), *zip(*columns.values(), strict=True)]))


class MultilevelResult(Result):
    """A result whose statistics have a ``bias``, with the table ``levels``."""

    def __init__(self, levels: Levels, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.levels = levels

    def _title(self) -> str:
        return f"Multilevel Monte Carlo on {len(self.levels)} levels"

    def _state(self) -> State:
        return super()._state() | {"levels": vars(self.levels)}


def restore(state: State) -> MultilevelResult:
    """The result in a stored file."""
    statistics = {
        name: MultilevelStatistics(item["mean"], item["variance"], item["error"], item["bias"])
        for name, item in state["quantities"].items()
    }
    return MultilevelResult(Levels(**state["levels"]), statistics, *stored_arguments(state))
