"""Whether a polynomial follows its model, and the warnings if it does not."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from stochfem._errors import warn
from stochfem._types import Array
from stochfem.fields.inputs import discrete_inputs
from stochfem.uq.chaos.hermite import Basis
from stochfem.uq.execution.scheduler import Scheduler
from stochfem.uq.sampling.sobol_points import SobolPoints

_LARGE_ERROR = 0.1  # A squared error of this share of the variance earns a warning.
_SETTLED = 0.05  # If each degree holds less than this share of the one before, the series converges.
_ABSENT = 1e-12  # A degree with less shows nothing: an odd function has no even terms, however rough it is.
_SPREAD_POINTS = 6
_TAIL = 3.0  # Deviations out, on each side. A skewed output has most of its error there.
_TAIL_WEIGHT = 0.008  # Three times the probability beyond, since the error goes on growing.


class Fit:
    """The coefficients ``(terms, size)`` of one quantity, judged over the values that vary."""

    def __init__(self, basis: Basis, coefficients: Array, varies: Array) -> None:
        self.basis = basis
        self.coefficients = coefficients
        self.varies = varies
        squares = np.einsum("ij,ij,j->i", coefficients, coefficients, varies)
        self.by_degree = np.bincount(basis.degrees.sum(axis=0), squares)[1:]
        self.variance = float(self.by_degree.sum())
        self.highest_share = self.by_degree[-1] / self.variance if self.variance else 0.0

    def is_in_doubt(self) -> bool:
        """Whether the coefficients fail to show that higher degrees would add little."""
        settled = _SETTLED ** (self.basis.degree - 1) if self.basis.degree > 1 else 0.0
        return bool(self.variance) and not _ABSENT < self.highest_share < settled

    def tail_points(self) -> Array:
        """Two points far out, each way along the inputs that matter most to the value that varies most."""
        terms = self.coefficients[1:]
        column = self.coefficients[:, np.argmax(np.einsum("ij,ij,j->j", terms, terms, self.varies))]
        slopes = column[1 : self.basis.dimension + 1]
        direction = np.copysign(np.sqrt(self.basis.exponents().sign().T @ column**2), slopes)
        direction = direction if direction.any() else np.ones(len(direction))
        tail = _TAIL * direction / np.linalg.norm(direction)
        return np.array([tail, -tail])

    def error_share(self, error: Array | None) -> float:
        """The squared error as a share of the variance."""
        missed = 0.0 if error is None else float(np.sum(error[self.varies] ** 2))
        return missed / self.variance if self.variance else math.inf if missed else 0.0

    def checked_share(self, xi: Array, solved: Array) -> float:
        """The same from solves at some points. A constant must be exact there."""
        missed = solved - self.basis.combine(xi, self.coefficients)
        if self.variance:
            return self.error_share(np.sqrt(np.mean(missed**2, axis=0)))
        return math.inf if np.abs(missed).max() > _ABSENT**0.5 * np.abs(solved).max() else 0.0


def check_grid(scheduler: Scheduler, fits: Mapping[str, Fit]) -> dict[str, float]:
    """The share of each variance that a grid may miss, which only solves off the grid can tell."""
    discrete = discrete_inputs(scheduler.study.field)
    # A constant is often written as an integer, but a 0 or a 1 may be an event that the grid has missed.
    integers = [
        name
        for name, fit in fits.items()
        if name in scheduler.integers and (fit.variance or np.isin(fit.coefficients[0], (0, 1)).all())
    ]
    _warn_of_steps(discrete, integers)
    has_varied = any(fit.variance for fit in fits.values())
    if discrete or integers or (has_varied and not any(fit.is_in_doubt() for fit in fits.values())):
        return {}
    worst = max(fits.values(), key=lambda fit: fit.highest_share)
    in_tails = _shares_at(worst.tail_points(), scheduler, fits)
    if max(in_tails.values()) < _LARGE_ERROR:
        return {}
    spread = SobolPoints(worst.basis.dimension, seed=0, replicates=1)(0, _SPREAD_POINTS)
    in_bulk = _shares_at(spread, scheduler, fits)
    return {name: in_bulk[name] + _TAIL_WEIGHT * in_tails[name] for name in fits}


def _shares_at(xi: Array, scheduler: Scheduler, fits: Mapping[str, Fit]) -> dict[str, float]:
    """A point at which the model fails tells nothing, and is no fault of the study."""
    answers = scheduler.solve_at(xi)
    rows = [row for row, answer in enumerate(answers) if answer.shapes == scheduler.shapes]
    if not rows:
        return dict.fromkeys(fits, 0.0)
    values = {name: np.array([answers[row].values[name].ravel() for row in rows]) for name in fits}
    return {name: fit.checked_share(xi[rows], values[name]) for name, fit in fits.items()}


def _warn_of_steps(discrete: Collection[str], integers: Collection[str]) -> None:
    """Warn of discrete inputs, and of quantities that are events or counts."""
    for kind, names in (("a discrete input", discrete), ("an event or a count", integers)):
        if names:
            warn(
                f"Polynomials follow the steps of {kind} ({', '.join(map(repr, names))}) poorly, so the "
                "statistics may be far off. Measure the error with validation=50, or use monte_carlo."
            )
            return


def warn_of_large_errors(shares: Mapping[str, float], is_grid: bool) -> None:
    large = [f"{math.sqrt(share):.0%} for {name!r}" for name, share in shares.items() if share > _LARGE_ERROR]
    if large:
        warn(
            f"The surrogate's error is large beside its standard deviation: {', '.join(large)}. "
            f"Raise the degree{'' if is_grid else ' or the samples'}, or use monte_carlo. A skewed quantity "
            "fits better as a logarithm: add that to quantities, and leave out the quantity with None."
        )
