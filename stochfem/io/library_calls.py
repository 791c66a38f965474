"""What PyVista, meshio and python-calamine are asked to do. ``library_process`` runs this file as a program.

It imports nothing of stochfem, so that it starts as quickly as the library itself does.
"""

from __future__ import annotations

import builtins
import faulthandler
import io
import os
import pickle
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import meshio
    import pyvista

Reply: TypeAlias = tuple[str, Any]
"""What went wrong, or nothing; and the answer."""
Arrays: TypeAlias = dict[str, Any]
"""A VTK dataset as plain arrays. See :func:`arrays_of`."""

_IDLE_SECONDS = 20  # Long enough for a script that reads several files in turn.
_LEAST_SECONDS = 60  # For any file, on a machine so busy that importing the library is slow.
_BYTES_A_SECOND = 50_000  # A hundredth of the pace of meshio's slowest reader.
_READS_AT_THE_END = 1000  # A reader that asks for a line this often at the end of a file will never stop.


def read_vtk(path: str) -> list[Arrays]:
    """Each dataset in a VTK file. VTK only logs its errors, and may return uninitialised memory with them."""
    import pyvista

    with pyvista.VtkErrorCatcher(send_to_logging=False) as log, suppress(RuntimeError):
        data = (pyvista.HDFReader(path) if _is_hdf(path) else pyvista.get_reader(path)).read()
    if log.events:
        raise ValueError(log.events[0].alert.replace(path, "it"))
    return [arrays_of(leaf) for leaf in _leaves(data)]


def _is_hdf(path: str) -> bool:
    with io.FileIO(path) as file:
        return file.read(4) == b"\x89HDF"


def _leaves(data: pyvista.DataObject | None) -> list[pyvista.DataSet]:
    if data is None or hasattr(data, "GetCellData"):
        return [] if data is None else [data]
    return [leaf for block in data for leaf in _leaves(block)]


def arrays_of(dataset: pyvista.DataSet) -> Arrays:
    """The arrays of a dataset: a grid's ``shape`` and ``axes`` or ``points``, or else lists of cells."""
    import pyvista

    def pair(cells: pyvista.CellArray) -> list[np.ndarray]:
        parts = cells.GetConnectivityArray(), cells.GetOffsetsArray()
        return [np.asarray(pyvista.convert_array(part), np.int64) for part in parts]

    if not dataset.n_cells:
        return {}
    if isinstance(dataset, pyvista.ExplicitStructuredGrid):
        dataset = dataset.cast_to_unstructured_grid()
    arrays: Arrays = {
        "cell_data": {name: np.asarray(values) for name, values in dataset.cell_data.items()},
        "point_flags": np.asarray(dataset.point_data.get("vtkGhostType", [])),
        "names": [*dataset.cell_data, *dataset.point_data, *dataset.field_data],
    }
    if isinstance(dataset, pyvista.ImageData):
        placement = pyvista.array_from_vtkmatrix(dataset.GetIndexToPhysicalMatrix())
        return arrays | {"shape": dataset.dimensions, "first": dataset.extent[::2], "placement": placement}
    if isinstance(dataset, pyvista.RectilinearGrid):
        axes = [np.asarray(axis) for axis in (dataset.x, dataset.y, dataset.z)]
        return arrays | {"shape": dataset.dimensions, "axes": axes}
    if isinstance(dataset, pyvista.StructuredGrid):
        return arrays | {"shape": dataset.dimensions, "points": np.asarray(dataset.points)}
    if not isinstance(dataset, pyvista.UnstructuredGrid):
        dataset = dataset.cast_to_unstructured_grid()  # Only now: beside an odd array, it garbles the others.
    arrays |= {"points": np.asarray(dataset.points), "cells": pair(dataset.GetCells())}
    arrays["types"] = np.asarray(dataset.celltypes)
    if (arrays["types"] == pyvista.CellType.POLYHEDRON).any() and dataset.GetPolyhedronFaces() is not None:
        arrays |= {
            "faces": pair(dataset.GetPolyhedronFaces()),
            "sides": pair(dataset.GetPolyhedronFaceLocations()),
        }
    return arrays


def read_meshio(path: str) -> tuple[meshio.Mesh, str]:
    """The mesh in a file of the format that its suffix tells, and what meshio printed about it."""
    import meshio

    with redirect_stdout(io.StringIO()) as errors, redirect_stderr(io.StringIO()) as remarks:
        try:
            with warnings.catch_warnings(action="ignore"):
                mesh = meshio.read(path)
            return mesh, " ".join(remarks.getvalue().split())
        except SystemExit:
            raise ValueError(errors.getvalue().strip()) from None


def read_sheets(path: str) -> dict[str, Sequence[Sequence[object]]]:
    """The cells of each sheet of a workbook, row by row from A1."""
    from python_calamine import CalamineWorkbook

    with io.FileIO(path) as file:  # Then its contents tell its format, whatever its suffix.
        book = CalamineWorkbook.from_filelike(file)
    return {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}


def reply_to(function: str, path: str) -> Reply:
    """Call one of the functions above."""
    try:
        return "", globals()[function](path)
    except Exception as error:  # Damage can strike anywhere.
        kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
        return " ".join(f"{kind}{error}".split())[:160] or "no reason is given", None


def _open_finitely(*arguments: Any, **options: Any) -> IO[Any]:
    """Like ``open``, but stops a reader that waits for a closing line in a file that was cut short."""
    file = io.open(*arguments, **options)  # noqa: SIM115, UP020
    readline = file.readline
    left = iter(range(_READS_AT_THE_END))

    def counted(*size: int) -> str | bytes:
        if not (line := readline(*size)) and next(left, None) is None:
            raise EOFError("it ends too early")
        return line

    file.readline = counted
    return file


def _serve(memory: int) -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not mix with the replies.
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    builtins.open = _open_finitely  # type: ignore[assignment]
    while True:
        faulthandler.dump_traceback_later(_IDLE_SECONDS, exit=True)
        function, path = pickle.load(sys.stdin.buffer)
        faulthandler.dump_traceback_later(_LEAST_SECONDS + os.stat(path).st_size / _BYTES_A_SECOND, exit=True)  # noqa: PTH116
        pickle.dump(reply_to(function, path), replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
