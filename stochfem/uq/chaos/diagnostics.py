"""Whether a polynomial follows its model, and the warnings if it does not."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple, Self

import numpy as np

from stochfem import _streams
from stochfem._errors import warn
from stochfem._types import Array
from stochfem.fields.inputs import discrete_inputs
from stochfem.uq.chaos.polynomials import Basis
from stochfem.uq.execution.scheduler import Scheduler
from stochfem.uq.sampling.sobol_points import SobolPoints

_LARGE_ERROR = 0.1  # A squared error of this share of the variance earns a warning.
_SETTLED = 0.05  # If each degree holds less than this share of the one before, the series converges.
_ABSENT = 1e-12  # A degree with less shows nothing: an odd function has no even terms, however rough it is.
_FIRST_POINTS = 6  # They may raise a doubt,
_ALL_POINTS = 70  # which so many must confirm.
_NEGATIVE = 0.02  # The share of its draws at which a polynomial may be negative, if no solve is.
_DRAWS = 512
_TAIL = 3.0  # Deviations out, on each side. A skewed output has most of its error there.
_TAIL_WEIGHT = 0.008  # Three times the probability beyond, since the error goes on growing.


class Widest(NamedTuple):
    """The value of a quantity whose solves range most widely."""

    column: int
    solves: Array

    @classmethod
    def of(cls, solved: Array) -> Self:
        rows = solved.reshape(len(solved), -1)
        column = int(np.ptp(rows, axis=0).argmax())
        return cls(column, rows[:, column].copy())


class Fit:
    """The coefficients ``(terms, size)`` of one quantity, judged over the values that vary."""

    def __init__(self, basis: Basis, coefficients: Array, varies: Array, widest: Widest) -> None:
        self.widest = widest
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

    def contradicts_its_solves(self, xi: Array) -> bool:
        """Whether the solves at ``xi`` alone show a plateau, or a skew, that the polynomial does not have."""
        column, solves = self.widest
        distinct = np.unique(solves)
        own = self.coefficients[:, [column]]
        squares = np.bincount(self.basis.degrees.sum(axis=0), own[:, 0] ** 2)[1:]
        if self.basis.degree < 2 or not self.varies[column]:
            return False
        # A sparse grid has more points than terms, so its polynomial may miss a plateau that most lie on.
        if max(np.mean(solves == distinct[0]), np.mean(solves == distinct[-1])) > 0.5:
            missed = solves - self.basis.combine(xi, own)[:, 0]
            densities = np.exp(-np.sum(xi**2, axis=1) / 2)
            if np.average(missed**2, weights=densities) > _LARGE_ERROR * squares.sum():
                return True
        # A symmetric polynomial repeats its values too, but has only odd or only even terms.
        has_both = min(squares[::2].sum(), squares[1::2].sum()) > _ABSENT * squares.sum()
        if has_both and len(distinct) <= self.basis.degree:
            return True
        if distinct[0] <= 0 or squares[-1] < _LARGE_ERROR * squares.sum():
            return False
        draws = _streams.normals(0, 0, _DRAWS, self.basis.dimension)
        return bool(np.mean(self.basis.combine(draws, own) < 0) > _NEGATIVE)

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


def check_grid(scheduler: Scheduler, fits: Mapping[str, Fit], xi: Array) -> dict[str, float]:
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
    if not scheduler.study.batched:  # A function may be costly, and is called only at the design's points.
        doubtful = [name for name, fit in fits.items() if not has_varied or fit.contradicts_its_solves(xi)]
        _warn_of_contradictions([] if discrete or integers else doubtful)
        return {}
    if discrete or integers or (has_varied and not any(fit.is_in_doubt() for fit in fits.values())):
        return {}
    worst = max(fits.values(), key=lambda fit: fit.highest_share)
    in_tails = _shares_at(worst.tail_points(), scheduler, fits)
    if max(in_tails.values()) < _LARGE_ERROR:
        return {}
    points = SobolPoints(worst.basis.dimension, seed=0, replicates=1)(0, _ALL_POINTS)
    first = _shares_at(points[:_FIRST_POINTS], scheduler, fits)
    if all(first[name] + _TAIL_WEIGHT * in_tails[name] <= _LARGE_ERROR for name in fits):
        return {}
    rest = _shares_at(points[_FIRST_POINTS:], scheduler, fits)
    weight = _FIRST_POINTS / _ALL_POINTS
    return {
        name: weight * first[name] + (1 - weight) * rest[name] + _TAIL_WEIGHT * in_tails[name]
        for name in fits
    }


def _shares_at(xi: Array, scheduler: Scheduler, fits: Mapping[str, Fit]) -> dict[str, float]:
    """A point at which the model fails tells nothing, and is no fault of the study."""
    answers = scheduler.solve_at(xi)
    rows = [row for row, answer in enumerate(answers) if answer.shapes == scheduler.shapes]
    if not rows:
        return dict.fromkeys(fits, 0.0)
    values = {name: np.array([answers[row].values[name].ravel() for row in rows]) for name in fits}
    return {name: fit.checked_share(xi[rows], values[name]) for name, fit in fits.items()}


def _warn_of_contradictions(names: Collection[str]) -> None:
    if names:
        warn(
            f"The solves of {', '.join(map(repr, names))} have a plateau or a strong skew, which polynomials "
            "of this degree follow poorly. Measure the error with validation=50, or use monte_carlo."
        )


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
    large = [
        f"{math.sqrt(share):.0%} for {name!r}"
        if math.isfinite(share)
        else f"{name!r} is fitted by a constant"
        for name, share in shares.items()
        if share > _LARGE_ERROR
    ]
    if large:
        warn(
            f"The surrogate's error is large beside its standard deviation: {', '.join(large)}. "
            f"Raise the degree{'' if is_grid else ' or the samples'}, or use monte_carlo. A skewed quantity "
            "fits better as a logarithm: put that in quantities instead. None there leaves out a model's own."
        )
