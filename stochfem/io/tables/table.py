"""Finding the header and the data among the rows of a text file."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from stochfem._errors import InputError
from stochfem.io.tables.headings import names_an_axis
from stochfem.io.tables.notation import any_reading
from stochfem.io.tables.rows import Row, split, split_rows, uncommented

_NO_VALUE = re.compile(r"(?i)|[-?*.]+|n\.?/?[ad]\.?|[+-]?(nan|inf)|null|none|bdl|#.*")
_SUMMARY = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|soma|mean|average|median|m[eé]dia|moyenne):?")
_UNIT = re.compile(r"(?i)[(\[].*|.*[)\]]|.*/.*|[ck]?m|ft|utm|md|m2")
_SAMPLE = 200  # Rows that are enough to tell a table's layout.


class Table(NamedTuple):
    names: list[str] | None
    """One for each column, or ``None`` without a header."""
    rows: list[Row]
    """The data, all of one length."""
    separator: str
    stray_header: int | None = None
    """The line of what looks like a header, but does not fit the columns."""


def holds_number(field: str) -> bool:
    """Whether a field is a number, or a bound on one such as ``<0.01``."""
    return any_reading(field.lstrip("<>=~\u2264\u2265 ")) is not None


def stands_for_number(field: str) -> bool:
    """Whether a field is a number, a bound, or a mark such as ``ND`` in place of one."""
    return holds_number(field) or bool(field and _NO_VALUE.fullmatch(field))


def is_missing(field: str) -> bool:
    """Whether a field says that nothing was measured. "Below the detection limit" is a measurement."""
    return bool(_NO_VALUE.fullmatch(field)) and field.lower().lstrip("+-") not in ("bdl", "inf")


def are_row_numbers(fields: list[str], least: int = 3) -> bool:
    """Whether the fields run 0, 1, 2 ... or 1, 2, 3 ..., for long enough to be no accident."""
    runs = ([str(first + i) for i in range(len(fields))] for first in (0, 1))
    return len(fields) >= least and fields in runs


def find_table(lines: list[str], allow_short: bool = False) -> Table:
    """The table in a file that may also hold a title, comments, units and closing notes.

    Between blanks, nothing tells which entry a short row lacks. If it is allowed, it comes back empty.
    """
    rows, separator = split_rows(lines)
    if separator == "\t":
        rows = _without_padding(rows)
    start, stop = _extent(rows, separator)
    above = rows[:start]
    body = rows[start:stop]
    width = Counter(len(row.fields) for row in body).most_common(1)[0][0]
    if separator == " ":
        width = max(width, *(len(_trimmed(row.fields, holds_number)) for row in body[:1]))
    line, names = _header(lines, above, body, width, separator)
    if names is not None:
        # What follows the header is data if it has a number, and otherwise units or a rule.
        header = next((row.fields for row in above if row.line == line), None)
        late = [row for row in above if row.line > line and any(map(holds_number, row.fields))]
        body = [row for row in late + body if row.fields != header]
    body = _without_count(above, body, names)
    width = len(names or ()) or width
    if allow_short and separator == " ":
        body = [row if len(row.fields) >= width else Row(row.line, [""] * width) for row in body]
    stray = above[-1].line if names is None and above and names_an_axis(above[-1].fields) else None
    return Table(names, [_fitted(row, width, separator) for row in body], separator, stray)


def _trimmed(fields: list[str], keep: Callable[[str], bool] = bool) -> list[str]:
    """The fields up to the last one to ``keep``."""
    return fields[: max((i + 1 for i, field in enumerate(fields) if keep(field)), default=0)]


def _without_padding(rows: list[Row]) -> list[Row]:
    """Runs of tabs that only line columns up: they give rows of different lengths but equal contents."""
    filled = [Row(row.line, list(filter(None, row.fields))) for row in rows]
    wide = [i for i, row in enumerate(filled) if len(row.fields) > 1]
    ragged = len({len(_trimmed(rows[i].fields)) for i in wide}) > 1
    padded = ragged and len({len(rows[i].fields) for i in wide}) > 1
    return filled if padded and len({len(filled[i].fields) for i in wide}) == 1 else rows


def _extent(rows: list[Row], separator: str) -> tuple[int, int]:
    """Where the data start and stop. A faulty row counts as data, so that it is reported."""
    patterns = [
        tuple(i for i, field in enumerate(row.fields) if holds_number(field)) for row in rows[-_SAMPLE:]
    ]
    counts = Counter(pattern for pattern in patterns if len(pattern) > 1)
    if not counts:
        raise InputError(
            "no line has both a coordinate and a value. Give rows of numbers such as: x, y, value."
        )
    numeric = max(counts, key=lambda pattern: (counts[pattern], len(pattern)))

    def is_data(row: Row) -> bool:
        fields = [row.fields[i] if i < len(row.fields) else "" for i in numeric]
        numbers = sum(map(holds_number, fields))
        words = [field for field in fields if not holds_number(field) and not _NO_VALUE.fullmatch(field)]
        if len(row.fields) < 2 or names_an_axis(words):
            return False
        return numbers > len(words) or holds_number(fields[0])

    def is_full(row: Row) -> bool:
        return numeric[-1] < len(row.fields) and all(holds_number(row.fields[i]) for i in numeric)

    def is_note(row: Row) -> bool:
        if any(map(_SUMMARY.fullmatch, row.fields)):
            return True
        if any(map(holds_number, row.fields)):
            return separator == " " and not is_data(row) and row.fields[0].endswith(":")
        words = [i for i, field in enumerate(row.fields) if not _NO_VALUE.fullmatch(field)]
        return len(row.fields) == 1 or bool(set(words) & set(numeric))

    start = next(i for i, row in enumerate(rows) if is_full(row))
    stop = len(rows)
    start = next((i for i in range(start) if is_data(rows[i]) and not _has_header(rows[i:start])), start)
    while stop > start + 1 and is_note(rows[stop - 1]):
        stop -= 1
    return start, stop


def _has_header(rows: list[Row]) -> bool:
    return any(len(row.fields) > 1 and not any(map(holds_number, row.fields)) for row in rows)


def _header(
    lines: list[str], above: list[Row], body: list[Row], width: int, separator: str
) -> tuple[int, list[str] | None]:
    """The line of the header and its names. One with coordinates is preferred, even within a comment."""
    for i, row in enumerate(above):  # GSLIB gives the number of columns, and then one name a line.
        if row.fields == [str(width)] and len(above) - i - 1 == width:
            return above[-1].line, [" ".join(name.fields) for name in above[i + 1 :]]
    plain = [(row.line, _as_names(row.fields, lines[row.line - 1], body, width, separator)) for row in above]
    hidden = [
        (number, _as_names(split(text, mark), text, body, width, mark))
        for number, line in enumerate(lines[: body[0].line], 1)
        if (text := re.sub(r"^\w+:", "", uncommented(line) or ""))
        for mark in dict.fromkeys((separator, ",", " "))
    ]
    fitting = [(line, names) for line, names in plain if names]
    with_axes = [(line, names) for line, names in [*hidden, *fitting] if names and names_an_axis(names)]
    if with_axes and (not fitting or with_axes[-1] in fitting):
        return with_axes[-1]
    return fitting[-1] if fitting else (0, None)


def _as_names(fields: list[str], text: str, body: list[Row], width: int, separator: str) -> list[str] | None:
    """The fields as one name for each column, if they can be."""
    if separator == " " and len(fields) > width:  # Names hold blanks, so look for wider gaps, or units.
        joined: list[str] = []
        for word in fields:
            joined[-1:] = (
                [f"{joined[-1]} {word}"] if joined and _UNIT.fullmatch(word) else [*joined[-1:], word]
            )
        options = (re.split(r"\s{2,}|\t", text.strip()), joined)
        return next((names for names in options if len(names) == width), None)
    if len(_trimmed(fields)) < 2 or (any(map(holds_number, fields)) and not names_an_axis(fields)):
        return None
    body = body[:_SAMPLE]
    labels = [row.fields[0] for row in body]
    counting = are_row_numbers(labels)
    if len(fields) == width - 1 and body[0].fields[-1] and (counting or not any(map(holds_number, labels))):
        return ["", *fields]  # R gives no name to its column of row names.
    filled = min(len(_trimmed(row.fields)) for row in body)
    return fields if len(fields) >= filled or (separator != " " and names_an_axis(fields)) else None


def _without_count(above: list[Row], body: list[Row], names: list[str] | None) -> list[Row]:
    """One form of ``input_cond.dat`` opens with its number of rows."""
    before = [row for row in [*above, body[0]] if len(_trimmed(row.fields)) == 1 and row.fields[0].isdigit()]
    if not before or (names is not None and before[-1] is not body[0]):
        return body
    line, (count, *_) = before[-1]
    body = [row for row in body if row.line != line]
    if int(count) != len(body):
        raise InputError(
            f"line {line} announces {count} rows, but {len(body)} follow. Correct one or the other."
        )
    return body


def _fitted(row: Row, width: int, separator: str) -> Row:
    """The row with exactly ``width`` fields."""
    line, fields = row
    if separator == " " and len(fields) < width:
        raise InputError(
            f"line {line} has {len(fields)} of {width} columns, so a value is empty or missing: "
            f"{' '.join(fields)[:80]!r}. Complete the row, or pass missing='skip'."
        )
    if any(map(holds_number if separator == " " else bool, fields[width:])):
        split_up = {",": "decimal commas, and text with commas,", " ": "names with blanks"}
        hint = f"Put {split_up.get(separator, f'text that holds {separator!r}')} within quotes"
        raise InputError(
            f"line {line} has {len(_trimmed(fields))} columns, not {width}. {hint}, or name every column."
        )
    return Row(line, (fields + [""] * width)[:width])
