"""``entra.in``, the input of Borges's Fortran generators."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from stochfem._errors import InputError, warn
from stochfem._types import Array, PathLike
from stochfem.io.labtran.field_files import KIND_CODES, KINDS
from stochfem.io.source import reading
from stochfem.io.text import read_lines, to_number


class Request(NamedTuple):
    """The fields that an ``entra.in`` asks for."""

    numbers: range
    size: list[float]
    cells: list[int]
    kind: int
    parameter: float
    """The correlation length, or beta."""
    variance: float
    seeds: list[int]
    prefix: str
    points: Array
    values: Array


def read_entra(path: PathLike) -> Request:
    """Read the file, one item a line. Errors give the line."""
    with reading(path) as file:
        lines = _Lines(read_lines(file))
        first, last = lines.integers("the first and the last field number", [2], least=0)
        if last < first:
            raise lines.fault("the first field number, and a last that is no smaller")
        size = lines.positive("two or three lengths", [2, 3])
        cells = lines.integers(f"{len(size)} numbers of cells", [len(size)], least=1)
        (kind,) = lines.integers("the kind of field", [1], least=1)
        if kind not in KINDS:
            raise lines.fault(f"the kind of field: {KIND_CODES}")
        parameter, variance = lines.positive("the length or beta, and the variance", [2])
        seeds = lines.seeds()
        prefix = lines.take("the prefix of the output files").strip("'\"").replace("\\", "/")
        (count,) = lines.integers("the number of data", [1], least=0)
        data = np.array([lines.datum(len(size), i, count) for i in range(count)]).reshape(
            count, len(size) + 1
        )
    if lines.left:
        warn(f"{file.name} announces {count} data, so what follows from line {lines.left[-1][0]} is ignored.")
    fields = range(first, last + 1)
    return Request(fields, size, cells, kind, parameter, variance, seeds, prefix, data[:, :-1], data[:, -1])


def _words(text: str) -> list[str]:
    """Blanks or commas separate; where blanks do, a comma between digits is a decimal one."""
    if len(text.split()) > 1:
        text = re.sub(r"(?<![\d.,])(\d+),(\d+)(?![\d.]|,\d)", r"\1.\2", text)
    return re.sub("[,;]", " ", text).split()


class _Lines:
    """The lines that are not blank or comments, taken in turn."""

    def __init__(self, lines: list[str]) -> None:
        bare = (re.split(r"#|(?:^|\s)!", line, maxsplit=1)[0].strip() for line in lines)
        self.left = [(number, text) for number, text in enumerate(bare, 1) if text][::-1]
        self.number = 0
        self.text = ""

    def take(self, what: str) -> str:
        if not self.left:
            raise InputError(f"it ends at line {self.number}, and lacks {what}.")
        self.number, self.text = self.left.pop()
        return self.text

    def fault(self, what: str) -> InputError:
        return InputError(f"line {self.number} must give {what}, but has {self.text[:60]!r}.")

    def reals(self, what: str, lengths: Collection[int]) -> list[float]:
        values = [to_number(word) for word in _words(self.take(what))]
        if None in values or len(values) not in lengths:
            raise self.fault(what)
        return [value for value in values if value is not None]

    def positive(self, what: str, lengths: Collection[int]) -> list[float]:
        values = self.reals(what, lengths)
        if min(values) <= 0:
            raise self.fault(f"{what}, all positive")
        return values

    def integers(self, what: str, lengths: Collection[int], least: int) -> list[int]:
        values = self.reals(what, lengths)
        if not all(value.is_integer() and least <= value < 2**53 for value in values):
            raise self.fault(f"{what}, as whole numbers from {least}")
        return [int(value) for value in values]

    def seeds(self) -> list[int]:
        """Whole numbers, on as many lines as come before the prefix."""
        seeds: list[int] = []
        while self.left and re.fullmatch(r"([+-]?\d{1,99}([\s,]+|$))+", self.left[-1][1]):
            seeds += map(int, self.take("seeds").replace(",", " ").split())
        if not seeds:
            self.take("the seeds")
            raise self.fault("the seeds, as whole numbers")
        return seeds

    def datum(self, dim: int, index: int, count: int) -> list[float]:
        what = f"datum {index + 1} of {count}, as {' '.join('xyz'[:dim])} value"
        row = self.reals(what, [dim + 1, 4])
        if len(row) > dim + 1 and row.pop(2) != 0:  # In 2D, a z of zero may pad the row.
            raise self.fault(what)
        return row
