"""Importance sampling from unit normals around the design points."""

import numpy as np
import scipy

from stochfem import _streams
from stochfem._types import Array
from stochfem.uq.rare.limit_state import LimitState
from stochfem.uq.rare.tally import Tally

SAMPLES_A_TASK = 64
LEAST_SAMPLES = 256
"""The weights are skewed, so an error from fewer samples is too often small by chance."""

_EVEN_SHARE = 0.1  # Spread evenly over the points, as a first-order estimate of their shares may be far off.


def importance_tally(limit: LimitState, centres: Array, seed: int) -> Tally:
    """One task's samples. A failure counts by the ratio of the inputs' density to the sampled one."""
    limit = limit.counting()
    generator = _streams.stream(seed)
    distances = np.linalg.norm(centres, axis=1)
    shares = scipy.special.softmax(scipy.special.log_ndtr(-distances))
    shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(centres)

    xi = generator.standard_normal((SAMPLES_A_TASK, limit.dimension))
    xi += centres[generator.choice(len(centres), SAMPLES_A_TASK, p=shares)]
    fails = limit.margins(xi) > 0
    ratios = np.exp(-scipy.special.logsumexp(xi @ centres.T - distances**2 / 2, b=shares, axis=1))
    return Tally.of(ratios * fails, limit, xi[fails], ratios[fails], generator)


def lower_bound(limit: LimitState, centres: Array, seed: int) -> Tally:
    """The same, as a check of another method, which a sample that cannot be solved must not end."""
    limit = limit.counting()
    limit.on_failure = "fails" if limit.on_failure == "fails" else "skip"
    return importance_tally(limit, centres, seed)
