"""A velocity that is a constant vector or a function of points."""

import reprlib
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import as_array, is_array_like
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.flow.field import FlowField, PlaceFlow, PointLoads
from stochfem.flow.fluxes import NONE
from stochfem.mesh import Mesh, boundary_facets, simplices, topology_of
from stochfem.transport.paths import TimeGrid
from stochfem.transport.pore_velocity import remembered

Flux: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]

_still_waters: WeakKeyDictionary[Mesh, FlowField] = WeakKeyDictionary()


class GivenVelocity:
    """The user's flux, or its reverse if ``sign`` is -1, at the particles that are still moving."""

    def __init__(self, velocity: Flux, dim: int, sign: float) -> None:
        self.varies = callable(velocity)
        self._dim = dim
        self._sign = sign
        self._velocity = velocity if callable(velocity) else constant_velocity(velocity)
        if not callable(self._velocity) and len(self._velocity) != dim:
            raise InputError(
                f"velocity must have {dim} components, like the mesh of noise, got {len(self._velocity)}."
            )

    def at(self, particles: Array) -> Array:
        """``(..., 3)`` for ``PARTICLE`` records of shape ``(...)``."""
        fluxes = np.zeros((*particles.shape, 3))
        moving = particles["exit"] == NONE
        if not callable(self._velocity):
            fluxes[..., : self._dim] = self._velocity
        elif moving.any():
            points = particles["place"][moving, : self._dim]
            fluxes[moving, : self._dim] = self._called(self._velocity, points)
        return self._sign * fluxes

    def _called(self, function: Callable[[Array], ArrayLike], points: Array) -> Array:
        values = _checks.floats("The result of velocity", _checks.called("velocity", function, points.copy()))
        if self._dim == 1 and values.ndim < 2:
            values = values.reshape(-1, 1) if values.size > 1 else values.ravel()
        if values.ndim == 1 and len(values) == len(points) == self._dim > 1:
            # One vector for all, or one number for each point? One more point tells.
            return self._called(function, np.vstack([points, points[:1]]))[:-1]
        if values.shape not in (points.shape, points.shape[1:]):
            raise InputError(
                f"velocity must return one vector for each row of its {points.shape} points, "
                f"got shape {values.shape}. Use np.column_stack to join components."
            )
        values = np.broadcast_to(values, points.shape)
        if len(bad := np.flatnonzero(~np.isfinite(values).all(axis=1))):
            raise InputError(
                f"velocity must be finite, but is {_checks.point_text(values[bad[0]])} "
                f"at {_checks.point_text(points[bad[0]])}."
            )
        return values


def constant_velocity(velocity: object) -> Array:
    """The checked vector."""
    is_numeric = is_array_like(velocity) or isinstance(velocity, Real | list | tuple | range)
    vector = np.atleast_1d(as_array("velocity", velocity)) if is_numeric else np.zeros(0)
    if vector.shape not in ((1,), (2,), (3,)) or vector.dtype.kind not in "biuf":
        raise InputError(
            "velocity must be a solution from Darcy.solve, a vector of 1 to 3 components or a function of "
            f"points, got {reprlib.repr(velocity)}."
        )
    return _checks.finite("velocity", vector)


def run_free(
    particles: Array, drift: GivenVelocity, porosity: float, grid: TimeGrid, positions: Array
) -> None:
    """Euler's scheme with no noise and no boundaries, filling ``positions (particles, kept, dim)``."""
    dim = positions.shape[2]
    if not drift.varies:
        travelled = grid.kept_times[:, None] * (drift.at(particles[:1])[:, :dim] / porosity)
        np.add(particles["place"][:, None, :dim], travelled, out=positions)
        return
    for step in range(1, grid.steps + 1):
        particles["place"] += grid.time / grid.steps / porosity * drift.at(particles)
        positions[:, -(-step // grid.every)] = particles["place"][:, :dim]


def still_water(mesh: Mesh) -> FlowField:
    """No flow, in a mesh that is open all round: for a velocity that is given to each particle instead."""

    def build() -> FlowField:
        pieces, parent = simplices(mesh)
        pieces = pieces.with_regions()  # A copy, which does not keep the key alive.
        exits = [PlaceFlow(name, "head", "facets", each, None) for name, each in _outer_exits(pieces).items()]
        none = np.zeros(0, int)
        wells = PointLoads((), none, none, np.zeros((0, mesh.dim)), none, np.zeros(0))
        discharge = np.zeros((len(parent), mesh.dim))
        return FlowField(mesh.with_regions(), pieces, parent, discharge, tuple(exits), wells)

    return remembered(_still_waters, mesh, build)


def _outer_exits(mesh: Mesh) -> dict[str, Array]:
    """The outer facets by the first name that fits: the mesh's own, a side of the bounding box, or "all"."""
    sides = [axis + end for axis in "xyz"[: mesh.dim] for end in ("min", "max")]
    left = topology_of(mesh).outer
    exits = {}
    for name in dict.fromkeys([*mesh.boundaries, *sides, "all"]):
        exits[name] = left[:0]
        with suppress(InputError):  # No facet lies on that side.
            exits[name] = np.intersect1d(boundary_facets(mesh, name, "noise"), left)
        left = np.setdiff1d(left, exits[name])
    exits["all"] = np.union1d(exits["all"], left)
    return exits
