"""The named inputs of a solve: matching them to a model's parameters, and giving them a sample a row."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.parameter import Value
from stochfem.flow.problem.coefficients import check_physical, is_physical, per_cell_rows
from stochfem.flow.problem.faults import Faults
from stochfem.mesh import Mesh, is_by_cell, scalar_per_cell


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


def one_sample(mesh: Mesh, inputs: Mapping[str, Value]) -> dict[str, Array]:
    """Copies of the keywords of ``solve``, as a batch of one."""
    result = {}
    for name, value in inputs.items():
        if is_by_cell(value):
            value = scalar_per_cell(mesh, name, value)
        result[name] = _checks.floats(name, value)[None].copy()
    return result


def many_samples(
    mesh: Mesh, inputs: Mapping[str, Value], samples: int, lengths: Mapping[str, Collection[int]]
) -> dict[str, Array]:
    """Copies of the keywords of ``solve_many``. A number, a function or a mapping serves every sample.

    So does an array of one value a cell, or of one of the other ``lengths`` that its input may have.
    """
    if "k" in inputs:
        raise InputError("The coefficients are solve_many's first argument, so k cannot be a keyword too.")
    result = {}
    for name, (values,) in one_sample(mesh, inputs).items():
        is_field = values.ndim == 1 and len(values) in {len(mesh.cells), *lengths.get(name, ())}
        is_by_sample = values.shape[:1] == (samples,) and not is_by_cell(inputs[name])
        if not (is_by_sample or is_field or values.ndim == 0):
            raise InputError(
                f"{name} must hold a value for each of the {samples:,} samples, or one for all, "
                f"got shape {values.shape}."
            )
        if is_by_sample and is_field and np.ptp(values):
            warn(
                f"{name} has {samples:,} values, which could be one for each sample or one for each place "
                f"on the mesh. They are read by sample. To be explicit, pass np.reshape({name}, (-1, 1)), or "
                f"np.tile({name}, ({samples}, 1)) for values that all samples share."
            )
        if not is_by_sample:
            values = np.broadcast_to(values, (samples, *values.shape))
        result[name] = values[:, 0] if values.shape[1:] == (1,) and len(mesh.cells) > 1 else values
    return result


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


def check_values(mesh: Mesh, inputs: Values, first: int | None) -> None:
    """Refuse a ``k`` that is not physical, or another input that is not finite."""
    check_physical(mesh, inputs["k"], first)
    for name, values in inputs.items():
        if name != "k" and not (finite := np.isfinite(values)).all():
            index = np.unravel_index(finite.argmin(), values.shape)
            sample = "" if first is None else f" in sample {first + index[0]}"
            raise InputError(f"The input {name!r} must be finite, but is {values[index]}{sample}.")


def padded(inputs: Values, start: int, stop: int, lanes: int) -> dict[str, Array]:
    """Some samples, with the last one repeated to fill the lanes."""
    block = {name: values[start:stop] for name, values in inputs.items()}
    if spare := -len(block["k"]) % lanes:
        return {name: np.concatenate([values, *[values[-1:]] * spare]) for name, values in block.items()}
    return block


def usable(inputs: Values, faults: Faults) -> Values:
    """Working inputs in which each sample that :func:`check_values` would refuse is flagged, and harmless."""
    ks = inputs["k"]
    bad = np.zeros(len(ks), bool) if is_physical(ks) else np.array([not is_physical(k[None]) for k in ks])
    for name, values in inputs.items():
        if name != "k":
            bad |= ~np.isfinite(values).reshape(len(ks), -1).all(axis=1)
    if not bad.any():
        return inputs
    faults.failed |= bad
    result = {name: values.copy() for name, values in inputs.items()}
    for values in result.values():
        values[bad] = np.eye(values.shape[-1]) if values.ndim == 4 else 1
    return result


def in_given_shapes(gradients: dict[str, Array], given: Values) -> dict[str, Array]:
    """Gradients by the working inputs as gradients by the given ones, whose ``k`` may serve all cells."""
    by_k = gradients["k"]
    shape = np.shape(given["k"])
    if by_k.shape == shape:
        return gradients
    if by_k.size == np.prod(shape):
        return gradients | {"k": by_k.reshape(shape)}
    if by_k.shape[2:] != shape[1:]:
        raise InputError(f"A k of shape {shape[1:]} has no derivative. Give it as (cells, d, d).")
    return gradients | {"k": by_k.sum(axis=1)}
