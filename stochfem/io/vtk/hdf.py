"""VTKHDF files, in which all steps of a series share one copy of the mesh."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh.vtk_arrays import Grid, Steps

_DIVISION_SLASH, _DOT_LEADER = "\u2215", "\u2024"


class _PatientFile(io.FileIO):
    """Raises a failed write only on closing. HDF5 does not survive a full disk in the middle of its work."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error.with_traceback(None)  # The traceback would keep HDF5's buffer in use.
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return 0

    def __exit__(self, *_: Any) -> None:
        self.close()
        if self._failure:
            raise self._failure


def write_hdf(
    path: Path,
    grid: Grid,
    point_data: Mapping[str, Steps],
    cell_data: Mapping[str, Steps],
    times: Array | None,
) -> None:
    """Write a series, or a single step if there are no ``times``."""
    import h5py

    with _PatientFile(path, "wb+") as stream, h5py.File(stream, "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs["Version"] = (2, 0)
        root.attrs["Type"] = np.bytes_("UnstructuredGrid")
        root["NumberOfPoints"], root["Points"] = [len(grid.points)], grid.points
        root["NumberOfCells"], root["Types"] = [len(grid.types)], grid.types
        root["NumberOfConnectivityIds"], root["Connectivity"] = [len(grid.connectivity)], grid.connectivity
        root["Offsets"] = grid.offsets
        if times is not None:
            _write_steps(root.create_group("Steps"), times)
        _write_arrays(root, "PointData", point_data)
        _write_arrays(root, "CellData", cell_data)


def _write_steps(group: Any, times: Array) -> None:
    """Every step has one part, which starts at the top of the mesh's arrays."""
    group.attrs["NSteps"] = len(times)
    group["Values"] = times
    zeros = np.zeros(len(times), np.int64)
    group["NumberOfParts"] = zeros + 1
    group["PartOffsets"] = group["PointOffsets"] = zeros
    group["CellOffsets"] = group["ConnectivityIdOffsets"] = zeros[:, None]


def _write_arrays(root: Any, kind: str, arrays: Mapping[str, Steps]) -> None:
    group = root.create_group(kind)
    offsets = root["Steps"].create_group(f"{kind}Offsets") if "Steps" in root else {}
    for name, steps in arrays.items():
        # In HDF5 a slash parts folders and a lone dot is the folder itself, so look-alikes stand in.
        link = _DOT_LEADER if name == "." else name.replace("/", _DIVISION_SLASH)
        if link in group:
            raise InputError(f"A .vtkhdf file cannot tell {name!r} from another name. Rename one of them.")
        (count, rows), first = steps.values.shape[:2], steps.at(0)
        dataset = group.create_dataset(link, (count * rows, *first.shape[1:]), first.dtype)
        dataset.attrs["Name"] = name
        for step in range(count):
            dataset[step * rows : (step + 1) * rows] = steps.at(step)
        offsets[link] = rows * np.arange(count)
