"""Orthonormal polynomials of total degree at most d in N inputs: Hermite's, or Legendre's if uniform."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy
import scipy.sparse

from stochfem._types import Array

MultiIndex = tuple[tuple[int, int], ...]
"""A multi-index without its zeros: pairs of an input and its degree, by rising input."""

_VALUES_AT_ONCE = 2**22  # 32 MB of polynomial values.


def _hermite(x: Array, degree: int) -> Array:
    """``He_k(x) / sqrt(k!)`` for ``k = 0 ... degree``, along a new first axis."""
    values = np.ones((degree + 1, *x.shape))
    for k in range(degree):
        values[k + 1] = (x * values[k] - math.sqrt(k) * values[k - 1]) / math.sqrt(k + 1)
    return values


def _legendre(x: Array, degree: int) -> Array:
    """``sqrt(2 k + 1) P_k(2 Phi(x) - 1)`` for ``k = 0 ... degree``, along a new first axis."""
    table = np.polynomial.legendre.legvander(scipy.special.erf(x / math.sqrt(2)), degree)
    return np.moveaxis(table * np.sqrt(2 * np.arange(degree + 1) + 1), -1, 0)


def _hermite_roots(count: int) -> Array:
    roots = scipy.special.roots_hermitenorm(count)[0]
    return (roots - roots[::-1]) / 2  # Symmetric to the last bit.


def _legendre_roots(count: int) -> Array:
    roots = math.sqrt(2) * scipy.special.erfinv(scipy.special.roots_legendre(count)[0])
    return (roots - roots[::-1]) / 2


class Family(NamedTuple):
    """Functions of one N(0, 1) input that are orthonormal, and the rising roots of that of a degree."""

    table: Callable[[Array, int], Array]
    roots: Callable[[int], Array]


HERMITE = Family(_hermite, _hermite_roots)
_LEGENDRE = Family(_legendre, _legendre_roots)


class Basis:
    """The terms by rising degree: 1, then xi_0 ... xi_(N-1), then xi_0^2, xi_0 xi_1, and so on.

    The ``uniform`` inputs stand for uniform variables, in which Hermite's polynomials converge slowly.
    """

    def __init__(self, dimension: int, degree: int, uniform: Iterable[int] = ()) -> None:
        self.uniform = np.fromiter(uniform, int)
        self.families = [HERMITE] * dimension
        for index in self.uniform:
            self.families[index] = _LEGENDRE
        self.dimension = dimension
        self.degree = degree
        self.terms: list[MultiIndex] = [
            tuple((index, inputs.count(index)) for index in dict.fromkeys(inputs))
            for total in range(degree + 1)
            for inputs in itertools.combinations_with_replacement(range(dimension), total)
        ]
        # Every term is a product of equally many factors, the unused ones being of degree 0.
        width = min(degree, dimension)
        padded = [term + ((0, 0),) * (width - len(term)) for term in self.terms]
        self.inputs, self.degrees = np.array(padded).transpose(2, 1, 0)

    def __len__(self) -> int:
        return len(self.terms)

    def exponents(self) -> scipy.sparse.csr_array:
        """The degree of each term in each input, ``(terms, dimension)``."""
        factor, term = np.nonzero(self.degrees)
        entries = self.degrees[factor, term], (term, self.inputs[factor, term])
        return scipy.sparse.csr_array(entries, shape=(len(self), self.dimension))

    def at(self, xi: Array) -> Array:
        """Every term at the points ``(n, dimension)``, as ``(n, terms)``."""
        table = _hermite(xi.T, self.degree)
        table[:, self.uniform] = _legendre(xi.T[self.uniform], self.degree)
        values = table[self.degrees[0], self.inputs[0]]
        for degrees, inputs in zip(self.degrees[1:], self.inputs[1:], strict=True):
            values *= table[degrees, inputs]
        return values.T

    def combine(self, xi: Array, coefficients: Array) -> Array:
        """``at(xi) @ coefficients``, in bounded memory."""
        result = np.empty((len(xi), coefficients.shape[1]))
        step = max(_VALUES_AT_ONCE // len(self), 1)
        for first in range(0, len(xi), step):
            np.matmul(self.at(xi[first : first + step]), coefficients, out=result[first : first + step])
        return result
