"""What a worker does for one level: solve the same samples on two meshes, and reduce their differences."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.uq.execution import Answer, Evaluator, Failure
from stochfem.uq.layout import Layout
from stochfem.uq.multilevel.moments import Level, Moments
from stochfem.uq.multilevel.transfer import Prolongation, interpolation


class Failed(NamedTuple):
    """A sample that one of a level's two models could not solve."""

    failure: Failure
    on_coarse: bool


class Differences(NamedTuple):
    """A level's model and the one below, both on the level's own stream of samples."""

    fine: Evaluator
    coarse: Evaluator | None
    prolongations: Mapping[str, Prolongation]
    """For the quantities that live on the mesh. The others have one shape on all levels."""

    def reduce(self, samples: range) -> Level | Failed:
        fine = self.fine(samples)
        if fine.failures:
            return Failed(fine.failures[0], False)
        if self.coarse is None:
            return {name: {"difference": Moments.of(rows)} for name, rows in _floats(fine).items()}
        coarse = self.coarse(samples)
        if coarse.failures:
            return Failed(coarse.failures[0], True)
        below = _floats(coarse)
        return {
            name: {
                "fine": Moments.of(rows),
                "coarse": Moments.of(below[name]),
                "difference": Moments.of(rows - self.prolonged(name, below[name])),
            }
            for name, rows in _floats(fine).items()
        }

    def prolonged(self, name: str, values: Array) -> Array:
        """Values of the level below, on this level's mesh."""
        return self.prolongations[name](values) if name in self.prolongations else values


def prolongations(
    coarse: Answer, fine: Answer, below: Layout, layout: Layout, level: int
) -> dict[str, Prolongation]:
    """The maps between two levels' quantities, given a sample and the layout of each."""
    if coarse.shapes.keys() != fine.shapes.keys():
        raise InputError(
            f"Level {level - 1} reports {list(coarse.shapes)}, but level {level} {list(fine.shapes)}. "
            "Every level must be the same model on another mesh."
        )
    maps = {}
    for name, shape in fine.shapes.items():
        if shape == coarse.shapes[name]:
            continue
        location = layout.locations.get(name)
        axis = int(name in layout.timed)
        others = [each[:axis] + each[axis + 1 :] for each in (shape, coarse.shapes[name])]
        if location is None or location != below.locations.get(name) or others[0] != others[1]:
            raise InputError(
                f"{name!r} has shape {coarse.shapes[name]} on level {level - 1}, but {shape} on the next. "
                "A quantity must keep its shape, or have one row for each point or cell of its level's mesh."
            )
        assert below.mesh is not None and layout.mesh is not None
        maps[name] = Prolongation(interpolation(below.mesh, layout.mesh, location), axis - len(shape))
    return maps


def _floats(answer: Answer) -> dict[str, Array]:
    return {name: rows.astype(np.float64, copy=False) for name, rows in answer.values.items()}
