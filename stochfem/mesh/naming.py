"""Finding boundaries and regions by name, and a value for each cell, which may be given by region."""

from collections.abc import Collection, Mapping

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh.base import MeshBase, extent_text, topology_of
from stochfem.mesh.geometry import round_off
from stochfem.mesh.selection import values_of

_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
_SIDE_TOLERANCE = 1e-4  # Of the thickness of the facet's cell; wide enough for single-precision files.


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


def is_by_cell(value: object) -> bool:
    """Whether a value's type says that it gives one entry a cell, whatever their number."""
    return isinstance(value, Mapping) or callable(value)


def per_cell(mesh: MeshBase, what: str, value: object, *, default: object = None) -> Array:
    """A new, finite array ``(cells, ...)``. A mapping must cover every cell unless there is a ``default``."""
    count = len(mesh.cells)
    if isinstance(value, Mapping):
        return _by_region(mesh, what, value, default)
    array = _checks.finite(what, values_of(what, value, mesh.centroids) if callable(value) else value)
    if array.ndim == 0:
        return np.full(count, array)
    if len(array) != count:
        raise InputError(
            f"{what} must give one value for each of the {count:,} cells, got shape {array.shape}."
        )
    # A function of 1D points (n, 1) naturally returns a column.
    return array[:, 0].copy() if callable(value) and array.shape == (count, 1) else array.copy()


def scalar_per_cell(mesh: MeshBase, what: str, value: object, *, default: object = None) -> Array:
    """Like :func:`per_cell`, where each cell must have one number."""
    values = per_cell(mesh, what, value, default=default)
    if values.ndim != 1:
        raise InputError(f"{what} must be one number a cell, got shape {values.shape}.")
    return values


def _by_region(mesh: MeshBase, what: str, by_name: Mapping[str, object], default: object) -> Array:
    names = list(by_name)
    values = [_checks.finite(f"{what}[{name!r}]", by_name[name]) for name in names]
    table = _stacked(what, [*values, _checks.finite(what, 0.0 if default is None else default)])
    owner = np.full(len(mesh.cells), -1)
    for number, name in enumerate(names):
        cells = region_cells(mesh, name, what)
        for other in np.unique(owner[cells]):
            if other >= 0 and not np.array_equal(table[other], table[number]):
                raise InputError(
                    f"{what} gives different values to the regions {names[other]!r} and {name!r}, which "
                    "share cells. Give one value for each cell, or part the regions with mesh.with_regions."
                )
        owner[cells] = number
    if default is None and len(bare := np.flatnonzero(owner < 0)):
        raise InputError(
            f"{what} gives no value to {len(bare):,} cells, the first at "
            f"{_checks.point_text(mesh.centroids[bare[0]])}. {how_to_cover(mesh, owner < 0)}"
        )
    return table[owner]


def how_to_cover(mesh: MeshBase, bare: Array) -> str:
    """The remedy for a mask of cells without a value. It offers no region that would overlap another."""
    left = bare.copy()
    names = []
    for name, cells in sorted(mesh.regions.items(), key=lambda region: -len(region[1])):
        if len(cells) and left[cells].all():
            names.append(name)
            left[cells] = False
    if left.any():
        return "Name them with mesh.with_regions, and add that region."
    return f"Add the regions: {', '.join(names)}."


def _stacked(what: str, values: list[Array]) -> Array:
    """One table of values. Among square matrices, a number is that multiple of the identity."""
    shapes = {value.shape for value in values} - {()}
    if len(shapes) > 1:
        raise InputError(f"{what} must give every region a value of one shape, got shapes {sorted(shapes)}.")
    shape = shapes.pop() if shapes else ()
    unit = np.eye(shape[0]) if len(shape) == 2 and shape[0] == shape[1] else np.ones(shape)
    return np.array([value if value.ndim else value * unit for value in values])
