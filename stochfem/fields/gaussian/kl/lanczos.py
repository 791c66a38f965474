"""Block Lanczos without restarts, for an operator that is applied to round-off.

The three-term recurrence then holds, and a step need pass over the basis only where round-off has grown
(partial reorthogonalisation). A random combination of each block shows that, at little cost.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from stochfem._types import Array
from stochfem.fields.gaussian.kl.eigen import BLOCK, RESIDUAL, Eigenpairs

Operator = Callable[[Array], Array]

_MOST_BLOCKS = 3  # Of eight vectors a step. More make faster products, but need a longer basis.
_MODES_A_BLOCK = 200  # For each further eight.
_LEAST_EIGENVALUE = 1e-8  # Of the largest. Below it, round-off in the products spoils the recurrence.
_MOST_OVERLAP = 1e-10  # Of a new vector with the basis. The modes are orthonormal to about this.
_OVERSHOOT = 1.04  # A test costs as much as several steps, so the next one should succeed.


def capacity(count: int) -> int:
    """How many vectors :func:`lanczos` may need."""
    return 3 * count + 20 * BLOCK


def lanczos(operator: Operator, inner: Operator, size: int, count: int) -> Eigenpairs | None:
    """The ``count`` largest pairs of an operator that is symmetric in the product ``x^T inner(y)``.

    Both functions map columns ``(size, b)``. It gives ``None`` if the eigenvalues are too clustered or
    fall too fast for this method.
    """
    block = BLOCK * min(count // _MODES_A_BLOCK + 1, _MOST_BLOCKS)
    most = min(capacity(count), size) // block * block
    basis = np.empty((most, size))
    projected = np.zeros((most, most))
    random = np.random.default_rng(0)
    direction = random.standard_normal((size, block))
    sketch = np.empty((most // block, size))
    spoilt = 0
    next_test = 0.6 * count
    tested = (0, 0)
    for stop in range(0, most + 1, block):
        newest = slice(max(stop - block, 0), stop)
        try:
            fresh, coupling = _normalised(direction, inner)
            weighted = inner(fresh)
            overlaps = np.abs(sketch[: stop // block] @ weighted).max(axis=1)
            # The recurrence has two terms, so round-off is cleared from two blocks in a row.
            before = spoilt
            spoilt = min(
                3 * block * (np.flatnonzero(overlaps > _MOST_OVERLAP).max(initial=-1) + 1) // 2, stop
            )
            earlier = basis[: max(spoilt, before)]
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
                return Eigenpairs(values, _combined(rotation, basis)) if enough else None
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


def _combined(rotation: Array, basis: Array) -> Array:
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
