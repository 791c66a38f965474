"""Independent fields or constants, region by region."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks, _streams
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._protocols import RandomField, drift, input_rows, sample_arguments, sample_limit
from stochfem._types import Array
from stochfem.fields.averaging import all_positive, is_positive
from stochfem.fields.derivatives import (
    Differentiable,
    Linearised,
    checked_rows,
    linearise,
    realised,
    why_no_pullback,
)
from stochfem.fields.gaussian.kriging import located
from stochfem.fields.inputs import field_mesh
from stochfem.mesh import Mesh, checked_mesh, how_to_cover, region_cells, same_mesh


class _Zone(NamedTuple):
    name: str
    cells: Array
    source: RandomField | Array


class Zoned(Frozen, Differentiable):
    """In each region, a field or a constant of its own.

    Regions are independent, even if they are given the same field. The inputs are those of the fields,
    in the order of ``zones``.

    Parameters
    ----------
    mesh : Mesh
    zones : mapping of region name -> RandomField, float or (d, d) array
        Each field is built on the whole mesh, and read in its region. If any region has tensors, a number
        elsewhere multiplies the identity.

    Raises
    ------
    InputError
        If the regions overlap or leave a cell out, or a field is on another mesh.

    Examples
    --------
    >>> mesh = sf.box_mesh(4.0, 4).with_regions(sand=[0, 1], clay=[2, 3])
    >>> sand = sf.LogNormal(sf.LU(mesh, sf.Exponential(length=2)))
    >>> sf.Zoned(mesh, {"sand": sand, "clay": 0.01}).sample(1)[0, 2:]
    array([0.01, 0.01])
    """

    def __init__(self, mesh: Mesh, zones: Mapping[str, RandomField | ArrayLike]) -> None:
        self.mesh = checked_mesh(mesh)
        if not isinstance(zones, Mapping):
            raise InputError(
                f"zones must map region names to fields or constants, got {reprlib.repr(zones)}."
            )
        self._zones = [
            _Zone(name, region_cells(mesh, name, "zones"), _source(mesh, name, source))
            for name, source in zones.items()
        ]
        _check_cover(mesh, self._zones)
        self._fields = [zone.source for zone in self._zones if isinstance(zone.source, RandomField)]
        self._shape = _common_shape(self._zones)
        self._positive = all(
            is_positive(source) if isinstance(source, RandomField) else all_positive(source[None, None])
            for _, _, source in self._zones
        )
        self._inputs = [getattr(zone.source, "dimension", 0) for zone in self._zones]
        self.dimension = None if None in self._inputs else sum(self._inputs)

    def realize(self, xi: ArrayLike) -> Array:
        rows = input_rows(xi, self.dimension)
        parts = np.hsplit(rows, np.cumsum(self._inputs))
        return self._assemble(len(rows), lambda index, field: realised(field, parts[index]))

    def sample(self, n: int, *, seed: int | None = None, start: int = 0) -> Array:
        if self.dimension is not None:
            return super().sample(n, seed=seed, start=start)
        n, parent, start = sample_arguments(n, seed, start)
        return self._assemble(
            n, lambda index, field: field.sample(n, seed=_streams.child_seed(parent, index), start=start)
        )

    def condition(self, points: ArrayLike, values: ArrayLike, *, noise: ArrayLike = 0.0) -> Zoned:
        """The field given measurements. Each conditions the field of the zone that it lies in, and no other.

        Parameters
        ----------
        points : array, shape (n, dim)
        values : array, shape (n,)
            As that field's ``condition`` takes them: K itself for a ``LogNormal``.
        noise : float or array of shape (n,)
            The variance of the measurement errors: of those in ln K for a ``LogNormal``.

        Returns
        -------
        Zoned

        Raises
        ------
        InputError
            If a point lies outside the mesh, or in a zone that is constant or cannot be conditioned.

        Examples
        --------
        >>> mesh = sf.box_mesh(4.0, 4).with_regions(sand=[0, 1], clay=[2, 3])
        >>> sand = sf.LogNormal(sf.LU(mesh, sf.Exponential(length=2)))
        >>> field = sf.Zoned(mesh, {"sand": sand, "clay": 0.01}).condition([0.5], [3.0])
        >>> field.sample(1)[0, [0, 3]].round(9)
        array([3.  , 0.01])
        """
        data = located(self.mesh, points, values, noise)
        where = _checks.points("points", points, self.mesh.dim)
        zones = {}
        for name, cells, source in self._zones:
            own = np.flatnonzero(np.isin(data.cells, cells))
            zones[name] = source
            if not len(own):
                continue
            if not hasattr(source, "condition"):
                kind = f"a {type(source).__name__}" if isinstance(source, RandomField) else "constant"
                raise InputError(
                    f"points[{own[0]}] at {_checks.point_text(where[own[0]])} lies in the zone {name!r}, "
                    f"which is {kind} and cannot be conditioned. Leave out the {len(own):,} data there."
                )
            try:
                zones[name] = source.condition(where[own], data.values[own], noise=data.noise[own])
            except InputError as error:
                raise InputError(f"Among the {len(own):,} data in the zone {name!r}: {error}") from None
        return Zoned(self.mesh, zones)

    def _why_no_pullback(self, names: Iterable[str] | None) -> str | None:
        for name, _, source in self._zones:
            if isinstance(source, RandomField) and (reason := why_no_pullback(source)):
                return f"in the zone {name!r}, {reason}"
        return None

    def _linearise(self, xi: Array) -> Linearised:
        inputs = np.hsplit(xi, np.cumsum(self._inputs))
        parts = {
            index: linearise(zone.source, inputs[index])
            for index, zone in enumerate(self._zones)
            if isinstance(zone.source, RandomField)
        }

        def pull(weights: Array) -> Array:
            gradients = [np.empty((len(xi), 0))]
            for index, part in parts.items():
                cells = self._zones[index].cells
                inside = weights[:, cells]
                own = np.zeros(part.values.shape)
                own[:, cells] = inside if own.ndim == weights.ndim else np.trace(inside, axis1=2, axis2=3)
                gradients.append(part.pullback(own))
            return np.hstack(gradients)

        return Linearised(self._assemble(len(xi), lambda index, _: parts[index].values), pull)

    def _assemble(self, count: int, draw: Callable[[int, RandomField], Array]) -> Array:
        shape = (count, len(self.mesh.cells), *self._shape)
        _checks.fits_in_memory(
            f"Drawing {count:,} realisations", 16 * np.prod(shape, dtype=float), "Draw fewer at a time."
        )
        result = np.empty(shape)
        for index, (_, cells, source) in enumerate(self._zones):
            if isinstance(source, RandomField):
                values = checked_rows(source, draw(index, source), count)[:, cells]
            else:
                values = source[None, None]
            if values.ndim < result.ndim:
                values = values[:, :, None, None] * np.eye(self._shape[0])
            result[:, cells] = values
        return result

    def _sample_limit(self) -> int | None:
        return sample_limit(*self._fields)

    def _drift(self) -> float:
        return drift(*self._fields)

    def __repr__(self) -> str:
        parts = (
            f"{name!r}: {source if isinstance(source, RandomField) else source.tolist()!r}"
            for name, _, source in self._zones
        )
        return f"Zoned({{{', '.join(parts)}}})"


def _source(mesh: Mesh, name: str, source: RandomField | ArrayLike) -> RandomField | Array:
    if isinstance(source, RandomField):
        if not same_mesh(field_mesh(f"zones[{name!r}]", source), mesh):
            raise InputError(
                f"zones[{name!r}] is a field on another mesh. Build it on the whole of this one."
            )
        return source
    constant = _checks.finite(f"zones[{name!r}]", source).copy()
    if constant.ndim not in (0, 2) or len(set(constant.shape)) > 1:
        raise InputError(
            f"zones[{name!r}] must be a field, a number or a square tensor, got shape {constant.shape}."
        )
    return constant


def _check_cover(mesh: Mesh, zones: list[_Zone]) -> None:
    owner = np.full(len(mesh.cells), -1)
    for index, zone in enumerate(zones):
        if (other := owner[zone.cells].max(initial=-1)) >= 0:
            raise InputError(
                f"The regions {zones[other].name!r} and {zone.name!r} overlap. Give each cell one zone."
            )
        owner[zone.cells] = index
    if (bare := owner < 0).any():
        raise InputError(
            f"zones leaves {bare.sum():,} of {len(bare):,} cells without a value. {how_to_cover(mesh, bare)}"
        )


def _common_shape(zones: list[_Zone]) -> tuple[int, ...]:
    """The shape of one cell's value. Only a realisation tells that of a field."""
    shapes = {
        name: np.shape(source.sample(1, seed=0))[2:] if isinstance(source, RandomField) else source.shape
        for name, _, source in zones
    }
    widest = max(shapes.values(), key=len)
    square = len(widest) == 2 and widest[0] == widest[1]
    if any(shape != widest and not (square and shape == ()) for shape in shapes.values()):
        raise InputError(f"The zones must have values of one shape, or numbers and tensors, got {shapes}.")
    return widest
