"""Meshes of intervals, rectangles and boxes."""

from __future__ import annotations

import math
import reprlib

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import as_array
from stochfem._errors import InputError
from stochfem.mesh.base import unchecked
from stochfem.mesh.core import Mesh
from stochfem.mesh.shapes import SHAPES
from stochfem.mesh.splitting import split_cells


def box_mesh(size: ArrayLike, cells: ArrayLike, *, origin: ArrayLike = 0.0, simplex: bool = False) -> Mesh:
    """Make a uniform grid on an interval, a rectangle or a box.

    Parameters
    ----------
    size : float or sequence of float
        The length along each axis. Here and below, one number serves for all axes.
    cells : int or sequence of int
        The number of cells along each axis.
    origin : float or sequence of float, default 0
        The lowest corner.
    simplex : bool, default False
        Whether to cut each box into 2 triangles or 6 tetrahedra, which follow one another.

    Returns
    -------
    Mesh
        With points and cells ordered x fastest. Its sides are the boundaries ``"xmin"`` ... ``"zmax"``.

    Raises
    ------
    InputError
        If the arguments disagree on the dimension, one is not positive, or the mesh would not fit in memory.

    Examples
    --------
    >>> sf.box_mesh((200, 50), (40, 10))
    Mesh(2D, 451 points, 400 quads)
    """
    given = _per_axis(size=size, cells=cells, origin=origin)
    sizes = [_checks.positive("size", length) for length in given["size"]]
    counts = [_checks.integer("cells", count) for count in given["cells"]]
    starts = [_checks.number("origin", start) for start in given["origin"]]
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
    return unchecked(Mesh, points, split_cells(boxes, dim)[0] if simplex else boxes)


def _per_axis(**arguments: ArrayLike) -> dict[str, list[object]]:
    """The arguments as lists of one length, the dimension."""
    for name, value in arguments.items():
        as_array(name, value)  # Refuses masks and units. The entries keep their own types, to be checked.
    arrays = [np.atleast_1d(np.array(value, dtype=object)) for value in arguments.values()]
    dim = max(len(array) for array in arrays)
    if not 1 <= dim <= 3 or any(array.shape not in ((1,), (dim,)) for array in arrays):
        given = ", ".join(f"{name}={reprlib.repr(value)}" for name, value in arguments.items())
        raise InputError(f"box_mesh takes one number, or one for each of 1 to 3 axes, but got {given}.")
    return {name: list(np.broadcast_to(array, dim)) for name, array in zip(arguments, arrays, strict=True)}
