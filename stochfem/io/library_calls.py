"""What PyVista, meshio and python-calamine are asked to do. ``library_process`` runs this file as a program.

It imports nothing of stochfem, so that it starts as quickly as the library itself does.
"""

from __future__ import annotations

import builtins
import faulthandler
import functools
import importlib
import io
import os
import pickle
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import meshio
    import pyvista

Reply: TypeAlias = tuple[str, Any]
"""What went wrong, or nothing; and the answer."""
Arrays: TypeAlias = dict[str, Any]
"""A VTK dataset as plain arrays. See :func:`arrays_of`."""

LIBRARIES = {"read_vtk": "pyvista", "read_meshio": "meshio", "read_sheets": "python_calamine"}
READY = b"stochfem is ready\n"
"""Sent before a file is opened. No failure before it is the file's."""
LACKING: Reply = ("a module is lacking", None)

_IDLE_SECONDS = 20  # Long enough for a script that reads several files in turn.
LEAST_SECONDS = 60  # For any file, on a machine so busy that importing the library is slow.
_BYTES_A_SECOND = 50_000  # A hundredth of the pace of meshio's slowest reader.
_READS_AT_THE_END = 1000  # A reader that asks for a line this often at the end of a file will never stop.
_VTK_PREAMBLE = re.compile(r"\A.*, line \d+\s+(?:\w+ \(\w+\): )?")  # The place in VTK's source.
_ONE_POINT = """# vtk DataFile Version 4.2
a point
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 1 double 0 0 0
CELLS 1 2 1 0
CELL_TYPES 1 1
"""


def read_vtk(path: str) -> list[Arrays]:
    """Each dataset in a VTK file. VTK only logs its errors, and may return uninitialised memory with them."""
    import pyvista

    with _vtk_messages() as messages, suppress(RuntimeError):
        data = (pyvista.HDFReader(path) if _is_hdf(path) else pyvista.get_reader(path)).read()
    if messages:
        raise ValueError(_VTK_PREAMBLE.sub("", messages[0]).replace(path, "it"))
    return [arrays_of(leaf) for leaf in _leaves(data)]


@contextmanager
def _vtk_messages() -> Iterator[list[str]]:
    """VTK's errors and warnings. Before 0.47, PyVista's catcher misses the warning of an array cut short."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    messages: list[str] = []

    def note(window: object, event: str, text: str) -> None:
        messages.append(text)

    note.CallDataType = "string0"  # type: ignore[attr-defined]
    window = vtkStringOutputWindow()
    for event in ("ErrorEvent", "WarningEvent"):
        window.AddObserver(event, note)
    earlier = vtkOutputWindow.GetInstance()
    vtkOutputWindow.SetInstance(window)
    try:
        yield messages
    finally:
        vtkOutputWindow.SetInstance(earlier)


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


@functools.cache
def prepare(function: str) -> None:
    """Raise if the library fails without the user's file: on import or, for VTK, on a file of one point."""
    with warnings.catch_warnings(action="ignore"):
        importlib.import_module(LIBRARIES[function])
        if function == "read_vtk":
            with suppress(FileNotFoundError, PermissionError), tempfile.TemporaryDirectory() as folder:
                Path(folder, "a.vtk").write_text(_ONE_POINT)
                read_vtk(str(Path(folder, "a.vtk")))


def reply_to(function: str, path: str) -> Reply:
    """Call one of the functions above. An ``ImportError`` passes, since no file causes that."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return "", globals()[function](path)
    except ImportError:
        raise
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
        seconds = LEAST_SECONDS + Path(path).stat().st_size / _BYTES_A_SECOND
        faulthandler.dump_traceback_later(seconds, exit=True)
        prepare(function)
        replies.write(READY)
        replies.flush()
        try:
            reply = reply_to(function, path)
        except ImportError:
            reply = LACKING
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
