"""Means and variances of a level's samples, merged batch by batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochfem._types import Array


class Moments(NamedTuple):
    """The mean of some samples, and the sum of their squared distances from it."""

    samples: int
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, rows: Array) -> Moments:
        offsets = rows - rows[0]  # A constant then comes out exact.
        shift = offsets.mean(axis=0)
        offsets -= shift
        return cls(len(rows), rows[0] + shift, (offsets * offsets).sum(axis=0))

    def merged(self, other: Moments) -> Moments:
        """The moments of both sets of samples, by the update of Chan, Golub and LeVeque."""
        samples = self.samples + other.samples
        gap = other.mean - self.mean
        share = other.samples / samples
        scatter = self.scatter + other.scatter + gap * gap * (self.samples * share)
        return Moments(samples, self.mean + gap * share, scatter)

    @property
    def variance(self) -> Array:
        return self.scatter / (self.samples - 1)


Level = dict[str, dict[str, Moments]]
"""Quantity -> the moments of its ``"fine"`` values, its ``"coarse"`` values and their ``"difference"``.

The first level has only a difference, from zero.
"""


def merged(level: Level, batch: Level) -> Level:
    """A level with one more batch."""
    if not level:
        return batch
    return {
        name: {role: moments.merged(batch[name][role]) for role, moments in roles.items()}
        for name, roles in level.items()
    }


def difference_variances(levels: Sequence[Level], name: str) -> list[Array]:
    """The variance of each level's difference.

    A scalar that is 0 or 1 seldom differs between two meshes, and a few samples may show no case at all.
    So each difference counts one case more than it has seen.
    """
    differences = [level[name]["difference"] for level in levels]
    samples, mean, scatter = differences[0]
    is_event = not np.ndim(mean) and scatter > 0 and np.isclose(scatter, samples * mean * (1 - mean), 1e-9, 0)
    return [differences[0].variance] + [each.variance + is_event / each.samples for each in differences[1:]]


def sample_count(level: Level) -> int:
    """How many samples a level holds."""
    return next(iter(level.values()))["difference"].samples if level else 0
