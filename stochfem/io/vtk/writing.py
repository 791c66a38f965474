"""Writing meshes, series and lines with their arrays."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from itertools import count, takewhile
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import as_array
from stochfem._errors import InputError, warn
from stochfem._files import replacing
from stochfem._types import Array, PathLike
from stochfem.io.vtk.formats import XmlWriter, write_collection, write_hdf, write_legacy
from stochfem.mesh import Mesh, checked_mesh
from stochfem.mesh.validation import named
from stochfem.mesh.vtk_arrays import (
    Componentwise,
    Dataset,
    NamedArrays,
    line_dataset,
    may_be_realisations,
    mesh_dataset,
)


def write_vtk(
    path: PathLike, mesh: Mesh, *, point_data: NamedArrays = None, cell_data: NamedArrays = None
) -> None:
    """Write a mesh with named arrays, for ParaView.

    Arrays ``(n, dim)`` become vectors of 3 components and symmetric ``(n, dim, dim)`` become tensors of 6
    (XX, YY, ZZ, XY, YZ, XZ), in the plane of the mesh's own file. Other tensors have 9, row by row, and
    any other shape is flattened. Masked entries are written as NaN.

    Parameters
    ----------
    path : str or path
        A ``.vtu``, ``.vtkhdf`` or legacy ``.vtk`` file. If writing fails, an older file stays whole.
    mesh : Mesh
        Given no arrays, its own cell data and regions are written.
    point_data, cell_data : mapping or DataFrame, optional
        Name -> array with one row for each point, or for each cell.

    Raises
    ------
    InputError
        If the suffix is another, or an array has the wrong number of rows.

    Examples
    --------
    >>> sf.write_vtk("k.vtu", sf.box_mesh((4, 2), (2, 1)), cell_data={"k": [1e-4, 3e-4]})
    >>> sf.read_mesh("k.vtu").cell_data["k"]
    array([0.0001, 0.0003])
    """
    suffix = checked_suffix(path, ".vtu", ".vtkhdf", ".vtk")
    dataset = mesh_dataset(checked_mesh(mesh), point_data, cell_data)
    _warn_of_realisations(mesh, {**named("point_data", point_data), **named("cell_data", cell_data)})
    with replacing(path) as temporary:
        if suffix == ".vtkhdf":
            write_hdf(temporary, dataset, None)
        elif suffix == ".vtk":
            write_legacy(temporary, dataset)
        else:
            XmlWriter(dataset).write(temporary)


def write_series(
    path: PathLike,
    mesh: Mesh,
    *,
    point_data: NamedArrays = None,
    cell_data: NamedArrays = None,
    times: ArrayLike | None = None,
) -> None:
    """Write arrays whose first axis is a step, such as a time or a realisation, for ParaView to play.

    Parameters
    ----------
    path : str or path
        ``name.pvd`` lists one ``.vtu`` file a step, in the folder ``name_steps``. A ``.vtkhdf`` file holds
        all steps and stores the mesh once, but needs a newer ParaView than 5.11.
    mesh : Mesh
        The mesh of every step.
    point_data, cell_data : mapping, optional
        Name -> array ``(steps, points, ...)`` or ``(steps, cells, ...)``. A step is as in :func:`write_vtk`.
    times : array_like, shape (steps,), optional
        Increasing labels for the steps; 0, 1, 2 ... by default.

    Raises
    ------
    InputError
        If there is no array, or the arrays and ``times`` disagree on the number of steps.

    Examples
    --------
    >>> sf.write_series("k.pvd", sf.box_mesh(4, 2), cell_data={"k": [[1, 2], [3, 4], [5, 6]]})
    >>> sf.read_mesh("k_steps/step_0002.vtu").cell_data["k"]
    array([5, 6])
    """
    suffix = checked_suffix(path, ".pvd", ".vtkhdf")
    dataset = mesh_dataset(checked_mesh(mesh), point_data, cell_data, series=True)
    labels = _checked_times(times, dataset)
    if suffix == ".pvd":
        _write_pvd(Path(path), XmlWriter(dataset), labels)
    else:
        with replacing(path) as temporary:
            write_hdf(temporary, dataset, labels)


def write_polylines(
    path: PathLike,
    mesh: Mesh | None,
    lines: Sequence[Array],
    point_data: NamedArrays = None,
    cell_data: NamedArrays = None,
) -> None:
    """Write ``lines`` to a ``.vtp`` file. The arguments are those of ``line_dataset``."""
    checked_suffix(path, ".vtp")
    dataset = line_dataset(mesh, lines, point_data, cell_data)
    with replacing(path) as temporary:
        XmlWriter(dataset, lines=True).write(temporary)


def checked_suffix(path: object, *allowed: str) -> str:
    """The extension of ``path`` in lower case, which must be one of ``allowed``."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, got {type(path).__name__}.")
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise InputError(f"Cannot write {os.fspath(path)!r}: its name must end in {' or '.join(allowed)}.")
    return suffix


def _warn_of_realisations(mesh: Mesh, arrays: Mapping[str, object]) -> None:
    if any(isinstance(values, Componentwise) for values in arrays.values()):
        return  # These are the statistics of a result, which knows their axes.
    for name, values in arrays.items():
        shape = as_array(name, values, masked="nan").shape
        if may_be_realisations(shape, mesh):
            warn(
                f"{name!r} of shape {shape} is written as an array of components, but its rows could be "
                "realisations. Write those with write_series; for components, give each a name of its own."
            )


def _checked_times(times: ArrayLike | None, dataset: Dataset) -> Array:
    arrays = [*dataset.point_data.items(), *dataset.cell_data.items()]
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


def _write_pvd(path: Path, writer: XmlWriter, times: Array) -> None:
    """No file takes its place until all are written, so that a failure leaves an older series whole."""
    folder = path.with_name(f"{path.stem}_steps")

    def file(step: int) -> Path:
        return folder / f"step_{step:04d}.vtu"

    try:
        with replacing(path) as listing, ExitStack() as pending:
            write_collection(listing, times, (f"{folder.name}/{file(i).name}" for i in range(len(times))))
            for i in range(len(times)):
                writer.write(pending.enter_context(replacing(file(i))), i)
    finally:
        with suppress(OSError):
            folder.rmdir()  # It is empty only after a failure.
    for stale in takewhile(Path.exists, map(file, count(len(times)))):
        stale.unlink()
