"""Orthonormal Hermite polynomials of total degree at most d in N inputs."""

import itertools
import math

import numpy as np
import scipy
import scipy.sparse

from stochfem._types import Array

Term = tuple[tuple[int, int], ...]
"""A multi-index without its zeros: pairs of an input and its degree, by rising input."""

_VALUES_AT_ONCE = 2**22  # 32 MB of polynomial values.


def term_count(dimension: int, degree: int) -> int:
    """(N + d)! / (N! d!)."""
    return math.comb(dimension + degree, degree)


def hermite(x: Array, degree: int) -> Array:
    """``He_k(x) / sqrt(k!)`` for ``k = 0 ... degree``, along a new first axis."""
    values = np.ones((degree + 1, *x.shape))
    for k in range(degree):
        values[k + 1] = (x * values[k] - math.sqrt(k) * values[k - 1]) / math.sqrt(k + 1)
    return values


def gauss_rule(count: int) -> tuple[Array, Array]:
    """The roots of ``He_count`` and their probabilities. The roots are symmetric to the last bit."""
    roots, weights = scipy.special.roots_hermitenorm(count)
    return (roots - roots[::-1]) / 2, weights / weights.sum()


class Basis:
    """The terms by rising degree: 1, then xi_0 ... xi_(N-1), then xi_0^2, xi_0 xi_1, and so on."""

    def __init__(self, dimension: int, degree: int) -> None:
        self.dimension = dimension
        self.degree = degree
        self.terms: list[Term] = [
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
        table = hermite(xi.T, self.degree)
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
