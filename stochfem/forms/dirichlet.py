"""The argument ``values``, as a linear map from the inputs to the Dirichlet unknowns of any element."""

from __future__ import annotations

import copy
import itertools
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.input_map import InputMap, function_values
from stochfem.fem.parameter import Multiplier, Value, terms_of
from stochfem.mesh import values_of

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


class _Scales(NamedTuple):
    """What multiplies a product of inputs, at each fixed unknown."""

    names: tuple[str, ...]
    of_numbers: Array
    """If the inputs are numbers, or have one for each component."""
    of_unknowns: Array
    """If an input lists unknowns. It is NaN where that has no meaning."""


class Dirichlet:
    """Numbers and functions of points state the solution itself. An array lists unknowns."""

    def __init__(self, basis: skfem.CellBasis, listed: Array, values: Value) -> None:
        self.fixed = np.unique(listed)
        self._listed = listed
        self._count = basis.N
        self._element = type(basis.elem).__name__
        self._unknowns = FixedUnknowns(basis, self.fixed)
        self._coefficients = [self._coefficient(*term) for term in terms_of(values, "values")]
        self.names = frozenset(name for own in self._coefficients for name in own.names)
        self.is_by_cell = np.array_equal(basis.dofs.element_dofs, [np.arange(basis.mesh.nelements)])
        """Whether the unknowns are the cells."""
        for own in self._coefficients:
            if not own.names:
                self._defined(own.of_numbers)

    def _coefficient(self, names: tuple[str, ...], factors: Sequence[Multiplier]) -> _Scales:
        unknowns = self._unknowns
        functions = [factor for factor in factors if callable(factor)]
        scale = np.ones(len(self.fixed))
        lists_unknowns = False
        for factor in factors:
            if isinstance(factor, float):
                scale *= factor
            elif isinstance(factor, np.ndarray):
                self.warn_if_ambiguous("values", factor.shape)
                scale *= _checks.finite("values", factor.ravel()[self._places("values", factor.shape)])
                lists_unknowns |= self._lists_unknowns(factor.shape)
            elif not callable(factor):
                raise InputError(
                    "values applies to unknowns, so it cannot be given by region or by boundary. "
                    "Give a function of points, such as lambda p: np.where(p[:, 0] < 0.5, 80, 20)."
                )
        if functions:
            scale *= unknowns.interpolated(partial(_product, functions, unknowns.components))
            of_unknowns = np.where(unknowns.is_value, scale, np.nan)
        else:
            of_unknowns = scale
            scale = scale * unknowns.is_value
        of_numbers = np.where(unknowns.is_flux & (scale != 0), np.nan, scale)
        return _Scales(names, of_unknowns if lists_unknowns else of_numbers, of_unknowns)

    def _lists_unknowns(self, shape: tuple[int, ...]) -> bool:
        return shape in ((self._count,), self._listed.shape)

    def _places(self, what: str, shape: tuple[int, ...]) -> Array:
        """Where each fixed unknown finds its value in a flattened array of this shape."""
        components = self._unknowns.components
        if shape == (self._count,):
            return self.fixed
        if shape == self._listed.shape:
            return self._places_in_list()
        if math.prod(shape) == components and len(set(shape)) == 1:
            return self._unknowns.component
        also = f", one for each of the {components} components" if components > 1 else ""
        raise InputError(
            f"{what} must be one number{also}, or one for each of the {self._count:,} unknowns or of the "
            f"{len(self._listed):,} fixed ones, got shape {shape}."
        )

    def _places_in_list(self) -> Array:
        """An unknown that is listed twice, as at a corner, takes its last value."""
        return len(self._listed) - 1 - np.unique(self._listed[::-1], return_index=True)[1]

    def warn_if_ambiguous(self, what: str, shape: tuple[int, ...]) -> None:
        """Warn if ``fixed`` is as long as the components, or as all unknowns, and in another order."""
        if shape != self._listed.shape:
            return
        places = self._places_in_list()
        if shape == (self._count,):
            if not np.array_equal(places, self.fixed):
                warn(
                    f"{what} is read in the order of the basis's {self._count:,} unknowns, though fixed "
                    "lists as many in another order. To be explicit, give fixed as a mask over the unknowns."
                )
        elif shape == (self._unknowns.components,) and not np.array_equal(places, self._unknowns.component):
            warn(
                f"{what} is read as one value for each of the {shape[0]} fixed unknowns, though there are as "
                f"many components. To be explicit, give an array over all {self._count:,} unknowns."
            )

    def _defined(self, coefficient: Array) -> Array:
        if not np.isnan(coefficient).any():
            return coefficient
        if self._unknowns.is_flux[np.isnan(coefficient)].any():
            raise InputError(
                f"The fixed unknowns of this {self._element} are fluxes or moments, and not values, so zero "
                f"is the only number that sets them. {AS_UNKNOWNS}"
            )
        raise InputError(
            "values multiplies a function of points by an array of unknowns, but some fixed unknowns of this "
            f"{self._element} are not values. {AS_UNKNOWNS}"
        )

    def map_for(self, inputs: Values) -> InputMap:
        """The map for inputs of these shapes."""
        rows = np.arange(len(self.fixed))
        constant = np.zeros(len(rows))
        weights: dict[tuple[str, ...], sparse.csr_array] = {}
        for names, of_numbers, of_unknowns in self._coefficients:
            if not names:
                constant += of_numbers
                continue
            shapes = {name: inputs[name].shape[1:] for name in names if inputs[name].ndim > 1}
            places = {name: self._places(f"The input {name!r} of values", shapes[name]) for name in shapes}
            name, shape = max(shapes.items(), key=lambda item: item[1], default=("", (1,)))
            if len(shape) > 1 or not set(shapes.values()) <= {shape, self._listed.shape}:
                raise InputError(
                    f"The arrays that values multiplies must be vectors of one length, got {shapes}."
                )
            coefficient = self._defined(of_unknowns if shapes and self._lists_unknowns(shape) else of_numbers)
            columns = places.get(name, np.zeros_like(rows))
            matrix = sparse.csr_array((coefficient, (rows, columns)), (len(rows), *shape))
            weights[names] = weights[names] + matrix if names in weights else matrix
        return InputMap("values", constant, weights, self._listed)


def _product(functions: Sequence[Callable[[Array], ArrayLike]], components: int, points: Array) -> Array:
    """``(n, components)``. A function gives one value a point for all components, or a row of them."""
    result = np.ones((len(points), components))
    for function in functions:
        given = _checks.floats("The result of values", values_of("values", function, points))
        if given.shape in ((), (len(points),), (len(points), 1)) or components == 1:
            result *= function_values("values", lambda _, given=given: given, points)[:, None]  # type: ignore[misc]
        elif given.shape in ((components,), result.shape):
            result *= _checks.finite("The result of values", given)
        else:
            raise InputError(
                f"values must return a number or a row of {components} components for each row of its "
                f"{points.shape} points, got shape {given.shape}. Join components with np.column_stack."
            )
    return result
