"""The inputs of a flow model: the forms that a conductivity may take, and the check that it is physical."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import combinations
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import is_array_like
from stochfem._errors import InputError, warn
from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.linear_map import flat_rows
from stochfem.fem.samples import SampleBlock, finite_samples
from stochfem.mesh import Mesh, frame_of, per_cell, values_of

Coefficient: TypeAlias = "ArrayLike | Mapping[str, ArrayLike] | Callable[[Array], ArrayLike]"

_ASYMMETRY = 1e-6  # Of the diagonal; admits tensors that were rotated in single precision.
_CELLS_AT_ONCE = 2**16  # Bounds the memory that checking tensors takes.
_VTK_COMPONENTS = {6: [0, 3, 5, 3, 1, 4, 5, 4, 2], 9: list(range(9))}  # Six are XX, YY, ZZ, XY, YZ, XZ.


def one_coefficient(mesh: Mesh, k: Coefficient, what: str = "k") -> Array:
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
            f"{what} is a random field. Pass one draw of it, like field.sample(1)[0], or use monte_carlo."
        )
    array = _checks.floats(what, values_of(what, k, mesh.centroids) if callable(k) else k)
    return per_cell_rows(mesh, array[None], what)[0]


def many_coefficients(mesh: Mesh, ks: ArrayLike | Iterable[Coefficient]) -> Array:
    """``(samples, cells)`` or ``(samples, cells, d, d)``, from an array or a sequence of coefficients."""
    cells = len(mesh.cells)
    if isinstance(ks, Mapping) or not isinstance(ks, Iterable) or getattr(ks, "ndim", 1) == 0:
        hint = (
            "Pass other inputs by name."
            if isinstance(ks, Mapping) and "k" in ks
            else "For one coefficient, use solve."
        )
        raise InputError(
            f"ks must hold one coefficient for each sample, like field.sample(n), "
            f"got {type(ks).__name__}. {hint}"
        )
    if is_array_like(ks):
        array = _checks.floats("ks", ks)
        if cells > 1 and array.shape in ((cells,), (cells, mesh.dim, mesh.dim)):
            raise InputError(
                f"ks has shape {array.shape}, which is one coefficient. Use solve(k), or pass k[None]. "
                "If it is one for each sample, pass list(ks)."
            )
        is_column = array.shape[1:] == (1,)
        return per_cell_rows(mesh, array[:, 0] if is_column else array, "Each sample of ks")
    rows = [one_coefficient(mesh, k, f"ks[{i}]") for i, k in enumerate(ks)]
    return np.array(_alike(rows, mesh.dim)) if rows else np.zeros((0, cells))


def per_cell_rows(mesh: Mesh, ks: Array, what: str) -> Array:
    """Samples of one shape, with a number or a tensor repeated over the cells."""
    cells = len(mesh.cells)
    tensor = (mesh.dim, mesh.dim)
    shape = ks.shape[1:]
    if shape in ((cells,), (cells, *tensor)):
        return ks
    if shape in ((), tensor):
        return np.broadcast_to(ks[:, None], (len(ks), cells, *shape))
    if shape == (cells, 1):
        return ks[..., 0]
    if len(shape) == 2 and shape[0] == cells and shape[1] in _VTK_COMPONENTS:
        axes = frame_of(mesh).axes
        return axes @ ks[..., _VTK_COMPONENTS[shape[1]]].reshape(len(ks), cells, 3, 3) @ axes.T
    hint = " That is one value a point; average them over each cell." if shape == (len(mesh.points),) else ""
    if shape[1:] in ((cells,), (cells, *tensor)):
        hint = " That is several samples. Pass one at a time, or use solve_many."
    raise InputError(
        f"{what} must be a number, a {tensor} tensor, one value a cell as ({cells},) or {(cells, *tensor)}, "
        f"or a mapping by region, got shape {shape}.{hint}"
    )


def check_names(needed: Collection[str], given: Collection[str], warn_unused: bool = False) -> None:
    """Refuse a parameter that has no input. ``k`` counts as given."""
    spare = [name for name in given if name not in needed and name != "k"]
    for name in sorted(set(needed) - set(given) - {"k"}):
        raise InputError(
            f"The model has Parameter({name!r}), but no input has that name."
            f"{_checks.suggestion(name, spare)} "
            f"Pass it as solve(k, {name}=...), or in a study as Inputs(k=..., {name}=...)."
        )
    for name in spare if warn_unused else ():
        warn(
            f"The input {name!r} changes nothing: the model has no such Parameter."
            f"{_checks.suggestion(name, needed)}"
        )


def working_inputs(mesh: Mesh, inputs: Values, needed: Collection[str]) -> dict[str, Array]:
    """The needed inputs as floats, with a value of ``k`` for each cell. Their values are not checked."""
    if "k" not in inputs:
        raise InputError(f"The coefficient is the input 'k', but the inputs are: {', '.join(inputs)}.")
    check_names(needed, inputs)
    result = {name: _checks.floats(f"The input {name!r}", inputs[name]) for name in needed}
    result["k"] = per_cell_rows(mesh, _checks.floats("A realisation", inputs["k"]), "A realisation")
    for name, values in result.items():
        if values.shape[:1] != result["k"].shape[:1]:
            raise InputError(
                f"The input {name!r} must have {len(result['k'])} samples, got shape {values.shape}."
            )
    return result


def one_as_working(mesh: Mesh, inputs: Values, needed: Collection[str]) -> dict[str, Array]:
    """The working inputs of one solution, as a batch of one."""
    return working_inputs(mesh, {name: np.asarray(value)[None] for name, value in inputs.items()}, needed)


def usable(block: SampleBlock) -> Values:
    """A block's inputs, in which each sample that is not finite and physical is flagged, and harmless."""
    ks = block.inputs["k"]
    bad = np.zeros(len(ks), bool) if is_physical(ks) else np.array([not is_physical(k[None]) for k in ks])
    if others := {name: values for name, values in block.inputs.items() if name != "k"}:
        bad |= ~finite_samples(others)
    if not bad.any():
        return block.inputs
    block.faults.failed |= bad
    result = {name: values.copy() for name, values in block.inputs.items()}
    for values in result.values():
        values[bad] = np.eye(values.shape[-1]) if values.ndim == 4 else 1
    return result


