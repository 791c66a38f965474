"""Realisations that exist already, in memory or in a memory-mapped file."""

from __future__ import annotations

import mmap
import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import aligned, as_array, is_labelled
from stochfem._errors import InputError, warn
from stochfem._frozen import Frozen, read_only
from stochfem._protocols import RandomField, sample_arguments
from stochfem._types import Array
from stochfem.fields.averaging import all_positive, means
from stochfem.fields.derivatives import FieldValues
from stochfem.fields.overlap import Overlap
from stochfem.mesh import Mesh, checked_mesh

_VALUES_AT_ONCE = 2**22  # Read from a file at a time: 32 MB.

Derivations: TypeAlias = Mapping[str, tuple[str, ...]] | None
"""Each derived input, with those that it was made from, and after them. ``None`` if that is not known."""


class Ensemble(Frozen, RandomField):
    """Realisations that exist already, such as those of a geostatistics package.

    It serves wherever a field does. Sample ``i`` of a study is member ``i``, whatever the seed.

    Parameters
    ----------
    mesh : Mesh or None
        The mesh whose cells the values belong to. ``None`` if no value lives on a mesh.
    values : array, or mapping of name -> array
        The members along the first axis: ``(members, cells, ...)`` for the coefficient, which in a
        mapping is ``"k"``. Arrays are copied, but a memory-mapped one, as from
        ``np.load(path, mmap_mode="r")``, is read a batch at a time, and workers open its file themselves.

    Attributes
    ----------
    mesh : Mesh or None
    dimension : None
        An ensemble is no function of normal inputs, so it has no ``realize``.

    Raises
    ------
    InputError
        If a shape does not fit the mesh, the arrays differ in length, or a value is masked or not finite.

    Examples
    --------
    >>> ensemble = sf.Ensemble(sf.box_mesh(1.0, 2), [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
    >>> len(ensemble)
    3
    >>> ensemble.sample(1, start=2)
    array([[5., 6.]])
    """

    def __init__(self, mesh: Mesh | None, values: ArrayLike | Mapping[str, ArrayLike]) -> None:
        self._hold(mesh, values, {})
        if self.mesh is not None and "k" in self._stores:
            cells = len(self.mesh.cells)
            has_cells = any(store.shape[1:2] in ((cells,), (1,)) for store in self._stores.values())
            if self._size == cells > 1 and not has_cells:
                warn(
                    f"values['k'] is read as {cells:,} members that are each the same in all cells, but "
                    "there are as many cells. To be explicit, give it the shape (members, cells, ...): "
                    "k[None] is one member."
                )

    def _hold(
        self, mesh: Mesh | None, values: ArrayLike | Mapping[str, ArrayLike], derivations: Derivations
    ) -> None:
        self._derivations = derivations
        self.mesh = None if mesh is None else checked_mesh(mesh)
        self.dimension = None
        self._named = isinstance(values, Mapping)
        given = values if isinstance(values, Mapping) else {"k": values}
        if not given or not all(isinstance(name, str) for name in given):
            raise InputError(f"values must map one or more names to arrays, got the keys {list(given)}.")
        first = next((array for array in given.values() if is_labelled(array)), None)
        self._stores = {
            name: _store(self._label(name), aligned(self._label(name), array, first))
            for name, array in given.items()
        }
        lengths = {name: store.shape[0] for name, store in self._stores.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"values must all have as many members, along the first axis, got {lengths}.")
        self._size = max(lengths.values())
        if mesh is not None and "k" in self._stores:
            _check_cells(self._label("k"), self._stores["k"].shape, len(mesh.cells), self._named)

    def __len__(self) -> int:
        return self._size

    def sample(self, n: int, *, seed: int | None = None, start: int = 0) -> FieldValues:
        """Members ``start ... start + n - 1``.

        Parameters
        ----------
        n : int
            How many.
        seed : int, optional
            It has no effect: the members come in their order.
        start : int
            The number of the first.

        Returns
        -------
        array of shape (n, cells, ...), or name -> array
            A copy, in the form in which the values were given.

        Raises
        ------
        InputError
            If the ensemble holds fewer members.

        Examples
        --------
        >>> sf.Ensemble(None, {"stage": [11.9, 12.3]}).sample(2)
        {'stage': array([11.9, 12.3])}
        """
        n, _, start = sample_arguments(n, seed, start)
        rows = {name: self._rows(name, n, start) for name in self._stores}
        return rows if self._named else rows["k"]

    def _rows(self, name: str, count: int, start: int) -> Array:
        if start + count > self._size:
            raise InputError(
                f"This {type(self).__name__} holds {self._size:,} realisations, but {start + count:,} are "
                "needed. Ask for fewer samples."
            )
        part = self._stores[name][start : start + count]
        _checks.fits_in_memory(
            f"Reading {count:,} realisations", 8 * part.size, "Read them in parts with start=."
        )
        rows = np.array(part, np.float64 if part.dtype.kind == "f" else None, order="C")
        good = np.isfinite(rows).all(axis=tuple(range(1, rows.ndim)))
        if not good.all():
            raise InputError(f"{self._label(name)} is not finite in member {start + np.argmin(good)}.")
        return rows

    def _averaged(self, pieces: Overlap) -> Ensemble:
        weights = pieces.weights()
        step = max(_VALUES_AT_ONCE // weights.shape[1], 1)

        def parts(name: str) -> Iterator[Array]:
            return (self._rows(name, min(step, self._size - i), i) for i in range(0, self._size, step))

        values = {name: store[:] for name, store in self._stores.items()}
        for name, array in values.items():
            if array.shape[1:2] == weights.shape[1:]:
                geometric = name == "k" and all(map(all_positive, parts(name)))
                values[name] = np.concatenate(
                    [means(weights, part, geometric=geometric) for part in parts(name)]
                )
        return ensemble_of(pieces.coarse, values if self._named else values["k"], self._derivations)

    def _label(self, name: str) -> str:
        return f"values[{name!r}]" if self._named else "values"

    def _sample_limit(self) -> int:
        return self._size

    def __repr__(self) -> str:
        names = f" of {', '.join(self._stores)}" if self._named else ""
        cells = "" if self.mesh is None else f", {len(self.mesh.cells):,} cells"
        return f"{type(self).__name__}({self._size:,} realisations{names}{cells})"


def ensemble_of(
    mesh: Mesh | None, values: Array | Mapping[str, Array], derivations: Derivations = None
) -> Ensemble:
    """An ensemble of realisations that were drawn here, whose first axis is beyond doubt."""
    result = Ensemble.__new__(Ensemble)
    result._hold(mesh, values, derivations)
    return result


def derivations_of(ensemble: Ensemble) -> Derivations:
    """How the members' inputs came from one another."""
    return ensemble._derivations


def ensemble_values(ensemble: Ensemble) -> Array | Mapping[str, Array]:
    """All members in the form in which they were given, read-only and not copied."""
    arrays = {name: read_only(store[:]) for name, store in ensemble._stores.items()}
    return MappingProxyType(arrays) if ensemble._named else arrays["k"]


class _MappedFile(Frozen):
    """A view into a memory-mapped file, which pickles as its place there and not as its contents."""

    def __init__(self, view: Array, whole: np.memmap) -> None:
        self.shape = view.shape
        self._path = os.fspath(whole.filename or "")
        self._layout = (view.dtype, whole.offset + view.ctypes.data - whole.ctypes.data, view.strides)
        self.__dict__["_array"] = np.asarray(view)

    @cached_property
    def _array(self) -> Array:
        dtype, offset, strides = self._layout
        try:
            return np.ndarray(self.shape, dtype, np.memmap(self._path, mode="r"), offset, strides)
        except (OSError, TypeError, ValueError) as error:
            raise InputError(
                f"The memory-mapped realisations in {self._path!r} cannot be opened here: {error}. "
                "Put the file where every worker sees it, or load it into memory with np.array(values)."
            ) from None

    def __getitem__(self, rows: slice) -> Array:
        return self._array[rows]


def _store(name: str, value: ArrayLike) -> Array | _MappedFile:
    """Checked members, which the caller can no longer change unless they are in a file."""
    whole = _mapped_whole(value)
    array = np.asarray(value) if whole is not None else as_array(name, value)
    if array.dtype.kind not in "biuf":
        array = _checks.floats(name, array)
    if array.ndim == 0 or not len(array):
        raise InputError(f"{name} must hold one or more realisations, one a row, got shape {array.shape}.")
    if whole is not None:
        # Changes to a copy-on-write map are not in its file, so that one travels whole.
        return _MappedFile(array, whole) if whole.filename and whole.mode != "c" else array
    if not np.isfinite(array).all():
        _checks.finite(name, array)
    return array.copy()


def _mapped_whole(value: object) -> np.memmap | None:
    """The memory map of which ``value`` is a plain view, if any."""
    while type(value) in (np.ndarray, np.memmap):
        assert isinstance(value, np.ndarray)
        if isinstance(value, np.memmap) and isinstance(value.base, mmap.mmap):
            return value
        value = value.base
    return None


def _check_cells(name: str, shape: tuple[int, ...], cells: int, may_be_uniform: bool) -> None:
    uniform = shape[1:] in ((), (1,), (2,), (3,), (1, 1), (2, 2), (3, 3))  # A number, a diagonal or a tensor.
    if shape[1:2] == (cells,) or (may_be_uniform and uniform):
        return
    swap = "Transpose it." if len(shape) == 2 else "Swap its first two axes, or add one with values[None]."
    remedy = swap if shape[0] == cells and len(shape) > 1 else "Give one realisation a row."
    raise InputError(f"{name} must have shape (members, {cells}, ...) on this mesh, got {shape}. {remedy}")
