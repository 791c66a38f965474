"""From points in space back to the reference cell."""

import numpy as np

from stochfem._types import Array
from stochfem.mesh.geometry import dual_basis
from stochfem.mesh.shapes import Shape

_NEWTON_STEPS = 30  # A well-shaped cell needs about four.
_SETTLED = 1e-11  # A step this short, in reference coordinates, ends the iteration.
_MARGIN = 0.05  # Iterates stay this near the reference cell, beyond which the map may fold.


def reference_points(shape: Shape, offsets: Array) -> Array:
    """Reference coordinates ``(dim, n)`` of the origin, in cells with corners ``(vertices, dim, n)``."""
    if shape.is_simplex:
        return -(dual_basis(offsets[1:] - offsets[0]) * offsets[0]).sum(axis=1)
    xi, lost = _newton(shape, offsets, np.full((shape.dim, offsets.shape[2]), 0.5))
    if len(lost):
        # In a badly distorted cell the iteration may stray. It then starts again by the nearest vertex.
        nearest = np.square(offsets[:, :, lost]).sum(axis=1).argmin(axis=0)
        xi[:, lost] = _newton(shape, offsets[:, :, lost], 0.05 + 0.9 * shape.corners[nearest].T)[0]
    return xi


def miss(shape: Shape, offsets: Array, xi: Array) -> Array:
    """The vector ``(dim, n)`` from the origin to the image of ``xi``."""
    return np.einsum("vn,vin->in", shape.values(xi), offsets)


def _newton(shape: Shape, offsets: Array, xi: Array) -> tuple[Array, Array]:
    """Newton's iterates, held near the unit cube, and the indices of those that found no root in it."""
    active = np.arange(xi.shape[1])
    residual = np.empty(len(active))
    for _ in range(_NEWTON_STEPS):
        now = xi[:, active]
        tangents = np.einsum("avn,vin->ain", shape.gradients(now), offsets)
        step = (dual_basis(tangents) * miss(shape, offsets, now)).sum(axis=1)
        xi[:, active] = moved = np.clip(now - step, -_MARGIN, 1 + _MARGIN)
        residual[active] = np.abs(step).max(axis=0)
        going = np.abs(moved - now).max(axis=0) > _SETTLED
        active = active[going]
        offsets = offsets[:, :, going]
        if not len(active):
            break
    return xi, np.flatnonzero(residual > np.sqrt(_SETTLED))