def _alike(values: list[Array], dim: int) -> list[Array]:
    """Where one sample holds tensors, the scalar samples as tensors too."""
    if all(value.ndim == 1 for value in values):
        return values
    return [value[..., None, None] * np.eye(dim) if value.ndim == 1 else value for value in values]


def _tensor_faults(k: Array) -> dict[str, Array]:
    """For tensors ``(n, d, d)``: which ones lack each property."""
    dim = k.shape[-1]
    entries = k.transpose(1, 2, 0).copy()
    faults = {"finite": np.zeros(len(k), bool), "symmetric": np.zeros(len(k), bool)}
    faults["finite"] |= ~np.isfinite(entries).all(axis=(0, 1))
    with np.errstate(all="ignore"):
        allowed = _ASYMMETRY * np.abs(np.trace(entries))
        for i, j in combinations(range(dim), 2):
            faults["symmetric"] |= np.abs(entries[i, j] - entries[j, i]) > allowed
        for pivot in range(dim - 1):  # Elimination on the upper triangle, which never squares the scale.
            for i in range(pivot + 1, dim):
                entries[i, i:] -= entries[pivot, i] / entries[pivot, pivot] * entries[pivot, i:]
    return faults | {"positive definite": ~np.logical_and.reduce(np.diagonal(entries) > 0, axis=1)}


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


def is_physical(ks: Array) -> bool:
    """Whether the coefficients of many samples are all finite, symmetric and positive."""
    if ks.ndim == 4 and ks.shape[-1] > 1:
        from stochfem.fem import loops

        if loops.surely_definite(flat_rows(ks).reshape(-1, ks.shape[-1] ** 2), _ASYMMETRY):
            return True
    return _first_fault(ks.reshape(-1, *ks.shape[2:])) is None


def check_physical(mesh: Mesh, ks: Array, first: int | None) -> None:
    """Refuse values that are not finite, symmetric and positive.

    Samples count from ``first``. Without it there is one, and nothing is compiled.
    """
    if first is not None and is_physical(ks):
        return
    fault = _first_fault(ks.reshape(-1, *ks.shape[2:]))
    if fault is None:
        return
    index, need = fault
    sample, cell = divmod(index, ks.shape[1])
    where = f"cell {cell}" if first is None else f"sample {first + sample}, cell {cell}"
    hint = (
        " If it is a log-conductivity, take its exponential, as LogNormal does." if need == "positive" else ""
    )
    raise InputError(
        f"The coefficient must be {need}, but is {ks[sample, cell].tolist()} in {where}, "
        f"at {_checks.point_text(mesh.centroids[cell])}.{hint}"
    )
