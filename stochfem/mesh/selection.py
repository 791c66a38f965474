"""Choosing the facets of a boundary and the cells of a region: by a predicate, by indices or by a mask.

The tolerance of ``np.isclose`` is 1e-5 of the value, which is 58 m at a northing of 5.8e6. The selection
alone cannot tell that from a band that is meant. So a predicate gets points that report the call, and can
answer it more strictly.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import as_array, is_mask
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.mesh.base import MeshBase, extent_text, topology_of
from stochfem.mesh.geometry import bounds, corners_of, middle_text
from stochfem.mesh.validation import indices

Predicate: TypeAlias = Callable[[Array], ArrayLike]
Selection: TypeAlias = Predicate | ArrayLike
IsClose: TypeAlias = Callable[..., Any]

_RTOL = 1e-5  # NumPy's defaults.
_ATOL = 1e-8
_FAR = 10  # Extents from the origin. Nearer to it, the tolerance is under 1e-4 of the extent.
_TYPED = 2e-7  # Of a coordinate: what single precision, or rounding to metres, may leave.
_SHARE = 0.1  # Of a cell's width. The nearest other midpoint or centroid is a third of it away, or more.


def chosen_facets(mesh: MeshBase, name: str, choice: Selection, renumber: Array | None = None) -> Array:
    """Facet indices from a predicate, indices, a mask or rows of vertices, which ``renumber`` maps."""
    what = f"boundaries[{name!r}]"
    if callable(choice):
        return _not_empty(mesh, name, "facet", _facets_where(mesh, name, choice))
    if as_array(what, choice).ndim != 2:
        return _not_empty(mesh, name, "facet", _listed(mesh, what, choice, "facets"))
    rows = indices(what, choice, len(mesh.points if renumber is None else renumber))
    if rows.shape[1] != mesh.facets.shape[1]:
        raise InputError(f"{what} must have {mesh.facets.shape[1]} vertices a row, got {rows.shape[1]}.")
    found = topology_of(mesh).find(rows if renumber is None else renumber[rows])
    if (found < 0).any():
        raise InputError(f"{what} lists the vertices {rows[np.argmin(found)]}, which are not a facet.")
    return _not_empty(mesh, name, "facet", np.unique(found))


def chosen_cells(mesh: MeshBase, name: str, choice: Selection) -> Array:
    """Cell indices from a predicate of centroids, indices or a mask."""
    if callable(choice):
        return _not_empty(mesh, name, "cell", _cells_where(mesh, name, choice))
    return _not_empty(mesh, name, "cell", _listed(mesh, f"regions[{name!r}]", choice, "cells"))


def _listed(mesh: MeshBase, what: str, choice: ArrayLike, kind: str) -> Array:
    """The cells or facets in a mask or a list of indices. Warns of indices that may be meant as a mask."""
    count = len(getattr(mesh, kind))
    given = as_array(what, choice)
    if is_mask(given, count):
        return np.flatnonzero(given)
    if given.dtype == bool:
        raise InputError(f"{what} as a mask must have shape ({count},), got shape {given.shape}.")
    given = indices(what, choice, count)
    if given.ndim != 1:
        raise InputError(f"{what} must be a list of indices or a mask, got shape {given.shape}.")
    is_chosen = np.zeros(count, bool)
    is_chosen[given] = True
    chosen = np.flatnonzero(is_chosen)
    if len(given) == len(chosen) == count == 2:
        warn(
            f"{what} could be a mask of the 2 {kind}, but is read as their indices, so it names both. "
            "Say which is meant with bools: [True, True] names both."
        )
    elif len(given) > len(chosen):  # Zone numbers repeat, and so does a mask of something else.
        sizes = {
            len(topology_of(mesh).outer): "outer facets",
            len(mesh.facets): "facets",
            len(mesh.points): "points",
            len(mesh.cells): "cells",
        }
        if len(given) in sizes:
            warn(
                f"{what} has as many entries as the mesh has {sizes[len(given)]}, but is read as the indices "
                f"of {len(chosen):,} {kind}. For a mask, give a bool for each of the {count:,} {kind}, as in "
                "zones == 2. For indices, pass np.unique of them."
            )
    return chosen


def _not_empty(mesh: MeshBase, name: str, kind: str, chosen: Array) -> Array:
    if not len(chosen):
        raise InputError(
            f"{name!r} selects no {kind}. A predicate is asked about the middle of each {kind}, "
            f"and the mesh has {extent_text(mesh)}. In place of a == b, which round-off defeats, "
            "write abs(a - b) < d, with d a tenth of a cell."
        )
    return chosen


def _holds(name: str, predicate: Predicate, isclose: IsClose, points: Array) -> Array:
    what = f"The predicate for {name!r}"
    answer = as_array(what, _asked(what, predicate, isclose, points))
    says_yes_or_no = answer.dtype == bool or (answer.dtype.kind in "iu" and np.isin(answer, (0, 1)).all())
    if not says_yes_or_no or answer.shape not in ((len(points),), (len(points), 1)):
        raise InputError(
            f"{what} must return one bool for each row of its {points.shape} points, "
            f"as lambda p: p[:, 0] < 5 does. It returned {answer.dtype} of shape {answer.shape}."
        )
    return answer.ravel().astype(bool)


def _facets_where(mesh: MeshBase, name: str, predicate: Predicate) -> Array:
    """The outer facets at whose middles the predicate holds, or else the inner ones along which it does."""
    lost_lines = []

    def select(isclose: IsClose) -> Array:
        holds = partial(_holds, name, predicate, isclose)
        outer, inner = _outer_and_inner(mesh, holds)
        lost_lines.append(_lost_line(mesh, name, holds, outer, inner))
        return outer if len(outer) else inner

    chosen, too_wide = _selected(mesh, name, "facets", select)
    if warning := too_wide or lost_lines[0]:
        warn(warning)
    return chosen


def _cells_where(mesh: MeshBase, name: str, predicate: Predicate) -> Array:
    def select(isclose: IsClose) -> Array:
        return np.flatnonzero(_holds(name, predicate, isclose, mesh.centroids))

    chosen, too_wide = _selected(mesh, name, "cells", select)
    if too_wide:
        warn(too_wide)
    return chosen


def _outer_and_inner(mesh: MeshBase, holds: Callable[[Array], Array]) -> tuple[Array, Array]:
    topology = topology_of(mesh)
    corners = mesh.points[mesh.facets.T]
    middles = corners.mean(axis=0)
    outer = topology.outer[holds(middles[topology.outer])]
    along = holds(middles) & (topology.facet_cells[:, 1] >= 0)
    # A facet that merely crosses the line may have its midpoint on it, but not these points too.
    for corner in corners if along.any() else ():
        along &= holds((middles + corner) / 2)
    return outer, np.flatnonzero(along)


def _lost_line(mesh: MeshBase, name: str, holds: Callable[[Array], Array], outer: Array, inner: Array) -> str:
    """A warning, or nothing. A strip such as ``x < 1`` holds at inner facets too, but covers their cells."""
    if not len(outer) or not len(inner):
        return ""
    if holds(mesh.centroids)[topology_of(mesh).facet_cells[inner]].any(axis=1).mean() >= 0.5:
        return ""
    place = middle_text(mesh.points, mesh.facets[outer[0]])
    return (
        f"{name!r} holds along {len(inner):,} inner facets, but names only the {len(outer):,} outer ones "
        f"at which it holds too, the first at {place}. For the inner line, leave those out of the "
        "predicate. For both, pass the mask predicate(mesh.points[mesh.facets].mean(axis=1))."
    )


class _Points(np.ndarray):
    """Coordinates that hand ``np.isclose`` of them, or of what is computed from them, to ``isclose``."""

    isclose: IsClose

    def __array_finalize__(self, source: object) -> None:
        self.isclose = getattr(source, "isclose", _isclose)

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False, /) -> Any:
        return array[()] if return_scalar else super().__array_wrap__(array, context, return_scalar)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.isclose:
            return self.isclose(*arguments, **options)
        return super().__array_function__(function, types, arguments, options)


def _isclose(a: Any, b: Any, rtol: Any = _RTOL, atol: Any = _ATOL, equal_nan: bool = False) -> Any:
    a, b, rtol, atol = (np.asarray(x) if isinstance(x, _Points) else x for x in (a, b, rtol, atol))
    return np.isclose(a, b, rtol, atol, equal_nan)


def _asked(what: str, predicate: Predicate, isclose: IsClose, points: Array) -> ArrayLike:
    """What the predicate says of ``points``, with ``isclose`` in place of NumPy's."""
    reporting = points.view(_Points)
    reporting.isclose = isclose
    return _checks.called(what, predicate, reporting)


