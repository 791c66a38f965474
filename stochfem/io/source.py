"""Opening a user's file: its bytes, its encoding, and errors that name it."""

import codecs
import os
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
            raise InputError(f"it is not valid {encoding.upper()} text. {CUT_SHORT}") from None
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
