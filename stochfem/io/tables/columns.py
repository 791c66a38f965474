"""Choosing the columns of a table that hold the coordinates and the value."""

import re
from collections.abc import Iterable
from numbers import Integral

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem.io.tables.entries import (
    Role,
    any_reading,
    are_row_numbers,
    is_missing,
    role,
    simplified,
    stands_for_number,
)
from stochfem.io.tables.table import Table

_LOWEST_ZONE = 4  # Zones are usually counted from 1, so a column that starts above this is more likely a z.


def choose_columns(table: Table, coordinates: object, value: object) -> tuple[list[int], int]:
    """The columns that the caller names, and a guess at the others if only one makes sense."""
    axes = None if coordinates is None else _given_axes(table, coordinates)
    chosen = None if value is None else _find(table, "value", value)
    if axes is None or chosen is None:
        guess = _by_position if table.names is None else _by_name
        axes, chosen = guess(table, axes, chosen)
    if not axes or chosen is None:
        stray = f" The header on line {table.stray_header} does not fit them." if table.stray_header else ""
        raise InputError(
            f"it is not clear which columns to use. They are: {_listing(table)}.{stray} "
            "Pass coordinates=[...] and value=..., by name or by number."
        )
    if len({*axes, chosen}) <= len(axes):
        raise InputError(f"coordinates and value must be different columns, got {axes} and {chosen}.")
    return axes, chosen


def _listing(table: Table) -> str:
    if table.names:
        return ", ".join(f"{i} {name!r}" for i, name in enumerate(table.names))
    return ", ".join(f"{i} (starting with {field!r})" for i, field in enumerate(table.rows[0].fields))


def _given_axes(table: Table, coordinates: object) -> list[int]:
    keys = [coordinates]
    if isinstance(coordinates, Iterable) and not isinstance(coordinates, str):
        keys = list(coordinates)
    if not 1 <= len(keys) <= 3 or isinstance(coordinates, set):
        raise InputError(f"coordinates must list one to three columns in order, got {coordinates!r}.")
    return [_find(table, "coordinates", key) for key in keys]


def _find(table: Table, what: str, key: object) -> int:
    names = table.names or []
    width = len(table.rows[0].fields)
    if isinstance(key, Integral) and not isinstance(key, bool) and -width <= int(key) < width:
        return int(key) % width
    if isinstance(key, str):
        for wanted, spellings in (
            (key, names),
            (simplified(key), [simplified(name) for name in names]),
            (simplified(key), [simplified(name, units=False) for name in names]),
        ):
            matches = [i for i, spelling in enumerate(spellings) if spelling == wanted]
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise InputError(f"{what} names {key!r}, as columns {matches} are all called. Give a number.")
    raise InputError(
        f"{what} names the column {key!r}, which it lacks.{_checks.suggestion(key, names)} "
        f"Its columns are: {_listing(table)}."
    )


def _numeric(table: Table) -> list[int]:
    """The columns with any number in them. A gap must be reported, not shift the choice."""
    width = len(table.rows[0].fields)
    return [i for i in range(width) if any(stands_for_number(row.fields[i]) for row in table.rows)]


def _filled(table: Table) -> list[int]:
    """The columns that are not wholly empty."""
    width = len(table.rows[0].fields)
    return [i for i in range(width) if not all(is_missing(row.fields[i]) for row in table.rows)]


def _by_name(table: Table, axes: list[int] | None, chosen: int | None) -> tuple[list[int] | None, int | None]:
    names = table.names or []
    numeric = _numeric(table)
    roles: list[Role] = [role(name) if name or i == 0 else "" for i, name in enumerate(names)]
    # An empty column is ignored, unless it is the only conductivity: another must not take its place.
    filled = _filled(table)
    needed = () if any(roles[i] in ("value", "property") for i in filled) else ("value", "property")
    roles = [kind if i in filled or kind in needed else "label" for i, kind in enumerate(roles)]
    taken = [*(axes or []), chosen]
    named_axes = [i for axis in "xyz" for i, kind in enumerate(roles) if kind == axis and i not in taken]
    if axes is not None:  # The caller has the axes, so another such column may be the value.
        named_axes = [] if all(i in named_axes for i in numeric if i not in axes) else named_axes
    if [names[i] for i in named_axes if roles[i] == "y"] == ["y", "Y"]:  # Y is the usual name of log K.
        roles[names.index("Y")] = "property"
        named_axes.remove(names.index("Y"))
    rest = [
        i
        for i, kind in enumerate(roles)
        if i not in [*taken, *named_axes]
        and kind != "label"
        and (i in numeric or kind in ("value", "property"))
    ]
    if axes is None and not named_axes:
        # The line may be only a title, so a column of numbers is not dropped for its name alone.
        labels = [i for i in numeric if roles[i] == "label" and i != chosen]
        if not all(are_row_numbers([row.fields[i] for row in table.rows]) for i in labels):
            return None, None
        return _unnamed_axes(rest, roles, chosen)
    if chosen is None:
        chosen = _value_column(rest, roles)
    if axes is None and chosen is not None:
        others = [i for i in rest if i != chosen]
        repeated = len({roles[i] for i in named_axes}) < len(named_axes)
        # Another column may be a coordinate too: beside a lone axis, or a depth before the value.
        doubtful = others and len(named_axes) == 1
        doubtful = doubtful or (
            len(named_axes) < 3 and any(roles[i] == "vertical" and i < chosen for i in others)
        )
        axes = None if repeated or doubtful else named_axes
    return axes, chosen


