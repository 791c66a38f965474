"""The largest eigenpairs of ``C f = lambda M f``, with ``C`` semidefinite and ``M`` a mass matrix."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from stochfem._errors import SolverError
from stochfem._types import Array

Operator = Callable[[Array], Array]

BLOCK = 8
"""Vectors iterated together, and so the largest multiplicity that is sure to be found. A cube has 6."""
_ROUND_OFF = 1e-14
"""Eigenvalues below this share of the largest cannot be told from zero."""
RESIDUAL = 1e-6
"""Relative to each eigenvalue, whose own error is about the square of this."""

_REPEATED = 1e-7  # Eigenvalues closer than this, relatively, count as one.
# Only a tight cluster needs many restarts, and any basis of it serves a field. So each one eases the test.
_RESTARTS = 60
_EASING = 1.12  # It comes to a thousand times at the last restart.

# For Lanczos without restarts.
_MOST_BLOCKS = 3  # Of eight vectors a step. More make faster products, but need a longer basis.
_MODES_A_BLOCK = 200  # For each further eight.
_LEAST_EIGENVALUE = 1e-8  # Of the largest. Below it, round-off in the products spoils the recurrence.
_MOST_OVERLAP = 1e-10  # Of a new vector with the basis. The modes are orthonormal to about this.
_OVERSHOOT = 1.04  # A test costs as much as several steps, so the next one should succeed.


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


def restarted_basis_size(count: int) -> int:
    """How many vectors :func:`restarted_lanczos` holds. The problem must be larger than this."""
    return 2 * count + 12 * _block(count)


def _block(count: int) -> int:
    return BLOCK * min(max(count // 100, 1), 8)


def restarted_lanczos(product: Operator, mass: Mass, count: int) -> Eigenpairs:
    """The ``count`` largest eigenpairs, where ``product(columns)`` is ``C @ columns``.

    This is block Lanczos with thick restarts, from a fixed start. Unlike ARPACK's single vector, a block
    finds every copy of a repeated eigenvalue. Projections use ``M`` itself, so its inverse may be inexact.
    """
    block = _block(count)
    capacity = restarted_basis_size(count)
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
            allowed = RESIDUAL * _EASING**restarts * values[:count] + _ROUND_OFF * values[0]
            if np.all(squared_errors <= allowed**2):
                return lifted(values[:count], rotation[:count] @ basis[:size], mass)
            if full:
                kept = (count + size) // 2 - 2 * block
                basis[:kept] = rotation[:kept] @ basis[:size]
                projected[:kept, :kept] = np.diag(values[:kept])
                size = kept
                restarts = restarts + 1
            next_check = size + size // 12
        if np.abs(direction).max() <= _ROUND_OFF * np.abs(projected[0]).max() / mass.size**0.5:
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
    return np.where(values > _ROUND_OFF * values[0], values, 0.0)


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


def lanczos(operator: Operator, inner: Operator, size: int, count: int) -> Eigenpairs | None:
    """The ``count`` largest pairs of an operator that is symmetric in the product ``x^T inner(y)``.

    This is block Lanczos without restarts, for an operator that is applied to round-off. The three-term
    recurrence then holds, and a step need pass over the basis only where round-off has grown (partial
    reorthogonalisation). A random combination of each block shows that, at little cost.

    Both functions map columns ``(size, b)``. It gives ``None`` if the eigenvalues are too clustered or
    fall too fast for this method.
    """
    block = BLOCK * min(count // _MODES_A_BLOCK + 1, _MOST_BLOCKS)
    most = min(3 * count + 20 * BLOCK, size) // block * block
    basis = np.empty((most, size))
    projected = np.zeros((most, most))
    random = np.random.default_rng(0)
    direction = random.standard_normal((size, block))
    sketch = np.empty((most // block, size))
    contaminated = 0
    next_test = 0.6 * count
    tested = (0, 0)
    for stop in range(0, most + 1, block):
        newest = slice(max(stop - block, 0), stop)
        try:
            fresh, coupling = _normalised(direction, inner)
            weighted = inner(fresh)
            overlaps = np.abs(sketch[: stop // block] @ weighted).max(axis=1)
            # The recurrence has two terms, so round-off is cleared from two blocks in a row.
            before = contaminated
            contaminated = min(
                3 * block * (np.flatnonzero(overlaps > _MOST_OVERLAP).max(initial=-1) + 1) // 2, stop
            )
            earlier = basis[: max(contaminated, before)]
            fresh -= ((weighted.T @ earlier.T) @ earlier).T  # BLAS is twice as fast this way round.
            fresh, correction = _normalised(fresh, inner)
            coupling = correction @ coupling
        except np.linalg.LinAlgError:
            return None
        if stop >= next_test or stop == most:
            values, rotation = linalg.eigh(
                projected[:stop, :stop], lower=True, driver="evd", check_finite=False
            )
            values = values[::-1][:count]
            rotation = rotation.T[::-1][:count]
            good = np.linalg.norm(rotation[:, newest] @ coupling.T, axis=1) <= RESIDUAL * values
            converged = int(np.argmin(np.append(good, False)))
            if converged == count:
                enough = values[-1] > _LEAST_EIGENVALUE * values[0]
                return Eigenpairs(values, _ritz_vectors(rotation, basis)) if enough else None
            # Pairs converge from the largest down, at a nearly steady rate.
            rate = max((converged - tested[1]) / (stop - tested[0]), 0.2)
            ahead = _OVERSHOOT * (count - converged) / rate
            next_test = stop + (ahead if tested[0] else min(ahead, 0.5 * count))
            tested = (stop, converged)
        if stop == most:
            break
        following = slice(stop, stop + block)
        basis[following] = fresh.T
        sketch[stop // block] = fresh @ random.standard_normal(block)
        direction = operator(fresh)
        if stop:
            projected[following, newest] = coupling
            direction -= basis[newest].T @ coupling.T
        projected[following, following] = diagonal = fresh.T @ inner(direction)
        direction -= fresh @ diagonal
    return None


def _ritz_vectors(rotation: Array, basis: Array) -> Array:
    """``rotation @ basis``. A pair that converged early has no part in the later vectors."""
    result = np.empty((len(rotation), basis.shape[1]))
    for start in range(0, len(rotation), _MODES_A_BLOCK):
        rows = rotation[start : start + _MODES_A_BLOCK]
        used = np.flatnonzero(np.abs(rows).max(axis=0) > _MOST_OVERLAP / 10)[-1] + 1
        np.matmul(
            np.ascontiguousarray(rows[:, :used]), basis[:used], out=result[start : start + _MODES_A_BLOCK]
        )
    return result


def _normalised(columns: Array, inner: Operator) -> tuple[Array, Array]:
    """``Q`` and triangular ``R`` with ``columns = Q R``. Twice makes ``Q`` orthonormal to round-off."""
    triangle = np.linalg.cholesky(columns.T @ inner(columns)).T
    return columns @ np.linalg.inv(triangle), triangle
