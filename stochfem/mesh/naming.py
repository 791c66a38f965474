"""Boundaries and regions: choosing their members, and finding them by name."""

from collections.abc import Callable, Collection
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import as_array
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.mesh.base import MeshBase, topology_of
from stochfem.mesh.geometry import bounds, round_off
from stochfem.mesh.validation import indices, members

Predicate: TypeAlias = Callable[[Array], ArrayLike]
Selection: TypeAlias = Predicate | ArrayLike

_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
_SIDE_TOLERANCE = 1e-4  # Of the thickness of the facet's cell; wide enough for single-precision files.
_LISTED = 5  # So many points are spelt out in a message.


def extent_text(mesh: MeshBase) -> str:
    """The bounding box, for a message."""
    ranges = zip("xyz", *bounds(mesh.points), strict=False)
    return ", ".join(f"{axis} from {low:.10g} to {high:.10g}" for axis, low, high in ranges)


def _unknown(what: str, kind: str, name: str | int, options: Collection[str], offer: str) -> InputError:
    return InputError(
        f"{what} names the {kind} {name!r}, which the mesh lacks.{_checks.suggestion(name, options)} {offer}"
    )


def _as_name(name: str | int) -> str:
    """Unnamed tags are called "7", and the number 7 means the same."""
    return str(name) if isinstance(name, int | np.integer) else name


def boundary_facets(mesh: MeshBase, name: str | int, what: str) -> Array:
    """The facets of a boundary, of ``"all"`` or of a side like ``"xmin"``. Errors open with ``what``."""
    name = _as_name(name)
    own = list(mesh.boundaries)
    built_in = ["all", *_SIDES[: 2 * mesh.dim]]
    if name in own:
        return mesh.boundaries[name]
    if name not in built_in:
        offer = f"It has: {', '.join(sorted(own))}." if own else "It has no named boundaries."
        raise _unknown(what, "boundary", name, own + built_in, f"{offer} Also valid: {', '.join(built_in)}.")
    facets = topology_of(mesh).outer if name == "all" else _side(mesh, *divmod(_SIDES.index(name), 2))
    if not len(facets):
        raise InputError(
            f"{what} names the side {name!r}, but no facet lies flat on that side of the bounding box "
            f"({extent_text(mesh)}). Name the part you mean with mesh.with_boundaries."
        )
    return facets


def _side(mesh: MeshBase, axis: int, end: int) -> Array:
    topology = topology_of(mesh)
    x = mesh.points[:, axis]
    gap = np.abs(x[topology.facets[topology.outer]] - (x.max() if end else x.min())).max(axis=1)
    thickness = np.ptp(x[mesh.cells[topology.facet_cells[topology.outer, 0]]], axis=1)
    return topology.outer[gap <= _SIDE_TOLERANCE * thickness + round_off(mesh.points)[axis]]


def region_cells(mesh: MeshBase, name: str | int, what: str) -> Array:
    """The cells of a named region. Errors open with ``what``."""
    name = _as_name(name)
    own = list(mesh.regions)
    if name not in own:
        offer = f"It has: {', '.join(sorted(own))}." if own else "It has none; add some with with_regions."
        raise _unknown(what, "region", name, own, offer)
    return mesh.regions[name]


def cells_holding(mesh: MeshBase, what: str, points: ArrayLike) -> Array:
    """The cell that holds each point. Points outside are refused."""
    points = _checks.points(what, points, mesh.dim)
    cells = mesh.locate(points)
    if not len(outside := np.flatnonzero(cells < 0)):
        return cells
    listed = ", ".join(f"{i} at {_checks.point_text(points[i])}" for i in outside[:_LISTED])
    more = f" and {len(outside) - _LISTED:,} more" if len(outside) > _LISTED else ""
    hint = "Check for swapped axes, other units, or a hole in the mesh there."
    if mesh.dim > 1 and (mesh.locate(points[:, [1, 0, 2][: mesh.dim]]) >= 0).all():
        hint = "All would be inside with x and y swapped; check the order of the axes, and the units."
    raise InputError(
        f"{what}: {len(outside):,} of {len(points):,} points lie outside the mesh: "
        f"number {listed}{more}. The mesh has {extent_text(mesh)}. {hint}"
    )


