"""The sheets of a workbook, as the lines that a text table would have."""

from pathlib import Path

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem.io.library_calls import read_sheets
from stochfem.io.library_process import isolated
from stochfem.io.repair.report import listed
from stochfem.io.tables.rows import LINE_BREAK
from stochfem.io.tables.table import holds_number


def sheet_lines(path: Path, sheet: str | int | None) -> list[str]:
    """The sheet of this name or number; by default, the first that has rows of numbers."""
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
    texts = {name: [[_text(cell) for cell in row] for row in rows] for name, rows in sheets.items()}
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


def _text(cell: object) -> str:
    """A number is written with an exponent, so that its point cannot be taken for a thousands separator."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else f"{cell:.16e}"
    lines = str(cell).replace("\u2212", "-").splitlines()
    return LINE_BREAK.join(" ".join(line.split()) for line in lines)
