"""The largest eigenpairs of ``C f = lambda M f``, with ``C`` semidefinite and ``M`` a mass matrix."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from stochfem._errors import SolverError
from stochfem._types import Array

BLOCK = 8
"""Vectors iterated together, and so the largest multiplicity that is sure to be found. A cube has 6."""
ROUND_OFF = 1e-14
"""Eigenvalues below this share of the largest cannot be told from zero."""
RESIDUAL = 1e-6
"""Relative to each eigenvalue, whose own error is about the square of this."""

_REPEATED = 1e-7  # Eigenvalues closer than this, relatively, count as one.
# Only a tight cluster needs many restarts, and any basis of it serves a field. So each one eases the test.
_RESTARTS = 60
_EASING = 1.12  # It comes to a thousand times at the last restart.


class Eigenpairs(NamedTuple):
    """Eigenvalues in falling order, and M-orthonormal eigenvectors as rows."""

    values: Array
    vectors: Array


class Mass:
    """A mass matrix, and ``scaled = lift^T matrix lift`` with its spectrum in ``[1 / condition, 1]``.

    ``lift`` scales by the row sums, so ``condition`` depends on the kind of cell alone, however graded
    the mesh. It also renumbers, so that neighbours lie close in memory.
    """

    def __init__(self, matrix: sparse.csr_array, condition: float) -> None:
        self.matrix = matrix
        self.size = matrix.shape[0]
        order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        self.lift = sparse.diags_array((matrix @ np.ones(self.size)) ** -0.5, format="csr")[:, order]
        self.scaled = narrow(sparse.csr_array(self.lift.T @ matrix @ self.lift))
        self.centre = (1 + 1 / condition) / 2
        self._radius = (condition - 1) / (condition + 1)

    @cached_property
    def _relax(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.eye_array(self.size) - self.scaled / self.centre)

    def chebyshev_weights(self, error: float) -> Iterator[float]:
        """The weight of each step of the Chebyshev iteration that reaches this error."""
        weight = 2.0
        for _ in range(int(np.arccosh(1 / error) / np.arccosh(1 / self._radius))):
            weight = 1 / (1 - self._radius**2 * weight / 4)
            yield weight

    def solve(self, columns: Array) -> Array:
        """``scaled^-1 @ columns`` to six digits, by Chebyshev iteration. In 3D a factor costs far more."""
        load = columns / self.centre
        previous = np.zeros_like(load)
        current = load.copy()
        for weight in self.chebyshev_weights(RESIDUAL):
            following = self._relax @ current
            following += load
            following -= previous
            following *= weight
            previous += following
            previous, current = current, previous
        return current


def narrow(matrix: sparse.csr_array) -> sparse.csr_array:
    """The same matrix, changed to hold 32-bit indices."""
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    return matrix


def dense_eigenpairs(matrix: Array, mass: Mass) -> Eigenpairs:
    """All eigenpairs of an assembled ``C``."""
    matrix = mass.lift.T @ (mass.lift.T @ matrix).T
    values, vectors = linalg.eigh(matrix.T, mass.scaled.toarray().T, overwrite_a=True, overwrite_b=True)
    return lifted(values[::-1], vectors.T[::-1], mass)


def lanczos_vectors(count: int) -> int:
    """How many vectors :func:`leading_eigenpairs` holds. The problem must be larger than this."""
    return 2 * count + 12 * _block(count)


def _block(count: int) -> int:
    return BLOCK * min(max(count // 100, 1), 8)


def leading_eigenpairs(product: Callable[[Array], Array], mass: Mass, count: int) -> Eigenpairs:
    """The ``count`` largest eigenpairs, where ``product(columns)`` is ``C @ columns``.

    This is block Lanczos with thick restarts, from a fixed start. Unlike ARPACK's single vector, a block
    finds every copy of a repeated eigenvalue. Projections use ``M`` itself, so its inverse may be inexact.
    """
    block = _block(count)
    capacity = lanczos_vectors(count)
    random = np.random.default_rng(0)
    basis = np.empty((capacity, mass.size))
    projected = np.zeros((capacity, capacity))
    direction = random.standard_normal((mass.size, block))
    size = 0
    restarts = 0
    next_check = count
    while restarts < _RESTARTS:
        fresh = _orthonormal(direction, basis[:size], mass)
        newest = slice(size, size + block)
        size = size + block
        basis[newest] = fresh.T
        residual = mass.lift.T @ product(mass.lift @ fresh)
        projected[:size, newest] = overlap = basis[:size] @ residual
        residual -= mass.scaled @ (overlap.T @ basis[:size]).T
        direction = mass.solve(residual)
        full = size + block > capacity
        if full or size >= next_check:
            values, rotation = linalg.eigh(projected[:size, :size], lower=False, driver="evd")
            values = values[::-1]
            rotation = np.ascontiguousarray(rotation.T[::-1])
            tails = rotation[:count, newest]
            squared_errors = np.sum(tails @ (direction.T @ residual) * tails, axis=1)
            allowed = RESIDUAL * _EASING**restarts * values[:count] + ROUND_OFF * values[0]
            if np.all(squared_errors <= allowed**2):
                return lifted(values[:count], rotation[:count] @ basis[:size], mass)
            if full:
                kept = (count + size) // 2 - 2 * block
                basis[:kept] = rotation[:kept] @ basis[:size]
                projected[:kept, :kept] = np.diag(values[:kept])
                size = kept
                restarts = restarts + 1
            next_check = size + size // 12
        if np.abs(direction).max() <= ROUND_OFF * np.abs(projected[0]).max() / mass.size**0.5:
            direction = random.standard_normal(direction.shape)  # The range of C is exhausted.
    raise SolverError(
        f"The {count} largest eigenvalues did not converge: they lie too close together. That happens when "
        "the correlation length is a tiny part of the domain, where LU or Circulant suits better."
    )


def _orthonormal(columns: Array, basis: Array, mass: Mass) -> Array:
    """An M-orthonormal basis of the part of ``columns`` that is M-orthogonal to the rows of ``basis``."""
    while True:
        columns = linalg.qr(columns, mode="economic", check_finite=False)[0]
        columns -= ((basis @ (mass.scaled @ columns)).T @ basis).T
        squares, axes = np.linalg.eigh(columns.T @ (mass.scaled @ columns))
        if squares[0] > 1e-4:  # Otherwise so much cancelled that what is left needs another pass.
            return columns @ (axes / np.sqrt(squares))


def lifted(values: Array, vectors: Array, mass: Mass) -> Eigenpairs:
    """Eigenpairs of the scaled problem as those of the mesh. ``vectors`` is overwritten."""
    for vector in vectors:
        vector[:] = mass.lift @ vector
    return Eigenpairs(without_round_off(values), vectors)


def without_round_off(values: Array) -> Array:
    """Falling eigenvalues, with zero for those lost in round-off."""
    return np.where(values > ROUND_OFF * values[0], values, 0.0)


def canonical(pairs: Eigenpairs, count: int, probes: Callable[[int], Array]) -> Eigenpairs:
    """The first ``count`` pairs, with signs and bases that depend on the eigenspaces alone.

    ``probes(k)`` gives the first ``k`` of a fixed sequence of vectors, as columns. Within a repeated
    eigenvalue, vector j is made orthogonal to the probes before j and positive on probe j.
    If ``count`` cuts through a repeated eigenvalue, ``pairs`` must go on to the end of it. Its vectors may be
    overwritten, since there may be no room for a copy.
    """
    groups = [group for group in _repeats(pairs.values) if group.start < count]
    columns = probes(max(group.stop - group.start for group in groups))
    in_place = pairs.vectors.flags.c_contiguous and len(pairs.vectors) <= count + 2 * BLOCK
    vectors = pairs.vectors[:count] if in_place else np.empty((count, pairs.vectors.shape[1]))
    for group in groups:
        members = pairs.vectors[group]
        rotation, triangle = np.linalg.qr(members @ columns[:, : len(members)])
        rotation *= np.copysign(1.0, triangle.diagonal())
        vectors[group] = rotation.T[: count - group.start] @ members
    return Eigenpairs(pairs.values[:count].copy(), vectors)


def _repeats(values: Array) -> Iterator[slice]:
    """Runs of equal eigenvalues. Zeros stand alone, since they add nothing to a field."""
    start = 0
    for stop in range(1, len(values) + 1):
        if stop == len(values) or values[stop] <= (1 - _REPEATED) * values[start]:
            yield slice(start, stop)
            start = stop
