"""Where on the mesh, and at which times, each quantity of a study lives."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias, get_args

import numpy as np

from stochfem._errors import warn
from stochfem._model import Description, Location
from stochfem._types import Array
from stochfem.mesh import Mesh, mesh_from_state, mesh_state
from stochfem.uq.storage import State

Shapes: TypeAlias = dict[str, tuple[int, ...]]


class Layout(NamedTuple):
    """What the axes of the quantities mean."""

    mesh: Mesh | None
    locations: Mapping[str, Location]
    """The quantities with a row for each point or cell, after any axis of time."""
    times: Array | None = None
    timed: frozenset[str] = frozenset()
    """The quantities whose first axis runs over ``times``."""
    wells: Array | None = None
    """``(n, dim)`` points, for pictures."""
    doubtful: frozenset[str] = frozenset()
    """The quantities whose lengths allow another reading too."""


class _Reading(NamedTuple):
    """What the first axes of one quantity may mean."""

    timed: bool
    location: Location | None


def layout_of(model: Description, added: Collection[str], *cases: tuple[Mesh | None, Shapes]) -> Layout:
    """The layout on the last of some meshes, each given with the shapes that the quantities have on it.

    The model tells the axes of its own quantities. Those of a function's output and of ``added``
    quantities go by length, and must fit every mesh on which the shape is another.
    """
    mesh, shapes = cases[-1]
    possible = {}
    for name, shape in shapes.items():
        if model.locations and name not in added:
            possible[name] = [_Reading(model.times is not None, model.locations.get(name))]
        else:
            others = [(other, each[name]) for other, each in cases if each[name] != shape]
            possible[name] = _readings(model.times, [(mesh, shape), *others])
    locations = {name: first.location for name, (first, *_) in possible.items() if first.location}
    timed = frozenset(name for name, (first, *_) in possible.items() if first.timed)
    doubtful = frozenset(name for name, each in possible.items() if len(each) > 1)
    return Layout(mesh, locations, model.times, timed, model.wells, doubtful)


def has_rows_on(mesh: Mesh | None, location: Location, shape: tuple[int, ...]) -> bool:
    """Whether an array is as long as the mesh has points, or cells."""
    return mesh is not None and shape[:1] == (len(mesh.points if location == "points" else mesh.cells),)


def is_by_cell(mesh: Mesh | None, samples: Array) -> bool:
    """Whether each of these samples has a row for each cell of the mesh."""
    return has_rows_on(mesh, "cells", samples.shape[1:])


def _readings(times: Array | None, cases: Sequence[tuple[Mesh | None, tuple[int, ...]]]) -> list[_Reading]:
    """All that these lengths allow. The first is taken: times before points, and points before cells."""

    def located(timed: bool) -> list[_Reading]:
        axis = 1 if timed else 0
        return [
            _Reading(timed, location)
            for location in get_args(Location)
            if all(has_rows_on(mesh, location, shape[axis:]) for mesh, shape in cases)
        ]

    if times is not None and all(shape[:1] == (len(times),) for _, shape in cases):
        return located(True) or [_Reading(True, None), *located(False)]
    return located(False) or [_Reading(False, None)]


def warn_of_doubts(layout: Layout, names: Collection[str]) -> None:
    """Say how these quantities are shown, if a length alone chose that and two lengths agree."""
    for name in sorted(layout.doubtful.intersection(names)):
        taken = "point, as the mesh has as many points as cells"
        if name not in layout.locations:
            taken = "time, but the mesh has as many points or cells as there are times"
        is_series = name in layout.locations and name in layout.timed
        mean = f"result[{name!r}].mean{'[-1]' if is_series else ''}"
        warn(
            f"{name!r} is taken to have a value for each {taken}. To say which it is, write it yourself: "
            f"write_vtk(path, result.mesh, cell_data={{'mean': {mean}}}), or with point_data."
        )


def layout_state(layout: Layout) -> State:
    """A layout as a part of a stored file."""
    names = [*layout.locations, *sorted(layout.timed)]
    return {
        "mesh": None if layout.mesh is None else mesh_state(layout.mesh),
        "times": None if layout.times is None else np.asarray(layout.times),
        "wells": None if layout.wells is None else np.asarray(layout.wells),
        "quantities": {
            name: {
                "location": layout.locations.get(name),
                "timed": 1 if name in layout.timed else None,
                "doubtful": 1 if name in layout.doubtful else None,
            }
            for name in names
        },
    }


def stored_layout(state: State) -> Layout:
    """The layout in a file that has the entries of :func:`layout_state`."""
    quantities = state.get("quantities", {})
    return Layout(
        mesh_from_state(state["mesh"]) if "mesh" in state else None,
        {name: item["location"] for name, item in quantities.items() if "location" in item},
        state.get("times"),
        frozenset(name for name, item in quantities.items() if "timed" in item),
        state.get("wells"),
        frozenset(name for name, item in quantities.items() if "doubtful" in item),
    )
