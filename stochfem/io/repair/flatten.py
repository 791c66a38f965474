"""Finding the line or the plane in which a mesh of lines or surface cells lies."""

from collections.abc import Iterator

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh.geometry import Frame, bounds

PLANES = {"xy": [0, 1], "xz": [0, 2], "yz": [1, 2]}
ONLY_BOUNDARY = (
    "Gmsh saves only the cells of physical groups: add a Physical {0} for the domain, "
    "or set Mesh.SaveAll = 1, and mesh with -{1} -format msh41."
)
# A mesh is flat if it strays from its plane by no more than both these shares.
_OF_LENGTH = 2e-5  # Admits coordinates printed with six digits.
_OF_WIDTH = 1e-2  # So that a long, low section is not taken for a plan.


def flattened(points: Array, dim: int, plane: str | None) -> tuple[Array, Frame]:
    """Coordinates ``(n, dim)`` for points ``(n, 3)``, and the frame that leads back."""
    if dim == 3:
        return points, Frame.standard(3)
    low, high = bounds(points)
    middle = (low + high) / 2
    extents = high - low
    # Of equal extents, z counts as the thinnest.
    longest = sorted(np.argsort(-extents, kind="stable")[:dim])
    kept = PLANES[plane] if plane else longest
    across = np.delete(extents, kept).max()
    flat = points.take(kept, axis=1)
    if plane or across == 0 or across <= _tolerance(flat):
        origin = middle.copy()
        origin[kept] = 0
        return flat, Frame(origin, np.eye(3)[kept])
    return _oblique(points, dim, np.abs([low, high]).max(axis=0))


def _tolerance(flat: Array) -> float:
    """How far points may stray from these coordinates. Their length and width may lie along any axes."""
    offsets = flat - flat[0]
    extents = np.ptp(np.linalg.eigh(offsets.T @ offsets)[1].T @ offsets.T, axis=1)
    return min(_OF_LENGTH * extents.max(), _OF_WIDTH * extents.min())


def _oblique(points: Array, dim: int, magnitudes: Array) -> tuple[Array, Frame]:
    centre = points.mean(axis=0)
    offsets = points - centre
    single = magnitudes.max() < 1e38 and np.array_equal(points, points.astype(np.float32))
    noise = magnitudes * np.finfo(np.float32 if single else np.float64).eps
    for axes in _candidate_axes(offsets, dim):
        flat = offsets @ axes.T
        across = np.eye(3) - axes.T @ axes
        distance = np.linalg.norm(offsets @ across, axis=1).max()
        if distance <= _tolerance(flat) + np.linalg.norm(np.abs(across) @ noise):
            shift = _anchor(flat, centre, axes)
            return flat + shift, Frame(centre - shift @ axes, axes)
    if dim == 1:
        raise InputError(
            "it has only lines, and they are not along one straight line: they look like the boundary of a "
            f"domain whose cells were not saved. {ONLY_BOUNDARY.format('Surface', 2)}"
        )
    raise InputError(
        f"its cells form a curved surface, up to {distance:.3g} from the nearest plane. If that is terrain, "
        "pass plane='xy' to project it. If it is only the boundary of a volume, the volume's cells are "
        f"missing. {ONLY_BOUNDARY.format('Volume', 3)}"
    )


def _candidate_axes(offsets: Array, dim: int) -> Iterator[Array]:
    """The best line; or the best vertical plane, and then the best plane."""
    spread = offsets.T @ offsets
    directions = np.linalg.eigh(spread)[1].T
    if dim == 1:
        yield _forward(directions[-1])[None]
        return
    east, _, up = np.eye(3)
    yield np.array([_forward(np.append(np.linalg.eigh(spread[:2, :2])[1][:, -1], 0)), up])
    normal = directions[0] * np.copysign(1, directions[0, 2])
    if _is_gentle(normal):
        x = _unit(east - normal[0] * normal)
        yield np.array([x, np.cross(normal, x)])
    else:
        yield np.array([_forward(_unit(np.cross(up, normal))), _unit(up - normal[2] * normal)])


def _anchor(flat: Array, centre: Array, axes: Array) -> Array:
    """The coordinates to give the centre. A gentle slope keeps map coordinates, a section its elevation."""
    if len(axes) == 1:
        return -flat.min(axis=0)
    return centre[:2] if _is_gentle(np.cross(*axes)) else np.array([-flat[:, 0].min(), centre[2]])


def _is_gentle(normal: Array) -> bool:
    """Whether a plane dips by 50 degrees or less. A common dip, such as 45, would be decided by round-off."""
    return bool(abs(normal[2]) > np.cos(np.radians(50.5)))


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)


def _forward(direction: Array) -> Array:
    """The direction or its opposite: eastward if possible, else northward, else upward."""
    return direction * np.sign(direction[np.abs(direction) > 1e-6][0])