def values_of(what: str, function: Callable[[Array], ArrayLike], points: Array) -> ArrayLike:
    """What a function gives at a copy of ``points``. It warns of a band that only their origin makes."""
    extent = np.ptp(points, axis=0).max() if len(points) else 0.0
    if not 0 < _FAR * extent < np.abs(points).max(initial=0):
        return _checks.called(what, function, points.copy())

    def isclose(a: Any, b: Any, rtol: Any = _RTOL, atol: Any = _ATOL, equal_nan: bool = False) -> Any:
        given = _isclose(a, b, rtol, atol, equal_nan)
        narrow = _isclose(a, b, _TYPED, atol + _RTOL * extent, equal_nan)
        if np.all(rtol == _RTOL) and np.any(given & ~narrow):
            warn(
                f"{what} uses np.isclose, whose tolerance is {_RTOL * np.abs(np.asarray(b)).max():.3g} at "
                "these coordinates. Give a distance: np.isclose(a, b, rtol=0, atol=d), or abs(a - b) <= d."
            )
        return given

    return _asked(what, function, isclose, points.copy())


def _selected(mesh: MeshBase, name: str, kind: str, select: Callable[[IsClose], Array]) -> tuple[Array, str]:
    """The cells or facets chosen with NumPy's ``isclose``, and a warning if they exceed the nearest ones."""
    is_used = False

    def noted(*arguments: Any, **options: Any) -> Any:
        nonlocal is_used
        is_used = True
        return _isclose(*arguments, **options)

    chosen = select(noted)
    if not is_used or not len(chosen):
        return chosen, ""
    strict = _StrictIsClose(mesh, chosen if kind == "cells" else topology_of(mesh).facet_cells[chosen, 0])
    # A coordinate that was typed with few digits misses its line, which is still the nearest.
    while not len(nearest := select(strict)) and strict.reach:
        strict.widen()
    if not strict.reach or np.array_equal(nearest, chosen):
        return chosen, ""
    return chosen, (
        f"The predicate for {name!r} uses np.isclose, whose tolerance is {strict.reach:.3g} at these "
        f"coordinates and reaches across cells. So it names {len(chosen):,} {kind}, where a narrow tolerance "
        f"names {len(nearest):,}. Give a distance: np.isclose(a, b, rtol=0, atol={strict.atol:.10g}), "
        f"or abs(a - b) <= {strict.atol:.10g}."
    )


