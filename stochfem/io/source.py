"""Opening a user's file: its bytes, its lines and numbers, and errors that name it."""

import codecs
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import PathLike

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CUT_SHORT = "It is cut short or damaged: copy or export it again."

WORKBOOK_MARKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")
"""How a zip archive begins, and a file of Excel before 2007."""
# A typographic minus, invisible marks, and the end-of-file mark of DOS.
_TIDY = str.maketrans(
    {"\u2212": "-", "\u200b": None, "\ufeff": None, "\x1a": None, "\xa0": " ", "\u202f": " "}
)
# Fortran writes D for E in double precision, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+))?|([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)


@contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Yield ``path``, and put its name before any ``InputError`` raised in the block."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, got {type(path).__name__}.")
    try:
        yield Path(path).expanduser()
    except InputError as error:
        raise InputError(f"Cannot read '{os.fspath(path)}': {error}") from error.__cause__
    except MemoryError:
        raise InputError(f"Cannot read '{os.fspath(path)}': it does not fit in memory.") from None


def damaged(fault: str) -> InputError:
    """The error for a file that breaks the rules of its format, with the remedy."""
    return InputError(f"{fault}. {CUT_SHORT}")


def load(path: Path) -> bytes:
    """The file's bytes, with text in UTF-16 or UTF-32 turned into UTF-8 and no byte-order mark."""
    try:
        if path.is_dir():
            raise InputError("it is a folder. Give a file name.")
        _checks.fits_in_memory("the file", 2 * path.stat().st_size, "Use a smaller one.")
        data = path.read_bytes()
    except FileNotFoundError:
        others = [other.name for other in path.parent.glob("*")]
        raise InputError(f"there is no such file.{_checks.suggestion(path.name, others)}") from None
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    if encoding := _wide_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise damaged(f"it is not valid {encoding.upper()} text") from None
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    if not data or data.isspace():
        raise InputError("the file is empty.")
    return data


def load_companion(path: Path) -> bytes:
    """The bytes of a file that another one refers to."""
    try:
        return load(path)
    except InputError as error:
        raise InputError(f"it refers to '{path}', but {error}") from None


def bundled_file(name: str) -> Path:
    """A file that comes with stochfem. A wheel holds it inside the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    return package / name if (package / name).exists() else package.parent / name


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each Latin character.
    even = data[:64:2]
    odd = data[1:64:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and 0 not in letters:
            return encoding
    return None


def decode(data: bytes) -> str:
    """Text in UTF-8, or else in the Western Windows code page. Numbers are the same in every page."""
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")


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


def counted(count: int, noun: str) -> str:
    """As in ``1 cell`` and ``1,200 cells``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: list[str], most: int = 8) -> str:
    """The first few names, in quotes."""
    return ", ".join(map(repr, names[:most])) + (f" and {len(names) - most:,} more" if names[most:] else "")
