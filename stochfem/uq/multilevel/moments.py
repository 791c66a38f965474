"""Means and variances of a level's samples, merged batch by batch."""

from __future__ import annotations

from typing import NamedTuple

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


def sample_count(level: Level) -> int:
    """How many samples a level holds."""
    return next(iter(level.values()))["difference"].samples if level else 0
