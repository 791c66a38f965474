"""The response of ``M x' + A x = b`` to steps in its load, from a rational Krylov space.

A mode with the decay rate ``r``, an eigenvalue of ``M^-1 A``, answers a unit step of age ``t`` with
``(1 - exp(-r t)) / r``. For a few shifts ``s``, that function is fitted by a sum of

    T_j((s - r) / (s + r)) / (s + r),

where ``T_j`` are Chebyshev's polynomials. Each is one more solve with the factor of ``A + s M``. The fit
holds for every rate from zero to infinity. So its error is known beforehand, and its coefficients serve
every mesh and sample: no sample needs an inner product, an eigenvalue or a decision.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import solve_triangular

from stochfem._errors import SolverError
from stochfem._types import Array
from stochfem.solvers.blocks import as_block
from stochfem.solvers.interface import Factor

_DECADES_PER_SHIFT = 1.8  # Beyond this, the further solves cost more than another factor.
_LEAST_TERMS = 4
_MOST_TERMS = 40  # For each shift. The tightest tolerance takes about 30.
_RATES_PER_DECADE = 16  # The error has at most six extremes in a decade.
_MARGIN_DECADES = 4  # This far beyond the shifts, the basis and the response are at their asymptotes.
_SETTLED = 10.0  # A mode is steady once rate * age exceeds this, and is then fitted ever more closely,
_SETTLED_GAIN = 1e3  # up to this factor, so that a long run ends at the steady solution.
_LEAST_ERROR = 1e-10  # No mode is fitted more closely than the solves are exact.
_RIDGE = 1e-4  # As a share of the error. The shifts' bases overlap, and this keeps their coefficients small.
_AGE_RATIO = 2.0  # Steps whose ages are this near share the weights of their fit.


class StepResponses:
    """Shifts, and coefficients in their basis, for steps of ages from ``youngest`` to ``oldest``.

    Each mode's response is met within the share ``error`` of itself.
    """

    def __init__(self, youngest: float, oldest: float, error: float) -> None:
        self._youngest = youngest
        self._ratio = oldest / youngest
        self._gain = float(np.clip(error / _LEAST_ERROR, 1, _SETTLED_GAIN))
        self._fit = _shortest_fit(math.ceil(math.log(self._ratio * 1.001, _AGE_RATIO)), error, self._gain)
        self.shifts = self._fit.shifts / youngest
        self.terms = self._fit.terms
        """The number of basis vectors for each shift."""
        self.size = self.terms * len(self.shifts)

    def coefficients(self, starts: Array, steps: Array, times: Array) -> Array:
        """``(loads, times, size)`` for loads that rise by ``steps``, ``(loads, starts)``, at ``starts``.

        The cost grows with the number of starts plus that of times, not with their product.
        """
        fit = self._fit
        result = np.zeros((len(steps), len(times), self.size))
        for load, rises in zip(result, steps, strict=True):
            history = _History(fit.rates, starts[rises != 0], rises[rises != 0], self._youngest)
            later = np.zeros((len(times), len(fit.rates)))
            for group in reversed(range(fit.groups)):
                # The youngest group takes every step that is left, whatever round-off did to its age.
                least_age = _AGE_RATIO**group * self._youngest if group else 0.0
                response = history.response(times, least_age)
                load += fit.coefficients(response - later, group)
                later = response
        return result


class _History:
    """The response of modes to a series of steps. Rates are in units of ``1 / unit``."""

    def __init__(self, rates: Array, starts: Array, rises: Array, unit: float) -> None:
        self._rates = rates
        self._unit = unit
        self._starts = np.concatenate([[0.0], starts])
        self._levels = np.concatenate([[0.0], np.cumsum(rises)])
        self._states = np.zeros((len(self._starts), len(rates)))
        for i in range(len(starts)):
            self._states[i + 1] = self._continued(np.array([i]), starts[i : i + 1])[0]

    def response(self, times: Array, least_age: float) -> Array:
        """``(times, rates)``: the response to the steps that are older than ``least_age``."""
        return self._continued(np.searchsorted(self._starts[1:], times - least_age), times)

    def _continued(self, last: Array, times: Array) -> Array:
        ages = (times - self._starts[last])[:, None] / self._unit
        decayed = self._states[last] * np.exp(-ages * self._rates)
        return decayed + self._levels[last, None] * _step_response(ages, self._rates)


def _step_response(ages: Array | float, rates: Array) -> Array:
    return -np.expm1(-ages * rates) / rates


class _RationalFit:
    """Least-squares fits for ages from 1 to ``_AGE_RATIO**groups``, a group of like ages at a time."""

    def __init__(self, groups: int, terms: int, gain: float) -> None:
        span = _AGE_RATIO**groups
        count = math.ceil(math.log10(span) / _DECADES_PER_SHIFT)
        # The least shift and the spacing are those that a search found best, from one to five decades.
        least = min(1.7, 0.8 * span**0.25) * terms / span
        self.shifts = least * span ** (np.arange(count) / (count - 0.5))
        self.terms = terms
        low = math.log10(self.shifts[0]) - _MARGIN_DECADES
        high = math.log10(self.shifts[-1] * gain) + _MARGIN_DECADES
        self.rates = rates = np.logspace(
            low, high, int(_RATES_PER_DECADE * (high - low) * max(terms / 12, 1))
        )
        self._basis = np.hstack(
            [chebvander((s - rates) / (s + rates), terms - 1) / (s + rates)[:, None] for s in self.shifts]
        )
        self.groups = groups
        self._gain = gain
        self._factors: list[tuple[Array, Array]] = []

    def meets(self, error: float) -> bool:
        """Fit the groups in turn, for as long as each is within ``error``."""
        for group in range(self.groups):
            ages = _AGE_RATIO ** (group + np.linspace(0, 1, 4))[:, None]
            responses = _step_response(ages, self.rates)
            emphasis = np.clip(ages[0] * self.rates / _SETTLED, 1, self._gain)
            weights = (emphasis / responses[0])[:, None]
            basis = self._basis * weights
            norms = np.linalg.norm(basis, axis=0)
            q, r = np.linalg.qr(np.vstack([basis, np.diag(_RIDGE * error * norms)]))
            self._factors.append((q[: len(basis)] * weights, r))
            fitted = self.coefficients(responses, group) @ self._basis.T
            if np.abs((fitted / responses - 1) * emphasis).max() > error:
                return False
        return True

    def coefficients(self, responses: Array, group: int) -> Array:
        """``(n, rates) -> (n, size)``."""
        weighted_q, r = self._factors[group]
        return solve_triangular(r, (responses @ weighted_q).T, check_finite=False).T


@lru_cache(maxsize=16)
def _shortest_fit(groups: int, error: float, gain: float) -> _RationalFit:
    for terms in range(_LEAST_TERMS, _MOST_TERMS + 1):
        fit = _RationalFit(groups, terms, gain)
        if fit.meets(error):
            return fit
    raise SolverError("The tolerance cannot be met in double precision over these times. Loosen it.")


def fill_basis(factor: Factor, scaled_mass: Array, load: Array, basis: Array) -> None:
    """Fill ``basis``, ``(terms, unknowns, samples)``, given the factor of ``A + s M`` and ``s M``."""
    basis[0] = load
    factor.solve(basis[0])
    for j in range(1, len(basis)):
        vector = basis[j]
        np.multiply(basis[j - 1], scaled_mass, out=vector)
        factor.solve(vector)
        vector *= 2
        vector -= basis[j - 1]
        if j > 1:
            vector *= 2
            vector -= basis[j - 2]


def retrace_basis(
    factor: Factor, scaled_mass: Array, basis: Array, weights: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """The transpose of :func:`fill_basis`, for ``weights`` on the basis, which it overwrites.

    For each solve, last first, it gives the adjoint solution, the forward one, and the vector that the
    mass multiplied. The last adjoint solution is the derivative by the load.
    """
    for j in reversed(range(1, len(basis))):
        gain = 4 if j > 1 else 2
        adjoint = as_block(gain * weights[j])
        factor.solve(adjoint)
        weights[j - 1] += scaled_mass * adjoint - gain / 2 * weights[j]
        solved = basis[j] / gain + basis[j - 1] / 2
        if j > 1:
            weights[j - 2] -= weights[j]
            solved += basis[j - 2] / gain
        yield adjoint, solved, basis[j - 1]
    adjoint = as_block(weights[0])
    factor.solve(adjoint)
    yield adjoint, basis[0], np.zeros((1, 1))
