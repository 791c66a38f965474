"""The unknowns with which an element takes given values, where not every unknown is a value at a point."""

from __future__ import annotations

import copy
import itertools
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array

if TYPE_CHECKING:
    import skfem

AS_UNKNOWNS = "Give the unknowns themselves, as an array over all of them, such as basis.project(...) makes."

_DEGREE = 6  # Of the polynomial that is differentiated. It holds every function of the plane elements.
_PATCH = 0.25  # The share of a cell's width, around a point, to which that polynomial is fitted.
_ROUGH = 1e-3  # Of the range of the values. A larger misfit of the polynomial shows a jump or a kink.


class FixedUnknowns:
    """What each Dirichlet unknown is: a value, a derivative, the weight of a higher mode, or a flux.

    The values' own functions sum to one, so a constant has zero for each derivative and mode.
    """

    def __init__(self, basis: skfem.CellBasis, fixed: Array) -> None:
        self._basis = basis
        dofs = basis.dofs.element_dofs
        place = np.empty(basis.N, np.int64)
        place[dofs.ravel()] = np.arange(dofs.size)
        self._local, self._cells = np.divmod(place[fixed], dofs.shape[1])

        names = _local_names(basis.elem, basis.Nbfun)
        # scikit-fem appends "^n" for each vector or composite that wraps an element, the outermost last.
        paths = [tuple(map(int, re.findall(r"\^(\d+)", name)))[::-1] for name in names]
        components = sorted(set(paths))
        self.components = len(components)
        self._local_components = np.array([components.index(path) for path in paths])
        self.component = self._local_components[self._local]
        fields = basis.basis[0]
        has_gradient = [fields[path[0] - 1 if len(fields) > 1 else 0].grad is not None for path in paths]
        self.is_flux = ~np.array(has_gradient)[self._local]
        """Whether it belongs to an element of H(div) or H(curl)."""

        self._axes = np.array([re.sub(r"^u_([xyz]+|n)\b.*|.*", r"\1", name, count=1) for name in names])
        self._is_derivative = (self._axes[self._local] != "") & ~self.is_flux
        self._places = np.array(getattr(basis.elem, "doflocs", np.zeros((len(names), 1))), float)
        self._is_mode = np.isnan(self._places).any(axis=1)[self._local] & ~self.is_flux
        if self._is_derivative.all():  # With no value beside them, slopes are what the user gives.
            self._is_derivative[:] = False
        self.is_value = ~(self._is_derivative | self._is_mode)

        unknown = np.full((len(fixed), basis.mesh.dim()), np.nan)
        self.points = basis.doflocs.T[fixed] if hasattr(basis, "doflocs") else unknown
        """``(fixed, dim)``, with NaN for an unknown that has no place."""
        # A plate's unknowns on an edge lie at its middle. scikit-fem misplaces those of the 15-parameter one.
        of_plates = np.isin(self._local_components, self._local_components[self._axes == "n"])
        for local in np.flatnonzero(of_plates).tolist():
            if (ends := self._edge(local)) is not None:
                self._places[local] = ends.mean(axis=1)
                rows = self._local == local
                self.points[rows] = basis.mapping.F(self._places[local][:, None])[:, self._cells[rows], 0].T

    def _edge(self, local: int) -> Array | None:
        """The ends ``(2, 2)`` of the edge of the plane reference cell to which a local function belongs."""
        element = self._basis.elem
        shape = element.refdom
        place = local - element.nodal_dofs * shape.nnodes
        if len(shape.p) != 2 or not 0 <= place < element.facet_dofs * shape.nfacets:
            return None
        return shape.p[:, shape.facets[place // element.facet_dofs]]

    def interpolated(self, function: Callable[[Array], Array]) -> Array:
        """The unknowns of a function that gives ``(n, components)`` at points ``(n, dim)``."""
        result = np.zeros(len(self.points))
        placeless = self.is_flux & np.isnan(self.points).any(axis=1)
        result[placeless] = np.nan
        rows = np.flatnonzero(self.is_value & ~placeless)
        if len(rows):
            result[rows] = function(self.points[rows])[np.arange(len(rows)), self.component[rows]]
        spread = np.ptp(result[rows]) if len(rows) else 0.0
        for local in np.unique(self._local[~self.is_value]).tolist():
            rows = np.flatnonzero(self._local == local)
            if self._is_mode[rows[0]]:
                result[rows] = self._mode(local, self._cells[rows], function)
            else:
                result[rows] = self._derivative(local, self._cells[rows], function, spread)
        return result

    def _sampled(
        self, local: int, cells: Array, reference: Array, function: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The images ``(cells, n, dim)`` of reference points, and this unknown's component there."""
        points = self._basis.mapping.F(reference, tind=cells).transpose(1, 2, 0)
        values = function(points.reshape(-1, points.shape[2]))[:, self._local_components[local]]
        return points, values.reshape(points.shape[:2])

    def _shapes(self, functions: list[int], cells: Array, reference: Array, order: int = 0) -> Array:
        """The one component that each local function has, or its gradient: ``(functions, ..., cells, n)``."""
        element = fresh(self._basis.elem)
        own = (self._basis.mesh.dim(),) * order + (len(cells), reference.shape[1])
        result = []
        for local in functions:
            fields = element.gbasis(self._basis.mapping, reference, local, tind=cells)
            parts = [field.get(order).reshape(-1, *own) for field in fields if field.grad is not None]
            result.append(np.concatenate(parts).sum(axis=0))
        return np.array(result)

    def _mode(self, local: int, cells: Array, function: Callable[[Array], Array]) -> Array:
        """By least squares on the mode's own edge or cell, since a function may hold only on the boundary."""
        element = self._basis.elem
        if (ends := self._edge(local)) is not None:
            reference = ends[:, :1] + np.diff(ends) * _gauss(element.facet_dofs + 4)
        else:
            reference = _inside(
                element.refdom, math.ceil(self._basis.Nbfun ** (1 / len(element.refdom.p))) + 2
            )
        values = self._sampled(local, cells, reference, function)[1]
        peers = np.flatnonzero(self._local_components == self._local_components[local]).tolist()
        shapes = self._shapes(peers, cells[:1], reference)[:, 0]
        return (values - values[:, :1]) @ np.linalg.pinv(shapes, 1e-10)[:, peers.index(local)]

    def _derivative(
        self, local: int, cells: Array, function: Callable[[Array], Array], spread: float
    ) -> Array:
        """That of a polynomial, which is fitted within the cell since a function may not hold beyond."""
        place = self._places[local][:, None]
        patch = place + _PATCH * (_inside(self._basis.elem.refdom, _DEGREE + 2) - place)
        points, values = self._sampled(local, cells, np.hstack([place, patch]), function)
        offsets = points[:, 1:] - points[:, :1]
        rises = values[:, 1:] - values[:, :1]
        widths = np.abs(offsets).max(axis=1)
        dim = len(place)
        powers = [own for own in itertools.product(range(_DEGREE + 1), repeat=dim) if 0 < sum(own) <= _DEGREE]
        allowed = _ROUGH * max(spread, np.ptp(values)) + 1e-12 * np.abs(values).max()
        coefficients = np.empty((len(cells), len(powers)))
        for row, scaled in enumerate(offsets / widths[:, None]):
            monomials = np.prod(scaled[:, None] ** np.array(powers), axis=2)
            coefficients[row] = np.linalg.lstsq(monomials, rises[row], rcond=None)[0]
            if np.abs(monomials @ coefficients[row] - rises[row]).max() > allowed:
                raise InputError(
                    f"values is not smooth near {_checks.point_text(points[row, 0])}, where a derivative is "
                    f"among the fixed unknowns. Let it go on smoothly into the mesh. Or else: {AS_UNKNOWNS}"
                )

        def along(axes: str) -> Array:
            power = tuple(axes.count(axis) for axis in "xyz"[:dim])
            factor = math.prod(map(math.factorial, power))
            return factor * coefficients[:, powers.index(power)] / np.prod(widths**power, axis=1)

        if self._axes[local] != "n":
            return along(self._axes[local])
        # The gradient of the unknown's own function is the normal, with the element's choice of sign.
        normal = self._shapes([local], cells, place, order=1)[0, ..., 0]
        return np.einsum("dc,dc->c", normal, [along(axis) for axis in "xyz"[:dim]])


def fresh(element: skfem.Element) -> skfem.Element:
    """A copy to evaluate at new points. ``ElementLinePp`` repeats its last values for as many points."""
    import skfem

    element = copy.copy(element)
    if isinstance(element, skfem.ElementLinePp):
        element.P = np.zeros((0, 0))
    if hasattr(element, "elem"):
        element.elem = fresh(element.elem)
    if hasattr(element, "elems"):
        element.elems = tuple(map(fresh, element.elems))
    return element


def _local_names(element: skfem.Element, count: int) -> list[str]:
    """The name of each local function. An element lists those of one vertex, edge, facet and cell."""
    shape = element.refdom
    names = iter(element.dofnames)
    result: list[str] = []
    for each, places in [
        (element.nodal_dofs, shape.nnodes),
        (element.edge_dofs, shape.nedges),
        (element.facet_dofs, shape.nfacets),
    ]:
        result += [next(names, "u") for _ in range(each)] * places
    return result + [next(names, "u") for _ in range(count - len(result))]


def _gauss(count: int) -> Array:
    return (np.polynomial.legendre.leggauss(count)[0] + 1) / 2


def _inside(shape: type[skfem.refdom.Refdom], count: int) -> Array:
    """A grid ``(dim, count**dim)`` strictly inside a reference cell."""
    grid = np.array(list(itertools.product(_gauss(count), repeat=len(shape.p)))).T
    if shape.nnodes == len(grid) + 1:  # A simplex is a collapsed cube.
        grid[1:] *= np.cumprod(1 - grid[:-1], axis=0)
    return grid
