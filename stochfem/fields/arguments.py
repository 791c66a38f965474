"""Checks of the arguments that several providers take."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh import Mesh, scalar_per_cell

PerCell: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | Callable[[Array], ArrayLike]
"""One value for all cells, one for each, a mapping by region, or a function of the centroids."""

_ASYMMETRY = 1e-6  # Of the largest entry. Like Darcy, it admits tensors rotated in single precision.


def positive_per_cell(mesh: Mesh, name: str, value: PerCell, *, or_zero: bool = False) -> Array:
    """One number above zero a cell."""
    values = scalar_per_cell(mesh, name, value)
    cell = np.argmin(values)
    if values[cell] < 0 or (values[cell] == 0 and not or_zero):
        where = f" in cell {cell}" if np.ptp(values) else ""
        raise InputError(
            f"{name} must be {'zero or ' if or_zero else ''}positive, got {values[cell]:g}{where}."
        )
    return values


def checked_tensor(name: str, value: Array, dim: int, count: int, *, each: str = "cell") -> Array:
    """A copy of a symmetric positive definite ``(dim, dim)`` or ``(count, dim, dim)`` array."""
    if value.shape not in ((dim, dim), (count, dim, dim)):
        raise InputError(f"{name} must have shape {(dim, dim)} or {(count, dim, dim)}, got {value.shape}.")
    transposed = value.swapaxes(-1, -2)
    lopsided = np.abs(value - transposed).max(axis=(-1, -2)) > _ASYMMETRY * np.abs(value).max(axis=(-1, -2))
    symmetric = (value + transposed) / 2
    bad = lopsided | (np.linalg.eigvalsh(symmetric)[..., 0] <= 0)
    if bad.any():
        index = np.argmax(bad)
        first = value.reshape(-1, dim, dim)[index]
        where = f" in {each} {index}" if value.ndim == 3 else ""
        raise InputError(f"{name} must be symmetric and positive definite, got {first.tolist()}{where}.")
    return symmetric
