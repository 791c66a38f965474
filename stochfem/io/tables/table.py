"""From lines to a table: splitting them into fields, and finding the header and the data among the rows."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from stochfem._errors import InputError
from stochfem.io.tables.entries import (
    NO_VALUE,
    any_reading,
    are_row_numbers,
    holds_number,
    names_an_axis,
    stands_for_number,
)

_SPREADSHEET_ERROR = r"(?:N/?A|NV|VALUE!|DIV/0!|REF!|NUM!|NAME\?|NULL!|#*\s*(?:[,;\t]|$))"
_COMMENT = re.compile(rf'\s*"?(?:#(?!{_SPREADSHEET_ERROR})#*|%+|!|//|--\s)')
_REMARK = re.compile(rf"(?<=[\d.])[ \t]+(?:#(?!{_SPREADSHEET_ERROR})|!|//)[^\"]*$")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([<>\u2264\u2265]=?\s+\S+|\S+)')
_TWO_NUMBERS = re.compile(r"[-+\d.,eEdD]*\d\.?\s+[-+.]?\d[-+\d.,eEdD\s]*")
# A cell in quotes, which may hold line breaks (RFC 4180). A comment is matched first, and opens none.
_QUOTED = re.compile(r'(?m)^[ \t]*(?:[#%!]|//).*|(?<![^,;|\s])"(?:[^"]|"")*+"(?![^,;|\s])')
LINE_BREAK = "  "
"""What a line break in a cell becomes. One blank would make one number of 120 and 135."""
_SAMPLE = 200  # Lines that are enough to tell the separator and the layout.

_SUMMARY = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|soma|mean|average|median|m[eé]dia|moyenne):?")
_UNIT = re.compile(r"(?i)[(\[].*|.*[)\]]|.*/.*|[ck]?m|ft|utm|md|m2")


class Row(NamedTuple):
    line: int
    """Counted from 1, as an editor shows it."""
    fields: list[str]


class Table(NamedTuple):
    names: list[str] | None
    """One for each column, or ``None`` without a header."""
    rows: list[Row]
    """The data, all of one length."""
    separator: str
    stray_header: int | None = None
    """The line of what looks like a header, but does not fit the columns."""


def find_table(lines: list[str], allow_short: bool = False) -> Table:
    """The table in a file that may also hold a title, comments, units and closing notes.

    Between blanks, nothing tells which entry a short row lacks. If it is allowed, it comes back empty.
    """
    rows, separator = _split_rows(lines)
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


def _uncommented(line: str) -> str | None:
    """The text of a line that is a comment."""
    match = _COMMENT.match(line)
    return line[match.end() :].strip() if match else None


def _split_rows(lines: list[str]) -> tuple[list[Row], str]:
    """The rows that are neither blank nor comments, and their separator; a space stands for any blanks."""
    spans = _quoted_spans(lines)
    records, separator = _records(lines, spans)
    cells = [span for span in spans if not _swallows_a_row(lines[span], separator)]
    if cells != spans:
        records, separator = _records(lines, cells)
    if separator == " ":
        rows = [Row(number, _fields(record, " ")) for number, record in enumerate(records, 1)]
    else:
        rows = list(_delimited(records, separator))
    return [row for row in rows if any(row.fields)], separator


def _quoted_spans(lines: list[str]) -> list[slice]:
    """The runs of lines that are one row, if every line break within quotes belongs to a cell."""
    text = "\n".join(lines)
    spans: list[slice] = []
    line = position = 0
    for cell in _QUOTED.finditer(text) if '"' in text else ():
        if breaks := cell[0].count("\n"):
            line += text.count("\n", position, cell.start())
            position = cell.start()
            first = spans.pop().start if spans and spans[-1].stop > line else line
            spans.append(slice(first, line + breaks + 1))
    return spans


def _records(lines: list[str], spans: list[slice]) -> tuple[list[str], str]:
    """Each row on the first of its lines, with the others and the comments left blank; and the separator."""
    records = list(lines)
    for span in spans:
        records[span] = [LINE_BREAK.join(lines[span])] + [""] * (span.stop - span.start - 1)
    records = ["" if _COMMENT.match(record) else _REMARK.sub("", record) for record in records]
    return records, _separator([record for record in records if any(map(str.isdigit, record))])


def _swallows_a_row(lines: list[str], separator: str) -> bool:
    """Whether the quotes that join these lines are stray ones, such as ditto marks or inches."""
    try:
        columns = _numeric(_fields(LINE_BREAK.join(lines), separator))
    except csv.Error:
        return True
    pieces = [line.split(separator.strip(" ") or None) for line in lines]
    rows = [fields for fields in pieces if len(_numeric(fields)) > 1]
    if len(columns) < 2:
        return bool(rows)
    filled = [
        {i for i, field in enumerate(fields) if not field.strip()} | _numeric(fields) for fields in rows
    ]
    return sum(columns <= places for places in filled) > 1


def _numeric(fields: list[str]) -> set[int]:
    return {i for i, field in enumerate(fields) if any_reading(field.strip()) is not None}


def _fields(line: str, separator: str) -> list[str]:
    """The fields of one line."""
    if separator == " ":
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    return [
        field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]


def _separator(lines: list[str]) -> str:
    """The first separator that cuts most lines into numbers, and leaves no two of them in one field."""
    sample = [line[:10_000] for line in lines[-_SAMPLE:]]

    def clean_lines(separator: str) -> int:
        count = 0
        for fields in (_fields(line, separator) for line in sample):
            numbers = [field for field in fields if any_reading(field) is not None]
            # With decimal commas between blanks, "1,5 200,5" would give the field "5 200".
            suspects = fields if separator == "," else set(fields) - set(numbers)
            count += len(fields) > 1 and bool(numbers) and not any(map(_TWO_NUMBERS.fullmatch, suspects))
        return count

    counts = {separator: clean_lines(separator) for separator in ";\t|, "}
    if counts["\t"] and all(",\t" in line for line in sample if "\t" in line):
        del counts["\t"]  # Tabs only pad the commas.
    return next(
        separator
        for separator, count in counts.items()
        if 2 * count > max(counts.values()) or separator == " "
    )


def _delimited(lines: list[str], separator: str) -> Iterator[Row]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    first = 1
    try:
        for fields in reader:
            # Whole cells are joined by now, so this quote is a stray one, and must not swallow rows.
            for line in lines[first : reader.line_num]:
                if len(_numeric(line.split(separator))) >= min(len(fields) / 2, 2):
                    raise csv.Error
            yield Row(first, [field.strip() for field in fields])
            first = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'line {first} opens a quote (") that takes in rows of numbers. '
            "Remove the quote, or keep that cell on one line."
        ) from None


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
        words = [field for field in fields if field and not stands_for_number(field)]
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
        words = [i for i, field in enumerate(row.fields) if not NO_VALUE.fullmatch(field)]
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
        (number, _as_names(_fields(text, mark), text, body, width, mark))
        for number, line in enumerate(lines[: body[0].line], 1)
        if (text := re.sub(r"^\w+:", "", _uncommented(line) or ""))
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
