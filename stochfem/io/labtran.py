"""The files of Borges's Labtran programs (2022).

A field file has a header, and then each row of cells between its index and a flag. ``entra.in`` is the input
of the Fortran generators.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._files import replacing
from stochfem._types import Array, PathLike
from stochfem.io.readers.scanning import numbers
from stochfem.io.source import read_lines, reading, to_number
from stochfem.mesh import Mesh, box_mesh, checked_mesh, lattice

KINDS = {1: "exponential", 2: "fractal", 3: "squared exponential", 4: "matern"}
_KIND_CODES = ", ".join(f"{code} ({name})" for code, name in KINDS.items())
_FLAG = 192837465  # The format closes each row with this number.


def read_labtran(path: PathLike) -> tuple[Mesh, Array, dict[str, float]]:
    """Read a field in the format of Borges's Labtran generators.

    Parameters
    ----------
    path : str or path
        A 2D or 3D field file.

    Returns
    -------
    mesh : Mesh
        The box, with its lowest corner at the origin.
    values : ndarray, shape (cells,)
        The Gaussian field.
    header : dict
        ``"kind"`` (1 exponential, 2 fractal, 3 squared exponential, 4 Matern) and ``"parameter"`` (the
        correlation length, or beta), so that ``write_labtran(..., **header)`` writes it back.

    Raises
    ------
    InputError
        If a count, an index or a row's closing flag is wrong. It names the line.

    Examples
    --------
    >>> sf.write_labtran("f.dat", sf.box_mesh((2, 1), (2, 1)), [0.5, -1], kind=2, parameter=0.5)
    >>> sf.read_labtran("f.dat")[1:]
    (array([ 0.5, -1. ]), {'kind': 2, 'parameter': 0.5})
    """
    with reading(path) as file:
        words = _FieldFile(read_lines(file))
        # The ninth number is the index of the first row in 2D, and the first of two closing 2s in 3D.
        dim = 2 if words.at(8, "its header") == 0 else 3
        size = [words.positive(i, "a length") for i in range(dim)]
        counts = [words.count(dim + i, "a number of cells") for i in range(dim)]
        header = {"kind": words.count(2 * dim, "the kind"), "parameter": float(words.values[2 * dim + 1])}
        values = np.concatenate(list(_rows(words, counts)))
        return box_mesh(size, counts), values, header


def _rows(words: _FieldFile, counts: list[int]) -> Iterator[Array]:
    nx, ny, *layers = counts
    position = 2 * len(counts) + 4
    for layer in range(layers[0] if layers else 1):
        of_layer = f" of layer {layer}" if layers else ""
        if layers:
            words.expect(position, layer, f"the index of layer {layer}")
            position += 1
        for row in range(ny):
            words.expect(position, row, f"the index of row {row}{of_layer}")
            end = position + nx + 1
            words.expect(end, _FLAG, f"the flag {_FLAG} after the {nx} values of row {row}{of_layer}")
            yield words.values[position + 1 : end]
            position = end + 1
    if position < len(words.values):
        raise InputError(
            f"line {words.line(position)} goes on after the {math.prod(counts):,} cells of its header."
        )


class _FieldFile:
    """The numbers of a field file, and the line of each."""

    def __init__(self, lines: list[str]) -> None:
        self.lines = [line.partition("#")[0] for line in lines]
        self.values = self.parsed()

    def parsed(self) -> Array:
        with suppress(InputError):
            values = numbers("\n".join(self.lines).encode(), "f8")
            if np.isfinite(values).all():
                return values
        slowly = []
        for number, line in enumerate(self.lines, 1):
            for word in line.split():
                slowly.append(to_number(re.sub(r"(?<=\d),(?=\d)", ".", word)))
                if slowly[-1] is None:
                    raise InputError(f"line {number} has {word[:30]!r}, which is not a finite number.")
        return np.array(slowly)

    def line(self, position: int) -> int:
        totals = accumulate(len(line.split()) for line in self.lines)
        return next((number for number, total in enumerate(totals, 1) if total > position), 1)

    def at(self, position: int, what: str) -> float:
        if position >= len(self.values):
            last = self.line(len(self.values) - 1)
            raise InputError(
                f"it ends at line {last}, and lacks {what}. It is cut short, or its header is wrong."
            )
        return float(self.values[position])

    def refuse(self, position: int, what: str) -> InputError:
        return InputError(
            f"line {self.line(position)} has {self.values[position]:.10g} where {what} belongs."
        )

    def expect(self, position: int, value: int, what: str) -> None:
        if self.at(position, what) != value:
            raise self.refuse(position, what)

    def positive(self, position: int, what: str) -> float:
        if self.at(position, what) <= 0:
            raise self.refuse(position, what)
        return self.at(position, what)

    def count(self, position: int, what: str) -> int:
        if not self.positive(position, what).is_integer():
            raise self.refuse(position, what)
        return int(self.values[position])


def write_labtran(
    path: PathLike, mesh: Mesh, values: ArrayLike, *, kind: int | str, parameter: float
) -> None:
    """Write a field in the format of Borges's Labtran generators, with every digit.

    Parameters
    ----------
    path : str or path
        The file.
    mesh : Mesh
        A 2D or 3D ``box_mesh``, or any mesh with the same cells in any order.
    values : array_like, shape (cells,)
        The Gaussian field.
    kind : int or str
        1 or ``"exponential"``, 2 or ``"fractal"``, 3 or ``"squared exponential"``, 4 or ``"matern"``.
    parameter : float
        The correlation length, or beta for a fractal field.

    Raises
    ------
    InputError
        If the mesh is no uniform grid, or the values are not one finite number a cell.

    Examples
    --------
    >>> sf.write_labtran("f.dat", sf.box_mesh((2, 1), (2, 1)), [0.5, -1], kind="exponential", parameter=3)
    >>> sf.read_labtran("f.dat")[0]
    Mesh(2D, 6 points, 2 quads)
    """
    grid = lattice(checked_mesh(mesh))
    if grid is None or mesh.dim == 1:
        raise InputError(
            f"A Labtran file holds a uniform 2D or 3D grid of boxes, as from box_mesh; got {mesh!r}."
        )
    values = _checks.finite("values", values)
    if values.shape != (len(mesh.cells),):
        raise InputError(
            f"values must have shape ({len(mesh.cells)},), one field a file, got shape {values.shape}."
        )
    size = np.ptp(mesh.points, axis=0)
    header = [*size.tolist(), *grid.shape, _kind_code(kind), _checks.positive("parameter", parameter), 2, 2]
    if np.any(np.abs(grid.origin) > 1e-9 * size):
        warn(f"A Labtran file has no origin: the grid at {_checks.point_text(grid.origin)} moves to zero.")
    ordered = np.empty(len(values))
    ordered[grid.index] = values
    with replacing(path) as temporary, temporary.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(f"{number}\n" for number in header)
        for layer, rows in enumerate(ordered.reshape(-1, grid.shape[1], grid.shape[0])):
            if mesh.dim == 3:
                file.write(f"{layer}\n")
            for index, row in enumerate(rows):
                file.write(f"{index}\n{' '.join(map(repr, row.tolist()))}\n{_FLAG}\n")


def _kind_code(kind: object) -> int:
    if isinstance(kind, str):
        code = {name: code for code, name in KINDS.items()}.get(re.sub("[-_]", " ", kind.lower()), 0)
    else:
        code = _checks.integer("kind", kind)
    if code not in KINDS:
        raise InputError(f"kind must be one of {_KIND_CODES}, got {kind!r}.")
    return code


class FieldRequest(NamedTuple):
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


def read_entra(path: PathLike) -> FieldRequest:
    """Read an ``entra.in``, one item a line. Errors give the line."""
    with reading(path) as file:
        lines = _EntraFile(read_lines(file))
        first, last = lines.integers("the first and the last field number", [2], least=0)
        if last < first:
            raise lines.fault("the first field number, and a last that is no smaller")
        size = lines.positive("two or three lengths", [2, 3])
        cells = lines.integers(f"{len(size)} numbers of cells", [len(size)], least=1)
        (kind,) = lines.integers("the kind of field", [1], least=1)
        if kind not in KINDS:
            raise lines.fault(f"the kind of field: {_KIND_CODES}")
        parameter, variance = lines.positive("the length or beta, and the variance", [2])
        seeds = lines.seeds()
        prefix = lines.take("the prefix of the output files").strip("'\"").replace("\\", "/")
        (count,) = lines.integers("the number of data", [1], least=0)
        data = np.reshape([lines.datum(len(size), i, count) for i in range(count)], (count, len(size) + 1))
    if lines.left:
        warn(f"{file.name} announces {count} data, so what follows from line {lines.left[-1][0]} is ignored.")
    fields = range(first, last + 1)
    return FieldRequest(
        fields, size, cells, kind, parameter, variance, seeds, prefix, data[:, :-1], data[:, -1]
    )


def _words(text: str) -> list[str]:
    """Blanks or commas separate; where blanks do, a comma between digits is a decimal one."""
    if len(text.split()) > 1:
        text = re.sub(r"(?<![\d.,])(\d+),(\d+)(?![\d.]|,\d)", r"\1.\2", text)
    return re.sub("[,;]", " ", text).split()


class _EntraFile:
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
