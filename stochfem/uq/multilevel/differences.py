"""What a worker does for one level: solve the same samples on two meshes, and reduce their differences."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from stochfem._errors import InputError
from stochfem._model import Location
from stochfem._types import Array
from stochfem.mesh import Mesh, nearest_cells, shape_values
from stochfem.uq.execution.evaluator import Evaluator
from stochfem.uq.execution.outputs import Answer, Failure
from stochfem.uq.layout import Layout, Shapes, has_rows_on
from stochfem.uq.tolerance import LONGEST_SHORT


class Moments(NamedTuple):
    """The mean of some samples, and the sum of their squared distances from it."""

    samples: int
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, rows: Array) -> Self:
        offsets = rows - rows[0]  # A constant then comes out exact.
        shift = offsets.mean(axis=0)
        offsets -= shift
        return cls(len(rows), rows[0] + shift, (offsets * offsets).sum(axis=0))

    def merged(self, other: Self) -> Self:
        """The moments of both sets of samples, by the update of Chan, Golub and LeVeque."""
        samples = self.samples + other.samples
        gap = other.mean - self.mean
        share = other.samples / samples
        scatter = self.scatter + other.scatter + gap * gap * (self.samples * share)
        return type(self)(samples, self.mean + gap * share, scatter)

    @property
    def variance(self) -> Array:
        return self.scatter / (self.samples - 1)


LevelMoments = dict[str, dict[str, Moments]]
"""Quantity -> the moments of its ``"fine"`` values, its ``"coarse"`` values and their ``"difference"``.

The first level has only a difference, from zero.
"""


def merged_level(level: LevelMoments, batch: LevelMoments) -> LevelMoments:
    """A level with one more batch."""
    if not (level and batch):
        return level or batch
    return {
        name: {role: moments.merged(batch[name][role]) for role, moments in roles.items()}
        for name, roles in level.items()
    }


def difference_variances(levels: Sequence[LevelMoments], name: str, is_event: bool) -> list[Array]:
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


def events_of_old_checkpoint(first: LevelMoments) -> set[str]:
    """stochfem 0.2 did not store which numbers were only 0 or 1, but their variance is ``p (1 - p)``."""
    moments = {name: roles["difference"] for name, roles in first.items()}
    return {
        name
        for name, (samples, mean, scatter) in moments.items()
        if not np.ndim(mean) and np.isclose(scatter, samples * mean * (1 - mean), rtol=1e-9, atol=0)
    }


class Prolongation(NamedTuple):
    """A linear map along one axis of a quantity, counted from the end so that batches pass too."""

    matrix: sparse.csr_array
    axis: int

    def __call__(self, values: Array) -> Array:
        leading = np.moveaxis(values, self.axis, 0)
        mapped = self.matrix @ leading.reshape(len(leading), -1)
        return np.moveaxis(mapped.reshape(-1, *leading.shape[1:]), 0, self.axis)


def interpolation(coarse: Mesh, fine: Mesh, location: Location) -> sparse.csr_array:
    """The map from values at the points or cells of ``coarse`` to those of ``fine``. Its rows sum to 1."""
    if location == "cells":
        columns = nearest_cells(coarse, fine.centroids)[:, None]
        weights = np.ones(columns.shape)
        size = len(coarse.cells)
    else:
        cells = nearest_cells(coarse, fine.points)
        columns = coarse.cells[cells]
        weights = np.maximum(shape_values(coarse, fine.points, cells), 0)  # So a variance stays positive.
        weights /= weights.sum(axis=1, keepdims=True)
        size = len(coarse.points)
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(columns), size))


class Failed(NamedTuple):
    """A sample that one of a level's two models could not solve."""

    failure: Failure
    on_coarse: bool

    def mesh_level(self, level: int) -> int:
        """The level whose model failed, given the level of the sample."""
        return level - 1 if self.on_coarse else level


class Reduced(NamedTuple):
    """A batch of one level."""

    level: LevelMoments
    """The moments of the samples that both models solved. It is empty if there are none."""
    failed: list[Failed]
    not_events: set[str]
    """The quantities that were other than 0 and 1, or are too long to look through."""


class Differences(NamedTuple):
    """A level's model and the one below, both on the level's own stream of samples."""

    fine: Evaluator
    coarse: Evaluator | None
    prolongations: Mapping[str, Prolongation]
    """For the quantities that live on the mesh. The others have one shape on all levels."""

    def reduce(self, samples: range) -> Reduced:
        answers = [self.fine(samples)]
        if self.coarse is not None and not any(map(self.fine.ends_at, answers[0].failures)):
            answers.append(self.coarse(samples))
        failed = [
            Failed(each, on_coarse=i > 0) for i, answer in enumerate(answers) for each in answer.failures
        ]
        lost = {each.failure.sample for each in failed}
        if len(lost) == len(samples) or any(self.fine.ends_at(each.failure) for each in failed):
            return Reduced({}, failed, set())
        fine, *coarse = (_floats(answer, lost) for answer in answers)
        level = {
            name: self._moments(name, rows, *(each[name] for each in coarse)) for name, rows in fine.items()
        }
        not_events = {name for each in (fine, *coarse) for name, rows in each.items() if not _is_event(rows)}
        return Reduced(level, failed, not_events)

    def _moments(self, name: str, fine: Array, coarse: Array | None = None) -> dict[str, Moments]:
        if coarse is None:
            return {"difference": Moments.of(fine)}
        return {
            "fine": Moments.of(fine),
            "coarse": Moments.of(coarse),
            "difference": Moments.of(fine - self.prolonged(name, coarse)),
        }

    def prolonged(self, name: str, values: Array) -> Array:
        """Values of the level below, on this level's mesh."""
        return self.prolongations[name](values) if name in self.prolongations else values


def check_names(shapes: Sequence[Shapes]) -> None:
    """Refuse levels that report different quantities."""
    for level, (coarse, fine) in enumerate(pairwise(shapes), 1):
        if coarse.keys() != fine.keys():
            raise InputError(
                f"Level {level - 1} reports {list(coarse)}, but level {level} {list(fine)}. "
                "Every level must be the same model on another mesh."
            )


def prolongations(
    cases: Sequence[tuple[Mesh | None, Shapes]], layout: Layout, level: int
) -> dict[str, Prolongation]:
    """The maps of the quantities from the level below, given each level's mesh and shapes."""
    (below, coarse), (mesh, fine) = cases[level - 1 : level + 1]
    maps = {}
    for name, shape in fine.items():
        if shape == coarse[name]:
            continue
        location = layout.locations.get(name)
        axis = int(name in layout.timed)
        others = [each[:axis] + each[axis + 1 :] for each in (shape, coarse[name])]
        if not (
            location
            and has_rows_on(below, location, coarse[name][axis:])
            and has_rows_on(mesh, location, shape[axis:])
            and others[0] == others[1]
        ):
            raise InputError(
                f"{name!r} has shape {coarse[name]} on level {level - 1}, but {shape} on the next. "
                "A quantity must keep its shape, or have one row for each point or cell of its level's mesh."
            )
        assert below is not None and mesh is not None
        maps[name] = Prolongation(interpolation(below, mesh, location), axis - len(shape))
    return maps


def _floats(answer: Answer, lost: set[int]) -> dict[str, Array]:
    """The rows of the samples that are not lost."""
    kept = np.isin(answer.solved, list(lost), invert=True) if lost else slice(None)
    return {name: rows[kept].astype(np.float64, copy=False) for name, rows in answer.values.items()}


def _is_event(rows: Array) -> bool:
    return rows[0].size <= LONGEST_SHORT and bool(((rows == 0) | (rows == 1)).all())
