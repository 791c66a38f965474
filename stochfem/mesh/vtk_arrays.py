"""Meshes and arrays as VTK wants them: three coordinates, three-component vectors, six-component tensors."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import as_array
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh.base import MeshBase, cell_shape, frame_of
from stochfem.mesh.geometry import Frame
from stochfem.mesh.validation import named

_POLYLINE = 4  # VTK's number for that type of cell.
_SPREADS = ("_std", "_error", "_variance", "_bias")  # Such arrays have three components, but no direction.
_SYMMETRIC_ORDER = ([0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2])  # XX, YY, ZZ, XY, YZ, XZ
_NOT_TEXT = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class Componentwise(NamedTuple):
    """Marks a spread of each component of a vector or tensor, such as a standard deviation.

    Spreads do not rotate. They go to the file's axes where the mesh lies along those, and in an oblique
    plane they stay along the mesh's own.
    """

    values: ArrayLike


NamedArrays: TypeAlias = Mapping[str, ArrayLike | Componentwise] | None


class UnstructuredGrid(NamedTuple):
    """Points in three dimensions, and cells."""

    points: Array
    connectivity: Array
    offsets: Array
    """Where each cell starts in ``connectivity``, and where the last one ends."""
    types: Array

    def counted_cells(self) -> Array:
        """The connectivity with each cell's number of points before it."""
        return np.insert(self.connectivity, self.offsets[:-1], np.diff(self.offsets))


class ArraySeries(NamedTuple):
    """One named array, step by step, and how to turn a step into VTK's components."""

    values: Array
    convert: Callable[[Array], Array]

    def at(self, step: int) -> Array:
        """One step, as ``(rows,)`` or ``(rows, components)``."""
        return self.convert(self.values[step])


class Dataset(NamedTuple):
    """What one VTK file or PyVista grid holds."""

    grid: UnstructuredGrid
    point_data: dict[str, ArraySeries]
    cell_data: dict[str, ArraySeries]


def mesh_dataset(
    mesh: MeshBase, point_data: NamedArrays = None, cell_data: NamedArrays = None, *, series: bool = False
) -> Dataset:
    """A mesh in the coordinates of its file. Given no arrays, it has its own cell data and regions."""
    offsets = np.arange(0, mesh.cells.size + 1, mesh.cells.shape[1], dtype=np.int64)
    types = np.full(len(mesh.cells), cell_shape(mesh).vtk_type, np.uint8)
    grid = UnstructuredGrid(frame_of(mesh).place(mesh.points), mesh.cells.ravel(), offsets, types)
    dataset = _dataset(grid, frame_of(mesh), point_data, cell_data, series)
    if series or dataset.point_data or dataset.cell_data:
        return dataset
    arrays = {name: _numbers(name, values) for name, values in mesh.cell_data.items()}
    for name, cells in mesh.regions.items():
        arrays[f"region:{name}"] = np.bincount(cells, minlength=len(mesh.cells)).astype(np.uint8)
    return Dataset(grid, {}, {name: ArraySeries(values[None], _plain) for name, values in arrays.items()})


def line_dataset(
    mesh: MeshBase | None, lines: Sequence[Array], point_data: NamedArrays, cell_data: NamedArrays
) -> Dataset:
    """``lines``, each ``(k, dim)``, in the plane of ``mesh`` if there is one.

    ``point_data`` runs over the points of all lines in turn, and ``cell_data`` over the lines.
    """
    points = np.concatenate(lines)
    lengths = np.array([len(line) for line in lines])
    frame = Frame.standard(points.shape[1]) if mesh is None else frame_of(mesh)
    # VTK wants two points in a line, so a lone one is listed twice.
    connectivity = np.arange(len(points)).repeat(np.where(lengths == 1, 2, 1).repeat(lengths))
    offsets = np.cumsum([0, *np.where(lengths == 1, 2, lengths)])
    grid = UnstructuredGrid(
        frame.place(points), connectivity, offsets, np.full(len(lines), _POLYLINE, np.uint8)
    )
    return _dataset(grid, frame, point_data, cell_data, series=False)


