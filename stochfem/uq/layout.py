"""Where on the mesh, and at which times, each quantity of a study lives."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from stochfem._model import Description, Location
from stochfem._types import Array
from stochfem.mesh import Mesh, mesh_from_state, mesh_state
from stochfem.uq.storage import State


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


def layout_of(
    mesh: Mesh | None, model: Description, shapes: Mapping[str, tuple[int, ...]], added: Collection[str]
) -> Layout:
    """As the model says. The axes of a function's output, and of ``added`` quantities, go by length."""
    by_length: dict[tuple[int, ...], Location] = {}
    if mesh is not None:
        by_length = {(len(mesh.cells),): "cells", (len(mesh.points),): "points"}
    locations = {}
    timed = set()
    for name, shape in shapes.items():
        is_own = bool(model.locations) and name not in added
        if model.times is not None and shape[:1] == (len(model.times),):
            timed.add(name)
            shape = shape[1:]
        location = model.locations.get(name) if is_own else by_length.get(shape[:1])
        if location:
            locations[name] = location
    return Layout(mesh, locations, model.times, frozenset(timed), model.wells)


def layout_state(layout: Layout) -> State:
    """A layout as a part of a stored file."""
    names = [*layout.locations, *sorted(layout.timed)]
    return {
        "mesh": None if layout.mesh is None else mesh_state(layout.mesh),
        "times": None if layout.times is None else np.asarray(layout.times),
        "wells": None if layout.wells is None else np.asarray(layout.wells),
        "quantities": {
            name: {"location": layout.locations.get(name), "timed": 1 if name in layout.timed else None}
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
    )
