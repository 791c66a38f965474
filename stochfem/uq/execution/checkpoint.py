"""The file from which an interrupted study resumes, and the proof that it is the same study."""

import hashlib
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array, PathLike
from stochfem.mesh import Mesh
from stochfem.uq import storage
from stochfem.uq.storage import State

# Another processor or BLAS changes round-off, which an ill-conditioned solve magnifies.
_TOLERANCE = 1e-9
_LEAST_SECONDS = 1.0
_SHARE_OF_TIME = 0.05


class Checkpoint:
    """A study's progress on disk.

    Functions cannot be compared, so a study is known by what it does: its settings and mesh exactly,
    and one realisation and one sample's quantities up to round-off.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).absolute()  # A model may change the working folder.
        self.stored: State = {}
        self._next_save = 0.0
        if self.path.exists() and not (self.path.is_file() and self.path.stat().st_size == 0):
            with storage.reading(path, "checkpoint") as state:
                self.stored = {key: state[key] for key in ("settings", "realisation", "probe", "progress")}

    def stored_seed(self) -> int | None:
        seed = self.stored.get("settings", {}).get("seed")
        return None if seed is None else int(seed)

    def check_study(self, settings: State, realisation: Array) -> None:
        for key, value in settings.items():
            stored = self.stored["settings"].get(key)
            if stored != value:
                self.refuse("its mesh differs" if key == "mesh" else f"its {key} is {stored}, not {value}")
        if not _agree(self.stored["realisation"], realisation):
            self.refuse("its field gives other realisations")

    def check_model(self, values: Mapping[str, Array]) -> None:
        """Compare the model's quantities for the probe sample with those stored."""
        probe = self.stored["probe"]
        if probe["values"].keys() != values.keys():
            self.refuse(f"its quantities are {list(probe['values'])}, not {list(values)}")
        for name, stored in probe["values"].items():
            if not _agree(stored, values[name]):
                self.refuse(
                    f"its model gave another {name!r} for sample {probe['sample']}, "
                    "so the conditions or the model have changed, or the model is not repeatable"
                )

    def refuse(self, difference: str) -> NoReturn:
        raise InputError(
            f"The checkpoint {os.fspath(self.path)!r} belongs to another study: {difference}. "
            "It is left untouched. Give another path, or delete it to start afresh."
        )

    def due(self) -> bool:
        return time.monotonic() >= self._next_save

    def save(self, state: State) -> None:
        first, started = not self._next_save, time.monotonic()
        try:
            storage.write(self.path, "checkpoint", state)
        except OSError as error:
            error.add_note(
                f"The checkpoint {os.fspath(self.path)!r} could not be saved, and any earlier one is whole. "
                "Make room or mend the path, then repeat the call."
            )
            raise
        now = time.monotonic()
        cost = 0.0 if first else now - started  # The first save also pays for importing h5py.
        self._next_save = now + max(cost / _SHARE_OF_TIME, _LEAST_SECONDS)


def mesh_digest(mesh: Mesh | None) -> str | None:
    """SHA-256 of the points and cells."""
    if mesh is None:
        return None
    digest = hashlib.sha256()
    for array, dtype in ((mesh.points, "<f8"), (mesh.cells, "<i8")):
        digest.update(np.ascontiguousarray(array, dtype).data)
    return digest.hexdigest()


def _agree(stored: Array, fresh: Any) -> bool:
    """Positive values may span many decades, so each is its own scale. Others share the largest."""
    stored, fresh = np.asarray(stored, float), np.asarray(fresh, float)
    if stored.shape != fresh.shape:
        return False
    scale = stored if (stored > 0).all() else np.abs(stored).max()
    return bool((np.abs(fresh - stored) <= _TOLERANCE * scale).all())
