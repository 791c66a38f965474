"""Meshes and arrays as VTK wants them: three coordinates, three-component vectors, six-component tensors."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh import validation
from stochfem.mesh.frame import Frame

if TYPE_CHECKING:
    from stochfem.mesh.core import Mesh

_SYMMETRIC_ORDER = ([0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2])  # XX, YY, ZZ, XY, YZ, XZ
_NOT_TEXT = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class Componentwise(NamedTuple):
    """Marks a spread of each component of a vector or tensor, such as a standard deviation.

    Spreads do not rotate. They go to the file's axes where the mesh lies along those, and in an oblique
    plane they stay along the mesh's own.
    """

    values: Any


class Grid(NamedTuple):
    """Points in three dimensions, and cells."""

    points: Array
    connectivity: Array
    offsets: Array
    """Where each cell starts in ``connectivity``, and where the last one ends."""
    types: Array


class Steps(NamedTuple):
    """One named array, step by step, and how to turn a step into VTK's components."""

    values: Array
    convert: Callable[[Array], Array]

    def at(self, step: int) -> Array:
        """One step, as ``(rows,)`` or ``(rows, components)``."""
        return self.convert(self.values[step])


def bare_grid(mesh: Mesh) -> Grid:
    """The points and cells, in the coordinates of the mesh's file."""
    offsets = np.arange(0, mesh.cells.size + 1, mesh.cells.shape[1], dtype=np.int64)
    types = np.full(len(mesh.cells), mesh._shape.vtk_type, np.uint8)
    return Grid(mesh._frame.place(mesh.points), mesh.cells.ravel(), offsets, types)


def own_cell_steps(mesh: Mesh) -> dict[str, Steps]:
    """The mesh's cell data as it came, and ``"region:<name>"``, which is 1 in that region and 0 elsewhere."""
    arrays = {name: _numbers(name, values) for name, values in mesh.cell_data.items()}
    for name, cells in mesh.regions.items():
        arrays[f"region:{name}"] = np.bincount(cells, minlength=len(mesh.cells)).astype(np.uint8)
    return {name: Steps(values[None], _plain) for name, values in arrays.items()}


def pyvista_grid(mesh: Mesh) -> Any:
    """A ``pyvista.UnstructuredGrid`` that shares no memory with the mesh."""
    import pyvista

    grid = pyvista.UnstructuredGrid({mesh._shape.vtk_type: mesh.cells.copy()}, mesh._frame.place(mesh.points))
    for name, steps in own_cell_steps(mesh).items():
        grid.cell_data[name] = steps.at(0).copy()
    return grid


def checked_steps(what: str, data: Any, rows: int, frame: Frame, *, series: bool) -> dict[str, Steps]:
    """The arrays of the argument ``what``. Outside a ``series`` they have no axis of steps, and gain one."""
    arrays = {}
    for name, value in validation.named(what, data).items():
        label, axes = f"{what}[{name!r}]", frame.axes
        if _NOT_TEXT.search(name):
            raise InputError(f"{label} has a control character in its name, which VTK files cannot hold.")
        if isinstance(value, Componentwise):
            aligned = np.allclose(np.abs(axes).max(axis=1), 1, rtol=0, atol=1e-9)
            value, axes = value.values, np.abs(axes) if aligned else np.eye(*axes.shape)
        given = _numbers(label, value)
        values = given if series else given[None]
        if values.shape[1:2] != (rows,) or 0 in values.shape[:1] + values.shape[2:]:
            raise InputError(_shape_message(label, given.shape, rows, series))
        arrays[name] = Steps(values, _converter(values, axes))
    return arrays


def _shape_message(label: str, shape: tuple[int, ...], rows: int, series: bool) -> str:
    wanted = f"(steps, {rows}, ...)" if series else f"({rows}, ...)"
    message = f"{label} must have shape {wanted}, got {shape}."
    if rows not in shape:
        return f"{message} point_data has one row for each point, and cell_data one for each cell."
    return f"{message} write_vtk writes one realisation, and write_series several."


def _numbers(label: str, value: Any) -> Array:
    """An array of a type that VTK has. Whole numbers stay whole, and NaN is allowed."""
    if not isinstance(value, np.ndarray) or np.ma.is_masked(value):
        _checks.floats(label, value)  # Refuses ragged lists and masked entries.
    array = np.asarray(value)
    if array.dtype == bool:
        return array.astype(np.uint8)
    if array.dtype.kind in "iu" or array.dtype == np.float32:
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    return _checks.floats(label, array)


def _plain(values: Array) -> Array:
    return values if values.ndim == 1 else values.reshape(len(values), math.prod(values.shape[1:]))


def _converter(steps: Array, axes: Array) -> Callable[[Array], Array]:
    """One rule for all steps, since an array may not change its components in time."""
    item, dim = steps.shape[2:], len(axes)
    if item == (dim,):
        return lambda vectors: _rotated(vectors, axes)
    if item not in ((dim, dim), (3, 3)):
        return _plain
    if item != (dim, dim):
        axes = np.eye(3)
    rows, columns = _SYMMETRIC_ORDER if all(map(_symmetric, steps)) else np.divmod(np.arange(9), 3)
    rotation = (axes[:, None, rows] * axes[None, :, columns]).reshape(-1, len(rows))
    return lambda tensors: _rotated(_plain(tensors), rotation)


def _rotated(values: Array, rotation: Array) -> Array:
    """``values @ rotation``, in which a NaN or an infinity reaches only the components that it feeds."""
    result = np.zeros((len(values), rotation.shape[1]))
    for source, target in zip(*np.nonzero(rotation), strict=True):
        result[:, target] += rotation[source, target] * values[:, source]
    return result


def _symmetric(tensors: Array) -> bool:
    with np.errstate(invalid="ignore"):
        skew = np.abs(np.subtract(tensors, tensors.swapaxes(1, 2), dtype=float))
    return not (skew > 1e-10 * np.abs(tensors).max(axis=(1, 2), keepdims=True)).any()
