"""How many samples each level needs, and what bias the finest one leaves. No clock is read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochfem._types import Array
from stochfem.uq.statistics import ROUND_OFF
from stochfem.uq.tolerance import ZERO_WITHIN

# Between the slowest convergence that rough coefficients give and the order of linear elements.
_SLOWEST_ORDER = 0.5
_FASTEST_ORDER = 2.0
_ORDER_OF_TWO_LEVELS = 1.0  # One difference shows no decay.
_FITTED_LEVELS = 3  # Coarser levels are often not yet in the asymptotic range.
_MARGIN = 1.05  # On the number of samples, so that a slightly larger variance costs no further round.
_LEAST_GOAL = 1e-50  # Of the error. The square of less could underflow.


class Summary(NamedTuple):
    """One value over the levels so far, or a field by the root mean square of its values."""

    samples: Array
    means: Array
    """Of the difference from the level below."""
    variances: Array
    size: float
    """Of the mean on the finest level."""
    error: float
    bias: float
    what: str = ""
    """Its name in a message."""
    floor: float = 0.0
    """The least size that an error is compared with."""
    peak: float = 0.0
    """The largest size in its series of times, with which a bias is compared."""

    @property
    def is_zero(self) -> bool:
        """Whether the mean cannot be told from zero."""
        return bool(max(self.size, self.floor) < ZERO_WITHIN * self.error)

    @property
    def scale(self) -> float:
        """What a tolerance is relative to: the mean, or the deviation while the mean may be zero."""
        return max(self.size, self.floor, self.deviation if self.is_zero else 0.0)

    @property
    def deviation(self) -> float:
        """That of the level that varies most."""
        return float(np.sqrt(self.variances.max()))

    @property
    def varies(self) -> bool:
        """Whether it varies by more than round-off."""
        return self.deviation > ROUND_OFF * self.size

    def needed_samples(self, costs: Array, tolerance: float) -> Array:
        """The cheapest counts for this relative error: in proportion to ``sqrt(variance / cost)``."""
        goal = max(tolerance * self.scale, _LEAST_GOAL * self.error)
        if self.error <= goal:
            return self.samples
        effort = np.sum(np.sqrt(self.variances * costs))
        effort *= self.error**2 / np.sum(self.variances / self.samples)  # Above 1 if levels share samples.
        return _MARGIN * np.sqrt(self.variances / costs) * effort / goal**2


def bias(corrections: Sequence[Array], spacings: Array) -> Array:
    """The size of all the corrections that finer levels would still add, if they decay as ``h^order``.

    ``corrections`` are the sizes of the mean differences from level 1 on, all of one shape, and
    ``spacings`` the cell size ``h`` of every level. The last correction but one is carried forward too,
    in case the last is small by chance.
    """
    order = _order(np.array([np.linalg.norm(size) for size in corrections]), spacings)
    errors = (spacings / spacings[-1]) ** order  # Of each level, as multiples of the finest one's.
    steps = -np.diff(errors)
    return np.max([size / step for size, step in zip(corrections[-2:], steps[-2:], strict=True)], axis=0)


def _order(sizes: Array, spacings: Array) -> float:
    sizes = sizes[-_FITTED_LEVELS:]
    coarser = spacings[:-1][-_FITTED_LEVELS:]
    if len(sizes) < 2 or not sizes.all():
        return _ORDER_OF_TWO_LEVELS
    slope = np.polyfit(np.log(coarser), np.log(sizes), 1)[0]
    return float(np.clip(slope, _SLOWEST_ORDER, _FASTEST_ORDER))
