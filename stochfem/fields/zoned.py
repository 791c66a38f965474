"""Independent fields or constants, region by region."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks, _streams
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._protocols import RandomField, input_rows, sample_arguments, sample_limit
from stochfem._types import Array
from stochfem.mesh import Mesh, checked_mesh, region_cells, same_mesh


class _Zone(NamedTuple):
    name: str
    cells: Array
    source: RandomField | Array


class Zoned(Frozen, RandomField):
    """In each region of ``zones``, a field on the same mesh or a constant: a number or a tensor.

    Regions are independent, even if they are given the same field. The inputs are those of the fields,
    in the order of ``zones``. If any region has tensors, a number elsewhere multiplies the identity.
    """

    def __init__(self, mesh: Any, zones: Mapping[str, RandomField | ArrayLike]) -> None:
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
        self._shape = _common_shape(self._zones)
        self._inputs = [getattr(zone.source, "dimension", 0) for zone in self._zones]
        self.dimension = None if None in self._inputs else sum(self._inputs)

    def realize(self, xi: ArrayLike) -> Array:
        """Map inputs ``(n, dimension)`` to realisations ``(n, cells, ...)``."""
        rows = input_rows(xi, self.dimension)
        parts = np.hsplit(rows, np.cumsum(self._inputs))
        return self._assemble(len(rows), lambda index, field: field.realize(parts[index]))

    def sample(self, n: int, *, seed: int | None = None, start: int = 0) -> Array:
        """Realisations ``start ... start + n - 1``. Each depends only on the seed and its number."""
        if self.dimension is not None:
            return super().sample(n, seed=seed, start=start)
        n, parent, start = sample_arguments(n, seed, start)
        return self._assemble(
            n, lambda index, field: field.sample(n, seed=_streams.child_seed(parent, index), start=start)
        )

    def _assemble(self, count: int, draw: Callable[[int, RandomField], Array]) -> Array:
        shape = (count, len(self.mesh.cells), *self._shape)
        _checks.fits_in_memory(
            f"Drawing {count:,} realisations", 16 * np.prod(shape, dtype=float), "Draw fewer at a time."
        )
        result = np.empty(shape)
        for index, (_, cells, source) in enumerate(self._zones):
            if isinstance(source, RandomField):
                values = np.asarray(draw(index, source))[:, cells]
            else:
                values = source[None, None]
            if values.ndim < result.ndim:
                values = values[:, :, None, None] * np.eye(self._shape[0])
            result[:, cells] = values
        return result

    def _sample_limit(self) -> int | None:
        return sample_limit(*(zone.source for zone in self._zones if isinstance(zone.source, RandomField)))

    def __repr__(self) -> str:
        parts = (
            f"{name!r}: {source if isinstance(source, RandomField) else source.tolist()!r}"
            for name, _, source in self._zones
        )
        return f"Zoned({{{', '.join(parts)}}})"


def _source(mesh: Mesh, name: str, source: Any) -> RandomField | Array:
    if isinstance(source, RandomField):
        if not same_mesh(source.mesh, mesh):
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
        missing = ", ".join(repr(name) for name, cells in mesh.regions.items() if bare[cells].any())
        raise InputError(
            f"zones leaves {bare.sum():,} of {len(bare):,} cells without a value. "
            + (f"Add the regions that hold them: {missing}." if missing else "Name them with with_regions.")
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
