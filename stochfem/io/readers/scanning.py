"""Numbers, lines and labels from a file's bytes. Nothing is allocated on the word of a header alone."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Literal
from xml.etree import ElementTree

import numpy as np
from numpy.typing import DTypeLike

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.source import damaged, decode

ByteOrder = Literal["<", ">"]

_LINE = re.compile(rb"\s*([^\r\n]*)(?:\r\n|\r|\n)?")
FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")
_LAST = 1987654321  # Any number will do that is exact as a float.
_CHUNK = 2**20  # Bytes that are searched at once for the ends of words.


def numbers(text: bytes, dtype: DTypeLike) -> Array:
    """All the numbers in ``text``, as float64 if ``dtype`` is a float and as int64 otherwise."""
    real = np.dtype(dtype).kind == "f"
    if real:
        text = text.translate(FORTRAN_EXPONENTS)
    # Older NumPy stops at a bad word with only a warning. A known last number shows that it did not.
    with suppress(ValueError, DeprecationWarning):
        values = np.fromstring(b"%b %d" % (text, _LAST), np.float64 if real else np.int64, sep=" ")
        if len(values) and values[-1] == _LAST:
            return values[:-1]
    word = next((word for word in text.split() if not _parses(float if real else int, word)), text)
    expected = "a number" if real else "a whole number"
    raise damaged(f"it has {decode(word[:30])!r} where {expected} belongs")


def count_words(text: bytes) -> int:
    """Like ``len(text.split())``, without an object for each word."""
    blank = np.frombuffer(text + b" ", np.uint8) <= ord(" ")
    return int(np.count_nonzero(blank[1:] > blank[:-1]))


def _parses(kind: Callable[[bytes], float], word: bytes) -> bool:
    try:
        kind(word)
    except ValueError:
        return False
    return True


def whole(values: Array) -> Array:
    """Numbers that must be whole, such as node numbers stored among coordinates, as int64."""
    if values.dtype.kind == "f" and not np.all((np.abs(values) < 2**63) & (values == np.rint(values))):
        raise damaged("it has a fraction where a whole number belongs")
    return values.astype(np.int64, copy=False)


def record_starts(values: Array, length: Callable[[memoryview, int], int]) -> Array:
    """Where each record begins in ``values``, given the ``length`` of the one at a position."""
    view = np.ascontiguousarray(values, np.int64).data
    starts = []
    position = 0
    end = len(values)
    while position < end:
        starts.append(position)
        step = length(view, position)
        if step < 1:
            break
        position += step
    if position != end:
        raise damaged("its list of cells does not add up")
    return np.array(starts, np.int64)


class Cursor:
    """Reads lines and arrays in turn from a file whose arrays are text or, given ``order``, binary."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.position = 0
        self.order: ByteOrder | None = None

    def line(self) -> str:
        """The next line that is not blank, or nothing at the end."""
        match = _LINE.match(self.data, self.position)
        assert match is not None  # The pattern matches the empty string.
        self.position = match.end()
        return decode(match[1]).strip()

    def comes(self, word: bytes) -> bool:
        """Whether ``word``, in any case, is next."""
        return self.data[self.position : self.position + 200].lstrip().upper().startswith(word.upper())

    def until(self, marker: bytes) -> bytes:
        """Everything before ``marker``, which is left unread."""
        start = self.position
        self.position = self.data.find(marker, self.position)
        if self.position < 0:
            raise damaged(f"it lacks {decode(marker)[:40]}")
        return self.data[start : self.position]

    def integer(self, dtype: DTypeLike) -> int:
        """One whole number."""
        return int(self.take(1, dtype)[0])

    def take(self, count: int, dtype: DTypeLike) -> Array:
        """The next ``count`` values."""
        start = self.position
        if self.order is None:
            self._advance(count, self._end_of_words(count))
            values = numbers(self.data[start : self.position], dtype)
            if len(values) != count:
                raise damaged("it has a sign with no number")
            return values
        stored = np.dtype(dtype).newbyteorder(self.order)
        self._advance(count, start + count * stored.itemsize)
        return np.frombuffer(self.data, stored, count, start)

    def table(self, rows: int, *parts: tuple[int, str]) -> list[Array]:
        """``rows`` records made of ``parts``, each a width and a type, as one array for each part."""
        if self.order is not None:
            record = np.dtype([("", dtype, (width,)) for width, dtype in parts])
            records = self.take(rows, record)
            return [records[name] for name in record.names or ()]
        stops = np.cumsum([width for width, _ in parts]).tolist()
        real = [dtype.startswith("f") for _, dtype in parts]
        values = self.take(rows * stops[-1], "f8" if any(real) else "i8").reshape(rows, stops[-1])
        columns = np.split(values, stops[:-1], axis=1)
        return [part if is_real else whole(part) for part, is_real in zip(columns, real, strict=True)]

    def _advance(self, count: int, end: int) -> None:
        if count < 0 or end > len(self.data):
            raise damaged(f"it announces {count:,} values, and does not hold them")
        self.position = end

    def _end_of_words(self, count: int) -> int:
        """The position after ``count`` more words; past the end of the file if it has fewer."""
        start = self.position
        size = len(self.data)
        if count <= 0:
            return start
        while start < size - 1:
            length = min(32 * count, _CHUNK, size - start)
            blank = np.frombuffer(self.data, np.uint8, length, start) <= ord(" ")
            ends = np.flatnonzero(blank[1:] > blank[:-1])
            if len(ends) >= count:
                return start + int(ends[count - 1]) + 1
            count = count - len(ends)
            start = start + length - 1
        return size if count == 1 and start < size and not self.data[-1:].isspace() else size + 1


