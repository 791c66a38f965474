"""The file from which an interrupted study resumes, and the proof that it is the same study."""

import hashlib
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array, PathLike
from stochfem.mesh import Mesh
from stochfem.uq import storage
from stochfem.uq.storage import State

_TOLERANCE = 1e-9  # Another processor changes round-off, which an ill-conditioned solve magnifies.
_LEAST_SECONDS = 1.0  # Between saves: less work than this is not worth a write to disk.
_SHARE_OF_TIME = 0.05  # The most that saving may add to a run.


class Checkpoint:
    """A study's progress on disk. Without a path it holds nothing, and saves nothing.

    Functions cannot be compared, so a study is known by what it does: its settings and mesh exactly,
    and one realisation and any other evidence up to round-off.
    """

    def __init__(self, path: PathLike | None) -> None:
        self.path = None if path is None else Path(path).absolute()  # A model may change the working folder.
        self.stored: State = {}
        self.progress: State | None = None
        self.tolerance = _TOLERANCE
        self._identity: State = {}
        self._next_save = 0.0
        if self.path and self.path.exists() and not (self.path.is_file() and self.path.stat().st_size == 0):
            with storage.reading(self.path, "checkpoint") as state:
                self.progress = state.pop("progress")
                # Asking for these here makes a file that lacks them count as damaged.
                self.stored = state | {key: state[key] for key in ("settings", "realisation")}

    def stored_seed(self) -> int | None:
        seed = self.stored.get("settings", {}).get("seed")
        return None if seed is None else int(seed)

    def identify(self, settings: State, realisation: Array | State, evidence: State, drift: float) -> None:
        """Say which study this is, and refuse a file of another.

        ``drift`` bounds how far the field's realisations lie from those of stochfem 0.1.
        """
        self._identity = {"settings": settings, "realisation": realisation, "evidence": evidence or None}
        self._identity["cones"] = None if self.has_thiem_bores() else 1
        if not self.stored:
            return
        if self.is_older():
            self.tolerance = max(_TOLERANCE, drift)
            self._identity["older"] = 1
        for key, value in settings.items():
            stored = self.stored["settings"].get(key)
            if stored != value:
                self.refuse("its mesh differs" if key == "mesh" else f"its {key} is {stored}, not {value}")
        if not agree(self.stored["realisation"], realisation, self.tolerance):
            self.refuse("its field gives other realisations")
        stored = self.stored.get("evidence", {})
        for name in evidence | stored:
            if not agree(stored.get(name), evidence.get(name)):
                self.refuse(f"it differs in its {name}")

    def has_thiem_bores(self) -> bool:
        """Whether any head in a bore, in the work so far, is from Thiem's formula alone."""
        return bool(self.stored) and "cones" not in self.stored

    def is_older(self) -> bool:
        """Whether stochfem 0.1 began the study. Its files hold a digest of the mesh, but not the mesh."""
        return "older" in self.stored or (
            "probe" in self.stored and "mesh" in self.stored["settings"] and "mesh" not in self.stored
        )

    def refuse(self, difference: str) -> NoReturn:
        raise InputError(
            f"The checkpoint {os.fspath(self.path or '')!r} belongs to another study: {difference}. "
            "It is left untouched. Give another path, or delete it to start afresh."
        )

    def due(self) -> bool:
        """Whether enough time has passed for another save."""
        return self.path is not None and time.monotonic() >= self._next_save

    def save(self, contents: State) -> None:
        """Replace the file with the study's identity and these contents."""
        assert self.path is not None
        started = time.monotonic()
        try:
            storage.write(self.path, "checkpoint", self._identity | contents)
        except OSError as error:
            error.add_note(
                f"The checkpoint {os.fspath(self.path)!r} could not be saved, and any earlier one is whole. "
                "Make room or mend the path, then repeat the call."
            )
            raise
        now = time.monotonic()
        cost = now - started if self._next_save else 0.0  # The first save also pays for importing h5py.
        self._next_save = now + max(cost / _SHARE_OF_TIME, _LEAST_SECONDS)


def mesh_digest(mesh: Mesh | None) -> str | None:
    """SHA-256 of the points and cells."""
    if mesh is None:
        return None
    digest = hashlib.sha256()
    for array, dtype in ((mesh.points, "<f8"), (mesh.cells, "<i8")):
        digest.update(np.ascontiguousarray(array, dtype).data)
    return digest.hexdigest()


def agree(stored: object, fresh: object, tolerance: float = _TOLERANCE) -> bool:
    """Whether two arrays, or mappings of them, are the same but for round-off.

    Positive values may span many decades, so each is its own scale. Others share the largest,
    as all do under a wider tolerance, which is that of a field and not of each value that follows from it.
    """
    if isinstance(stored, Mapping) and isinstance(fresh, Mapping):
        return stored.keys() == fresh.keys() and all(
            agree(stored[key], fresh[key], tolerance) for key in stored
        )
    if any(thing is None or isinstance(thing, Mapping | str) for thing in (stored, fresh)):
        return type(stored) is type(fresh) and stored == fresh
    old = np.asarray(stored, float)
    new = np.asarray(fresh, float)
    if old.shape != new.shape:
        return False
    has_own_scale = (old > 0).all() and tolerance <= _TOLERANCE
    scale = old if has_own_scale else np.abs(old).max(where=np.isfinite(old), initial=0)
    with np.errstate(invalid="ignore"):
        same = (old == new) | (np.isnan(old) & np.isnan(new))
        return bool((same | (np.isfinite(old) & (np.abs(new - old) <= tolerance * scale))).all())
