"""Lines and numbers as people, spreadsheets and Fortran write them."""

import math
import re
from pathlib import Path

from stochfem._errors import InputError
from stochfem.io.source import decode, load

WORKBOOK_MARKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")
"""How a zip archive begins, and a file of Excel before 2007."""
# A typographic minus, invisible marks, and the end-of-file mark of DOS.
_TIDY = str.maketrans(
    {"\u2212": "-", "\u200b": None, "\ufeff": None, "\x1a": None, "\xa0": " ", "\u202f": " "}
)
# Fortran writes D for E in double precision, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+))?|([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)


def read_lines(path: Path) -> list[str]:
    """The lines of a text file in any encoding and with any line ends."""
    data = load(path)
    if data.startswith(WORKBOOK_MARKS):
        raise InputError("it is a spreadsheet or an archive, not text. Save it as text.")
    if b"\0" in data:
        raise InputError("it is not a text file, or is damaged.")
    return decode(data).translate(_TIDY).replace("\r\n", "\n").replace("\r", "\n").split("\n")


def to_number(word: str) -> float | None:
    """The finite number that ``word`` spells with a decimal point, if it does."""
    if not (match := _NUMBER.fullmatch(word)):
        return None
    value = float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")
    return value if math.isfinite(value) else None