def check_open_ending(data: bytes, could_be_longer: bool) -> list[str]:
    """Refuse, or return a warning for, text that stops on a number, in a format with no closing word."""
    if data[-1:].isspace():
        return []
    if could_be_longer:
        raise InputError(
            "it stops in the middle of a line, so it seems cut short. If it is whole, add a line end."
        )
    return ["The last line has no line end. Check that the file is not cut short."]


def xml_tree(data: bytes) -> ElementTree.Element:
    """The root of an XML document, whatever encoding it declares."""
    try:
        return ElementTree.fromstring(decode(data).lstrip())
    except ElementTree.ParseError as error:
        raise damaged(f"its XML is not well formed ({error})") from None


def child(element: ElementTree.Element, path: str) -> ElementTree.Element:
    """The first element at ``path``, which must be there."""
    if (found := element.find(path)) is None:
        raise damaged(f"its <{element.tag}> lacks {path}")
    return found


class Labels:
    """Finds nodes or elements by their labels, which may have gaps and any order."""

    def __init__(self, labels: Array, what: str) -> None:
        self.what = what
        self.order = np.argsort(labels, kind="stable")
        self.sorted = labels[self.order].astype(np.int64)
        steps = np.diff(self.sorted)
        if not steps.all():
            raise InputError(f"it defines {what} {self.sorted[np.argmin(steps)]} twice. Renumber the mesh.")
        self.gapless = bool(np.all(steps == 1))
        self.ascending = bool(np.all(labels[1:] > labels[:-1]))

    def find(self, labels: Array) -> Array:
        """The position in the file of each label."""
        labels = labels.astype(np.int64, order="C")  # A private copy, and quicker to sweep than a slice.
        if not labels.size:
            return labels
        if len(self.sorted) and self.sorted[0] <= labels.min() and labels.max() <= self.sorted[-1]:
            if self.gapless:
                ranks = np.subtract(labels, self.sorted[0], out=labels)
            else:
                ranks = np.searchsorted(self.sorted, labels)
            if self.gapless or np.array_equal(self.sorted[ranks], labels):
                return ranks if self.ascending else self.order[ranks]
        missing = np.setdiff1d(labels, self.sorted)[0]
        raise damaged(f"it refers to {self.what} {missing}, which it does not define")
