"""The one door for arrays as users hold them: masked, in tables, with units, or as zeros and ones.

NumPy's own conversion drops masks and units in silence, so no argument goes to it directly.
"""

import datetime
import reprlib
from collections.abc import Mapping
from typing import Any, Literal, NoReturn

import numpy as np

from stochfem._errors import InputError, warn
from stochfem._types import Array

Masked = Literal["refuse", "nan"]

_PLAIN_NUMBERS = frozenset({float, int, bool, np.float64, np.float32, np.int64, np.int32})
_TIME_TYPES = (datetime.timedelta, datetime.date, np.timedelta64, np.datetime64)
_AXES = {"x": 0, "easting": 0, "y": 1, "northing": 1, "z": 2, "elevation": 2}
_DEEPEST = 32  # No array has more axes, and a list that holds itself has no end.


def as_array(name: str, value: object, *, masked: Masked = "refuse") -> Array:
    """``value`` as a plain array of its own type, which may share its memory.

    A table is its rows. Masked entries are refused, or become NaN with ``masked="nan"``.
    Units and times are refused. A ragged list is refused too, but the type of the entries is not checked.
    """
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value
    try:
        array = np.asarray(_unwrapped(name, value, masked, 0))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be real numbers in a regular array, got {reprlib.repr(value)}."
        ) from None
    if array.dtype.kind in "mM":
        _refuse_time(name)
    return array


def is_array_like(value: object) -> bool:
    """Whether ``value`` is one block of numbers, such as a table, whose iteration may not give its rows."""
    return hasattr(value, "__array__")


def is_labelled(value: object) -> bool:
    """Whether it is a pandas object, which is told without importing pandas."""
    return hasattr(value, "iloc")


def aligned(name: str, value: Any, like: Any) -> Any:
    """``value`` with its rows in the order of ``like``, if both are pandas objects that share their labels.

    Otherwise rows pair by position, and labels that agree in part or only count rows give a warning.
    """
    if not (is_labelled(value) and is_labelled(like)) or value.index.equals(like.index):
        return value
    own = {_label_text(label): row for row, label in enumerate(value.index)}
    wanted = [_label_text(label) for label in like.index]
    is_numbered = any(list(table.index) == list(range(len(table))) for table in (value, like))
    if own.keys().isdisjoint(wanted) or (is_numbered and own.keys() != set(wanted)) or wanted == list(own):
        return value
    # Rows that are merely counted may have been renumbered after sorting, and then position is meant.
    if len(own) == len(value) and own.keys() >= set(wanted) and not is_numbered:
        return value.iloc[[own[label] for label in wanted]]
    if len(value) == len(like):
        row = next(
            i for i, pair in enumerate(zip(value.index, like.index, strict=True)) if pair[0] != pair[1]
        )
        warn(
            f"Row {row} of {name} is labelled {value.index.tolist()[row]!r}, but is paired with "
            f"{wanted[row]}: the labels are mere row numbers or do not match one to one, so rows pair by "
            "position. Give both the same index, as .loc does, or ask for position with .to_numpy()."
        )
    return value


def _label_text(label: object) -> str:
    """One table may hold a site's number as text, and another as an integer or a float."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def all_aligned(first: Any, others: Mapping[str, Any]) -> dict[str, Any]:
    """``others``, each :func:`aligned` with the first pandas object of its length, counting ``first``."""
    tables = {len(one): one for one in reversed([first, *others.values()]) if is_labelled(one)}
    return {
        name: aligned(name, value, tables[len(value)]) if is_labelled(value) else value
        for name, value in others.items()
    }


def by_axis(points: Any) -> Any:
    """A table of points, or one row of it, in the order of the axes if its coordinates are named so."""
    if not is_labelled(points):
        return points
    labels = list(points.axes[-1])
    axes = [_AXES.get(str(label).lower(), -1) for label in labels]
    return points[[labels[i] for i in np.argsort(axes)]] if sorted(axes) == list(range(len(axes))) else points


def selection(name: str, value: object, count: int) -> Array:
    """The indices among ``count`` things that a mask or a list of indices chooses, in the order given.

    Zeros and ones, one for each thing, are a mask. Only ``[0]`` of one thing and ``[0, 1]`` or ``[1, 0]``
    of two could also be distinct indices, and as integers they are taken so.
    """
    array = np.atleast_1d(as_array(name, value))
    if is_mask(array, count):
        return np.flatnonzero(array)
    if array.dtype == bool:
        raise InputError(f"{name} is a mask of shape {array.shape}, but needs shape ({count},).")
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError(
            f"{name} must be a mask of shape ({count},) or a list of indices, "
            f"got {array.dtype} of shape {array.shape}."
        )
    outside = array[(array < 0) | (array >= count)]
    if outside.size:
        raise InputError(f"{name} must lie between 0 and {count - 1}, got {outside[0]}.")
    return array.astype(np.int64)


def is_mask(array: Array, count: int) -> bool:
    """Whether ``array`` says yes or no to each of ``count`` things. See :func:`selection`."""
    if array.shape != (count,) or array.dtype.kind not in "biuf":
        return False
    if array.dtype.kind in "iu" and count <= 2 and sorted(array) == list(range(count)):
        return False
    return bool(((array == 0) | (array == 1)).all())


def _unwrapped(name: str, value: object, masked: Masked, depth: int) -> object:
    """``value`` with nothing in it that NumPy would misread."""
    if type(value) in _PLAIN_NUMBERS or isinstance(value, str | bytes) or depth > _DEEPEST:
        return value
    if isinstance(value, _TIME_TYPES):
        _refuse_time(name)
    _refuse_units(name, value)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return _missing(name, masked, value)
    if type(value).__name__ in ("NAType", "NaTType"):  # The missing values of pandas.
        return _missing(name, masked, np.ma.masked)
    if isinstance(value, list | tuple):
        if _PLAIN_NUMBERS.issuperset(map(type, value)):
            return value
        return [_unwrapped(name, item, masked, depth + 1) for item in value]
    if not is_array_like(value):
        return value
    array = np.asanyarray(value)  # A netCDF variable, for one, shows its mask only now.
    if np.ma.is_masked(array):
        return _missing(name, masked, array)
    if array.dtype.kind in "mM":
        _refuse_time(name)
    if array.dtype == object and array.size:
        return _unwrapped(name, array.tolist(), masked, depth + 1)
    return array


def _missing(name: str, masked: Masked, value: Array) -> Array:
    if masked == "refuse":
        raise InputError(f"{name} has masked entries. Fill or remove them.")
    return np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value))


def _refuse_units(name: str, value: object) -> None:
    """Pint, unyt and Astropy mark a quantity by a unit object, perhaps inside an xarray's ``data``."""
    holders = (value, value.data) if hasattr(value, "dims") and hasattr(value, "data") else (value,)
    for holder in holders:
        unit = getattr(holder, "units", None)
        if unit is None:
            unit = getattr(holder, "unit", None)
        if unit is None or isinstance(unit, str) or is_array_like(unit):  # A label, or a table's column.
            continue
        raise InputError(
            f"{name} has the unit {str(unit)!r}, but stochfem converts no units. "
            "Convert every argument to one system, and pass plain numbers."
        )


def _refuse_time(name: str) -> NoReturn:
    raise InputError(
        f"{name} holds dates or time deltas, but needs plain numbers in the time unit of the conductivity. "
        "Subtract the start from dates. Divide a time delta by that unit, as in "
        "delta / np.timedelta64(1, 'D')."
    )
