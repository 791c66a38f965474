"""Tables of measurements, in text files or in the sheets of a workbook."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._types import Array, PathLike
from stochfem.io.library_calls import read_sheets
from stochfem.io.library_process import isolated
from stochfem.io.source import WORKBOOK_MARKS, listed, load, read_lines, reading
from stochfem.io.tables.columns import choose_columns
from stochfem.io.tables.entries import Notation, any_reading, holds_number, is_missing
from stochfem.io.tables.table import LINE_BREAK, Table, find_table

_NO_DATA_CODES = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
_ABSURD = 1e20  # Beyond this lie only codes: 1e21, 1e30 and 1e31, and the fill values of Surfer and netCDF.
_READ_AS_NUMBER = "It is read as a number; pass missing='skip' if such rows are not measurements."
_LISTED = 10  # So many further faulty lines are named in a message.


def read_measurements(
    path: PathLike,
    *,
    coordinates: Sequence[str | int] | None = None,
    value: str | int | None = None,
    missing: str = "refuse",
    sheet: str | int | None = None,
) -> tuple[Array, Array]:
    """Read points and the values measured there from a table.

    The separator, the encoding and the decimal mark are found from the file. Without a header, the columns
    are the coordinates and then the value. A column that is wholly empty is ignored.

    Parameters
    ----------
    path : str or path
        A CSV file or the like, a GSLIB file, PEST's pilot points, an ``input_cond.dat``, or a spreadsheet
        (``.xlsx``, ``.xls``, ``.ods``), which needs the extra ``stochfem[excel]``.
    coordinates : sequence of str or int, optional
        One to three columns, by name or by number from 0. Needed only where the table leaves a choice.
    value : str or int, optional
        One column, likewise.
    missing : {"refuse", "skip"}, default "refuse"
        What to do with a row whose value or coordinate is empty, or a mark such as ``NA``. ``"skip"`` also
        leaves out rows with a code for no data, such as -9999 or 1e31.
    sheet : str or int, optional
        A spreadsheet's sheet, by name or by number from 0; by default, the first that holds a table.

    Returns
    -------
    points : ndarray, shape (n, dim)
        In the order of the rows, neither scaled nor projected.
    values : ndarray, shape (n,)

    Raises
    ------
    InputError
        If the columns are unclear, or an entry is missing, censored or unreadable. It names the line.

    Warns
    -----
    UserWarning
        If a number looks like a code for no data.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("wells.csv").write_text("well,x,y,K\\nA,10,20,3.5\\nB,30,5,\\n")
    >>> sf.read_measurements("wells.csv", missing="skip")
    (array([[10., 20.]]), array([3.5]))
    """
    skip = _checks.choice("missing", missing, ("refuse", "skip")) == "skip"
    with reading(path) as file:
        is_workbook = load(file).startswith(WORKBOOK_MARKS)
        if sheet is not None and not is_workbook:
            raise InputError("it is no spreadsheet, so it has no sheets. Leave out sheet=.")
        table = find_table(_sheet_lines(file, sheet) if is_workbook else read_lines(file), skip)
        axes, chosen = choose_columns(table, coordinates, value)
        columns = [*axes, chosen]
        if skip:
            full = [row for row in table.rows if not any(is_missing(row.fields[i]) for i in columns)]
            table = table._replace(rows=full)
        numbers = _numbers(table, columns)
        coded = np.abs(numbers) >= _ABSURD
        coded[:, min(len(axes), 2) :] |= np.isin(numbers[:, min(len(axes), 2) :], _NO_DATA_CODES)
        kept = ~(skip & coded.any(axis=1))
        if not kept.any():
            raise InputError("every row lacks its value or a coordinate, so none is left.")
    if coded.any():
        row, place = np.argwhere(coded)[0]
        fate = f"Such rows are skipped: {np.count_nonzero(~kept):,} of them."
        warn(
            f"{file.name}: line {table.rows[row].line} has the value {numbers[row, place]:g}, which often "
            f"stands for no data. {fate if skip else _READ_AS_NUMBER}"
        )
    return numbers[kept, :-1], numbers[kept, -1]


def _numbers(table: Table, columns: list[int]) -> Array:
    notation = Notation((row.fields[i] for row in table.rows for i in columns), table.separator)
    numbers = np.array([[notation.value(row.fields[i]) for i in columns] for row in table.rows], float)
    numbers = numbers.reshape(-1, len(columns))
    faulty = np.isnan(numbers)
    if table.separator == "\t" and table.names is None and table.rows:
        # Nothing tells whether "10 200" is one number or two.
        faulty |= np.array([[" " in row.fields[i] for i in columns] for row in table.rows])
    if faulty.any():
        row, place = np.argwhere(faulty)[0]
        line, fields = table.rows[row]
        column = repr(table.names[columns[place]]) if table.names else columns[place]
        others = [str(table.rows[i].line) for i in np.flatnonzero(faulty.any(axis=1))[1:]]
        message = f"line {line} (data row {row + 1}), column {column}, {_fault(fields[columns[place]])}"
        if others:
            message += f" Also check line {', '.join(others[:_LISTED])}{' ...' if others[_LISTED:] else '.'}"
        raise InputError(message)
    return numbers


def _fault(field: str) -> str:
    if not field:
        return "is empty. Fill it in, or pass missing='skip'."
    if any_reading(field) is not None:
        return (
            f"holds {field!r}, which can be read in two ways. "
            "Save the table with decimal points and no thousands separators."
        )
    if holds_number(field):
        return f"holds the censored value {field!r}. Put a number in its place or remove the row."
    remedy = "Fill it in, or pass missing='skip'." if is_missing(field) else "Correct it or remove the row."
    return f"holds {field[:40]!r}, which is not a finite number. {remedy}"


def _sheet_lines(path: Path, sheet: str | int | None) -> list[str]:
    """A sheet as the lines of a text table. By default it is the first that has rows of numbers."""
    try:
        import python_calamine  # noqa: F401
    except ImportError:
        raise InputError(
            'it is a spreadsheet, which needs python-calamine: pip install "stochfem[excel]". '
            "Or save the sheet as CSV."
        ) from None
    try:
        sheets = isolated(read_sheets, path)
    except InputError as error:
        raise InputError(f"it looks like a spreadsheet, but {error}") from None
    texts = {name: [[_cell_text(cell) for cell in row] for row in rows] for name, rows in sheets.items()}
    names = list(texts)
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        sheet = names[sheet]
    if sheet is None:
        tables = [name for name in names if any(sum(map(holds_number, row)) > 1 for row in texts[name])]
        sheet, *others = tables or names[:1]
        if others:
            warn(f"{path.name}: the sheet {sheet!r} is read, and not {listed(others)}. Choose with sheet=.")
    rows = texts[_checks.choice("sheet", sheet, names)]
    return [";".join('"' + cell.replace('"', '""') + '"' for cell in row) for row in rows]


def _cell_text(cell: object) -> str:
    """A number is written with an exponent, so that its point cannot be taken for a thousands separator."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else f"{cell:.16e}"
    lines = str(cell).replace("\u2212", "-").splitlines()
    return LINE_BREAK.join(" ".join(line.split()) for line in lines)
