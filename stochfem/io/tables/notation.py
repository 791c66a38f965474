"""Decimal commas and thousands separators, decided for a whole table."""

import re
from collections.abc import Iterable

from stochfem.io.text import to_number

_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '\u2019])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?")
    for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")


def _with_mark(field: str, mark: str) -> float | None:
    """The value of ``field`` if ``mark`` is the decimal mark."""
    if grouped := _GROUPED[mark].fullmatch(field):
        field = field.replace(grouped[1], "")
    if _OTHER[mark] in field or field.endswith(","):
        return None
    return to_number(field.replace(",", "."))


def any_reading(field: str) -> float | None:
    """The value of ``field`` with a decimal point, or else with a decimal comma."""
    if (value := to_number(field)) is not None:
        return value
    value = _with_mark(field, ".")
    return _with_mark(field, ",") if value is None else value


class Notation:
    """Reads ``1,234`` and ``1.234`` by the evidence of the numbers that allow only one reading."""

    def __init__(self, fields: Iterable[str], separator: str) -> None:
        self.marks: set[str] = set()
        self.grouping = separator == ","  # A spreadsheet quotes a number because it shows thousands.
        self.separator = separator
        for field in fields:
            if ("." in field or "," in field) and not _EITHER.fullmatch(field):
                for mark in (mark for mark in ".," if _with_mark(field, mark) is not None):
                    self.marks.add(mark)
                    self.grouping |= _OTHER[mark] in field

    def value(self, field: str) -> float | None:
        """The number, or ``None`` if the field is none or could be two."""
        if not (either := _EITHER.fullmatch(field)):
            return any_reading(field)
        mark = either[1]
        if self.marks == {_OTHER[mark]}:
            return _with_mark(field, _OTHER[mark]) if self.grouping else None
        if self.marks == {mark} or (not self.marks and (mark == "." or self.separator == ";")):
            return _with_mark(field, mark)
        return None
