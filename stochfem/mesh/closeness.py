"""Noticing a function of points whose ``np.isclose`` reaches across cells.

Its tolerance is 1e-5 of the value, which is 58 m at a northing of 5.8e6. The selection alone cannot tell that
from a band that is meant. So the predicate gets points that report the call, and can answer it more strictly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import warn
from stochfem._types import Array
from stochfem.mesh.base import MeshBase
from stochfem.mesh.geometry import bounds, corners_of

Predicate: TypeAlias = Callable[[Array], ArrayLike]
IsClose: TypeAlias = Callable[..., Any]

_RTOL = 1e-5  # NumPy's defaults.
_ATOL = 1e-8
_FAR = 10  # Extents from the origin. Nearer to it, the tolerance is under 1e-4 of the extent.
_TYPED = 2e-7  # Of a coordinate: what single precision, or rounding to metres, may leave.
_SHARE = 0.1  # Of a cell's width. The nearest other midpoint or centroid is a third of it away, or more.


class Overreach(NamedTuple):
    """What ``np.isclose`` took in beyond the nearest facets or cells."""

    reach: float
    """The widest tolerance that it applied."""
    atol: float
    """A tolerance that selects the nearest alone."""
    nearest: int
    """How many those are."""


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


def asked(what: str, predicate: Predicate, isclose: IsClose, points: Array) -> ArrayLike:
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

    return asked(what, function, isclose, points.copy())


def watched(
    mesh: MeshBase, select: Callable[[IsClose], Array], cells_of: Callable[[Array], Array]
) -> tuple[Array, Overreach | None]:
    """What ``select`` chooses with NumPy's ``isclose``, and how that exceeds the nearest items, if it does.

    ``cells_of`` gives the cells in or beside which some items lie.
    """
    is_used = False

    def noted(*arguments: Any, **options: Any) -> Any:
        nonlocal is_used
        is_used = True
        return _isclose(*arguments, **options)

    chosen = select(noted)
    if not is_used or not len(chosen):
        return chosen, None
    strict = _Strict(mesh, cells_of(chosen))
    # A coordinate that was typed with few digits misses its line, which is still the nearest.
    while not len(nearest := select(strict)) and strict.reach:
        strict.widen()
    if not strict.reach or np.array_equal(nearest, chosen):
        return chosen, None
    return chosen, Overreach(strict.reach, strict.atol, len(nearest))


class _Strict:
    """``np.isclose`` that grants what the caller asked for by ``atol``, and beyond it a part of a cell."""

    def __init__(self, mesh: MeshBase, cells: Array) -> None:
        low, high = bounds(mesh.points)
        self.sizes = np.maximum(-low, high)
        self.extent = (high - low).max()
        self.widths = np.ptp(corners_of(mesh.points, mesh.cells[cells]), axis=0).min(axis=1)
        self.reach = 0.0
        self.atol = np.inf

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
