"""Finding inputs that scale a random field, as an uncertain variance does.

A best fit of such an input ignores the volume of the fields that fit as well, and so overstates it.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from stochfem import _streams
from stochfem._protocols import RandomField
from stochfem._types import Array
from stochfem.fields.inputs import Inputs, derived_arguments, inputs_behind, random_inputs
from stochfem.uq.inverse.residuals import Residuals
from stochfem.uq.inverse.roughness import FEW_INPUTS, input_values

_STEP = 1e-3  # In prior deviations.
_ALIKE = 0.02  # Two rates that differ by less than this share are the same, but for the step's error.
_CELLS = 0.1  # The share of the cells that must be scaled. A kink spoils the differences in a few.
_DRAWS = 4
_PARALLEL = 0.999  # A cosine.
_SHORT = 8  # A distribution with more entries is a field.


def fields_and_numbers(prior: RandomField) -> tuple[dict[str, slice], dict[int, str]]:
    """The columns of each field; and each of the first few other columns, with the name of its input."""
    fields = {}
    numbers: dict[int, str] = {}
    for name, own in (prior.slices if isinstance(prior, Inputs) else {}).items():
        count = own.stop - own.start
        if count > _SHORT or (count > 1 and getattr(random_inputs(prior)[name], "mesh", None) is not None):
            fields[name] = own
        else:
            numbers |= dict.fromkeys(range(own.start, own.stop), name)
    return fields, dict(list(numbers.items())[: 4 * FEW_INPUTS])


def scales_in_prior(prior: RandomField, needed: Collection[str] | None) -> set[str]:
    """The inputs that scale a field within one of the ``needed`` derived inputs."""
    fields, numbers = fields_and_numbers(prior)
    found = set()
    for target in derived_arguments(prior):
        behind = inputs_behind(prior, [target])
        own = [columns for name, columns in fields.items() if name in behind]
        if own and (needed is None or target in needed):
            found |= {
                name for i, name in numbers.items() if name in behind and _scales(prior, target, own, i)
            }
    return found


def scales_in_model(residuals: Residuals, _: object = None) -> set[str]:
    """The inputs that act on the data as stretching a field does, whichever its realisation."""
    fields, numbers = fields_and_numbers(residuals.forward.field)
    xi = _draws(residuals.dimension, _DRAWS, fields.values())
    values = residuals(xi)

    def slopes(columns: slice | int, weights: Array | float) -> Array:
        directions = np.zeros_like(xi)
        directions[:, columns] = weights
        rates = np.nan_to_num(residuals.tangent(xi, values, directions)).ravel()
        return rates / (np.linalg.norm(rates) or 1.0)

    stretches = np.array([slopes(own, xi[:, own]) for own in fields.values()])
    return {name for i, name in numbers.items() if np.abs(stretches @ slopes(i, 1.0)).max() > _PARALLEL}


def _draws(dimension: int, count: int, fields: Collection[slice]) -> Array:
    """Draws of the fields, with every other input at its median."""
    xi = np.zeros((count, dimension))
    normals = _streams.normals(0, 0, count, dimension)
    for own in fields:
        xi[:, own] = normals[:, own]
    return xi


def _scales(prior: RandomField, target: str, fields: list[slice], column: int) -> bool:
    """Whether the effect of one column depends on the fields' realisation, other than as a shift does.

    A shift adds a constant to the target, to its logarithm, or to one of the fields behind it.
    """
    assert prior.dimension is not None
    *pair, other = _draws(prior.dimension, 3, fields)
    xi = np.array(pair)

    def change(columns: slice | int, step: Array | float) -> Array:
        move = np.zeros_like(other)
        move[columns] = step
        return input_values(prior, [target], xi + move) - input_values(prior, [target], xi - move)

    effect = change(column, _STEP)
    by_field = [change(own, _STEP * other[own]) for own in fields]
    felt = (effect != 0).all(axis=0) & (np.array(by_field) != 0).all(axis=1).any(axis=0)
    with np.errstate(all="ignore"):
        rates = np.array([effect / unit for unit in (1.0, input_values(prior, [target], xi), *by_field)])
        is_shift = (np.abs(rates[:, 0] - rates[:, 1]) < _ALIKE * np.abs(rates).min(axis=1)).any(axis=0)
    felt &= np.isfinite(effect).all(axis=0)
    return bool(np.sum(felt & ~is_shift) > _CELLS * np.sum(felt))