def may_be_realisations(shape: tuple[int, ...], mesh: MeshBase) -> bool:
    """Whether the second axis fits the cells or points, and is no axis of a vector or a tensor."""
    if shape[1:] in ((), (1,), (mesh.dim,), (mesh.dim, mesh.dim), (3, 3), (6, 6)):
        return False
    return shape[0] > 1 and shape[1] in (len(mesh.cells), len(mesh.points))


def step_of(arrays: Mapping[str, ArraySeries], step: int) -> dict[str, Array]:
    """One step of each array."""
    return {name: steps.at(step) for name, steps in arrays.items()}


def active_arrays(arrays: Mapping[str, Array]) -> dict[str, str]:
    """The names of the ``"Scalars"`` that ParaView colours by, and the ``"Vectors"`` that streamlines follow.

    They are the first of their kind, except that a mean vector comes before any other, and a spread never.
    """
    scalars = [name for name, values in arrays.items() if values.ndim == 1]
    vectors = [name for name in arrays if arrays[name].shape[1:] == (3,) and not name.endswith(_SPREADS)]
    vectors.sort(key=lambda name: not name.endswith("_mean"))
    return {role: names[0] for role, names in (("Scalars", scalars), ("Vectors", vectors)) if names}


def _dataset(
    grid: UnstructuredGrid, frame: Frame, point_data: NamedArrays, cell_data: NamedArrays, series: bool
) -> Dataset:
    return Dataset(
        grid,
        _checked_steps("point_data", point_data, len(grid.points), frame, series),
        _checked_steps("cell_data", cell_data, len(grid.types), frame, series),
    )


def _checked_steps(
    what: str, data: NamedArrays, rows: int, frame: Frame, series: bool
) -> dict[str, ArraySeries]:
    """The arrays of the argument ``what``. Outside a ``series`` they have no axis of steps, and gain one."""
    arrays = {}
    for name, value in named(what, data).items():
        label = f"{what}[{name!r}]"
        axes = frame.axes
        if _NOT_TEXT.search(name):
            raise InputError(f"{label} has a control character in its name, which VTK files cannot hold.")
        if isinstance(value, Componentwise):
            aligned = np.allclose(np.abs(axes).max(axis=1), 1, rtol=0, atol=1e-9)
            axes = np.abs(axes) if aligned else np.eye(*axes.shape)
        given = _numbers(label, value.values if isinstance(value, Componentwise) else value)
        values = given if series else given[None]
        if values.shape[1:2] != (rows,) or 0 in values.shape[:1] + values.shape[2:]:
            raise InputError(_shape_message(label, given.shape, rows, series))
        arrays[name] = ArraySeries(values, _converter(values, axes))
    return arrays


def _shape_message(label: str, shape: tuple[int, ...], rows: int, series: bool) -> str:
    wanted = f"(steps, {rows}, ...)" if series else f"({rows}, ...)"
    message = f"{label} must have shape {wanted}, got {shape}."
    if rows not in shape:
        return f"{message} point_data has one row for each point, and cell_data one for each cell."
    if series and shape[0] == rows and len(shape) > 1:
        return f"{message} If its second axis is the step, swap the two; for one step, use write_vtk."
    if not series and shape[-1] == rows:
        message += " If its first axis holds components, transpose it."
    return f"{message} write_vtk writes one realisation, and write_series several."


def _numbers(label: str, value: object) -> Array:
    """An array of a type that VTK has. Whole numbers stay whole, and masked entries become NaN."""
    array = as_array(label, value, masked="nan")
    if array.dtype == bool:
        return array.astype(np.uint8)
    if array.dtype.kind in "iu" or array.dtype == np.float32:
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    return _checks.floats(label, None if value is None else array)


def _plain(values: Array) -> Array:
    return values if values.ndim == 1 else values.reshape(len(values), math.prod(values.shape[1:]))


def _converter(steps: Array, axes: Array) -> Callable[[Array], Array]:
    """One rule for all steps, since an array may not change its components in time."""
    item = steps.shape[2:]
    dim = len(axes)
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
