"""A schedule as the user writes it, and warnings of those that surely mean something else."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from stochfem import _checks
from stochfem._arrays import is_labelled
from stochfem._errors import InputError, warn
from stochfem.fem.parameter import Parameter, Value, entries_of, terms_of
from stochfem.flow.problem.conditions import Conditions

Changes: TypeAlias = Mapping[str, Mapping[float, Value]]

_EXAMPLE = "{-1: 0, 0: -788, 0.6: 0}"


def checked_changes(schedule: Changes | None) -> dict[str, dict[float, Value]]:
    """The user's schedule, with its times as rising numbers. A table has a column for each parameter."""
    if schedule is None:
        return {}
    if not isinstance(schedule, Mapping) and not hasattr(schedule, "columns"):
        raise InputError(
            "schedule must map the names of Parameters to their values from each time on, "
            f"like {{'rate': {_EXAMPLE}}}, got {reprlib.repr(schedule)}."
        )
    return {name: _entries(f"schedule[{name!r}]", entries) for name, entries in schedule.items()}


def _entries(what: str, entries: Any) -> dict[float, Value]:
    if hasattr(entries, "columns") and entries.shape[0] == entries.shape[1] > 1:
        warn(
            f"{what} is a square table. Its columns are read as the times, and its rows as the cells. "
            "To be explicit, pass dict(table.items()), or dict(table.iterrows()) if its rows are the times."
        )
    pairs = entries_of(what, entries) if isinstance(entries, Parameter) else _pairs(entries)
    if not pairs:
        raise InputError(
            f"{what} must map times to values, like {_EXAMPLE}, got {reprlib.repr(entries)}. "
            "For two arrays, write dict(zip(times, values))."
        )
    changes = {_time(what, time): value for time, value in pairs}
    if len(changes) < len(pairs):
        raise InputError(f"{what} lists a time twice.")
    return {time: changes[time] for time in sorted(changes)}


def _pairs(entries: Any) -> list[tuple[object, Value]]:
    if is_labelled(entries) and entries.ndim == 1:  # Its items() would hide the type of the times.
        return list(zip(entries.index.to_numpy(), entries, strict=True))
    return list(entries.items()) if hasattr(entries, "items") else []


def _time(what: str, time: object) -> float:
    """One in single precision is the decimal that it prints as, since the user's other times are."""
    return _checks.number(f"A time in {what}", float(str(time)) if isinstance(time, np.float32) else time)


def warn_of_first_values(
    changes: Changes, conditions: Conditions, starts_steady: bool, is_restart: bool, end: float
) -> None:
    """The first value holds before its time too, which is seldom meant unless it turns something off."""
    supplies = frozenset().union(*(supply.loads.names for supply in conditions.supplies))
    switches = supplies.union(conditions.wells.rates.names, *(r.conductance.names for r in conditions.robin))
    for name, entries in changes.items():
        (time, first), *later = entries.items()
        is_off = name in switches and _is_zero(first)
        if time < 0 or (is_off and (time == 0 or (later and not is_restart))):
            continue
        is_pulse = name in supplies and all(_is_zero(value) for _, value in later) and bool(later)
        if time > 0 or (starts_steady and (name in conditions.wells.rates.names or is_pulse)):
            effect = "and so in the steady state at the start" if starts_steady else "and so from time 0"
            warn(
                f"schedule[{name!r}] begins at time {time:g}, but its first value also holds before then, "
                f"{effect}. Give the value before as well, at a negative time: {{-1: 0, {time:g}: ...}} "
                "for a well that starts then, or the first value again if it has always held."
            )
            return
    is_explicit = any(min(entries) < 0 for entries in changes.values())
    is_constant = all(time >= end for entries in changes.values() for time in list(entries)[1:])
    if starts_steady and is_constant and end > 0 and not is_explicit:
        warn(
            "Nothing changes in this Transient, since it starts from the steady flow under values that then "
            "hold for good. Give the head at time 0 as initial=, or make a value a Parameter and schedule "
            f"its change, like {{'rate': {_EXAMPLE}}}."
        )


def _is_zero(value: Value) -> bool:
    def vanishes(factor: object) -> bool:
        return isinstance(factor, float | np.ndarray) and not np.any(factor)

    return all(any(map(vanishes, term.factors)) for term in terms_of(value))
