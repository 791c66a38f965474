"""The syntax of an Abaqus input file: keywords with options, each followed by lines of data."""

import re
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.readers.scanning import numbers
from stochfem.io.source import CUT_SHORT, decode, load_companion

_COMMENT = re.compile(rb"\n[ \t]*\*\*[^\n]*")
_KEYWORD = re.compile(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*[^\n]*)")
_FIELD = re.compile(r'(?:"[^"]*"|[^,"\n])+')
_EMPTY_FIELD = re.compile(rb",[ \t]*(?=,)")
_DEEPEST = 10  # Files that include one another more deeply are taken for a loop.


class Card(NamedTuple):
    keyword: str
    """In lower case without spaces, like the names of ``options``."""
    options: dict[str, str]
    body: bytes

    def lines(self) -> list[list[str]]:
        """The fields of each line of data."""
        return [fields for line in decode(self.body).split("\n") if (fields := _fields(line))]

    def integers(self) -> Array:
        """All the numbers, however they are spread over lines."""
        return numbers(self.body.replace(b",", b" "), "i8")

    def has_records_of(self, length: int) -> bool:
        """Whether the first ``length`` numbers end with a line, as one record does."""
        totals = accumulate(len(line.replace(b",", b" ").split()) for line in self.body[:10_000].split(b"\n"))
        return length in totals or not self.body.strip()

    def rows(self, width: int) -> Array:
        """The first ``width`` numbers of each line. Those left out are zero."""
        text = _EMPTY_FIELD.sub(b",0", self.body).replace(b",", b" ")
        values = numbers(text.replace(b"\n", b" inf ") + b" inf", "f8")
        ends = np.flatnonzero(np.isinf(values))
        starts = np.append(0, ends[:-1] + 1)
        filled = starts < ends
        places = starts[filled, None] + np.arange(width)
        return np.where(places < ends[filled, None], values.take(places, mode="clip"), 0)


def cards(data: bytes, folder: Path) -> Iterator[Card]:
    """The keywords of a file and of those that it includes."""
    _, *parts = _KEYWORD.split(_expanded(data, folder, 0))
    if not parts:
        raise InputError("it has no keyword such as *NODE, so it is no Abaqus file.")
    for heading, body in zip(parts[::2], parts[1::2], strict=True):
        yield _card(heading, body)


def _card(heading: bytes, body: bytes) -> Card:
    keyword, *fields = _fields(decode(heading)) or [""]
    pairs = (field.partition("=") for field in fields)
    return Card(_plain(keyword), {_plain(name): value.strip(' "') for name, _, value in pairs}, body)


def _expanded(data: bytes, folder: Path, depth: int) -> bytes:
    """The text without comments, and with the files that ``input=`` names in their places."""
    if depth > _DEEPEST:
        raise InputError(f"it includes itself. {CUT_SHORT}")

    def with_input(match: re.Match[bytes]) -> bytes:
        card = _card(match[1], b"")
        if "input" not in card.options or card.keyword not in ("include", "node", "element"):
            return match[0]
        included = load_companion(folder / card.options["input"].replace("\\", "/"))
        return (b"" if card.keyword == "include" else match[0]) + _expanded(included, folder, depth + 1)

    text = b"\n" + data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return _KEYWORD.sub(with_input, _COMMENT.sub(b"", text))


def _fields(line: str) -> list[str]:
    fields = (field.strip() for field in _FIELD.findall(line))
    return [field.strip('"') if field.startswith('"') else field for field in fields if field]


def _plain(word: str) -> str:
    return "".join(word.lower().split())
