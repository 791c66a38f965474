"""The words and numbers of a line, as MODFLOW's URWORD and Fortran's list-directed input take them."""

import re
from typing import NamedTuple

from stochfem._errors import InputError, warn

_SPECIAL = re.compile(r"""['"#!]|//""")
_WORD = re.compile(
    r"""'(?P<single>[^']*)'?|"(?P<double>[^"]*)"?|(?P<comment>#|!|//)"""
    r"|(?P<number>[-+]?\.?\d[-+.\deEdD]*)(?=[#!]|//)|(?P<plain>[^\s,]+)"
)
_PLAIN_NUMBER = re.compile(
    r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?(?:nan|inf|infinity)", re.I | re.A
)
# An exponent may have the letter D or Q, or a sign and no letter. Outside arrays a repeat count does nothing.
_FORTRAN_NUMBER = re.compile(
    r"(?:\d+\*)?([-+]?(?:\d+\.?\d*|\.\d+))(?:(?:[edq]|(?=[-+]))([-+]?\d+))?", re.I | re.A
)
_DECIMAL_COMMA = re.compile(r"(?<!\S)[-+]?\d+,\d[-+\deEdD]*(?!\S)")


class Line(NamedTuple):
    """A line that is neither blank nor a comment."""

    file: str
    """The name of its file, as the user typed it."""
    number: int
    text: str
    words: list[str]

    @property
    def key(self) -> str:
        """The first word, in lower case."""
        return self.words[0].lower()

    @property
    def place(self) -> str:
        """The file and line, for a message."""
        return f"'{self.file}', line {self.number}"

    def word(self, index: int) -> str:
        """A word in lower case, or nothing if the line is shorter."""
        return self.words[index].lower() if index < len(self.words) else ""

    def error(self, message: str) -> InputError:
        """An error that names the file and the line."""
        return InputError(f"Cannot read {self.place}: {message}")

    def real(self, index: int, what: str) -> str:
        """A word that must be a number, as Python spells it."""
        if index >= len(self.words):
            raise self.error(f"it ends before {what.upper()}. Add that value.")
        if (number := spelt_number(self.words[index])) is None:
            raise self.error(f"{what.upper()} must be a number, got {self.words[index][:40]!r}.")
        return number

    def integer(self, index: int, what: str) -> int:
        """A word that must be a whole number. MODFLOW, as built for Windows, takes 2.0 for one too."""
        value = float(self.real(index, what))
        if not value.is_integer():
            raise self.error(f"{what.upper()} must be a whole number, got {self.words[index][:40]!r}.")
        if abs(value) >= 2**31:
            raise self.error(f"{what.upper()} is {value:g}, which is too large for MODFLOW's integers.")
        return int(value)

    def warn_of_decimal_comma(self) -> None:
        """For a line with more words than MODFLOW reads, which is how a decimal comma goes unnoticed."""
        if "," in self.text and (match := _DECIMAL_COMMA.search(self.text)) and match[0] != self.text.strip():
            warn(
                f"In {self.place}, {match[0]} is two numbers, as it is to MODFLOW. "
                "If it is meant as one, write it with a decimal point."
            )


def words_of(text: str) -> list[str]:
    """The words before any comment. Spaces, tabs and commas part them, except within quotes."""
    if not _SPECIAL.search(text):
        return text.replace(",", " ").split()
    words = []
    for match in _WORD.finditer(text):
        if match["comment"]:
            break
        words.append(match[match.lastgroup or 0])
    return words


def spelt_number(word: str) -> str | None:
    """Python's spelling of a number of Fortran's, or ``None`` if the word is no number."""
    if _PLAIN_NUMBER.fullmatch(word):
        return word
    match = _FORTRAN_NUMBER.fullmatch(word)
    return f"{match[1]}e{match[2] or 0}" if match else None
