"""Iterative refinement on a factor that is at hand."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from stochfem._types import Array
from stochfem.fem.pattern import Pattern

_MOST_PASSES = 20  # A pass gains the digits that the contrast leaves, and at a contrast of 1e15 that is one.


def refine(
    pattern: Pattern, couplings: Array, solve: Callable[[Array], None], x: Array, load: Array, settled: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield each correction of ``x``, and the drops along the edges with all corrections so far.

    At high contrast the drop across a conductive cell is below the last digit of ``x``. So a
    correction is never added to ``x``: drops are formed from each, and those are added.
    The caller updates ``load``, and flags the ``settled`` columns, in place between passes.
    """
    drops = pattern.drop @ x
    for _ in range(_MOST_PASSES):
        if settled.all():
            return
        step = np.ascontiguousarray(load - pattern.drop.T @ (couplings * drops))
        step[pattern.free :] = 0
        step[:, settled] = 0
        solve(step[: pattern.free])
        drops += pattern.drop @ step
        yield step, drops
