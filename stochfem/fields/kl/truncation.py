"""How many terms keep a given share of the variance."""

import math
from collections.abc import Callable

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array

_FIRST_COUNT = 40
_GROWTH = 4


def enough_eigenvalues(solve: Callable[[int], Array], most_terms: int, energy: float, total: float) -> Array:
    """The fewest leading eigenvalues that add up to ``energy * total``.

    ``solve(count)`` gives at least ``count`` of them, at a steep cost, so each try predicts the next.
    """
    count, target = min(_FIRST_COUNT, most_terms), energy * total * (1 - 1e-12)
    while True:
        values = solve(count)
        sums = np.cumsum(values)
        if sums[-1] >= target:
            return values[: np.searchsorted(sums, target) + 1]
        if len(values) == most_terms or values[-1] == 0:
            raise _out_of_reach(energy, f"all {most_terms:,} keep {sums[-1] / total:.6g}")
        needed, reliable = _extrapolate(values, total - sums[-1], total - target)
        if reliable and needed > 1.5 * most_terms:
            raise _out_of_reach(
                energy,
                f"{count:,} modes keep {sums[-1] / total:.4g}, and at the rate they decay it takes "
                f"about {needed:.2g}, where {most_terms:,} is the limit",
            )
        count = min(math.ceil(min(1.1 * needed + 4, count * _GROWTH ** (1 + reliable))), most_terms)


def _extrapolate(values: Array, left: float, allowed: float) -> tuple[float, bool]:
    """The count at which the variance left falls to ``allowed``, if eigenvalues go on as ``n**-p``.

    ``p`` is such that they add up to what is left. It is reliable if their slope so far agrees.
    """
    count = len(values)
    excess = count * values[-1] / left  # p - 1
    slope = math.log(values[count // 3 - 1] / values[-1]) / math.log(count / (count // 3))
    needed = count * math.exp(min(math.log(left / allowed) / excess, 50))
    return needed, abs(slope - 1 - excess) < 0.2 * excess


def _out_of_reach(energy: float, reason: str) -> InputError:
    return InputError(
        f"energy={energy:.15g} needs more terms than there are: {reason}. "
        "Lower energy, refine the mesh, or use LU, which keeps all the variance."
    )
