"""The files of a simulation as words, lines and blocks.

Words and numbers are taken as by MODFLOW's URWORD and Fortran's list-directed input. Files are found as
Windows would find them.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem.io.source import CUT_SHORT, read_lines, reading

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

_BLANK = b" \t\r\n\0\xef\xbb\xbf\xff\xfe"  # White space and byte-order marks, in any encoding.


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


class Folder:
    """MODFLOW runs in the folder of ``mfsim.nam``, so every relative path starts there."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def find(self, name: str) -> Path | None:
        """The file with this name, whatever its slashes and letter case."""
        typed = Path(name.strip().replace("\\", "/"))
        return _followed(self.path / typed.anchor, typed.relative_to(typed.anchor).parts)

    def named_by(self, line: Line, index: int) -> Path:
        """The file that a word of a line names."""
        if not line.word(index):
            raise line.error("it ends before the name of a file. Add that name.")
        name = line.words[index]
        if found := self.find(name):
            return found
        typed = PureWindowsPath(name)
        for start in range(1, len(typed.parts)) if typed.drive else ():
            if found := _followed(self.path, typed.parts[start:]):
                warn(
                    f"There is no '{name}', which {line.place} names, so '{found}' is read in its place. "
                    "Give that path from the folder of mfsim.nam."
                )
                return found
        hint = _checks.suggestion(typed.name, (other.name for other in self.path.iterdir()))
        raise line.error(
            f"the file '{name}' is missing from '{self.path}'. "
            f"A path starts at the folder of mfsim.nam, and needs quotes if it has spaces.{hint}"
        )

    def lines_named_by(self, line: Line, index: int) -> list[Line]:
        """The lines of the file that a word of a line names."""
        return lines_of(self.named_by(line, index), line.words[index])


def lines_of(path: Path, name: str) -> list[Line]:
    """The lines of a file, which messages call ``name``."""
    if path.stat().st_size < 4096 and not bytes_of(path).strip(_BLANK):
        return []
    with reading(path):
        texts = read_lines(path)
    lines = (Line(name, number, text, words_of(text)) for number, text in enumerate(texts, 1))
    return [line for line in lines if line.words]


def bytes_of(path: Path) -> bytes:
    """The content of a file, as it is."""
    with reading(path):
        try:
            return path.read_bytes()
        except OSError as error:
            raise InputError(f"{error.strerror}.") from None


def _followed(path: Path, parts: Sequence[str]) -> Path | None:
    try:
        for part in parts:
            if (path / part).exists():
                path = path / part
                continue
            matches = sorted(other for other in path.iterdir() if _folded(other.name) == _folded(part))
            if len(matches) > 1:
                raise InputError(f"'{part}' could be '{matches[0]}' or '{matches[1]}'. Remove or rename one.")
            if not matches:
                return None
            path = matches[0]
        return path if path.is_file() else None
    except OSError:
        return None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class FileBlock(NamedTuple):
    """A block, which may yet prove to have no END: MODFLOW does not mind that in one that it never reads."""

    header: Line
    lines: list[Line]
    ending: Line | None
    """The next line that starts with BEGIN or END."""

    @property
    def name(self) -> str:
        """In lower case."""
        return self.header.word(1)

    def content(self, folder: Folder) -> list[Line]:
        """Its lines, where a first one of OPEN/CLOSE stands for those of a text file."""
        name = self.name.upper()
        if self.header.key == "end":
            raise self.header.error(f"END {name} has no BEGIN {name} before it. Add that line.")
        if self.ending is None:
            raise self.header.error(f"the file ends before END {name} closes this block. {CUT_SHORT}")
        if (self.ending.key, self.ending.word(1)) != ("end", self.name):
            raise self.ending.error(f"END {name} must first close the block of line {self.header.number}.")
        if self.lines and self.lines[0].key == "open/close" and not is_binary(self.lines[0]):
            return folder.lines_named_by(self.lines[0], 1) + self.lines[1:]
        return self.lines


def blocks_of(lines: list[Line]) -> Iterator[FileBlock]:
    """As in MODFLOW, text between blocks counts for nothing. A stray END comes as the header of a block."""
    marks = iter([i for i, line in enumerate(lines) if line.key in ("begin", "end")])
    for start in marks:
        stop = next(marks, None) if lines[start].key == "begin" else start
        yield FileBlock(lines[start], lines[start + 1 : stop], None if stop is None else lines[stop])


def is_binary(line: Line) -> bool:
    """Whether a line opens a binary file."""
    return line.key == "open/close" and "(binary)" in map(str.lower, line.words[2:])
