"""How many terms keep a given share of the variance."""

import math
from collections.abc import Callable

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array

_FIRST_COUNT = 40  # Modes that cost little, and already show how the eigenvalues decay.
_GROWTH = 4  # Of the count between tries, so that earlier ones cost little beside the last.


def enough_eigenvalues(
    solve: Callable[[int], Array], most_terms: int, energy: float, total: float, *, by_mesh: bool
) -> Array:
    """The fewest leading eigenvalues that add up to ``energy * total``.

    ``solve(count)`` gives at least ``count`` of them, at a steep cost, so each try predicts the next.
    ``by_mesh`` says that the mesh sets ``most_terms``.
    """
    count = min(_FIRST_COUNT, most_terms)
    target = energy * total * (1 - 1e-12)
    while True:
        values = solve(count)
        sums = np.cumsum(values)
        if sums[-1] >= target:
            return values[: np.searchsorted(sums, target) + 1]
        if len(values) == most_terms or values[-1] == 0:
            reason = f"all {most_terms:,} leave out {1 - sums[-1] / total:.2g} of the variance"
            break
        needed, reliable = _extrapolate(values, total - sums[-1], total - target)
        if reliable and needed > 1.5 * most_terms:
            reason = (
                f"{count:,} modes keep {sums[-1] / total:.4g}, and at the rate they decay it takes "
                f"about {needed:.2g}, where {most_terms:,} is the limit"
            )
            break
        count = min(_next_count(count, math.ceil(1.1 * needed) + 4, reliable), most_terms)
    refine = " refine the mesh," if by_mesh and energy < 1 else ""
    raise InputError(
        f"energy={energy:.15g} needs more terms than there are: {reason}. "
        f"Lower energy,{refine} or use LU, which keeps it all."
    )


def _next_count(count: int, goal: int, reliable: bool) -> int:
    """The goal if it is near enough to trust. Otherwise a step that costs little beside the last."""
    if goal <= count * (2 * _GROWTH if reliable else _GROWTH):
        return goal
    return min(max(goal // _GROWTH, 2 * count), _GROWTH * count)


def _extrapolate(values: Array, left: float, allowed: float) -> tuple[float, bool]:
    """The count at which the variance left falls to ``allowed``, if eigenvalues go on as ``n**-p``.

    ``p`` is such that they add up to what is left. It is reliable if their slope so far agrees.
    """
    count = len(values)
    excess = count * values[-1] / left  # p - 1
    slope = math.log(values[count // 3 - 1] / values[-1]) / math.log(count / (count // 3))
    needed = count * math.exp(min(math.log(left / allowed) / excess, 50))
    return needed, abs(slope - 1 - excess) < 0.2 * excess
