"""The stress periods of a MODFLOW model: their times, and what each package lists in them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.flow.modflow.aquifer import Aquifer
from stochfem.flow.modflow.simulation import label, packages_of

if TYPE_CHECKING:
    from flopy.mf6 import MFModel
    from flopy.mf6.data.mfdata import MFData
    from flopy.mf6.mfpackage import MFPackage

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

    def __init__(self, model: MFModel) -> None:
        table = model.simulation.tdis.perioddata.get_data()
        lengths = _checks.finite("PERLEN", table["perlen"])
        self.count = len(lengths)
        self.starts = np.cumsum(lengths) - lengths
        self.is_steady = np.ones(self.count, bool)
        for sto in packages_of(model, "sto"):
            self.is_steady[:] = (
                False  # With a STO package, a period is transient until a block says otherwise.
            )
            for period in range(self.count):
                if sto.transient.get_data(key=period):
                    self.is_steady[period:] = False
                elif sto.steady_state.get_data(key=period):
                    self.is_steady[period:] = True
        if len(late := np.flatnonzero(self.is_steady[1:] & ~self.is_steady[:-1])):
            raise InputError(
                f"Stress period {late[0] + 2} of the MODFLOW model is STEADY-STATE, after a TRANSIENT one. "
                "stochfem reads one steady state, at the start. Make that period transient and long."
            )
        times = [np.cumsum(lengths)]
        for control in packages_of(model, "oc"):
            for period, saved in enumerate(_in_force(control.saverecord, self.count)):
                words = [
                    (str(row[0]).lower(), str(row[1]).lower()) for row in (() if saved is None else saved)
                ]
                if ("head", "all") in words and not self.is_steady[period]:
                    steps = np.cumsum(float(table["tsmult"][period]) ** np.arange(table["nstp"][period]))
                    times.append(self.starts[period] + lengths[period] * steps[:-1] / steps[-1])
        self.times = np.unique(np.concatenate(times))
        """The end of each period, and of each time step where the model saves all heads."""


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


def _in_force(data: MFData, periods: int) -> Iterator[Array | None]:
    """What applies in each period: a block holds until the next one."""
    current = None
    for period in range(periods):
        block = data.get_data(key=period, apply_mult=True)
        current = current if block is None else block
        yield current


def stresses(package: MFPackage, aquifer: Aquifer, periods: int) -> Stresses:
    """What a package lists, or gives as arrays, in every period."""
    is_array = package.package_type == "rcha"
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


def _lists(package: MFPackage, aquifer: Aquifer, periods: int) -> Iterator[tuple[Array, Array]]:
    """For each period: the nodes, and the columns as ``(columns, nodes)``."""
    names = _COLUMNS[package.package_type]
    multiplier = package.auxmultname.get_data()
    for period, table in enumerate(_in_force(package.stress_period_data, periods)):
        if table is None or not len(table):
            yield np.zeros(0, np.int64), np.zeros((len(names), 0))
            continue
        where = f"period {period + 1} of {package.filename}"
        fields = {name.lower(): name for name in table.dtype.names or ()}
        columns = np.array([_numbers(f"{name.upper()} in {where}", table[name]) for name in names])
        if multiplier:
            columns[0] *= _numbers(f"{multiplier} in {where}", table[fields[multiplier.lower()]])
        yield _nodes(table["cellid"].tolist(), package, aquifer), columns


def _numbers(what: str, column: Array) -> Array:
    """FloPy leaves a number with Fortran's exponent, such as ``1.5D+00``, as text."""
    if column.dtype == object:
        try:
            column = np.array([float(str(entry).upper().replace("D", "E")) for entry in column])
        except ValueError as error:
            raise InputError(f"{what} must be numbers, but FloPy {error}.") from None
    return _checks.finite(what, column)


def _nodes(cells: Sequence[tuple[int, ...]], package: MFPackage, aquifer: Aquifer) -> Array:
    shape = aquifer.grid.shape
    indices = np.array(cells, np.int64).reshape(len(cells), len(shape))
    if (outside := ((indices < 0) | (indices >= shape)).any(axis=1)).any():
        cell = tuple((indices[outside][0] + 1).tolist())
        raise InputError(f"{label(package)} lists cell {cell}, which is outside the grid of {shape}.")
    nodes = np.asarray(np.ravel_multi_index(tuple(indices.T), shape))
    if len(inactive := nodes[aquifer.centres[nodes] < 0]):
        raise InputError(f"{label(package)} lists {aquifer.cell_text(inactive[0])}, which IDOMAIN removes.")
    return nodes


def _recharge_arrays(package: MFPackage, aquifer: Aquifer, periods: int) -> Iterator[tuple[Array, Array]]:
    """As ``_lists``. Recharge enters the layer that IRCH names, or else the first.

    As in MODFLOW, it is not passed down from a cell that IDOMAIN removes.
    """
    is_active = (aquifer.centres >= 0).reshape(aquifer.grid.nlay, -1)
    columns = np.arange(is_active.shape[1])
    multiplier = package.auxmultname.get_data()
    arrays = (_in_force(data, periods) for data in (package.recharge, package.irch, package.aux))
    for rates, layers, auxiliary in zip(*arrays, strict=True):
        rates = np.zeros(len(columns)) if rates is None else np.ravel(rates)
        layers = np.zeros_like(columns) if layers is None else np.ravel(layers)
        if ((layers < 0) | (layers >= len(is_active))).any():
            raise InputError(f"{label(package)} has an IRCH outside the {len(is_active)} layers.")
        if multiplier and auxiliary is not None:
            names = [name.lower() for name in package.auxiliary.get_data()[0].tolist()[1:]]
            rates = rates * np.ravel(auxiliary[names.index(multiplier.lower())])
        is_fed = is_active[layers, columns]
        rates = _checks.finite(f"RECHARGE in {package.filename}", rates[is_fed])
        yield (layers * len(columns) + columns)[is_fed], rates[None]
