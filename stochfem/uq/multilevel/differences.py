"""What a worker does for one level: solve the same samples on two meshes, and reduce their differences."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh import Mesh
from stochfem.uq.execution import Answer, Evaluator, Failure
from stochfem.uq.layout import Layout, Shapes, has_rows_on
from stochfem.uq.multilevel.moments import Level, Moments
from stochfem.uq.multilevel.transfer import Prolongation, interpolation
from stochfem.uq.tolerance import LONGEST_SHORT


class Failed(NamedTuple):
    """A sample that one of a level's two models could not solve."""

    failure: Failure
    on_coarse: bool


class Reduced(NamedTuple):
    """A batch of one level."""

    level: Level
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
        failed = [Failed(each, bool(i)) for i, answer in enumerate(answers) for each in answer.failures]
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
