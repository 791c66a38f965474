"""Meshes of intervals, rectangles and boxes."""

import math
import reprlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem.mesh.core import Mesh
from stochfem.mesh.grids import Lattice
from stochfem.mesh.shapes import SHAPES
from stochfem.mesh.splitting import split_cells


def box_mesh(size: ArrayLike, cells: ArrayLike, *, origin: ArrayLike = 0.0, simplex: bool = False) -> Mesh:
    """A uniform grid in 1D, 2D or 3D, with points and cells ordered x fastest.

    ``size``, ``cells`` and ``origin`` each give one number an axis, or one for all axes.
    With ``simplex``, each box is cut into 2 triangles or 6 tetrahedra, which follow one another.
    Its sides are the boundaries ``"xmin"`` ... ``"zmax"``.
    """
    sizes, counts, starts = _per_axis(size=size, cells=cells, origin=origin)
    sizes = [_checks.positive("size", length) for length in sizes]
    counts = [_checks.integer("cells", count) for count in counts]
    starts = [_checks.number("origin", start) for start in starts]
    dim = len(counts)
    bytes_a_box = 8 * (2 * dim + 2**dim + (3 * math.factorial(dim + 1) if simplex else 0))
    _checks.fits_in_memory(
        f"A box of {math.prod(counts):,} cells", bytes_a_box * math.prod(counts), "Ask for fewer cells."
    )
    ticks = [x + np.linspace(0, length, n + 1) for x, length, n in zip(starts, sizes, counts, strict=True)]
    if any((np.diff(x) <= 0).any() for x in ticks):
        raise InputError(f"Cells of a box of size {sizes} vanish in the round-off of its origin {starts}.")
    points = np.column_stack([x.ravel() for x in np.meshgrid(*ticks[::-1], indexing="ij")[::-1]])
    numbers = np.arange(len(points)).reshape([n + 1 for n in counts[::-1]])
    strides = np.cumprod([1] + [n + 1 for n in counts[:-1]])
    boxes = numbers[(slice(-1),) * dim].reshape(-1, 1) + SHAPES[dim, 2**dim].corners @ strides
    return Mesh._trusted(points, split_cells(boxes, dim)[0] if simplex else boxes)


def _per_axis(**arguments: Any) -> list[list[Any]]:
    """The arguments as lists of one length, the dimension."""
    arrays = [np.atleast_1d(np.array(value, dtype=object)) for value in arguments.values()]
    dim = max(len(array) for array in arrays)
    if not 1 <= dim <= 3 or any(array.shape not in ((1,), (dim,)) for array in arrays):
        given = ", ".join(f"{name}={reprlib.repr(value)}" for name, value in arguments.items())
        raise InputError(f"box_mesh takes one number, or one for each of 1 to 3 axes, but got {given}.")
    return [list(np.broadcast_to(array, dim)) for array in arrays]


def lattice(mesh: Mesh) -> Lattice | None:
    """The uniform grid along the axes whose boxes are the mesh's cells, in any order; or ``None``."""
    return mesh._lattice
