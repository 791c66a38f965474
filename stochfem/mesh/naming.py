"""Boundaries and regions: choosing their members, and finding them by name."""

from collections.abc import Callable, Collection
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import as_array, is_mask
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.mesh.base import MeshBase, topology_of
from stochfem.mesh.closeness import IsClose, Overreach, Predicate, asked, watched
from stochfem.mesh.geometry import bounds, round_off
from stochfem.mesh.validation import indices, members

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


def _holds(name: str, predicate: Predicate, isclose: IsClose, points: Array) -> Array:
    what = f"The predicate for {name!r}"
    answer = as_array(what, asked(what, predicate, isclose, points))
    says_yes_or_no = answer.dtype == bool or (answer.dtype.kind in "iu" and np.isin(answer, (0, 1)).all())
    if not says_yes_or_no or answer.shape not in ((len(points),), (len(points), 1)):
        raise InputError(
            f"{what} must return one bool for each row of its {points.shape} points, "
            f"as lambda p: p[:, 0] < 5 does. It returned {answer.dtype} of shape {answer.shape}."
        )
    return answer.ravel().astype(bool)


def _facets_where(mesh: MeshBase, name: str, predicate: Predicate) -> Array:
    """The outer facets at whose middles the predicate holds, or else the inner ones along which it does."""
    facet_cells = topology_of(mesh).facet_cells
    doubts = []

    def select(isclose: IsClose) -> Array:
        holds = partial(_holds, name, predicate, isclose)
        outer, inner = _outer_and_inner(mesh, holds)
        doubts.append(_lost_line(mesh, name, holds, outer, inner))
        return outer if len(outer) else inner

    chosen, overreach = watched(mesh, select, lambda facets: facet_cells[facets, 0])
    if overreach:
        _warn_of_overreach(name, "facets", len(chosen), overreach)
    elif doubts[0]:
        warn(doubts[0])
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
    place = _checks.point_text(mesh.points[mesh.facets[outer[0]]].mean(axis=0))
    return (
        f"{name!r} holds along {len(inner):,} inner facets, but names only the {len(outer):,} outer ones "
        f"at which it holds too, the first at {place}. For the inner line, leave those out of the "
        "predicate. For both, pass the mask predicate(mesh.points[mesh.facets].mean(axis=1))."
    )


def _cells_where(mesh: MeshBase, name: str, predicate: Predicate) -> Array:
    def select(isclose: IsClose) -> Array:
        return np.flatnonzero(_holds(name, predicate, isclose, mesh.centroids))

    chosen, overreach = watched(mesh, select, lambda cells: cells)
    if overreach:
        _warn_of_overreach(name, "cells", len(chosen), overreach)
    return chosen


def _warn_of_overreach(name: str, kind: str, count: int, overreach: Overreach) -> None:
    warn(
        f"The predicate for {name!r} uses np.isclose, whose tolerance is {overreach.reach:.3g} at these "
        f"coordinates and reaches across cells. So it names {count:,} {kind}, where a narrow tolerance names "
        f"{overreach.nearest:,}. Give a distance: np.isclose(a, b, rtol=0, atol={overreach.atol:.10g}), "
        f"or abs(a - b) <= {overreach.atol:.10g}."
    )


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
    chosen = members(what, choice, count)
    given = as_array(what, choice)
    if is_mask(given, count):
        return chosen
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
