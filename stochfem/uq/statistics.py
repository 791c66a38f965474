"""What the statistics of a quantity offer, whichever driver made them."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._types import Array
from stochfem.uq.storage import State


class NotOffered(InputError, AttributeError):
    """A statistic that this driver or this quantity lacks. ``hasattr`` is false for it."""


class Statistics(Frozen, ABC):
    """The distribution of one quantity. Each statistic has its shape, and is a float for a number."""

    mean: Any
    variance: Any

    def __init__(self, shape: tuple[int, ...], mean: Array, variance: Array) -> None:
        self._shape, self._size = shape, math.prod(shape)
        self.mean, self.variance = self._shaped(mean), self._shaped(variance)

    @property
    def std(self) -> Any:
        """The standard deviation."""
        return self._shaped(np.sqrt(self.variance))

    def quantile(self, q: ArrayLike) -> Any:
        """The value that is not exceeded with probability ``q``. Several levels make the first axis."""
        levels = _checks.finite("q", q)
        if ((levels < 0) | (levels > 1)).any():
            raise InputError(f"q must be between 0 and 1, such as 0.95 for 95%, got {levels.tolist()}.")
        return self._shaped(self._quantile(levels.ravel()), levels.shape)

    def exceedance(self, threshold: ArrayLike) -> Any:
        """The probability of a value above ``threshold``.

        A threshold with the quantity's own shape gives one for each of its values.
        Any other array is several thresholds, which make the first axis.
        """
        thresholds = _checks.finite("threshold", threshold)
        if thresholds.shape == self._shape:
            return self._shaped(self._exceedance(thresholds.reshape(1, -1)))
        count = thresholds.size
        _checks.fits_in_memory(
            f"Exceedance of {count:,} thresholds",
            8 * count * self._size,
            f"Give fewer, or one for each value, in shape {self._shape}.",
        )
        table = np.broadcast_to(thresholds.reshape(-1, 1), (count, self._size))
        return self._shaped(self._exceedance(table), thresholds.shape)

    def __repr__(self) -> str:
        shape = f"shape {self._shape}, " if self._shape else ""
        return f"<Statistics: {shape}mean {range_text(self.mean)}, std {range_text(self.std)}>"

    def _shaped(self, flat: Array, leading: tuple[int, ...] = ()) -> Any:
        array = np.reshape(flat, leading + self._shape)
        return array if array.ndim else array[()]

    @abstractmethod
    def _quantile(self, levels: Array) -> Array:
        """``(n,)`` to ``(n, size)``."""

    @abstractmethod
    def _exceedance(self, thresholds: Array) -> Array:
        """``(n, size)`` to ``(n, size)``."""

    @abstractmethod
    def _state(self) -> State:
        """What a file holds, beyond the moments."""


def share_above(rows: Array, thresholds: Array) -> Array:
    """The share of the samples ``(count, size)`` that exceeds each row of thresholds."""
    return np.array([(rows > threshold).mean(axis=0) for threshold in thresholds]).reshape(thresholds.shape)


def range_text(values: Any, digits: int = 5) -> str:
    """A number, or the range of an array."""
    low, high = (f"{extreme(values):.{digits}g}" for extreme in (np.min, np.max))
    return low if low == high else f"{low} to {high}"
