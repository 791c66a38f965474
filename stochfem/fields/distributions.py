"""A SciPy distribution as a function of N(0, 1) inputs: its quantile at their probability."""

import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

from stochfem._arrays import aligned, as_array, is_labelled
from stochfem._errors import InputError
from stochfem._protocols import input_rows
from stochfem._types import Array
from stochfem.fields.derivatives import Differentiable, Linearised

SciPyDistribution: TypeAlias = Any
"""SciPy's two families of distributions have no public base class."""

_FARTHEST = 37.0  # Deviations at which the normal tail is about to underflow.
_FAR_TAIL = 4.0  # Beyond it, a quantile that SciPy takes at 1 - p has lost five digits.
_TAIL_ERROR = 1e-11  # Of the probability, above which such a quantile is found again.
_BISECTIONS = 64  # They narrow any bracket to round-off.
_EVEN_LEVELS = 9  # Quantiles whose equal steps show a distribution to be uniform.
_EVEN = 1e-6  # Of a step. It allows for round-off in a narrow range far from zero.
_FINGERPRINT_LEVELS = 1000  # They show a change of a thousandth in a probability.


def is_distribution(value: object) -> bool:
    """Whether ``value`` has quantiles, under SciPy's old names or its new ones."""
    return hasattr(value, "ppf") or hasattr(value, "icdf")


class Quantiles(Differentiable):
    """``F^-1(Phi(xi))``, with one input for each entry of the distribution's parameters."""

    mesh = None
    dimension: int

    def __init__(self, name: str, distribution: SciPyDistribution) -> None:
        self._name = name
        self._law = _with_aligned_parameters(name, distribution)
        self._classic = hasattr(distribution, "ppf")
        for parameter in _parameters(distribution):
            # SciPy drops masks and units.
            as_array(f"A parameter of the distribution of {name!r}", parameter)
        try:
            with np.errstate(invalid="ignore"):
                median = np.asarray(self._lower(0.5), float)
        except TypeError:
            raise InputError(
                f"The distribution of {name!r} lacks its parameters, as in scipy.stats.norm(12, 0.3)."
            ) from None
        if not np.isfinite(median).all():
            raise InputError(
                f"The distribution of {name!r} has no median, so its parameters are not valid. "
                "A scale must be positive; give a value that is certain as a plain number."
            )
        self.shape = median.shape
        self.dimension = median.size
        if self._classic:
            self.discrete = not hasattr(distribution, "pdf")
        else:
            self.discrete = any(
                kind.__name__ == "DiscreteDistribution" for kind in type(distribution).__mro__
            )
        listed = getattr(getattr(distribution, "dist", distribution), "xk", 0)
        self._whole = self.discrete and not (np.any(median % 1) or np.any(listed % 1))

    def realize(self, xi: ArrayLike) -> Array:
        """Map inputs ``(n, dimension)`` to values ``(n, ...)``. Whole numbers come as integers."""
        rows = input_rows(xi, self.dimension)
        normal = np.clip(rows, -_FARTHEST, _FARTHEST).reshape(len(rows), *self.shape)
        tail = scipy.special.ndtr(-np.abs(normal))  # The nearer tail, whose probability keeps its digits.
        with np.errstate(all="ignore"):
            values = np.where(normal <= 0, self._lower(tail), self._upper(tail))
            far = (normal > _FAR_TAIL).any(axis=tuple(range(1, normal.ndim)))
            if far.any() and self._whole == self.discrete:
                values[far] = self._refined_upper_tail(values[far], normal[far], tail[far])
        return values.astype(np.int64) if self._whole else values

    def uniform_entries(self) -> Array:
        """Whether each entry is uniform, or its logarithm is, ``(dimension,)``."""
        values = self._evenly(_EVEN_LEVELS)
        with np.errstate(all="ignore"):
            steps = np.diff([values, np.log(values)], axis=1)
            even = np.ptp(steps, axis=1) < _EVEN * steps.mean(axis=1)
        return even.any(axis=0) & (not self.discrete)

    def fingerprint(self) -> Array:
        """Roughly the mean and the deviation of each entry, ``(2, dimension)``."""
        values = self._evenly(max(_FINGERPRINT_LEVELS // self.dimension, _EVEN_LEVELS))
        return np.array([values.mean(axis=0), values.std(axis=0)])

    def _evenly(self, count: int) -> Array:
        """Quantiles at equal steps of probability, ``(count, dimension)``."""
        levels = (np.arange(count) + 0.5) / count
        return np.reshape(self._lower(levels.reshape(-1, *[1] * len(self.shape))), (count, -1)).astype(float)

    def _lower(self, probability: ArrayLike) -> Array:
        return self._law.ppf(probability) if self._classic else self._law.icdf(probability)

    def _upper(self, probability: ArrayLike) -> Array:
        return self._law.isf(probability) if self._classic else self._law.iccdf(probability)

    def _survival(self, values: Array) -> Array:
        values = np.floor(values) if self._whole else values
        return self._law.sf(values) if self._classic else self._law.ccdf(values)

    def _refined_upper_tail(self, values: Array, normal: Array, tail: Array) -> Array:
        """Upper quantiles by bisection on the survival function, where SciPy's do not satisfy it."""
        wrong = (normal > _FAR_TAIL) & ~(np.abs(self._survival(values) - tail) <= _TAIL_ERROR * tail)
        if not wrong.any():
            return values
        low = np.broadcast_to(self._lower(0.5) - self._whole, values.shape)
        high = np.broadcast_to(self._upper(scipy.special.ndtr(-_FAR_TAIL)), values.shape)
        while (short := wrong & (self._survival(high) > tail) & (high > low) & np.isfinite(high)).any():
            high = np.where(short, 2 * high - low, high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = self._survival(middle) > tail
            low = np.where(short, middle, low)
            high = np.where(short, high, middle)
        return np.where(wrong & np.isfinite(high), np.floor(high) if self._whole else high, values)

    def _why_no_pullback(self, names: Iterable[str] | None) -> str | None:
        return f"the distribution of {self._name!r} is discrete" if self.discrete else None

    def _linearise(self, xi: Array) -> Linearised:
        values = self.realize(xi)
        if self.discrete:
            return Linearised(values, lambda weights: np.zeros_like(xi))
        with np.errstate(all="ignore"):
            log_density = self._law.logpdf(values).reshape(xi.shape)
            slopes = np.exp(-(xi**2) / 2 - log_density) / math.sqrt(2 * math.pi)
        slopes[~np.isfinite(slopes)] = 0.0  # The value has been rounded onto the end of its range.
        return Linearised(values, lambda weights: weights.reshape(xi.shape) * slopes)

    def __repr__(self) -> str:
        law = self._law
        kind = getattr(getattr(law, "dist", law), "name", None) or type(law).__name__
        return f"{kind} distribution" + (f" of shape {self.shape}" if self.shape else "")


def _parameters(law: SciPyDistribution) -> tuple[ArrayLike, ...]:
    return (*getattr(law, "args", ()), *getattr(law, "kwds", {}).values())


def _with_aligned_parameters(name: str, law: SciPyDistribution) -> SciPyDistribution:
    """A frozen distribution whose labelled parameters follow the first. SciPy pairs them by position."""
    labelled = [parameter for parameter in _parameters(law) if is_labelled(parameter)]
    if len(labelled) < 2:
        return law
    what = f"a parameter of the distribution of {name!r}"
    return law.dist(
        *(aligned(what, value, labelled[0]) for value in law.args),
        **{key: aligned(what, value, labelled[0]) for key, value in law.kwds.items()},
    )
