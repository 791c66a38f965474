"""The stress periods of a MODFLOW model: their times, and what each package lists in them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.flow.modflow.aquifer import Aquifer
from stochfem.flow.modflow.model import ModflowModel, Package
from stochfem.flow.modflow.support import check_steps, check_table
from stochfem.flow.modflow.text.lines import spelt_number

# The columns of each list. AUXMULTNAME scales the first.
_COLUMNS = {
    "chd": ("head",),
    "wel": ("q",),
    "rch": ("recharge",),
    "ghb": ("cond", "bhead"),
    "drn": ("cond", "elev"),
    "riv": ("cond", "stage", "rbot"),
}


class Periods:
    """When each stress period starts, on MODFLOW's clock, and whether it is steady."""

    def __init__(self, model: ModflowModel) -> None:
        tdis = model.packages_of("tdis")[0]
        lengths, steps, growth = _time_steps(tdis)
        self.count = len(lengths)
        self.starts = np.cumsum(lengths) - lengths
        self.is_steady = np.ones(self.count, bool)
        for sto in model.packages_of("sto"):
            self.is_steady[:] = False  # With STO, a period is transient until a block says otherwise.
            for period in range(self.count):
                if sto.data["transient"].get(period):
                    self.is_steady[period:] = False
                elif sto.data["steady-state"].get(period):
                    self.is_steady[period:] = True
        if len(empty := np.flatnonzero((lengths == 0) & ~self.is_steady)):
            raise InputError(
                f"{tdis.label} has a PERLEN of 0 in the transient period {empty[0] + 1}. Raise it."
            )
        if len(late := np.flatnonzero(self.is_steady[1:] & ~self.is_steady[:-1])):
            raise InputError(
                f"Stress period {late[0] + 2} of the MODFLOW model is STEADY-STATE, after a TRANSIENT one. "
                "stochfem reads one steady state, at the start. Make that period transient and long."
            )
        times = [np.cumsum(lengths)]
        for control in model.packages_of("oc"):
            for period, is_saved in enumerate(control.in_force("save head all", self.count)):
                if is_saved and not self.is_steady[period]:
                    # The longest step counts as 1, so that no power overflows.
                    powers = np.arange(steps[period]) - (steps[period] - 1) * (growth[period] > 1)
                    ends = np.cumsum(growth[period] ** powers)
                    times.append(self.starts[period] + lengths[period] * ends[:-1] / ends[-1])
        self.times = np.unique(np.concatenate(times))
        """The end of each period, and of each time step where the model saves all heads."""


def _time_steps(tdis: Package) -> tuple[Array, Array, Array]:
    """PERLEN, NSTP and TSMULT."""
    table = tdis.get("perioddata")
    lengths, steps, growth = (
        _numbers(f"{name.upper()} in {tdis.filename}", table[name]) for name in ("perlen", "nstp", "tsmult")
    )
    if len(wrong := np.flatnonzero((lengths < 0) | (steps < 1) | (growth <= 0))):
        raise InputError(
            f"{tdis.label} has {table[wrong[0]]} for period {wrong[0] + 1}. "
            "PERLEN must not be negative, and NSTP and TSMULT must be positive."
        )
    check_steps(tdis.label, steps.sum())
    return lengths, steps, growth


class Stresses(NamedTuple):
    """A package's entries. One that a period does not list has a first column of zero there."""

    nodes: Array
    """``(entries,)``, in the order of the file. A node may have several entries."""
    values: Array
    """``(columns, periods, entries)``, in the order of ``_COLUMNS``."""
    is_listed: Array
    """``(periods, entries)``."""

    def outside(self, nodes: Array) -> Stresses:
        """Without the entries in these nodes."""
        kept = ~np.isin(self.nodes, nodes)
        return Stresses(self.nodes[kept], self.values[..., kept], self.is_listed[:, kept])


def stresses(package: Package, aquifer: Aquifer, periods: int) -> Stresses:
    """What a package lists, or gives as arrays, in every period."""
    is_array = package.kind == "rcha"
    longest = max(map(len, package.data.get("stress_period_data", {}).values()), default=0)
    check_table(package.label, periods, aquifer.grid.ncpl if is_array else longest)
    lists = list((_recharge_arrays if is_array else _lists)(package, aquifer, periods))
    count = len(aquifer.centres)
    keys = [nodes + count * _occurrences(nodes) for nodes, _ in lists]
    entries, first = np.unique(np.concatenate(keys), return_index=True)
    values = np.zeros((len(lists[0][1]), periods, len(entries)))
    is_listed = np.zeros((periods, len(entries)), bool)
    for period, (_, columns) in enumerate(lists):
        places = np.searchsorted(entries, keys[period])
        values[:, period, places] = columns
        is_listed[period, places] = True
    # An absent entry keeps the levels that it has when first listed, so that they do not seem to change.
    levels = values[1:, is_listed.argmax(axis=0), np.arange(len(entries))]
    values[1:] = np.where(is_listed, values[1:], levels[:, None])
    order = np.argsort(first)
    return Stresses(entries[order] % count, values[..., order], is_listed[:, order])


