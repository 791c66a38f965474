"""Any field as its means over the cells of a coarser mesh."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochfem._errors import InputError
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
from stochfem.fields.overlap import Overlap, overlap
from stochfem.mesh import Mesh, checked_mesh

_VALUES_AT_ONCE = 2**22  # Of fine realisations, so that many coarse ones need little memory.
_CLOSE = 1e-6  # Eigenvalues nearer than this, relatively, have no accurate difference quotient.


@cell_means.register
def _on_mesh(field: RandomField, coarse_mesh: Mesh) -> RandomField:
    coarse = checked_mesh(coarse_mesh)
    if not isinstance(getattr(field, "mesh", None), Mesh):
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

    def _obstacle(self, names: Iterable[str] | None) -> str | None:
        return why_no_pullback(self._field)

    def _linearise(self, xi: Array) -> Linearised:
        fine = linearise(self._field, xi)
        spread = self._weights.T
        if not self._positive:
            return Linearised(means(self._weights, fine.values), lambda w: fine.pullback(means(spread, w)))
        logs, through_log = _mapped(fine.values, np.log, np.reciprocal)
        values, through_exp = _mapped(means(self._weights, logs), np.exp, np.exp)
        return Linearised(values, lambda w: fine.pullback(through_log(means(spread, through_exp(w)))))

    def _sample_limit(self) -> int | None:
        return sample_limit(self._field)

    def __repr__(self) -> str:
        return f"{self._field!r} averaged over {len(self.mesh.cells):,} cells"


def means(weights: sparse.csr_array, values: Array, *, geometric: bool = False) -> Array:
    """Values ``(n, fine cells, ...)`` as ``(n, coarse cells, ...)``.

    The geometric mean of tensors is the exponential of the mean of their matrix logarithms.
    """
    coarse, fine = weights.shape
    if values.shape[1:2] != (fine,):
        raise InputError(f"Only values of shape (n, {fine}, ...) can be averaged, got {values.shape}.")
    if geometric:
        return _mapped(means(weights, _mapped(values, np.log, np.reciprocal)[0]), np.exp, np.exp)[0]
    columns = np.moveaxis(values, 1, 0)
    result = (weights @ columns.reshape(fine, -1)).reshape(coarse, *columns.shape[1:])
    return np.ascontiguousarray(np.moveaxis(result, 0, 1))


def all_positive(values: Array) -> bool:
    """Whether ``values (n, cells, ...)`` are positive numbers or symmetric positive definite tensors."""
    if not _are_tensors(values):
        return bool((values > 0).all())
    asymmetry = np.abs(values - values.swapaxes(2, 3)).max(axis=(2, 3))
    eigenvalues = np.linalg.eigvalsh(values)
    return bool(((eigenvalues[..., 0] > 0) & (asymmetry <= _CLOSE * eigenvalues[..., -1])).all())


def _are_tensors(values: Array) -> bool:
    return values.ndim == 4 and values.shape[2] == values.shape[3]


def _mapped(values: Array, function: np.ufunc, slope: np.ufunc) -> tuple[Array, Callable[[Array], Array]]:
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
