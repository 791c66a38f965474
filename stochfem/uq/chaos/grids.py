"""Designs on the polynomials' roots, for which the coefficients are a sparse linear map of the solves."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from stochfem._types import Array
from stochfem.uq.chaos.polynomials import HERMITE, Basis, Family, MultiIndex

Point = tuple[tuple[int, float], ...]
"""Pairs of an input and its value. The other inputs take their values at rest."""


class CollocationGrid:
    """Points, and the sparse matrices that in turn take the values there to chaos coefficients.

    ``maps`` is called at the first fit, so a design that is refused never pays for them.
    """

    def __init__(self, points: Sequence[Point], rest: Array, maps: Callable[[], Iterable[csr_array]]) -> None:
        self.points = points
        self.rest = rest
        self._build_maps = maps

    @cached_property
    def maps(self) -> list[csr_array]:
        return list(self._build_maps())

    def inputs(self, start: int, stop: int) -> Array:
        xi = np.tile(self.rest, (stop - start, 1))
        for row, point in zip(xi, self.points[start:stop], strict=True):
            for index, value in point:
                row[index] = value
        return xi

    def fit(self, values: Array) -> tuple[Array, None]:
        for matrix in self.maps:
            values = matrix @ values
        return values, None


def most_probable_points(basis: Basis) -> CollocationGrid:
    """Comeau's design: one point for each term.

    With the roots z_0, z_1, ... of He_(d+1) by falling probability, term a has the point (z_a1, ..., z_aN).
    Of two equally probable roots, the negative one comes first.
    """
    roots = {family: _ordered_roots(family, basis.degree + 1) for family in set(basis.families)}
    points = [tuple((index, roots[basis.families[index]][k]) for index, k in term) for term in basis.terms]
    rest = np.array([roots[family][0] for family in basis.families])
    return CollocationGrid(points, rest, partial(_interpolation, basis, roots))


def _ordered_roots(family: Family, count: int) -> Array:
    """From the centre outward. Uniform ones are all as probable, so each is farthest from those before."""
    roots = family.roots(count)
    roots = roots[np.argsort(np.abs(roots), kind="stable")]
    if family == HERMITE:
        return roots
    x = family.table(roots, 1)[1]
    order = [0]
    while len(order) < count:  # Leja's order. Rounding leaves ties to the earlier root on any processor.
        distances = np.abs(x[:, None] - x[order]).prod(axis=1)
        order.append(int(np.argmax((distances / distances.max()).round(9))))
    return roots[order]


def _newton_maps(family: Family, roots: Array) -> tuple[Array, Array]:
    """In one input, the maps from values to the Newton basis, and from that to the orthonormal one."""
    x = family.table(roots, 1)[1]
    newton = np.ones((len(x), len(x)))
    for k in range(1, len(x)):
        newton[:, k] = newton[:, k - 1] * (x - x[k - 1])
        newton[:, k] /= newton[k, k]
    to_newton = scipy.linalg.solve_triangular(newton, np.eye(len(x)), lower=True)
    return to_newton, _projection(family, roots) @ newton


def _interpolation(basis: Basis, roots: Mapping[Family, Array]) -> Iterator[csr_array]:
    """The maps from values to the Newton basis, and from that to the orthonormal basis.

    Both are triangular, and each entry is a product of entries of their one-dimensional forms.
    """
    maps = {family: _newton_maps(family, own) for family, own in roots.items()}
    to_newton = [maps[family][0] for family in basis.families]
    to_chaos = [maps[family][1] for family in basis.families]
    position = {term: row for row, term in enumerate(basis.terms)}
    first = []
    second = []
    for row, term in enumerate(basis.terms):
        for degrees, lower in _terms_below(term):
            steps = [(index, high, low) for (index, high), low in zip(term, degrees, strict=True)]
            first.append((row, position[lower], math.prod(to_newton[i][high, low] for i, high, low in steps)))
            second.append((position[lower], row, math.prod(to_chaos[i][low, high] for i, high, low in steps)))
    for entries in (first, second):
        yield _sparse(entries, (len(basis), len(basis)))


def sparse_grid(basis: Basis) -> CollocationGrid:
    """Smolyak's combination of projections by tensor Gauss rules, of l + 1 points at level l.

    Each rule projects only on the terms that it integrates exactly, so none is aliased.
    """
    dimension = basis.dimension
    degree = basis.degree
    roots = {
        family: [family.roots(count + 1) for count in range(degree + 1)] for family in set(basis.families)
    }
    projections = {family: [_projection(family, own) for own in rules] for family, rules in roots.items()}
    nodes = [roots[family] for family in basis.families]
    position = {term: row for row, term in enumerate(basis.terms)}
    columns: dict[Point, int] = {}
    entries = []
    for levels in basis.terms:
        spare = degree - sum(level for _, level in levels)
        weight = (-1) ** spare * math.comb(dimension - 1, spare)
        if not weight:
            continue
        below = list(_terms_below(levels))
        rule: Array = np.ones((1, 1))
        for index, level in levels:
            rule = np.kron(rule, projections[basis.families[index]][level])
        # A rule has as many points as terms, and numbers them alike.
        for shares, (choice, _) in zip(weight * rule.T, below, strict=True):
            point = [
                (index, nodes[index][level][k]) for (index, level), k in zip(levels, choice, strict=True)
            ]
            column = columns.setdefault(tuple(pair for pair in point if pair[1]), len(columns))
            entries += [(position[term], column, s) for (_, term), s in zip(below, shares, strict=True)]
    projection = _sparse(entries, (len(basis), len(columns)))
    return CollocationGrid(list(columns), np.zeros(dimension), partial(list, [projection]))


def sparse_grid_count(dimension: int, degree: int) -> int:
    """The number of points of :func:`sparse_grid`, without building it."""
    # ways[s] counts the choices of a nonzero node for each of `moved` inputs, with levels adding up to s.
    ways = [1] + [0] * degree
    count = 0
    for moved in range(min(dimension, degree) + 1):
        # Only rules of total level above d - N have weight. An input at 0 can take any even level.
        lowest = degree - dimension + 1
        for total, choices in enumerate(ways):
            if total >= lowest or (moved < dimension and (dimension > 1 or (degree - total) % 2 == 0)):
                count += math.comb(dimension, moved) * choices
        ways = [sum(ways[s - k] * (k + k % 2) for k in range(1, s + 1)) for s in range(degree + 1)]
    return count


def map_entries(dimension: int, degree: int, projects: bool) -> int:
    """The entries in the maps of :func:`sparse_grid`, or else of the most probable points."""
    if not projects:
        return math.comb(2 * dimension + degree, degree)

    def of_total(level: int) -> int:
        """The sum over rules of their squared sizes: a coefficient of ``(1 + x)^N / (1 - x)^(3 N)``."""
        rest = 3 * dimension - 1
        return sum(math.comb(dimension, k) * math.comb(rest + level - k, rest) for k in range(level + 1))

    return sum(map(of_total, range(max(degree - dimension + 1, 0), degree + 1)))


def _projection(family: Family, roots: Array) -> Array:
    """From values at all roots of one polynomial, in any order, to the coefficients of their interpolant."""
    table = family.table(roots, len(roots) - 1)
    return table / (table**2).sum(axis=0)  # Christoffel's formula for the Gauss weights.


def _terms_below(term: MultiIndex) -> Iterator[tuple[tuple[int, ...], MultiIndex]]:
    """Each term with no degree above that of ``term``: its degrees in the same inputs, and itself."""
    for degrees in itertools.product(*(range(degree + 1) for _, degree in term)):
        yield degrees, tuple((index, k) for (index, _), k in zip(term, degrees, strict=True) if k)


def _sparse(entries: Iterable[tuple[int, int, float]], shape: tuple[int, int]) -> csr_array:
    rows, columns, values = zip(*entries, strict=True)
    return csr_array((values, (rows, columns)), shape=shape)
