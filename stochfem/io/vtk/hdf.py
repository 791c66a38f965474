"""VTKHDF files, in which all steps of a series share one copy of the mesh."""

from __future__ import annotations

import io
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh.vtk_arrays import Dataset, Steps, active_arrays, step_of

if TYPE_CHECKING:
    import h5py
    from _typeshed import ReadableBuffer

DIVISION_SLASH = "\u2215"
_DOT_LEADER = "\u2024"


class _PatientFile(io.FileIO):
    """Raises a failed write only on closing. HDF5 does not survive a full disk in the middle of its work."""

    _failure: OSError | None = None

    def write(self, data: ReadableBuffer) -> int:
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

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._failure:
            raise self._failure


def write_hdf(path: Path, dataset: Dataset, times: Array | None) -> None:
    """Write a series, or a single step if there are no ``times``."""
    import h5py

    grid, point_data, cell_data = dataset
    with _PatientFile(path, "wb+") as stream, h5py.File(stream, "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs["Version"] = (2, 0)
        root.attrs["Type"] = np.bytes_("UnstructuredGrid")
        root["NumberOfPoints"] = [len(grid.points)]
        root["Points"] = grid.points
        root["NumberOfCells"] = [len(grid.types)]
        root["Types"] = grid.types
        root["NumberOfConnectivityIds"] = [len(grid.connectivity)]
        root["Connectivity"] = grid.connectivity
        root["Offsets"] = grid.offsets
        if times is not None:
            _write_steps(root.create_group("Steps"), times)
        _write_arrays(root, "PointData", point_data)
        _write_arrays(root, "CellData", cell_data)


def _write_steps(group: h5py.Group, times: Array) -> None:
    """Every step has one part, which starts at the top of the mesh's arrays."""
    group.attrs["NSteps"] = len(times)
    group["Values"] = times
    zeros = np.zeros(len(times), np.int64)
    group["NumberOfParts"] = zeros + 1
    group["PartOffsets"] = group["PointOffsets"] = zeros
    group["CellOffsets"] = group["ConnectivityIdOffsets"] = zeros[:, None]


def _write_arrays(root: h5py.Group, kind: str, arrays: Mapping[str, Steps]) -> None:
    group = root.create_group(kind)
    offsets = root["Steps"].create_group(f"{kind}Offsets") if "Steps" in root else {}
    roles = {name: role for role, name in active_arrays(step_of(arrays, 0)).items()}
    for name, steps in arrays.items():
        # In HDF5 a slash parts folders and a lone dot is the folder itself, so look-alikes stand in.
        link = _DOT_LEADER if name == "." else name.replace("/", DIVISION_SLASH)
        if link in group:
            raise InputError(f"A .vtkhdf file cannot tell {name!r} from another name. Rename one of them.")
        count, rows = steps.values.shape[:2]
        first = steps.at(0)
        dataset = group.create_dataset(link, (count * rows, *first.shape[1:]), first.dtype)
        dataset.attrs["Name"] = name
        if name in roles:  # Older versions of VTK look on the group, and newer ones on the array.
            group.attrs[roles[name]] = np.bytes_(link.encode())
            dataset.attrs["Attribute"] = np.bytes_(roles[name])
        for step in range(count):
            dataset[step * rows : (step + 1) * rows] = steps.at(step)
        offsets[link] = rows * np.arange(count)
