"""Measurements as users hold them, in tables and with labels, brought to a point and a time for each."""

from __future__ import annotations

from typing import Any, NamedTuple, NoReturn

import numpy as np

from stochfem import _checks
from stochfem._arrays import aligned, by_axis, is_labelled
from stochfem._errors import InputError
from stochfem._types import Array


class Given(NamedTuple):
    """The arguments of an ``Observed`` that may be pandas objects."""

    values: Any
    at: Any
    times: Any
    std: Any
    covariance: Any


def by_label(given: Given, is_head: bool) -> Given:
    """The arguments in one order, so that they pair by position. A head's table may hold its own times."""
    values, at, times, std, covariance = given
    at = by_axis(at)
    is_table = _is_frame(values) and (times is not None or is_head)
    if (
        is_table
        and min(values.shape) > 1
        and _is_upright(values.T, at, times)
        and not _is_upright(values, at, times)
    ):
        values = values.T
        std = std.T if _is_frame(std) else std
    if (times is None and is_head and _is_by_time(values, at)) or _is_reordered(times, time_index(values)):
        times = values.index

    labelled = [one for one in (values, at, times, std, covariance) if is_labelled(one)]
    rows = columns = next(iter(labelled), None)
    if is_table and (values.shape[1] > 1 or _names(values.columns, at)):
        columns = values.T
    elif times is not None and _checks.floats("values", values, masked="nan").squeeze().ndim == 2:
        rows = None
        columns = at
    at = aligned("at", at, columns)
    times = _like("times", times, values, rows)
    std = _like("std", std, values, columns)
    if _is_frame(covariance):
        covariance = aligned("covariance", covariance, rows)
        covariance = aligned("covariance.T", covariance.T, covariance).T
    return Given(values, at, times, std, covariance)


def time_index(values: Any) -> Any:
    """The index of a pandas object, if it may hold times: it is of numbers or dates, and no mere count."""
    if not is_labelled(values) or values.index.dtype.kind not in "iufmM":
        return None
    return None if _is_count(values.index) else values.index


def for_each(name: str, value: object, shape: tuple[int, ...], axis: int | None) -> Array:
    """A number for each value, in its ``shape``. In a table, a list of the right length is along ``axis``."""
    array = _checks.floats(name, value, masked="nan")
    size = int(np.prod(shape))
    if array.size == size and (array.ndim < 2 or _squeezed(array.shape) == _squeezed(shape)):
        return array.reshape(shape)
    if axis is not None and array.shape == (shape[axis],):
        array = np.expand_dims(array, 1 - axis)
    spreads = all(n in (1, m) for n, m in zip(array.shape, shape, strict=False))
    if not array.ndim or (array.ndim == len(shape) > 1 and spreads):
        return np.broadcast_to(array, shape)
    if array.ndim > 1:
        raise InputError(f"{name} has shape {array.shape}, but values has shape {shape}. Give them alike.")
    remedy = "Give one for each value, or a single number."
    if axis is not None:
        remedy = (
            f"A table of values has a row for each of its {shape[0]:,} times, and a column for each of its "
            f"{shape[1]:,} points. If this one is transposed, give values.T. "
            + ("For one std at each time, give std[:, None]." if name == "std" else "")
        )
    raise InputError(f"{name} has length {array.size}, but values has length {size}. {remedy}".strip())


def places(at: object, shape: tuple[int, ...], times: Array | None) -> Array:
    """The points, with one for each value of a table. Only a mesh can tell one point from several in 1D."""
    points = _checks.finite("at", at).copy()
    rows = len(np.atleast_1d(points))
    size = int(np.prod(shape))
    if times is not None and len(shape) == 2 and points.ndim in (1, 2) and 1 < rows < size:
        is_by_column = np.ptp(times, axis=1).any() and not np.ptp(times, axis=0).any()
        if rows == shape[1] and not is_by_column:
            return np.concatenate([points] * shape[0])
        if points.ndim == 2 and rows in shape:
            _refuse_transposed(shape, "at")
    bare_point = points.ndim == 1 and 0 < rows <= 3
    per_point = rows in shape  # A vector has several values at a point.
    if points.ndim > 2 or not (rows in (1, size) or bare_point or per_point):
        raise InputError(
            f"at has shape {points.shape}, but values has length {size}. Give one point for each value."
        )
    return points


def check_order(name: str, listed: Array, shape: tuple[int, ...]) -> None:
    """Refuse a list with an entry for each value, whose repeats are those of the transposed table."""

    def repeats(rows: int, columns: int) -> bool:
        table = listed.reshape(rows, columns, -1)
        return not (np.ptp(table, axis=0).any() and np.ptp(table, axis=1).any())

    is_whole = len(shape) == 2 and listed.shape[:1] == (shape[0] * shape[1],)
    if is_whole and repeats(*shape[::-1]) and not repeats(*shape):
        _refuse_transposed(shape, name)


def _like(name: str, value: Any, values: Any, labelled: Any) -> Any:
    """A table in the order of the table of ``values``, or a list in that of ``labelled``."""
    if _is_frame(value) and _is_frame(values):
        return aligned(f"{name}.T", aligned(name, value, values).T, values.T).T
    return aligned(name, value, labelled)


def _refuse_transposed(shape: tuple[int, ...], name: str) -> NoReturn:
    raise InputError(
        f"values has shape {shape}, but {name} belongs to its transpose. A table is read row by row, with a "
        "row for each time and a column for each point. Give values.T."
    )


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _is_frame(value: object) -> bool:
    return is_labelled(value) and hasattr(value, "columns")


def _is_count(labels: Any) -> bool:
    return labels.name is None and labels.dtype.kind in "iu" and list(labels) == list(range(len(labels)))


def _names(labels: Any, at: Any) -> bool:
    """Whether these are labels of the points."""
    return is_labelled(at) and not _is_count(at.index) and set(labels) <= set(at.index)


def _is_upright(table: Any, at: Any, times: Any) -> bool:
    """Whether labels show that the columns are the points, or the rows the times."""
    return _names(table.columns, at) or _is_reordered(times, time_index(table))


def _is_by_time(values: Any, at: Any) -> bool:
    """Whether the rows of some heads cannot be their points, and have labels that may be times."""
    if at is None or time_index(values) is None or _names(values.index, at):
        return False
    if (
        values.index.dtype.kind in "iu" and values.index.name is None
    ):  # Such are the rows that a filter leaves.
        return False
    points = len(np.atleast_1d(at))
    if _is_frame(values) and values.shape[1] > 1:
        return len(values) > 1 and (points == values.shape[1] or _names(values.columns, at))
    return len(values) not in (1, points)


def _is_reordered(times: Any, index: Any) -> bool:
    """Whether plain times are those of an index, in whatever order."""
    if index is None or times is None or is_labelled(times) or np.shape(times) != index.shape:
        return False
    return index.dtype.kind in "iuf" and np.array_equal(np.sort(times), np.sort(index))
