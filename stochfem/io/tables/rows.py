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
_WORD = re.compile(r'"([^"]*)"(?!\S)|([<>\u2264\u2265]=?\s+\S+|\S+)')
_TWO_NUMBERS = re.compile(r"[-+\d.,eEdD]*\d\.?\s+[-+.]?\d[-+\d.,eEdD\s]*")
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
    lines = ["" if _COMMENT.match(line) else _REMARK.sub("", line) for line in lines]
    separator = _separator([line for line in lines if any(map(str.isdigit, line))])
    if separator == " ":
        rows = [Row(number, split(line, " ")) for number, line in enumerate(lines, 1)]
    else:
        rows = list(_delimited(lines, separator))
    return [row for row in rows if any(row.fields)], separator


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
            # A quoted remark may run over several lines, but a stray quote must not swallow rows.
            for line in lines[first : reader.line_num]:
                if (
                    sum(any_reading(field.strip()) is not None for field in line.split(separator))
                    >= len(fields) / 2
                ):
                    raise csv.Error
            yield Row(first, [field.strip() for field in fields])
            first = reader.line_num + 1
    except csv.Error:
        raise InputError(f'line {first} opens a quote (") that it does not close. Remove it.') from None
