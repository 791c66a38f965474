"""Gradients of realisations by their inputs, for inversion and rare events."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._protocols import RandomField, input_rows
from stochfem._types import Array

FieldValues: TypeAlias = Any
"""An array from a field, and name -> array from an ``Inputs``, which serves wherever a field does."""


class Linearised(NamedTuple):
    """Realisations, with what their gradients need kept at hand."""

    values: FieldValues
    """What ``realize(xi)`` gives: an array, or name -> array. A value out of range is left in it."""
    pullback: Callable[[FieldValues], Array]
    """``weights -> field.pullback(xi, weights)``, unchecked. It may be called many times."""


class Differentiable(RandomField):
    """A provider of ours. It writes ``_linearise``, and so has ``pullback``."""

    def _linearise(self, xi: Array) -> Linearised:
        raise NotImplementedError

    def _why_no_pullback(self, names: Iterable[str] | None) -> str | None:
        """Why a part of this field has no derivative, or ``None``."""
        return None

    def pullback(self, xi: ArrayLike, weights: ArrayLike) -> Array:
        """The gradient of ``sum(weights * realize(xi))`` by ``xi``, row by row.

        Parameters
        ----------
        xi : array, shape (n, dimension)
            The N(0, 1) inputs at which the gradient is taken.
        weights : array, shape (n, cells, ...)
            One weight for each value of each realisation.

        Returns
        -------
        array, shape (n, dimension)

        Raises
        ------
        InputError
            If a shape is wrong, or the field is built on one that has no ``pullback``.

        Examples
        --------
        >>> field = sf.LogNormal(sf.LU(sf.box_mesh(1.0, 3), sf.Nugget(4.0)))  # K = exp(2 xi) in each cell
        >>> float(field.pullback(np.zeros((1, 3)), np.ones((1, 3))).sum().round(9))
        6.0
        """
        rows = input_rows(xi, self.dimension)
        if reason := self._why_no_pullback(None):
            raise InputError(f"This field has no pullback: {reason}.")
        values, pull = self._linearise(rows)
        return pull(checked_weights("weights", weights, values))


def checked_weights(name: str, weights: ArrayLike, values: Array) -> Array:
    """Finite weights, in the shape of the realisations that they weigh."""
    array = _checks.finite(name, weights)
    if array.shape != values.shape:
        raise InputError(
            f"{name} must have the shape of the realisations, {values.shape}, got {array.shape}."
        )
    return array


def why_no_pullback(field: RandomField, names: Iterable[str] | None = None) -> str | None:
    """A clause that says why ``field`` has no usable gradient, or ``None`` if it has one.

    ``names`` are the members of an ``Inputs`` whose gradient is needed; by default, all.
    """
    kind = type(field).__name__
    if isinstance(field, Differentiable) and (reason := field._why_no_pullback(names)):
        return reason
    if getattr(field, "dimension", None) is None:
        return f"{kind} has no dimension"
    if not callable(getattr(field, "pullback", None)):
        return f"{kind} has no method pullback(xi, weights)"
    if is_overridden(field, "realize") and not is_overridden(field, "pullback"):
        return f"{kind} has its own realize, but not its own pullback"
    return None


def linearise(field: RandomField, xi: Array) -> Linearised:
    """Realise checked inputs once, for any number of pullbacks."""
    if isinstance(field, Differentiable) and not is_overridden(field, "realize", "pullback"):
        return field._linearise(xi)
    kind = type(field).__name__

    def pull(weights: Array) -> Array:
        result = field.pullback(xi.copy(), weights)  # type: ignore[attr-defined]
        gradient = _checks.floats(f"What {kind}.pullback returns", result)
        if gradient.shape != xi.shape:
            raise InputError(f"{kind}.pullback must give the shape of xi, {xi.shape}, got {gradient.shape}.")
        return gradient

    return Linearised(realised(field, xi), pull)


def realised(field: RandomField, xi: Array) -> Array:
    """``field.realize(xi)``, of a provider that may be a user's."""
    return checked_rows(field, field.realize(xi), len(xi))


def checked_rows(field: RandomField, values: ArrayLike, count: int) -> Array:
    """What a provider gave for ``count`` realisations, as a plain array."""
    kind = type(field).__name__
    array = _checks.floats(f"A realisation of {kind}", values)
    if array.shape[:1] != (count,):
        raise InputError(
            f"{kind} must give one realisation a row, shape ({count}, cells, ...), got {array.shape}."
        )
    return array


def is_overridden(field: RandomField, *methods: str) -> bool:
    """Whether a user's subclass of one of our providers has replaced any of these methods."""
    return isinstance(field, Frozen) and any(
        not getattr(type(field), method).__module__.startswith("stochfem.") for method in methods
    )
