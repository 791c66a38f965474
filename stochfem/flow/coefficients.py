"""The forms that a conductivity may take, and the check that it is physical."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh import Mesh, per_cell

ASYMMETRY = 1e-6  # Of the diagonal; admits tensors that were rotated in single precision.
_CELLS_AT_ONCE = 2**16


def one_coefficient(mesh: Mesh, k: Any, what: str = "k") -> Array:
    """``(cells,)`` or ``(cells, d, d)``, from any form that ``Darcy.solve`` takes. Values are not checked."""
    if isinstance(k, Mapping):
        for name, given in k.items():
            value = _checks.finite(f"{what}[{name!r}]", given)
            if value.shape not in ((), (mesh.dim, mesh.dim)):
                raise InputError(
                    f"{what}[{name!r}] must be a number or a ({mesh.dim}, {mesh.dim}) tensor, "
                    f"got shape {value.shape}."
                )
        return per_cell(mesh, what, k)
    if hasattr(k, "realize"):
        raise InputError(
            f"{what} is a random field. Pass values drawn with its sample(n), or use monte_carlo."
        )
    array = _checks.floats(what, _checks.called(what, k, mesh.centroids.copy()) if callable(k) else k)
    return per_cell_rows(mesh, array[None], what)[0]


def many_coefficients(mesh: Mesh, ks: Any) -> Array:
    """``(samples, cells)`` or ``(samples, cells, d, d)``, from an array or a sequence of coefficients."""
    cells, dim = len(mesh.cells), mesh.dim
    if isinstance(ks, Mapping) or not isinstance(ks, Iterable) or getattr(ks, "ndim", 1) == 0:
        raise InputError(
            f"ks must hold one coefficient for each sample, like field.sample(n), got {type(ks).__name__}. "
            "For one coefficient, use solve."
        )
    if isinstance(ks, np.ndarray):
        if cells > 1 and ks.shape in ((cells,), (cells, dim, dim)):
            raise InputError(
                f"ks has shape {ks.shape}, which is one coefficient. Use solve(k), or pass k[None]."
            )
        return per_cell_rows(mesh, _checks.floats("ks", ks), "Each sample of ks")
    rows = [one_coefficient(mesh, k, f"ks[{i}]") for i, k in enumerate(ks)]
    return np.array(_alike(rows, dim)) if rows else np.zeros((0, cells))


def per_cell_rows(mesh: Mesh, ks: Array, what: str) -> Array:
    """Samples of one shape, with a number or a tensor repeated over the cells."""
    cells, tensor, shape = len(mesh.cells), (mesh.dim, mesh.dim), ks.shape[1:]
    if shape in ((cells,), (cells, *tensor)):
        return ks
    if shape in ((), tensor):
        return np.broadcast_to(ks[:, None], (len(ks), cells, *shape))
    hint = " That is one value a point; average them over each cell." if shape == (len(mesh.points),) else ""
    if shape[1:] in ((cells,), (cells, *tensor)):
        hint = " For several samples, use solve_many."
    raise InputError(
        f"{what} must be a number, a {tensor} tensor, one value a cell as ({cells},) or {(cells, *tensor)}, "
        f"or a mapping by region, got shape {shape}.{hint}"
    )


def _alike(values: list[Array], dim: int) -> list[Array]:
    """Where one sample holds tensors, the scalar samples as tensors too."""
    if all(value.ndim == 1 for value in values):
        return values
    return [value[..., None, None] * np.eye(dim) if value.ndim == 1 else value for value in values]


def _tensor_faults(k: Array) -> dict[str, Any]:
    """For tensors ``(n, d, d)``: which ones lack each property."""
    dim, entries = k.shape[-1], k.transpose(1, 2, 0).copy()
    faults: dict[str, Any] = {
        "finite": ~np.isfinite(entries).all(axis=(0, 1)),
        "symmetric": np.zeros(len(k), bool),
    }
    with np.errstate(all="ignore"):
        allowed = ASYMMETRY * np.abs(np.trace(entries))
        for i, j in combinations(range(dim), 2):
            faults["symmetric"] |= np.abs(entries[i, j] - entries[j, i]) > allowed
        for pivot in range(dim - 1):  # Elimination on the upper triangle, which never squares the scale.
            for i in range(pivot + 1, dim):
                entries[i, i:] -= entries[pivot, i] / entries[pivot, pivot] * entries[pivot, i:]
    return faults | {"positive definite": ~(np.diagonal(entries) > 0).all(axis=1)}


def _first_fault(values: Array) -> tuple[int, str] | None:
    if values.ndim == 1:
        if values.min() > 0 and values.max() < np.inf:
            return None
        index = int(np.argmin((values > 0) & (values < np.inf)))
        return index, "positive" if np.isfinite(values[index]) else "finite"
    for start in range(0, len(values), _CELLS_AT_ONCE):
        for need, faulty in _tensor_faults(values[start : start + _CELLS_AT_ONCE]).items():
            if faulty.any():
                return start + int(faulty.argmax()), need
    return None


def check_physical(mesh: Mesh, ks: Array, first: int | None) -> None:
    """Refuse values that are not finite, symmetric and positive. Samples count from ``first``, if any."""
    fault = _first_fault(ks.reshape(-1, *ks.shape[2:]))
    if fault is None:
        return
    (sample, cell), need = divmod(fault[0], ks.shape[1]), fault[1]
    where = f"cell {cell}" if first is None else f"sample {first + sample}, cell {cell}"
    hint = (
        " If it is a log-conductivity, take its exponential, as LogNormal does." if need == "positive" else ""
    )
    raise InputError(
        f"The coefficient must be {need}, but is {ks[sample, cell].tolist()} in {where}, "
        f"at {_checks.point_text(mesh.centroids[cell])}.{hint}"
    )
