"""Files for ParaView."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._files import replacing
from stochfem._types import Array, PathLike
from stochfem.io.vtk.formats import XmlWriter, write_collection, write_legacy
from stochfem.io.vtk.hdf import write_hdf
from stochfem.mesh import frame_of
from stochfem.mesh.core import Mesh, checked_mesh
from stochfem.mesh.frame import Frame
from stochfem.mesh.vtk_arrays import Grid, Steps, bare_grid, checked_steps, own_cell_steps

Data = Mapping[str, Any] | None

_POLYLINE = 4


def write_vtk(path: PathLike, mesh: Mesh, *, point_data: Data = None, cell_data: Data = None) -> None:
    """Write a mesh with named arrays to a ``.vtu``, ``.vtkhdf`` or legacy ``.vtk`` file.

    Arrays ``(n, dim)`` become vectors of 3 components and symmetric ``(n, dim, dim)`` become tensors of 6
    (XX, YY, ZZ, XY, YZ, XZ), in the plane of the mesh's own file. Other tensors have 9, row by row, and
    any other shape is flattened. Given no arrays, it writes the mesh's cell data and regions.
    """
    suffix = checked_suffix(path, ".vtu", ".vtkhdf", ".vtk")
    grid = bare_grid(checked_mesh(mesh))
    at_points, in_cells = _arrays(grid, frame_of(mesh), point_data, cell_data, series=False)
    if not at_points and not in_cells:
        in_cells = own_cell_steps(mesh)
    with replacing(path) as temporary:
        if suffix == ".vtkhdf":
            write_hdf(temporary, grid, at_points, in_cells, None)
        elif suffix == ".vtk":
            write_legacy(temporary, grid, _step(at_points, 0), _step(in_cells, 0))
        else:
            XmlWriter(grid).write(temporary, _step(at_points, 0), _step(in_cells, 0))


def write_series(
    path: PathLike,
    mesh: Mesh,
    *,
    point_data: Data = None,
    cell_data: Data = None,
    times: ArrayLike | None = None,
) -> None:
    """Write arrays whose first axis is a step, such as realisations, for ParaView to play.

    A ``.vtkhdf`` file stores the mesh once. ``name.pvd`` lists one ``.vtu`` file a step, in the folder
    ``name_steps``. Steps are labelled 0, 1, ... or with ``times``; each is as in :func:`write_vtk`.
    """
    suffix = checked_suffix(path, ".pvd", ".vtkhdf")
    grid = bare_grid(checked_mesh(mesh))
    at_points, in_cells = _arrays(grid, frame_of(mesh), point_data, cell_data, series=True)
    labels = _checked_times(times, [*at_points.items(), *in_cells.items()])
    if suffix == ".pvd":
        _write_pvd(Path(path), XmlWriter(grid), at_points, in_cells, labels)
    else:
        with replacing(path) as temporary:
            write_hdf(temporary, grid, at_points, in_cells, labels)


def write_polylines(
    path: PathLike, mesh: Mesh | None, lines: Sequence[Array], point_data: Data = None, cell_data: Data = None
) -> None:
    """Write ``lines``, each ``(k, dim)``, to a ``.vtp`` file, in the plane of ``mesh`` if there is one.

    ``point_data`` runs over the points of all lines in turn, and ``cell_data`` over the lines.
    """
    checked_suffix(path, ".vtp")
    points, lengths = np.concatenate(lines), np.array([len(line) for line in lines])
    frame = Frame.standard(points.shape[1]) if mesh is None else frame_of(mesh)
    # VTK wants two points in a line, so a lone one is listed twice.
    connectivity = np.arange(len(points)).repeat(np.where(lengths == 1, 2, 1).repeat(lengths))
    offsets = np.cumsum([0, *np.where(lengths == 1, 2, lengths)])
    grid = Grid(frame.place(points), connectivity, offsets, np.full(len(lines), _POLYLINE, np.uint8))
    at_points, in_cells = _arrays(grid, frame, point_data, cell_data, series=False)
    with replacing(path) as temporary:
        XmlWriter(grid, lines=True).write(temporary, _step(at_points, 0), _step(in_cells, 0))


def checked_suffix(path: Any, *allowed: str) -> str:
    """The extension of ``path`` in lower case, which must be one of ``allowed``."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, got {type(path).__name__}.")
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise InputError(f"Cannot write {os.fspath(path)!r}: its name must end in {' or '.join(allowed)}.")
    return suffix


def _arrays(
    grid: Grid, frame: Frame, point_data: Data, cell_data: Data, *, series: bool
) -> tuple[dict[str, Steps], dict[str, Steps]]:
    return (
        checked_steps("point_data", point_data, len(grid.points), frame, series=series),
        checked_steps("cell_data", cell_data, len(grid.types), frame, series=series),
    )


def _step(arrays: Mapping[str, Steps], step: int) -> dict[str, Array]:
    return {name: steps.at(step) for name, steps in arrays.items()}


def _checked_times(times: ArrayLike | None, arrays: list[tuple[str, Steps]]) -> Array:
    counts = {len(steps.values) for _, steps in arrays}
    if not counts:
        raise InputError("write_series needs point_data or cell_data. For the mesh alone, use write_vtk.")
    if len(counts) > 1:
        given = ", ".join(f"{len(steps.values)} in {name!r}" for name, steps in arrays)
        raise InputError(f"All arrays of a series must have the same number of steps, got {given}.")
    steps = counts.pop()
    labels = np.arange(steps, dtype=float) if times is None else _checks.finite("times", times)
    if labels.shape != (steps,) or (np.diff(labels) <= 0).any():
        raise InputError(f"times must be {steps} increasing numbers, one for each step, got {labels}.")
    return labels


def _write_pvd(
    path: Path, writer: XmlWriter, at_points: Mapping[str, Steps], in_cells: Mapping[str, Steps], times: Array
) -> None:
    """No file takes its place until all are written, so that a failure leaves an older series whole."""
    folder = path.with_name(f"{path.stem}_steps")

    def file(step: int) -> Path:
        return folder / f"step_{step:04d}.vtu"

    try:
        with replacing(path) as listing, ExitStack() as pending:
            write_collection(listing, times, (f"{folder.name}/{file(i).name}" for i in range(len(times))))
            for i in range(len(times)):
                writer.write(
                    pending.enter_context(replacing(file(i))), _step(at_points, i), _step(in_cells, i)
                )
    finally:
        with suppress(OSError):
            folder.rmdir()  # It is empty only after a failure.
    for stale in takewhile(Path.exists, map(file, count(len(times)))):
        stale.unlink()
