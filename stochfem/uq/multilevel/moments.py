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
    if not (level and batch):
        return level or batch
    return {
        name: {role: moments.merged(batch[name][role]) for role, moments in roles.items()}
        for name, roles in level.items()
    }


def difference_variances(levels: Sequence[Level], name: str, is_event: bool) -> list[Array]:
    """The variance of each level's difference.

    An event, which is 0 or 1, seldom differs between two meshes, and a few samples may show no case at all.
    So once it has varied on any level, each difference counts one case more than it has seen.
    """
    first, *others = (level[name]["difference"] for level in levels)
    if not is_event:
        return [each.variance for each in (first, *others)]
    has_varied = np.any([each.scatter > 0 for each in (first, *others)], axis=0)
    own = np.where(first.scatter > 0, first.variance, has_varied / first.samples)
    return [own] + [each.variance + has_varied / each.samples for each in others]


def events_by_variance(first: Level) -> set[str]:
    """The numbers whose variance is that of an event, for a checkpoint that does not list its events."""
    moments = {name: roles["difference"] for name, roles in first.items()}
    return {
        name
        for name, (samples, mean, scatter) in moments.items()
        if not np.ndim(mean) and np.isclose(scatter, samples * mean * (1 - mean), 1e-9, 0)
    }


def sample_count(level: Level) -> int:
    """How many samples a level holds."""
    return next(iter(level.values()))["difference"].samples if level else 0
