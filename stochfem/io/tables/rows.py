"""Splitting the lines of a table into fields, whatever separates them."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from stochfem._errors import InputError
from stochfem.io.tables.notation import any_reading

_SPREADSHEET_ERROR = r"(?:N/?A|NV|VALUE!|DIV/0!|REF!|NUM!|NAME\?|NULL!|#*\s*(?:[,;\t]|$))"
_COMMENT = re.compile(rf'\s*"?(?:#(?!{_SPREADSHEET_ERROR})#*|%+|!|//|--\s)')
_REMARK = re.compile(rf"(?<=[\d.])[ \t]+(?:#(?!{_SPREADSHEET_ERROR})|!|//)[^\"]*$")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([<>\u2264\u2265]=?\s+\S+|\S+)')
_TWO_NUMBERS = re.compile(r"[-+\d.,eEdD]*\d\.?\s+[-+.]?\d[-+\d.,eEdD\s]*")
# A cell in quotes, which may hold line breaks (RFC 4180). A comment is matched first, and opens none.
_QUOTED = re.compile(r'(?m)^[ \t]*(?:[#%!]|//).*|(?<![^,;|\s])"(?:[^"]|"")*+"(?![^,;|\s])')
LINE_BREAK = "  "
"""What a line break in a cell becomes. One blank would make one number of 120 and 135."""
_SAMPLE = 200  # Lines that are enough to tell the separator.


class Row(NamedTuple):
    line: int
    """Counted from 1, as an editor shows it."""
    fields: list[str]


def uncommented(line: str) -> str | None:
    """The text of a line that is a comment."""
    match = _COMMENT.match(line)
    return line[match.end() :].strip() if match else None


def split_rows(lines: list[str]) -> tuple[list[Row], str]:
    """The rows that are neither blank nor comments, and their separator; a space stands for any blanks."""
    spans = _quoted_spans(lines)
    records, separator = _records(lines, spans)
    cells = [span for span in spans if not _swallows_a_row(lines[span], separator)]
    if cells != spans:
        records, separator = _records(lines, cells)
    if separator == " ":
        rows = [Row(number, split(record, " ")) for number, record in enumerate(records, 1)]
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
        columns = _numeric(split(LINE_BREAK.join(lines), separator))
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


def split(line: str, separator: str) -> list[str]:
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
        for fields in (split(line, separator) for line in sample):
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