def _value_column(rest: list[int], roles: list[Role]) -> int | None:
    """The only candidate, or the only one called a value, or the only field if it is a conductivity."""
    called_value = [i for i in rest if roles[i] == "value"]
    fields = [i for i in rest if roles[i] in ("value", "property", "other field")]
    if len(rest) == 1:
        return rest[0]
    if len(called_value) == 1 and all(roles[i] != "property" for i in fields):
        return called_value[0]
    return fields[0] if len(fields) == 1 and roles[fields[0]] == "property" else None


def _unnamed_axes(
    rest: list[int], roles: list[Role], chosen: int | None
) -> tuple[list[int] | None, int | None]:
    """Where no name is that of an axis, one or two columns before the value are taken for them."""
    if chosen is None and rest:
        *rest, chosen = rest
    plausible = len(rest) <= 2 and all(roles[i] in ("", "vertical") for i in rest)
    return rest if plausible else None, chosen


def _by_position(
    table: Table, axes: list[int] | None, chosen: int | None
) -> tuple[list[int] | None, int | None]:
    """Without a header: perhaps a row number, then the coordinates, then the value."""
    *first, last = _numeric(table)  # If the last is empty, it is still the value.
    filled = _filled(table)
    rest = [i for i in (*(i for i in first if i in filled), last) if i not in [*(axes or []), chosen]]
    columns = [[row.fields[i] for row in table.rows] for i in rest]
    if table.stray_header or not rest:
        return None, None
    if _laid_out_as_pilot_points(table):
        labels = [row.fields[0].lower() for row in table.rows]
        if axes == [1, 2] or all(label.startswith(("pp", "pilot")) for label in labels):
            return axes or [1, 2], 4 if chosen is None else chosen
        if axes is None:
            _check_for_zones([int(row.fields[3]) for row in table.rows if row.fields[3].isdigit()])
    if axes is not None:
        rest = rest[1:] if len(rest) > 1 and are_row_numbers(columns[0]) else rest
        return axes, rest[0] if len(rest) == 1 else None
    if chosen is None:
        chosen = rest.pop()
    if len(rest) == 3:
        if _could_label(columns[0]) and not any(map(_all_whole, columns[1:3])):
            return rest[1:] if are_row_numbers(columns[0]) else None, chosen
        if are_row_numbers(columns[0], least=2):
            return None, chosen
        if all(any_reading(field) == 0 for field in columns[2]):  # input_cond.dat pads 2D data with z = 0.
            return rest[:2], chosen
    return rest if len(rest) <= 3 else None, chosen


def _laid_out_as_pilot_points(table: Table) -> bool:
    """PEST lists a name, x, y, the number of a zone, and a value."""
    return _numeric(table) == [1, 2, 3, 4] and all(
        re.fullmatch(r"\d{1,3}", row.fields[3]) or is_missing(row.fields[3]) for row in table.rows
    )


def _check_for_zones(numbers: list[int]) -> None:
    """Zeros throughout are dropped either way."""
    message = (
        "its column 3 holds small whole numbers, which may be a z, or the zone of a PEST pilot point. "
        "Pass coordinates=[1, 2] for pilot points, or coordinates=[1, 2, 3]."
    )
    if min(numbers, default=0) > _LOWEST_ZONE:
        warn(f"The table is read as 3D, but {message}")
    elif any(numbers):
        raise InputError(message)


def _all_whole(fields: list[str]) -> bool:
    return all(re.fullmatch(r"\d+", field) for field in fields)


def _could_label(fields: list[str]) -> bool:
    return _all_whole(fields) and len(set(fields)) == len(fields)