def _holds(name: str, predicate: Predicate, points: Array) -> Array:
    what = f"The predicate for {name!r}"
    answer = as_array(what, _checks.called(what, predicate, points))
    says_yes_or_no = answer.dtype == bool or (answer.dtype.kind in "iu" and np.isin(answer, (0, 1)).all())
    if not says_yes_or_no or answer.shape not in ((len(points),), (len(points), 1)):
        raise InputError(
            f"{what} must return one bool for each row of its {points.shape} points, "
            f"as lambda p: p[:, 0] < 5 does. It returned {answer.dtype} of shape {answer.shape}."
        )
    return answer.ravel().astype(bool)


def _facets_where(mesh: MeshBase, name: str, predicate: Predicate) -> Array:
    """The outer facets at whose middles the predicate holds, or else the inner ones along which it does."""
    topology = topology_of(mesh)
    corners = mesh.points[mesh.facets.T]
    middles = corners.mean(axis=0)
    outer = topology.outer[_holds(name, predicate, middles[topology.outer])]
    along = _holds(name, predicate, middles) & (topology.facet_cells[:, 1] >= 0)
    # A facet that merely crosses the line may have its midpoint on it, but not these points too.
    for corner in corners if along.any() else ():
        along &= _holds(name, predicate, (middles + corner) / 2)
    inner = np.flatnonzero(along)
    if len(outer) and len(inner):
        _warn_of_lost_line(mesh, name, predicate, outer, inner)
    return outer if len(outer) else inner


def _warn_of_lost_line(mesh: MeshBase, name: str, predicate: Predicate, outer: Array, inner: Array) -> None:
    """A strip such as ``x < 1`` holds at inner facets too, but unlike a line it covers their cells."""
    covered = _holds(name, predicate, mesh.centroids)[topology_of(mesh).facet_cells[inner]].any(axis=1)
    if covered.mean() < 0.5:
        place = _checks.point_text(mesh.points[mesh.facets[outer[0]]].mean(axis=0))
        warn(
            f"{name!r} holds along {len(inner):,} inner facets, but names only the {len(outer):,} outer ones "
            f"at which it holds too, the first at {place}. For the inner line, leave those out of the "
            "predicate. For both, pass the mask predicate(mesh.points[mesh.facets].mean(axis=1))."
        )


def chosen_facets(mesh: MeshBase, name: str, choice: Selection, renumber: Array | None = None) -> Array:
    """Facet indices from a predicate, indices, a mask or rows of vertices, which ``renumber`` maps."""
    what = f"boundaries[{name!r}]"
    if callable(choice):
        return _not_empty(mesh, name, "facet", _facets_where(mesh, name, choice))
    if as_array(what, choice).ndim == 2:
        rows = indices(what, choice, len(mesh.points if renumber is None else renumber))
        if rows.shape[1] != mesh.facets.shape[1]:
            raise InputError(f"{what} must have {mesh.facets.shape[1]} vertices a row, got {rows.shape[1]}.")
        choice = topology_of(mesh).find(rows if renumber is None else renumber[rows])
        if (choice < 0).any():
            raise InputError(f"{what} lists the vertices {rows[np.argmin(choice)]}, which are not a facet.")
    return _not_empty(mesh, name, "facet", members(what, choice, len(mesh.facets)))


def chosen_cells(mesh: MeshBase, name: str, choice: Selection) -> Array:
    """Cell indices from a predicate of centroids, indices or a mask."""
    if callable(choice):
        choice = _holds(name, choice, mesh.centroids)
    return _not_empty(mesh, name, "cell", members(f"regions[{name!r}]", choice, len(mesh.cells)))


def _not_empty(mesh: MeshBase, name: str, kind: str, chosen: Array) -> Array:
    if not len(chosen):
        raise InputError(
            f"{name!r} selects no {kind}. A predicate is asked about the middle of each {kind}, "
            f"and the mesh has {extent_text(mesh)}."
        )
    return chosen
