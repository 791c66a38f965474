"""The argument ``values``, as a linear map from the inputs to the Dirichlet unknowns."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.input_map import InputMap, function_values
from stochfem.fem.parameter import Multiplier, Value, terms_of
from stochfem.forms.interpolation import AS_UNKNOWNS, FixedUnknowns
from stochfem.mesh import values_of

if TYPE_CHECKING:
    import skfem


class _Weights(NamedTuple):
    """What multiplies a product of inputs, at each fixed unknown."""

    names: tuple[str, ...]
    of_numbers: Array
    """If the inputs are numbers, or have one for each component."""
    of_unknowns: Array
    """If an input lists unknowns. It is NaN where that has no meaning."""


class Dirichlet:
    """Numbers and functions of points state the solution itself. An array lists unknowns."""

    def __init__(self, basis: skfem.CellBasis, listed: Array, values: Value) -> None:
        self.fixed = np.unique(listed)
        self._listed = listed
        self._count = basis.N
        self._element = type(basis.elem).__name__
        self._unknowns = FixedUnknowns(basis, self.fixed)
        self._coefficients = [self._coefficient(*term) for term in terms_of(values, "values")]
        self.names = frozenset(name for own in self._coefficients for name in own.names)
        self.is_by_cell = np.array_equal(basis.dofs.element_dofs, [np.arange(basis.mesh.nelements)])
        """Whether the unknowns are the cells."""
        for own in self._coefficients:
            if not own.names:
                self._defined(own.of_numbers)

    def _coefficient(self, names: tuple[str, ...], factors: Sequence[Multiplier]) -> _Weights:
        unknowns = self._unknowns
        functions = [factor for factor in factors if callable(factor)]
        scale = np.ones(len(self.fixed))
        lists_unknowns = False
        for factor in factors:
            if isinstance(factor, float):
                scale *= factor
            elif isinstance(factor, np.ndarray):
                self.warn_if_ambiguous("values", factor.shape)
                scale *= _checks.finite("values", factor.ravel()[self._places("values", factor.shape)])
                lists_unknowns |= self._lists_unknowns(factor.shape)
            elif not callable(factor):
                raise InputError(
                    "values applies to unknowns, so it cannot be given by region or by boundary. "
                    "Give a function of points, such as lambda p: np.where(p[:, 0] < 0.5, 80, 20)."
                )
        if functions:
            scale *= unknowns.interpolated(partial(_product, functions, unknowns.components))
            of_unknowns = np.where(unknowns.is_value, scale, np.nan)
        else:
            of_unknowns = scale
            scale = scale * unknowns.is_value
        of_numbers = np.where(unknowns.is_flux & (scale != 0), np.nan, scale)
        return _Weights(names, of_unknowns if lists_unknowns else of_numbers, of_unknowns)

    def _lists_unknowns(self, shape: tuple[int, ...]) -> bool:
        return shape in ((self._count,), self._listed.shape)

    def _places(self, what: str, shape: tuple[int, ...]) -> Array:
        """Where each fixed unknown finds its value in a flattened array of this shape."""
        components = self._unknowns.components
        if shape == (self._count,):
            return self.fixed
        if shape == self._listed.shape:
            return self._places_in_list()
        if math.prod(shape) == components and len(set(shape)) == 1:
            return self._unknowns.component
        also = f", one for each of the {components} components" if components > 1 else ""
        raise InputError(
            f"{what} must be one number{also}, or one for each of the {self._count:,} unknowns or of the "
            f"{len(self._listed):,} fixed ones, got shape {shape}."
        )

    def _places_in_list(self) -> Array:
        """An unknown that is listed twice, as at a corner, takes its last value."""
        return len(self._listed) - 1 - np.unique(self._listed[::-1], return_index=True)[1]

    def warn_if_ambiguous(self, what: str, shape: tuple[int, ...]) -> None:
        """Warn if ``fixed`` is as long as the components, or as all unknowns, and in another order."""
        if shape != self._listed.shape:
            return
        places = self._places_in_list()
        if shape == (self._count,):
            if not np.array_equal(places, self.fixed):
                warn(
                    f"{what} is read in the order of the basis's {self._count:,} unknowns, though fixed "
                    "lists as many in another order. To be explicit, give fixed as a mask over the unknowns."
                )
        elif shape == (self._unknowns.components,) and not np.array_equal(places, self._unknowns.component):
            warn(
                f"{what} is read as one value for each of the {shape[0]} fixed unknowns, though there are as "
                f"many components. To be explicit, give an array over all {self._count:,} unknowns."
            )

    def _defined(self, coefficient: Array) -> Array:
        if not np.isnan(coefficient).any():
            return coefficient
        if self._unknowns.is_flux[np.isnan(coefficient)].any():
            raise InputError(
                f"The fixed unknowns of this {self._element} are fluxes or moments, and not values, so zero "
                f"is the only number that sets them. {AS_UNKNOWNS}"
            )
        raise InputError(
            "values multiplies a function of points by an array of unknowns, but some fixed unknowns of this "
            f"{self._element} are not values. {AS_UNKNOWNS}"
        )

    def map_for(self, inputs: Values) -> InputMap:
        """The map for inputs of these shapes."""
        rows = np.arange(len(self.fixed))
        constant = np.zeros(len(rows))
        weights: dict[tuple[str, ...], sparse.csr_array] = {}
        for names, of_numbers, of_unknowns in self._coefficients:
            if not names:
                constant += of_numbers
                continue
            shapes = {name: inputs[name].shape[1:] for name in names if inputs[name].ndim > 1}
            places = {name: self._places(f"The input {name!r} of values", shapes[name]) for name in shapes}
            name, shape = max(shapes.items(), key=lambda item: item[1], default=("", (1,)))
            if len(shape) > 1 or not set(shapes.values()) <= {shape, self._listed.shape}:
                raise InputError(
                    f"The arrays that values multiplies must be vectors of one length, got {shapes}."
                )
            coefficient = self._defined(of_unknowns if shapes and self._lists_unknowns(shape) else of_numbers)
            columns = places.get(name, np.zeros_like(rows))
            matrix = sparse.csr_array((coefficient, (rows, columns)), (len(rows), *shape))
            weights[names] = weights[names] + matrix if names in weights else matrix
        return InputMap("values", constant, weights, self._listed)


def _product(functions: Sequence[Callable[[Array], ArrayLike]], components: int, points: Array) -> Array:
    """``(n, components)``. A function gives one value a point for all components, or a row of them."""
    result = np.ones((len(points), components))
    for function in functions:
        given = _checks.floats("The result of values", values_of("values", function, points))
        if given.shape in ((), (len(points),), (len(points), 1)) or components == 1:
            result *= function_values("values", lambda _, given=given: given, points)[:, None]  # type: ignore[misc]
        elif given.shape in ((components,), result.shape):
            result *= _checks.finite("The result of values", given)
        else:
            raise InputError(
                f"values must return a number or a row of {components} components for each row of its "
                f"{points.shape} points, got shape {given.shape}. Join components with np.column_stack."
            )
    return result
