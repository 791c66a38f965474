"""The records that the compiled loops work on. Each class gives both the type and the layout of one.

Every simplex is padded with zeros to four vertices in three dimensions, so one compiled version serves
all meshes and its loops have fixed lengths. Side ``j`` is the facet opposite vertex ``j``.
"""

from typing import Annotated, Protocol, TypeAlias, cast

import numpy as np

from stochfem._types import Array

# Numba would compile each helper once more for a plain integer, which it takes as a literal.
NONE = cast(int, np.int64(-1))
ZERO = cast(int, np.int64(0))
UNNAMED = -2  # The exit of a particle that a condition has taken, until it is known which.

# The kinds of facet, in rising precedence.
PLAIN = 0
INFLOW = 1
LEAKAGE = 2
FIXED_HEAD = 3

Weights: TypeAlias = tuple[float, float, float, float]
"""Barycentric coordinates, or their change. A tuple can stay in registers."""
Vector: TypeAlias = tuple[float, float, float]


class Cell(Protocol):
    """What depends on the mesh and its conditions alone."""

    corners: Annotated[Array, "f8", (4, 3)]
    slopes: Annotated[Array, "f8", (4, 3)]  # The gradient of each barycentric weight.
    neighbour: Annotated[Array, "i4", 4]
    condition: Annotated[Array, "i4", 4]  # The exit number of the condition on each side.
    order: Annotated[Array, "i1", (4, 4)]  # [j, i]: which of our vertices is vertex i of neighbour j.


class Piece(Protocol):
    """How a simplex lies in the mesh that was solved on. It is read once a call, so it is kept apart."""

    volume: Annotated[float, "f8"]
    parent: Annotated[int, "i4"]  # The solved cell.
    user_cell: Annotated[int, "i4"]
    well: Annotated[int, "i4"]  # Its first ``Intake``.
    parent_side: Annotated[Array, "i1", 4]  # The side of the parent that each side lies on, if any.


class Flow(Protocol):
    """What a cell has in one call of ``track``."""

    rates: Annotated[Array, "f8", 4]  # The pore velocity is the sum of rates[j] * (x - corners[j]).
    porosity: Annotated[float, "f8"]
    decay: Annotated[float, "f8"]  # The share of its water that leakage removes per time.
    taken: Annotated[Array, "f4", 4]  # The share of the outflow through each side that a sink there takes.
    well: Annotated[int, "i4"]  # Its first ``Intake``, if any has a rate.
    is_open: Annotated[Array, "i1", 4]  # Whether each side is an outer one that noise, too, leaves by.


class Intake(Protocol):
    """The part of a well that lies in one simplex."""

    weights: Annotated[Array, "f8", 4]  # Barycentric.
    point: Annotated[Array, "f8", 3]
    angle: Annotated[float, "f8"]  # The share of all directions from the point that lead into the simplex.
    rate: Annotated[float, "f8"]  # Into the aquifer, as the particles see it.
    growth: Annotated[float, "f8"]  # Its part of the sum of the cell's rates.
    slowness: Annotated[float, "f8"]  # For a strong well, the time to it over distance^dim. Otherwise 0.
    cell: Annotated[int, "i4"]
    next: Annotated[int, "i4"]  # The next intake in the same simplex.
    first: Annotated[int, "i4"]  # The intakes of this well run from ``first`` up to ``end``.
    end: Annotated[int, "i4"]
    exit: Annotated[int, "i4"]
    dim: Annotated[int, "i1"]
    screened: Annotated[bool, "?"]


class Supply(Protocol):
    """One condition, source or intake in one cell or on one facet of the solved mesh."""

    row: Annotated[int, "i4"]  # Where its water is listed.
    exit: Annotated[int, "i4"]  # ``NONE`` for a source or an intake.
    piece: Annotated[int, "i4"]  # The simplex of an intake.


class Node(Protocol):
    """A cell in a small network whose flows are to be balanced."""

    flows: Annotated[Array, "f8", 4]  # Outwards, along each link.
    conductances: Annotated[Array, "f8", 4]  # Zero for a flow that is given.
    supply: Annotated[float, "f8"]
    ground: Annotated[float, "f8"]
    potential: Annotated[float, "f8"]
    others: Annotated[Array, "i4", 4]  # The node at the far end of each link, or ``NONE`` for a fixed head.


class Particle(Protocol):
    """Where a particle is, and whether it has left."""

    weights: Annotated[Array, "f8", 4]  # Barycentric, in its cell.
    place: Annotated[Array, "f8", 3]
    exit_time: Annotated[float, "f8"]
    approach: Annotated[Array, "f8", 3]  # The velocity with which a captured particle nears its well.
    # The logarithm of what is left of the water that it started in, over the share at which it is taken.
    reserve: Annotated[float, "f8"]
    # Near a well that emits, it moves by ``heading`` per unit of ``radius``, until that is 1.
    heading: Annotated[Array, "f8", 3]
    radius: Annotated[float, "f8"]
    transit: Annotated[float, "f8"]  # The time in which radius^spreading grows by 1.
    lot: Annotated[float, "f4"]  # In [0, 1). It chooses among sinks that overlap.
    cell: Annotated[int, "i8"]
    exit: Annotated[int, "i4"]
    spreading: Annotated[int, "i1"]
    exit_side: Annotated[int, "i1"]  # Where in its cell a condition took it: a side, or ``NONE`` for within.
    circling: Annotated[bool, "?"]  # Whether a step was cut short on a closed loop.


def copied(records: Array) -> Array:
    """A copy of a row of records. NumPy's own goes field by field, which takes ten times as long."""
    return np.frombuffer(bytearray(records.tobytes()), records.dtype)


def _layout(record: type) -> np.dtype:
    fields = [(name, *hint.__metadata__) for name, hint in record.__annotations__.items()]
    return np.dtype(fields, align=True)


CELL = _layout(Cell)
PIECE = _layout(Piece)
FLOW = _layout(Flow)
INTAKE = _layout(Intake)
SUPPLY = _layout(Supply)
NODE = _layout(Node)
PARTICLE = _layout(Particle)
