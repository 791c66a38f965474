"""A velocity that is a constant vector or a function of points."""

import reprlib
from collections.abc import Callable
from numbers import Real
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import as_array, is_array_like
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.transport.records import NONE

Flux: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]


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
            fluxes[moving, : self._dim] = self._called(
                self._velocity, particles["place"][moving, : self._dim]
            )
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