def _occurrences(nodes: Array) -> Array:
    """How often each node has come before in the list."""
    order = np.argsort(nodes, kind="stable")
    result = np.empty_like(nodes)
    result[order] = np.arange(len(nodes)) - np.searchsorted(nodes[order], nodes[order])
    return result


def _lists(package: Package, aquifer: Aquifer, periods: int) -> Iterator[tuple[Array, Array]]:
    """For each period: the nodes, and the columns as ``(columns, nodes)``."""
    names = _COLUMNS[package.kind]
    multiplier = package.get("multiplier")
    for period, table in enumerate(package.in_force("stress_period_data", periods)):
        if table is None or not len(table):
            yield np.zeros(0, np.int64), np.zeros((len(names), 0))
            continue
        where = f"period {period + 1} of {package.filename}"
        columns = np.array([_numbers(f"{name.upper()} in {where}", table[name]) for name in names])
        if multiplier is not None:
            name = table.dtype.names[1 + len(names) + multiplier]  # After the cell and the package's own.
            columns[0] *= _numbers(f"The multiplier in {where}", table[name])
        yield _nodes(table["cellid"].tolist(), package, aquifer), columns


def _numbers(what: str, column: Array) -> Array:
    """In a simulation that it loaded, FloPy leaves a number such as ``1.5D+00`` as text."""
    if column.dtype == object:
        words = [spelt_number(str(entry)) for entry in column]
        if None in words:
            raise InputError(f"{what} must be numbers, got {column[words.index(None)]!r}.")
        column = np.array(words, float)
    return _checks.finite(what, column)


def _nodes(cells: Sequence[tuple[int, ...]], package: Package, aquifer: Aquifer) -> Array:
    shape = aquifer.grid.shape
    indices = np.array(cells, np.int64).reshape(len(cells), len(shape))
    if (outside := ((indices < 0) | (indices >= shape)).any(axis=1)).any():
        cell = tuple((indices[outside][0] + 1).tolist())
        raise InputError(f"{package.label} lists cell {cell}, which is outside the grid of {shape}.")
    nodes = np.asarray(np.ravel_multi_index(tuple(indices.T), shape))
    if len(inactive := nodes[aquifer.centres[nodes] < 0]):
        raise InputError(f"{package.label} lists {aquifer.cell_text(inactive[0])}, which IDOMAIN removes.")
    return nodes


def _recharge_arrays(package: Package, aquifer: Aquifer, periods: int) -> Iterator[tuple[Array, Array]]:
    """As ``_lists``. Recharge enters the layer that IRCH names, or else the first.

    As in MODFLOW, it is not passed down from a cell that IDOMAIN removes.
    """
    is_active = (aquifer.centres >= 0).reshape(aquifer.grid.nlay, -1)
    columns = np.arange(is_active.shape[1])
    arrays = (package.in_force(name, periods) for name in ("recharge", "irch"))
    for rates, layers, factors in zip(*arrays, _array_factors(package, periods), strict=True):
        rates = np.zeros(len(columns)) if rates is None else np.ravel(rates)
        layers = np.zeros_like(columns) if layers is None else np.ravel(layers)
        if ((layers < 0) | (layers >= len(is_active))).any():
            raise InputError(f"{package.label} has an IRCH outside the {len(is_active)} layers.")
        rates = rates * factors
        is_fed = is_active[layers, columns]
        rates = _checks.finite(f"RECHARGE in {package.filename}", rates[is_fed])
        yield (layers * len(columns) + columns)[is_fed], rates[None]


def _array_factors(package: Package, periods: int) -> Iterator[Array | float]:
    """The array of AUXMULTNAME in each period. Unlike the others, it is zero after a block that lacks it."""
    multiplier = package.get("multiplier")
    factors: Array | float = 1.0 if multiplier is None else 0.0
    for period in range(periods):
        has_block = any(period in package.data.get(name, {}) for name in ("recharge", "irch", "aux"))
        if multiplier is not None and has_block:
            auxiliary = package.data["aux"].get(period)
            if auxiliary is not None and not np.isnan(auxiliary[multiplier]).all():
                factors = np.ravel(auxiliary[multiplier])
            elif np.any(factors):
                factors = 0.0
                warn(
                    f"{package.label} leaves the array of AUXMULTNAME out of period {period + 1}, so the "
                    "recharge stops there, as in MODFLOW 6.6. Not every version does that. "
                    "Give that array in each PERIOD block."
                )
        yield factors