class _StrictIsClose:
    """``np.isclose`` that grants what the caller asked for by ``atol``, and beyond it a part of a cell."""

    def __init__(self, mesh: MeshBase, cells: Array) -> None:
        low, high = bounds(mesh.points)
        self.sizes = np.maximum(-low, high)
        self.extent = (high - low).max()
        self.widths = np.ptp(corners_of(mesh.points, mesh.cells[cells]), axis=0).min(axis=1)
        self.reach = 0.0
        """The widest tolerance that NumPy would have applied."""
        self.atol = np.inf
        """The narrowest that was applied in its place."""

    def widen(self) -> None:
        self.widths *= 2
        self.reach = 0.0
        self.atol = np.inf

    def __call__(self, a: Any, b: Any, rtol: Any = _RTOL, atol: Any = _ATOL, equal_nan: bool = False) -> Any:
        size = np.abs(np.asarray(b)).max(initial=0)
        meant = 0.0 if np.all(atol == _ATOL) else atol
        # Only the axes with coordinates this large count, so that thin layers leave a northing its slack.
        slack = _SHARE * self.widths[self.sizes >= min(size / 2, self.sizes.max())].min()
        if np.any(rtol > _RTOL):  # It may be meant as a band, but not one that grows with the origin.
            slack = max(slack, np.max(rtol) * self.extent)
        allowed = np.max(meant) + float(f"{slack:.1g}")
        reach = np.max(atol + rtol * size)
        if not reach > allowed:
            return _isclose(a, b, rtol, atol, equal_nan)
        self.reach = max(self.reach, reach)
        self.atol = min(self.atol, allowed)
        return _isclose(a, b, rtol, atol, equal_nan) & _isclose(a, b, 0, allowed, equal_nan)
