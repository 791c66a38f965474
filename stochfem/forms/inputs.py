"""The named inputs of a solve, with a sample a row. Each is the same everywhere, or has a value a cell."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import is_array_like
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.fem.samples import for_each_sample, one_sample
from stochfem.mesh import Mesh, is_by_cell

FormInput: TypeAlias = "ArrayLike | Mapping[str, ArrayLike] | Callable[[Array], ArrayLike]"

_LARGEST_TENSOR = 81  # Of fourth order in 3D. A longer array is taken for the cells of another mesh.
_ASYMMETRY = 1e-13  # Of a tensor's largest entry: what rotating a symmetric one leaves.


class Kind(NamedTuple):
    """All that the tables of a problem need to know of an input."""

    by_cell: bool
    shape: tuple[int, ...]
    """Of one cell's value."""
    symmetric: bool = False

    @property
    def width(self) -> int:
        """The number of components."""
        return int(np.prod(self.shape))

    @property
    def mirror(self) -> Array:
        """For each flat component, the one that must equal it: its transpose, or itself."""
        own = np.arange(self.width)
        return own.reshape(round(self.width**0.5), -1).T.ravel() if self.symmetric else own

    def by_component(self, values: Array) -> Array:
        """Samples as ``(samples, cells or 1, components)``."""
        return values.reshape(len(values), -1, self.width)


def kind_of(name: str, values: Array, cells: int) -> Kind:
    """The kind of some samples. A tensor of even order is symmetric if it is so in all of them."""
    by_cell = values.shape[1:2] == (cells,)
    shape = values.shape[1 + by_cell :]
    if not 0 < np.prod(shape) <= _LARGEST_TENSOR or (cells in shape and cells**2 > _LARGEST_TENSOR):
        raise InputError(
            f"The input {name!r} must be a number or a tensor, or one of those for each of the basis's "
            f"{cells:,} cells, got shape {values.shape[1:]}. Build the basis on the field's own "
            "mesh.to_skfem(), and give several samples to solve_many."
        )
    half = len(shape) // 2
    if not half or shape[:half] != shape[half:]:
        return Kind(by_cell, shape)
    kind = Kind(by_cell, shape, symmetric=True)
    lower = np.flatnonzero(kind.mirror < np.arange(kind.width))
    for sample in kind.by_component(values):
        below = sample.take(lower, axis=1)
        above = sample.take(kind.mirror[lower], axis=1)
        if not np.array_equal(below, above):
            with np.errstate(invalid="ignore"):
                if (np.abs(below - above) > _ASYMMETRY * np.abs(sample).max(axis=1, keepdims=True)).any():
                    return Kind(by_cell, shape)
    return kind


def is_by_place(value: object) -> bool:
    """Whether its type says that a value, or a sample in a list, is given by cell."""
    if isinstance(value, list | tuple):
        return any(map(is_by_place, value))
    return is_by_cell(value)


def many_samples(mesh: Mesh, inputs: Mapping[str, FormInput]) -> dict[str, Array]:
    """Inputs with a sample a row. ``k``, or else the first with an axis, gives their number."""
    arrays = {}
    for name, value in inputs.items():
        if isinstance(value, Iterable) and not (is_array_like(value) or isinstance(value, Mapping | str)):
            rows = [one_sample(mesh, f"{name}[{i}]", item, tensors=True) for i, item in enumerate(value)]
            if any(row.shape[:1] == (len(mesh.cells),) for row in rows):
                rows = [row if row.ndim else np.full(len(mesh.cells), row) for row in rows]
            arrays[name] = _checks.floats(name, rows)
        else:
            arrays[name] = one_sample(mesh, name, value, tensors=True)
    shared = [name for name, value in inputs.items() if is_by_cell(value)]
    listed = [name for name in arrays if arrays[name].ndim and name not in shared]
    leading = "k" if "k" in arrays else next(iter(listed), None)
    if leading not in listed:
        raise InputError(
            "solve_many takes a value for each sample, like field.sample(n). For one, use solve."
        )
    samples = len(arrays[leading])
    if (
        samples == len(mesh.cells) > 1
        and leading == "k"
        and is_array_like(inputs["k"])
        and arrays["k"].shape[1:2] not in ((samples,), (1,))
    ):
        raise InputError(
            f"ks has shape {arrays['k'].shape}, which is one coefficient. Use solve(k), or pass k[None]. "
            "If it holds a value for each sample, pass list(ks)."
        )
    others = {
        name: for_each_sample(name, inputs[name], own, samples, [len(mesh.cells)])
        for name, own in arrays.items()
        if name != "k"
    }
    return arrays | others


def missing(reader: str, name: str, given: Collection[str]) -> str:
    """The message for an input that is read but not given."""
    return (
        f"{reader} reads the input {name!r}, which is not given.{_checks.suggestion(name, given)} "
        f"Pass it as solve(..., {name}=...), or in a study as Inputs({name}=...)."
    )
