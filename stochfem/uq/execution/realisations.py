"""Drawing from any provider, and checking what it gives."""

from collections.abc import Mapping
from typing import TypeAlias

from stochfem import _checks
from stochfem._arrays import as_array
from stochfem._errors import InputError
from stochfem._model import Values
from stochfem._protocols import RandomField
from stochfem._types import Array

Realisations: TypeAlias = Array | Values
"""Samples first: the array of a plain field, or one for each named input."""


def draw(field: RandomField, samples: range, seed: int | None) -> Realisations:
    """These samples of the field's own stream."""
    return _checked(field, field.sample(len(samples), seed=seed, start=samples.start), len(samples))


def realize(field: RandomField, xi: Array) -> Realisations:
    """The realisations at ``(n, dimension)`` standard normal inputs, which are left as they are."""
    return _checked(field, field.realize(xi.copy()), len(xi))


def named(realisations: Realisations) -> Values:
    """The realisations by name. A plain field is the input ``k``."""
    return realisations if isinstance(realisations, Mapping) else {"k": realisations}


def one_of(realisations: Realisations, row: int) -> Realisations:
    """One realisation, as a function model receives it."""
    if isinstance(realisations, Mapping):
        return {name: values[row] for name, values in realisations.items()}
    return realisations[row]


def input_count(field: RandomField, method: str) -> int:
    """The number of inputs of a field, for a method that chooses their values itself."""
    dimension = getattr(field, "dimension", None)
    if dimension is None:
        raise InputError(
            f"{method} needs a field that is a function of a fixed number of inputs, but "
            f"{type(field).__name__} has no dimension. Use monte_carlo with sampler='random'."
        )
    return _checks.integer("The field's dimension", dimension)


def _checked(field: RandomField, given: object, count: int) -> Realisations:
    provider = type(field).__name__

    def rows(values: object, what: str) -> Array:
        array = as_array(f"The {what} of {provider}", values)
        if array.shape[:1] != (count,):
            raise InputError(
                f"{provider} must give one realisation a row, shape ({count}, cells, ...), "
                f"but its {what} has shape {array.shape}."
            )
        return array

    if isinstance(given, Mapping):
        return {name: rows(values, f"input {name!r}") for name, values in given.items()}
    return rows(given, "output")
