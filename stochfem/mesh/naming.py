"""Boundaries and regions: choosing their members, finding them by name, and values given by region."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh import validation
from stochfem.mesh.geometry import bounds, round_off

if TYPE_CHECKING:
    from stochfem.mesh.core import Mesh

_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
_SIDE_TOLERANCE = 1e-4  # Of the thickness of the facet's cell; wide enough for single-precision files.


def extent_text(mesh: Mesh) -> str:
    """The bounding box, for a message."""
    ranges = zip("xyz", *bounds(mesh.points), strict=False)
    return ", ".join(f"{axis} from {low:.10g} to {high:.10g}" for axis, low, high in ranges)


def _unknown(what: str, kind: str, name: Any, options: Collection[str], offer: str) -> InputError:
    return InputError(
        f"{what} names the {kind} {name!r}, which the mesh lacks.{_checks.suggestion(name, options)} {offer}"
    )


def _as_name(name: Any) -> Any:
    """Unnamed tags are called "7", and the number 7 means the same."""
    return str(name) if isinstance(name, int | np.integer) else name


def boundary(mesh: Mesh, name: Any, what: str) -> Array:
    """The facets of a named boundary, of ``"all"`` or of a side of the bounding box."""
    name, own, built_in = _as_name(name), list(mesh.boundaries), ["all", *_SIDES[: 2 * mesh.dim]]
    if name in own:
        return mesh.boundaries[name]
    if name not in built_in:
        offer = f"It has: {', '.join(sorted(own))}." if own else "It has no named boundaries."
        raise _unknown(what, "boundary", name, own + built_in, f"{offer} Also valid: {', '.join(built_in)}.")
    facets = mesh._topology.outer if name == "all" else _side(mesh, *divmod(_SIDES.index(name), 2))
    if not len(facets):
        raise InputError(
            f"{what} names the side {name!r}, but no facet lies flat on that side of the bounding box "
            f"({extent_text(mesh)}). Name the part you mean with mesh.with_boundaries."
        )
    return facets


def _side(mesh: Mesh, axis: int, end: int) -> Array:
    topology, x = mesh._topology, mesh.points[:, axis]
    gap = np.abs(x[topology.facets[topology.outer]] - (x.max() if end else x.min())).max(axis=1)
    thickness = np.ptp(x[mesh.cells[topology.facet_cells[topology.outer, 0]]], axis=1)
    return topology.outer[gap <= _SIDE_TOLERANCE * thickness + round_off(mesh.points)[axis]]


def region(mesh: Mesh, name: Any, what: str) -> Array:
    """The cells of a named region."""
    name, own = _as_name(name), list(mesh.regions)
    if name not in own:
        offer = f"It has: {', '.join(sorted(own))}." if own else "It has none; add some with with_regions."
        raise _unknown(what, "region", name, own, offer)
    return mesh.regions[name]


def _holds(name: str, predicate: Callable[[Array], Any], points: Array) -> Array:
    answer = np.asarray(_checks.called(f"The predicate for {name!r}", predicate, points))
    if answer.dtype != bool or answer.shape not in ((len(points),), (len(points), 1)):
        raise InputError(
            f"The predicate for {name!r} must return one bool for each row of its {points.shape} points, "
            f"as lambda p: p[:, 0] < 5 does. It returned {answer.dtype} of shape {answer.shape}."
        )
    return answer.ravel()


def _facets_where(mesh: Mesh, name: str, predicate: Callable[[Array], Any]) -> Array:
    outer = mesh._topology.outer
    chosen = outer[_holds(name, predicate, mesh.points[mesh.facets[outer]].mean(axis=1))]
    if len(chosen):
        return chosen
    corners = mesh.points[mesh.facets]
    middle = corners.mean(axis=1)
    along = _holds(name, predicate, middle)
    # A facet that merely crosses the line may have its midpoint on it, but not these points too.
    for corner in corners.transpose(1, 0, 2):
        along = along & _holds(name, predicate, (middle + corner) / 2)
    return np.flatnonzero(along)


def chosen_facets(mesh: Mesh, name: str, choice: Any, renumber: Array | None = None) -> Array:
    """Facet indices from a predicate, indices, a mask or rows of vertices, which ``renumber`` maps."""
    what = f"boundaries[{name!r}]"
    if callable(choice):
        return _not_empty(mesh, name, "facet", _facets_where(mesh, name, choice))
    if validation.regular(what, choice).ndim == 2:
        rows = validation.indices(what, choice, len(mesh.points if renumber is None else renumber))
        if rows.shape[1] != mesh.facets.shape[1]:
            raise InputError(f"{what} must have {mesh.facets.shape[1]} vertices a row, got {rows.shape[1]}.")
        choice = mesh._topology.find(rows if renumber is None else renumber[rows])
        if (choice < 0).any():
            raise InputError(f"{what} lists the vertices {rows[np.argmin(choice)]}, which are not a facet.")
    return _not_empty(mesh, name, "facet", validation.members(what, choice, len(mesh.facets)))


def chosen_cells(mesh: Mesh, name: str, choice: Any) -> Array:
    """Cell indices from a predicate of centroids, indices or a mask."""
    if callable(choice):
        choice = _holds(name, choice, mesh.centroids)
    return _not_empty(mesh, name, "cell", validation.members(f"regions[{name!r}]", choice, len(mesh.cells)))


def _not_empty(mesh: Mesh, name: str, kind: str, chosen: Array) -> Array:
    if not len(chosen):
        raise InputError(
            f"{name!r} selects no {kind}. A predicate is asked about the middle of each {kind}, "
            f"and the mesh has {extent_text(mesh)}."
        )
    return chosen


def per_cell(mesh: Mesh, what: str, value: Any, default: Any) -> Array:
    """Finite values ``(cells, ...)`` from a number, an array, a mapping by region or a function."""
    count = len(mesh.cells)
    if isinstance(value, Mapping):
        return _by_region(mesh, what, value, default)
    array = _checks.finite(what, _checks.called(what, value, mesh.centroids) if callable(value) else value)
    if array.ndim == 0:
        return np.full(count, array)
    if len(array) != count:
        raise InputError(
            f"{what} must give one value for each of the {count:,} cells, got shape {array.shape}."
        )
    # A function of 1D points (n, 1) naturally returns a column.
    return array[:, 0].copy() if callable(value) and array.shape == (count, 1) else array.copy()


def _by_region(mesh: Mesh, what: str, by_name: Mapping[Any, Any], default: Any) -> Array:
    names = list(by_name)
    values = [_checks.finite(f"{what}[{name!r}]", by_name[name]) for name in names]
    table = _stacked(what, [*values, _checks.finite(what, 0.0 if default is None else default)])
    owner = np.full(len(mesh.cells), -1)
    for number, name in enumerate(names):
        cells = region(mesh, name, what)
        for other in np.unique(owner[cells]):
            if other >= 0 and not np.array_equal(table[other], table[number]):
                raise InputError(
                    f"{what} gives different values to the regions {names[other]!r} and {name!r}, which "
                    "share cells. Give one value for each cell, or part the regions with mesh.with_regions."
                )
        owner[cells] = number
    if default is None and len(bare := np.flatnonzero(owner < 0)):
        missing = [name for name, cells in mesh.regions.items() if (owner[cells] < 0).any()]
        remedy = f"Add the regions: {', '.join(missing)}." if missing else "Name them with mesh.with_regions."
        raise InputError(
            f"{what} gives no value to {len(bare):,} cells, the first at "
            f"{_checks.point_text(mesh.centroids[bare[0]])}. {remedy}"
        )
    return table[owner]


def _stacked(what: str, values: list[Array]) -> Array:
    """One table of values. Among square matrices, a number is that multiple of the identity."""
    shapes = {value.shape for value in values} - {()}
    if len(shapes) > 1:
        raise InputError(f"{what} must give every region a value of one shape, got shapes {sorted(shapes)}.")
    shape = shapes.pop() if shapes else ()
    unit = np.eye(shape[0]) if len(shape) == 2 and shape[0] == shape[1] else np.ones(shape)
    return np.array([value if value.ndim else value * unit for value in values])
