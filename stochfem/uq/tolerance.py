"""What a relative ``tolerance`` applies to, and when it is out of reach."""

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array

LONGEST_SHORT = 64  # Values. A longer array is a field, unless something tells otherwise.
ZERO_WITHIN = 3.0  # Standard errors. A mean this near zero cannot have a relative error.
LARGE_CAP = 100_000_000  # Solves. A smaller cap is one that its user is ready to spend.
MOST_SOLVES = 10**12  # Twelve days, at a million a second.
LARGEST_COUNT = 2**62  # A larger cap is as good as endless, and would overflow.

_FAR_BEYOND = 100  # Times the cap. No error in estimating the need is so large.
_LEAST_SHARE_OF_PEAK = 1e-3  # Time steps resolve no less, by default.
_FAR_LESS_CERTAIN = 2.0  # The ratio of two relative errors.


def field_counts(name: str, relative_error: float, of_numbers: float) -> bool:
    """Whether a field must reach the tolerance too, because the numbers vary too little to vouch for it.

    A flux does not: it varies from cell to cell far more than any outflow, in every ordinary study.
    """
    return name != "flux" and relative_error > _FAR_LESS_CERTAIN * of_numbers


def least_scales(means: Array, timed: bool) -> Array | float:
    """The floor under what each value's error is compared with, since a series may start from nothing."""
    return _LEAST_SHARE_OF_PEAK * np.abs(means).max(axis=0) if timed else 0.0


def entry_text(name: str, shape: tuple[int, ...], entry: int) -> str:
    """One value of a quantity, for a message."""
    index = [int(i) for i in np.unravel_index(entry, shape)]
    return f"{name!r} at {index}" if index else repr(name)


def is_out_of_reach(needed: float, cap: int) -> bool:
    """Whether a study would run for hours under this cap, and still be far from its tolerance."""
    return cap >= LARGE_CAP and needed > min(_FAR_BEYOND * cap, MOST_SOLVES)


def unreachable(tolerance: float, what: str, needed: float, argument: str, reason: str = "") -> InputError:
    """The refusal of a tolerance. ``argument`` is the driver's name for its cap."""
    return InputError(
        f"tolerance={tolerance:g} is out of reach: {what} would need over {min(needed, 1e99):.0e} solves"
        f"{reason}. Raise the tolerance, or give {argument}=10_000, say, to take what that many solves give."
    )
