"""The records that the compiled loops work on. Each class gives both the type and the layout of one.

Every simplex is padded with zeros to four vertices in three dimensions, so one compiled version serves
all meshes and its loops have fixed lengths. Side ``j`` is the facet opposite vertex ``j``.
"""

from typing import Annotated, Protocol, TypeAlias

import numpy as np

from stochfem._types import Array

NONE = -1

Weights: TypeAlias = tuple[float, float, float, float]
"""Barycentric coordinates, or their change. A tuple can stay in registers."""
Vector: TypeAlias = tuple[float, float, float]


class Cell(Protocol):
    """What depends on the mesh and its conditions alone."""

    corners: Annotated[Array, "f8", (4, 3)]
    slopes: Annotated[Array, "f8", (4, 3)]  # The gradient of each barycentric weight.
    neighbour: Annotated[Array, "i4", 4]
    opening: Annotated[Array, "i4", 4]  # The number of the boundary with a condition on each side.
    order: Annotated[Array, "i1", (4, 4)]  # [j, i]: which of our vertices is vertex i of neighbour j.


class Flow(Protocol):
    """What a cell has in one call of ``track``."""

    rates: Annotated[Array, "f8", 4]  # The pore velocity is the sum of rates[j] * (x - corners[j]).
    porosity: Annotated[float, "f8"]
    exit: Annotated[Array, "i4", 4]  # The number of the boundary through which particles leave on each side.
    sink: Annotated[int, "i4"]


class Sink(Protocol):
    """A pumping well, as seen from one cell."""

    limits: Annotated[Array, "f8", 4]  # A particle is captured where no barycentric weight is below these.
    point: Annotated[Array, "f8", 3]
    slowness: Annotated[Array, "f8", 2]  # Time to the well over distance^dim, from lower and from higher x.
    exit: Annotated[int, "i4"]
    dim: Annotated[int, "i4"]


class Particle(Protocol):
    """Where a particle is, and whether it has left."""

    weights: Annotated[Array, "f8", 4]  # Barycentric, in its cell.
    place: Annotated[Array, "f8", 3]
    exit_time: Annotated[float, "f8"]
    approach: Annotated[Array, "f8", 3]  # The velocity with which a captured particle nears its well.
    cell: Annotated[int, "i4"]
    exit: Annotated[int, "i4"]
    circling: Annotated[bool, "?"]  # Whether a step was cut short on a closed loop.


def _layout(record: type) -> np.dtype:
    fields = [(name, *hint.__metadata__) for name, hint in record.__annotations__.items()]
    return np.dtype(fields, align=True)


CELL = _layout(Cell)
FLOW = _layout(Flow)
SINK = _layout(Sink)
PARTICLE = _layout(Particle)
