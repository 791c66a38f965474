"""What the statistics of a quantity offer, whichever driver made them."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._frozen import Frozen
from stochfem._types import Array
from stochfem.uq.storage import State

Statistic: TypeAlias = Any
"""A float for a quantity that is a number, and otherwise an array of its shape."""

ROUND_OFF = 1e-11  # The relative accuracy of a solve.


class NotOffered(InputError, AttributeError):
    """A statistic that this driver or this quantity lacks. ``hasattr`` is false for it."""


class Statistics(Frozen):
    """The distribution of one quantity. Each statistic has its shape, and is a float for a number.

    Attributes
    ----------
    mean, variance
        In the quantity's unit, and its square.
    """

    mean: Statistic
    variance: Statistic

    def __init__(self, shape: tuple[int, ...], mean: Array, variance: Array) -> None:
        self._shape = shape
        self._size = math.prod(shape)
        self.mean = self._shaped(mean)
        self.variance = self._shaped(variance)

    @property
    def std(self) -> Statistic:
        """The standard deviation, ``sqrt(variance)``."""
        return self._shaped(np.sqrt(self.variance))

    def quantile(self, q: ArrayLike) -> Statistic:
        """The value ``x`` with ``P(quantity <= x) = q``.

        Parameters
        ----------
        q : float or array
            Probabilities between 0 and 1.

        Returns
        -------
        float or array, shape (*q.shape, *quantity's shape)

        Raises
        ------
        InputError
            If a level is outside [0, 1].

        Examples
        --------
        >>> depths = sf.Ensemble(None, [1.0, 2.0, 3.0, 4.0, 5.0])
        >>> sf.monte_carlo(float, depths)["value"].quantile([0.25, 0.5])
        array([2., 3.])
        """
        levels = _checks.finite("q", q)
        if ((levels < 0) | (levels > 1)).any():
            raise InputError(f"q must be between 0 and 1, such as 0.95 for 95%, got {levels.tolist()}.")
        return self._shaped(self._quantile(levels.ravel()), levels.shape)

    def exceedance(self, threshold: ArrayLike) -> Statistic:
        """The probability ``P(quantity > threshold)``.

        Parameters
        ----------
        threshold : float or array
            An array of the quantity's own shape gives one threshold for each of its values.
            Any other array is several thresholds, which make the first axis of the answer.
            A list as long as the quantity could mean either, so it gives the former with a warning.

        Returns
        -------
        float or array

        Raises
        ------
        InputError
            If a threshold is not finite, or the answer would not fit in memory.

        Examples
        --------
        >>> depths = sf.Ensemble(None, [1.0, 2.0, 3.0, 4.0, 5.0])
        >>> sf.monte_carlo(float, depths)["value"].exceedance([1.5, 4.5])
        array([0.8, 0.2])
        """
        thresholds = _checks.finite("threshold", threshold)
        if thresholds.shape == self._shape:
            if isinstance(threshold, list | tuple) and thresholds.ndim == 1 and self._size > 1:
                warn(
                    f"The {self._size} thresholds are taken as one for each of the quantity's {self._size} "
                    "values. To say so, give np.array(thresholds). To try each on all the values, use "
                    "[statistics.exceedance(t) for t in thresholds]."
                )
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

    def _shaped(self, flat: Array, leading: tuple[int, ...] = ()) -> Statistic:
        array = np.reshape(flat, leading + self._shape)
        return array if array.ndim else array[()]

    def _quantile(self, levels: Array) -> Array:
        """``(n,)`` to ``(n, size)``."""
        raise NotOffered("This driver gives no quantiles. Use monte_carlo.")

    def _exceedance(self, thresholds: Array) -> Array:
        """``(n, size)`` to ``(n, size)``."""
        raise NotOffered("This driver gives no probabilities of exceedance. Use monte_carlo.")

    def _maps(self) -> dict[str, Statistic]:
        """The statistics that go into files, for ParaView and for any HDF5 reader."""
        keys = ("mean", "std", "variance", "error")
        return {key: getattr(self, key) for key in keys if hasattr(self, key)}

    def _state(self) -> State:
        """What a stored result holds beyond the maps."""
        return {}


def share_above(rows: Array, thresholds: Array) -> Array:
    """The share of the samples ``(count, size)`` that exceeds each row of thresholds."""
    return np.array([(rows > threshold).mean(axis=0) for threshold in thresholds]).reshape(thresholds.shape)


def varies_beyond_round_off(least: Array, most: Array, one_scale: bool) -> Array:
    """Which values truly vary, given their extremes. The values of a model's field share one scale."""
    scale = np.maximum(-least, most)
    return most - least > ROUND_OFF * (scale.max() if one_scale else scale)


def range_text(values: Statistic, digits: int = 5) -> str:
    """A number, or the range of an array."""
    low, high = (f"{extreme(values):.{digits}g}" for extreme in (np.min, np.max))
    return low if low == high else f"{low} to {high}"
