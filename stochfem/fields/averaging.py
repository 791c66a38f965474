"""Any field as its means over the cells of a coarser mesh."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochfem._errors import InputError, warn
from stochfem._frozen import Frozen
from stochfem._protocols import RandomField, cell_means, input_rows, sample_arguments, sample_limit
from stochfem._types import Array
from stochfem.fields.derivatives import (
    Differentiable,
    Linearised,
    checked_rows,
    is_overridden,
    linearise,
    realised,
    why_no_pullback,
)
from stochfem.fields.derived import Derived
from stochfem.fields.distributions import Quantiles
from stochfem.fields.overlap import Overlap, overlap
from stochfem.fields.sources import Source, has_mesh, in_order_of_use
from stochfem.mesh import Mesh, checked_mesh, same_mesh

_VALUES_AT_ONCE = 2**22  # Of fine realisations, so that many coarse ones need little memory.
_CLOSE = 1e-6  # Eigenvalues nearer than this, relatively, have no accurate difference quotient.


@cell_means.register
def _on_mesh(field: RandomField, coarse_mesh: Mesh) -> RandomField:
    coarse = checked_mesh(coarse_mesh)
    if not has_mesh(field):
        return field  # As inputs that are all numbers, which are the same on every mesh.
    return _by_own_rule(field, overlap(field.mesh, coarse))


def averaged(field: RandomField, pieces: Overlap) -> RandomField:
    """``field.averaged(pieces.coarse)``, with the overlap of the meshes already found."""
    if type(field).averaged is not RandomField.averaged:
        return field.averaged(pieces.coarse)
    return _by_own_rule(field, pieces)


def _by_own_rule(field: RandomField, pieces: Overlap) -> RandomField:
    """A provider with a cheaper way, or a type to keep, has the method ``_averaged``."""
    rule = getattr(field, "_averaged", None)
    if rule is None or is_overridden(field, "realize", "sample"):
        return Averaged(field, pieces, geometric=is_positive(field))
    return rule(pieces)


def is_positive(field: RandomField) -> bool:
    """Whether the values are positive numbers or positive definite tensors by construction."""
    return getattr(field, "_positive", False)


class Averaged(Frozen, Differentiable):
    """A field that is drawn on its own mesh, and then averaged."""

    def __init__(self, field: RandomField, pieces: Overlap, *, geometric: bool) -> None:
        self.mesh = pieces.coarse
        self.dimension = getattr(field, "dimension", None)
        self._field = field
        self._weights = pieces.weights()
        self._positive = geometric

    def realize(self, xi: ArrayLike) -> Array:
        """Map inputs ``(n, dimension)`` to realisations ``(n, cells, ...)``."""
        rows = input_rows(xi, self.dimension)
        return self._in_parts(len(rows), lambda first, count: realised(self._field, rows[first:][:count]))

    def sample(self, n: int, *, seed: int | None = None, start: int = 0) -> Array:
        """Realisations ``start ... start + n - 1``: the means of those of the fine field."""
        n, seed, start = sample_arguments(n, seed, start)

        def draw(first: int, count: int) -> Array:
            return checked_rows(self._field, self._field.sample(count, seed=seed, start=start + first), count)

        return self._in_parts(n, draw)

    def _in_parts(self, count: int, draw: Callable[[int, int], Array]) -> Array:
        step = max(_VALUES_AT_ONCE // self._weights.shape[1], 1)
        parts = (draw(first, min(step, count - first)) for first in range(0, max(count, 1), step))
        return np.concatenate([means(self._weights, part, geometric=self._positive) for part in parts])

    def _why_no_pullback(self, names: Iterable[str] | None) -> str | None:
        return why_no_pullback(self._field)

    def _linearise(self, xi: Array) -> Linearised:
        fine = linearise(self._field, xi)
        spread = self._weights.T
        if not self._positive:
            return Linearised(means(self._weights, fine.values), lambda w: fine.pullback(means(spread, w)))
        logs, through_log = _matrix_function(fine.values, np.log, np.reciprocal)
        values, through_exp = _matrix_function(means(self._weights, logs), np.exp, np.exp)
        return Linearised(values, lambda w: fine.pullback(through_log(means(spread, through_exp(w)))))

    def _sample_limit(self) -> int | None:
        return sample_limit(self._field)

    def __repr__(self) -> str:
        return f"{self._field!r} averaged over {len(self.mesh.cells):,} cells"


def means(weights: sparse.csr_array, values: Array, *, geometric: bool = False) -> Array:
    """Values ``(n, fine cells, ...)`` as ``(n, coarse cells, ...)``.

    The geometric mean of tensors is the exponential of the mean of their matrix logarithms.
    """
    fine = weights.shape[1]
    if values.shape[1:2] != (fine,):
        raise InputError(f"Only values of shape (n, {fine}, ...) can be averaged, got {values.shape}.")
    if geometric:
        logs, _ = _matrix_function(values, np.log, np.reciprocal)
        return _matrix_function(means(weights, logs), np.exp, np.exp)[0]
    return np.ascontiguousarray(along_axis(weights, values, 1))


def along_axis(matrix: sparse.csr_array, array: Array, axis: int) -> Array:
    """``matrix`` applied to one axis of ``array``."""
    moved = np.moveaxis(array, axis, 0)
    product = matrix @ moved.reshape(len(moved), -1)
    return np.moveaxis(product.reshape(len(product), *moved.shape[1:]), 0, axis)


def all_positive(values: Array) -> bool:
    """Whether ``values (n, cells, ...)`` are positive numbers or symmetric positive definite tensors."""
    if not _are_tensors(values):
        return bool((values > 0).all())
    asymmetry = np.abs(values - values.swapaxes(2, 3)).max(axis=(2, 3))
    eigenvalues = np.linalg.eigvalsh(values)
    return bool(((eigenvalues[..., 0] > 0) & (asymmetry <= _CLOSE * eigenvalues[..., -1])).all())


def _are_tensors(values: Array) -> bool:
    return values.ndim == 4 and values.shape[2] == values.shape[3]


def _matrix_function(
    values: Array, function: np.ufunc, slope: np.ufunc
) -> tuple[Array, Callable[[Array], Array]]:
    """A function of numbers or of symmetric tensors, and the transpose of its derivative."""
    if not _are_tensors(values):
        with np.errstate(all="ignore"):
            return function(values), lambda weights: weights * slope(values)
    finite = np.isfinite(values).all(axis=(2, 3), keepdims=True)
    eigenvalues, axes = np.linalg.eigh(np.where(finite, values, np.eye(values.shape[2])))
    images = function(eigenvalues)
    back = axes.swapaxes(2, 3)

    def transpose(weights: Array) -> Array:
        # In the eigenvectors' frame, each entry is scaled by a difference quotient (Daleckii and Krein).
        one = eigenvalues[..., :, None]
        other = eigenvalues[..., None, :]
        rise = images[..., :, None] - images[..., None, :]
        apart = np.abs(rise) > _CLOSE * (images[..., None] if function is np.exp else 1.0)
        quotients = np.divide(rise, one - other, out=slope((one + other) / 2), where=apart)
        return axes @ (quotients * (back @ weights @ axes)) @ back

    result = (axes * images[..., None, :]) @ back
    return np.where(finite, (result + result.swapaxes(2, 3)) / 2, np.nan), transpose


def averaged_sources(
    sources: Mapping[str, Source],
    off_mesh: Collection[str],
    pieces: Overlap,
    draw_one: Callable[[dict[str, Source]], dict[str, Array]],
) -> tuple[dict[str, Source], set[str]]:
    """The members of an ``Inputs`` on the coarse mesh, and the names of those that are by cell.

    ``off_mesh`` are known not to be by cell. ``draw_one`` gives one realisation of fields and constants,
    which shows the functions that hold arrays of the fine mesh.
    """
    weights = pieces.weights()
    coarse, fine = weights.shape
    mean_of = partial(_mean_of_cells, weights)
    changed = _averaged_primaries(sources, off_mesh, pieces)
    result = {**sources, **changed}
    values = draw_one({name: one for name, one in result.items() if not isinstance(one, Derived)})
    by_length = {name for name in changed if hasattr(sources[name], "shape")}
    by_cell = {name for name in changed if values[name].shape[1:2] == (coarse,)}
    # If the meshes have as many cells, only a trial with one more tells such an array from the result.
    count = coarse + (coarse == fine and not same_mesh(pieces.fine, pieces.coarse))
    padded = partial(np.take, indices=np.arange(count), axis=1, mode="clip")
    values |= {name: padded(values[name]) for name in by_cell}
    for name, derived in in_order_of_use(sources).items():
        values[name] = _on_coarse_mesh(derived, values)
        length = values[name].shape[1:2]
        read = by_cell.intersection(derived.arguments)
        if length == (count,) and (count == fine or read):
            by_cell.add(name)
        elif length == (fine,) and name not in off_mesh:
            result[name] = derived.then(mean_of)
            values[name] = padded(mean_of(values[name][0])[None])
            by_cell.add(name)
        elif read and read <= by_length and coarse != fine:
            warn(
                f"The input {min(read)!r} is averaged, since it is as long as the mesh's {fine:,} cells, "
                f"but {name!r} is derived from it and is not by cell. To keep it whole, give it the "
                f"shape (1, {fine}). If it is by cell, compute {name!r} outside the Inputs."
            )
    return result, by_cell


def _averaged_primaries(
    sources: Mapping[str, Source], off_mesh: Collection[str], pieces: Overlap
) -> dict[str, Source]:
    """The means of the fields, and of the constants and distributions that are as long as the cells."""
    result: dict[str, Source] = {}
    for name, source in sources.items():
        fits = name not in off_mesh and getattr(source, "shape", ())[:1] == (len(pieces.fine.cells),)
        if isinstance(source, np.ndarray) and fits:
            result[name] = _mean_of_cells(pieces.weights(), source)
        elif isinstance(source, Quantiles) and fits:
            result[name] = Averaged(source, pieces, geometric=False)
        elif isinstance(source, RandomField) and has_mesh(source):
            result[name] = averaged(source, pieces)
    return result


def _on_coarse_mesh(derived: Derived, values: Mapping[str, Array]) -> Array:
    try:
        return derived.rows(values, 1)
    except (ValueError, IndexError) as error:
        raise InputError(
            f"The derived input {derived.name!r} fails on the coarse mesh: {error}. If it uses an array over "
            "the cells, make that array an input, so that it is averaged too."
        ) from error


def _mean_of_cells(weights: sparse.csr_array, values: Array) -> Array:
    """Integers and booleans are labels, so a coarse cell takes that of the cell that fills most of it."""
    return means(weights, values[None])[0] if values.dtype.kind == "f" else values[weights.argmax(axis=1)]
