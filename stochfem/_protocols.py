"""What the drivers know of a random field, so that any provider can plug in."""

from __future__ import annotations

from functools import singledispatch
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks, _streams
from stochfem._arrays import as_array
from stochfem._errors import InputError
from stochfem._types import Array

AnyMesh: TypeAlias = Any
"""The class ``Mesh`` is on a higher floor."""

_INPUTS_AT_ONCE = 2**24  # Normal numbers drawn at a time: 128 MB.
_DRAW_FEWER = "Draw them in parts with start=, or let monte_carlo stream them."
_SAMPLE = "sample(n, *, seed=None, start=0)"


class RandomField:
    """A random coefficient with one value a cell, as a function of independent N(0, 1) inputs.

    To write a provider, subclass it, set ``mesh`` and ``dimension``, and write ``realize``. A field with no
    such form sets ``dimension`` to ``None`` and writes ``sample`` instead. For inversion by gradients, add
    ``pullback(xi, weights)``: the gradient of ``sum(weights * realize(xi))``, row by row.

    Attributes
    ----------
    mesh : Mesh
    dimension : int or None
        The number of inputs.

    Examples
    --------
    >>> class Uniform(sf.RandomField):
    ...     mesh = sf.box_mesh(1.0, 4)
    ...     dimension = 1
    ...
    ...     def realize(self, xi):
    ...         return np.exp(xi) * np.ones(4)
    >>> Uniform().sample(3, seed=1).shape
    (3, 4)
    """

    mesh: AnyMesh
    dimension: int | None

    def realize(self, xi: ArrayLike) -> Array:
        """The realisations at given inputs.

        Parameters
        ----------
        xi : array, shape (n, dimension)
            N(0, 1) inputs, one realisation a row.

        Returns
        -------
        array, shape (n, cells, ...)

        Raises
        ------
        InputError
            If ``xi`` has another shape, or the field has no ``dimension``.

        Examples
        --------
        >>> field = sf.LogNormal(sf.LU(sf.box_mesh(1.0, 2), sf.Exponential()), median=3.0)
        >>> field.realize(np.zeros((1, field.dimension)))
        array([[3., 3.]])
        """
        raise InputError(
            f"{type(self).__name__} has no realize(xi). A provider writes that method, "
            f"or sets dimension = None and is drawn with its own {_SAMPLE}."
        )

    def sample(self, n: int, *, seed: int | None = None, start: int = 0) -> Array:
        """Realisations ``start ... start + n - 1``. Each depends only on the seed and its number.

        Parameters
        ----------
        n : int
            How many.
        seed : int, optional
            By default, a fresh one.
        start : int
            The number of the first, so that a long sequence can be drawn in parts.

        Returns
        -------
        array, shape (n, cells, ...)

        Raises
        ------
        InputError
            If an argument is negative, or the result cannot fit in memory.

        Examples
        --------
        >>> field = sf.LU(sf.box_mesh(1.0, 4), sf.Exponential())
        >>> np.array_equal(field.sample(9, seed=1)[7:], field.sample(2, seed=1, start=7))
        True
        """
        n, seed, start = sample_arguments(n, seed, start)
        if getattr(self, "dimension", None) is None:
            raise InputError(
                f"{type(self).__name__} has no dimension. Set it to the number of inputs "
                f"of realize(xi), or write {_SAMPLE}."
            )
        dimension = _checks.integer("dimension", self.dimension, least=0)
        _checks.fits_in_memory(f"Drawing {n:,} realisations", 8 * n * len(self.mesh.cells), _DRAW_FEWER)
        step = max(_INPUTS_AT_ONCE // max(dimension, 1), 1)

        def part(offset: int) -> Array:
            xi = _streams.normals(seed, start + offset, min(step, n - offset), dimension)
            return as_array(f"A realisation of {type(self).__name__}", self.realize(xi))

        first = part(0)
        if n <= step:
            return first
        _checks.fits_in_memory(f"Drawing {n:,} realisations", n * first[0].nbytes, _DRAW_FEWER)
        result = np.empty((n, *first.shape[1:]), first.dtype)
        result[:step] = first
        for offset in range(step, n, step):
            result[offset : offset + step] = part(offset)
        return result

    def averaged(self, coarse_mesh: AnyMesh) -> RandomField:
        """The same realisations as means over the cells of another mesh, for the same inputs and seeds.

        Each cell holds the mean of a Gaussian field ``Y``, and so the geometric mean of a ``LogNormal``.
        Other positive coefficients (``MaxEntTensor``, ``IsotropicElasticity``, a ``Zoned`` of such, an
        ``Ensemble``'s positive ``k``) have the geometric mean too, and all else the arithmetic one.
        ``Inputs`` applies its derived inputs to the averaged ones.

        A ``KarhunenLoeve`` averages its modes once, so that a draw costs only the coarse mesh's size.

        Parameters
        ----------
        coarse_mesh : Mesh
            Any mesh of the same domain or a part of it. Its cells need not be unions of the field's.

        Returns
        -------
        RandomField
            A field on ``coarse_mesh``. A ``GaussianField``, ``LogNormal``, ``Inputs`` or ``Ensemble``
            stays one.

        Raises
        ------
        InputError
            If ``coarse_mesh`` reaches well outside the field's mesh.

        Examples
        --------
        >>> white = sf.LU(sf.box_mesh(1.0, 8), sf.Nugget(1.0))
        >>> white.averaged(sf.box_mesh(1.0, 2)).variance.round(9)
        array([0.25, 0.25])
        """
        return cell_means(self, coarse_mesh)

    def _drift(self) -> float:
        held = getattr(self, "__dict__", {}).values()
        return drift(*(part for part in held if isinstance(part, RandomField) and part is not self))

    def _sample_limit(self) -> int | None:
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dimension={getattr(self, 'dimension', None)})"


@singledispatch
def cell_means(field: object, coarse_mesh: AnyMesh) -> RandomField:
    """What ``averaged`` returns. It needs meshes, so ``fields.averaging`` registers the work."""
    raise NotImplementedError


def sample_arguments(n: int, seed: int | None, start: int) -> tuple[int, int, int]:
    """The checked arguments of ``sample``, with a fresh seed in place of ``None``."""
    return (
        _checks.integer("n", n, least=0),
        _streams.resolve_seed(seed),
        _checks.integer("start", start, least=0),
    )


def input_rows(xi: ArrayLike, dimension: int | None) -> Array:
    """The checked argument of ``realize``."""
    if dimension is None:
        raise InputError("This field has no dimension, so it has no realize(xi). Draw it with sample(n).")
    array = _checks.finite("xi", xi)
    if array.ndim != 2 or array.shape[1] != dimension:
        raise InputError(
            f"xi must have shape (n, {dimension}), one realisation a row, got shape {array.shape}."
        )
    return array


def sample_limit(*fields: RandomField) -> int | None:
    """How many realisations all these fields can give: ``None``, unless one rests on an ``Ensemble``."""
    limits = [field._sample_limit() for field in fields]
    return min((limit for limit in limits if limit is not None), default=None)


def drift(*fields: RandomField) -> float:
    """A bound on how far, relatively, these fields' realisations lie from those of version 0.1.

    It is zero unless one rests on a large ``KarhunenLoeve``, whose modes are now found in another way.
    """
    return max((field._drift() for field in fields), default=0.0)
