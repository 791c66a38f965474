"""Values that hold parameters, where the length of an input is known only once it is given."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.input_map import Gradients, cell_sites, tabulate
from stochfem.fem.parameter import Factor, Value, Within, terms_of
from stochfem.mesh import Mesh, region_cells

Polynomial: TypeAlias = Mapping[tuple[str, ...], Array]
"""The names in a product of inputs -> its coefficient, ``(1,)`` or ``(n,)``."""


def polynomial(what: str, value: Value, tabulated: Callable[[Factor], Array]) -> Polynomial:
    """``value``, with each constant factor turned into an array by ``tabulated``."""
    result: dict[tuple[str, ...], Array] = {}
    for names, factors in terms_of(value, what):
        result[names] = result.get(names, 0.0) + math.prod(map(tabulated, factors), start=np.ones(1))
    return result


def constant(what: str, factor: Factor, mesh: Mesh, default: float | None = None) -> Array:
    """A number or an array as a row. A function or a mapping by region gives one value a cell."""
    if isinstance(factor, Within):
        return np.isin(np.arange(len(mesh.cells)), region_cells(mesh, factor.region, what)).astype(float)
    if not isinstance(factor, float | np.ndarray):
        return tabulate(what, factor, cell_sites(mesh, default)).constant
    if np.ndim(factor) > 1:
        raise InputError(f"{what} must be a number or a row of numbers, got shape {np.shape(factor)}.")
    return np.atleast_1d(_checks.finite(what, factor))


def evaluate(terms: Polynomial, inputs: Values) -> Array:
    """``(samples, n)``, in which either length is 1 if nothing depends on it."""
    return sum((_product(names, inputs) * factor for names, factor in terms.items()), start=np.zeros((1, 1)))


def pull_back(terms: Polynomial, inputs: Values, weights: Array, gradients: Gradients) -> None:
    """Add the gradient of ``sum(weights * evaluate(terms, inputs))`` to ``gradients``."""
    for names, factor in terms.items():
        for place, name in enumerate(names):
            gradient = weights * factor * _product(names[:place] + names[place + 1 :], inputs)
            add_gradient(gradients, name, gradient.sum(axis=1) if inputs[name].ndim == 1 else gradient)


def add_gradient(gradients: Gradients, name: str, gradient: Array) -> None:
    """Add to the gradient by one input."""
    gradients[name] = gradients[name] + gradient if name in gradients else gradient


def _product(names: tuple[str, ...], inputs: Values) -> Array:
    return math.prod((inputs[name].reshape(len(inputs[name]), -1) for name in names), start=np.ones((1, 1)))
