"""Tables of measurements."""

from collections.abc import Sequence

import numpy as np

from stochfem._errors import InputError, warn
from stochfem._types import Array, PathLike
from stochfem.io.source import reading
from stochfem.io.tables.columns import choose_columns
from stochfem.io.tables.notation import Notation, any_reading
from stochfem.io.tables.table import Table, find_table, holds_number
from stochfem.io.text import read_lines

_NO_DATA_CODES = (-999, -999.25, -999.9, -999.99, -9999, -99999, -1e30, 1e30)


def read_measurements(
    path: PathLike, *, coordinates: Sequence[str | int] | None = None, value: str | int | None = None
) -> tuple[Array, Array]:
    """Read points ``(n, dim)`` and values ``(n,)`` from a text table, in the order of its rows.

    The separator, the encoding and the decimal mark are found from the file. Without a header, the columns
    are the coordinates and then the value. A row that cannot be read is reported, never skipped.

    Args:
        path: a CSV file or the like, or an ``input_cond.dat``.
        coordinates: one to three columns, by name or by number from 0.
        value: one column. Both are needed only where the table leaves a choice.
    """
    with reading(path) as file:
        table = find_table(read_lines(file))
        axes, chosen = choose_columns(table, coordinates, value)
        numbers = _numbers(table, [*axes, chosen])
    if len(coded := np.argwhere(np.isin(numbers[:, -1], _NO_DATA_CODES))):
        row = coded[0, 0]
        warn(
            f"{file.name}: line {table.rows[row].line} has the value {numbers[row, -1]:g}, which often "
            "stands for no data. It is read as a number; remove such rows if they are not measurements."
        )
    return numbers[:, :-1].copy(), numbers[:, -1].copy()


def _numbers(table: Table, columns: list[int]) -> Array:
    notation = Notation((row.fields[i] for row in table.rows for i in columns), table.separator)
    numbers = np.array([[notation.value(row.fields[i]) for i in columns] for row in table.rows], float)
    faulty = np.isnan(numbers)
    if (
        table.separator == "\t" and table.names is None
    ):  # Nothing tells whether "10 200" is one number or two.
        faulty |= np.array([[" " in row.fields[i] for i in columns] for row in table.rows])
    if faulty.any():
        row, place = np.argwhere(faulty)[0]
        line, fields = table.rows[row]
        column = repr(table.names[columns[place]]) if table.names else columns[place]
        others = [str(table.rows[i].line) for i in np.flatnonzero(faulty.any(axis=1))[1:]]
        more = f" Also check line {', '.join(others[:10])}{' ...' if others[10:] else '.'}" if others else ""
        raise InputError(
            f"line {line} (data row {row + 1}), column {column}, {_fault(fields[columns[place]])}{more}"
        )
    return numbers


def _fault(field: str) -> str:
    if not field:
        return "is empty. Fill it in or remove the row."
    if any_reading(field) is not None:
        return (
            f"holds {field!r}, which can be read in two ways. "
            "Save the table with decimal points and no thousands separators."
        )
    if holds_number(field):
        return f"holds the censored value {field!r}. Put a number in its place or remove the row."
    return f"holds {field[:40]!r}, which is not a finite number. Correct it or remove the row."
