"""The outcome of a study: printing it, writing it for ParaView, saving and loading it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError, UnknownNameError
from stochfem._frozen import Frozen
from stochfem._protocols import input_rows
from stochfem._types import Array, PathLike
from stochfem.io.vtk.writing import write_vtk
from stochfem.mesh import Mesh, mesh_from_state, mesh_state
from stochfem.mesh.vtk_arrays import Componentwise
from stochfem.uq import storage
from stochfem.uq.chaos.expansion import ChaosStatistics
from stochfem.uq.chaos.hermite import Basis
from stochfem.uq.sampling.sample_statistics import SampledStatistics
from stochfem.uq.statistics import Statistics, range_text
from stochfem.uq.storage import State

_LONGEST_TABLE = 20


class Result(Frozen, Mapping[str, Any]):
    """The statistics of each quantity, by name. ``monte_carlo``, ``collocation`` and ``load`` return one.

    Attributes:
        mesh: The mesh of the study.
        solves: How many realisations were solved.
        seed: The seed that repeats the study, or ``None`` if it drew nothing at random.
    """

    def __init__(
        self,
        statistics: Mapping[str, Statistics],
        mesh: Mesh | None,
        locations: Mapping[str, str],
        settings: State,
        solves: int,
        seed: int | None,
    ) -> None:
        self.mesh, self.solves, self.seed = mesh, solves, seed
        self._statistics: dict[str, Any] = dict(statistics)
        self._locations, self._settings = dict(locations), dict(settings)

    def __getitem__(self, name: str) -> Any:
        if name not in self._statistics:
            raise UnknownNameError(
                f"The result has no quantity {name!r}.{_checks.suggestion(name, self)} "
                f"It has: {', '.join(self)}."
            )
        return self._statistics[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._statistics)

    def __len__(self) -> int:
        return len(self._statistics)

    def predict(self, xi: ArrayLike) -> dict[str, Array]:
        """Each quantity's polynomial surrogate at the inputs ``(n, dimension)``, samples first."""
        if self._settings["driver"] != "collocation":
            raise InputError("A Monte Carlo result has no surrogate to predict with. Use collocation.")
        rows = input_rows(xi, self._settings["dimension"])
        size = sum(statistics._size for statistics in self.values())
        _checks.fits_in_memory(f"Predicting at {len(rows):,} inputs", 8 * size * len(rows), "Give fewer.")
        return {name: statistics._predict(rows) for name, statistics in self.items()}

    def write(self, path: PathLike) -> None:
        """Write the fields for ParaView, as ``<name>_mean``, ``_std``, ``_variance`` and ``_error``."""
        if self.mesh is None or not self._locations:
            raise InputError(
                f"None of the quantities ({', '.join(self)}) has a value for each point or cell of the "
                "mesh, so there is nothing to show on it. Use save to store the result."
            )
        data: dict[str, dict[str, Any]] = {"points": {}, "cells": {}}
        for name, location in self._locations.items():
            for key, value in _moments(self[name]).items():
                data[location][f"{name}_{key}"] = value if key == "mean" else Componentwise(value)
        write_vtk(path, self.mesh, point_data=data["points"], cell_data=data["cells"])

    def save(self, path: PathLike) -> None:
        """Store the whole result as HDF5, for :func:`load` or any HDF5 reader."""
        quantities = {
            name: {"location": self._locations.get(name)}
            | {key: np.asarray(value) for key, value in _moments(statistics).items()}
            | statistics._state()
            for name, statistics in self.items()
        }
        state = {
            "solves": self.solves,
            "seed": None if self.seed is None else str(self.seed),  # It may not fit in 64 bits.
            "settings": self._settings,
            "mesh": None if self.mesh is None else mesh_state(self.mesh),
            "quantities": quantities,
        }
        if self._settings["driver"] == "collocation":
            state["exponents"] = next(iter(self.values())).exponents
        storage.write(path, "result", state)

    def __repr__(self) -> str:
        settings = self._settings
        if settings["driver"] == "collocation":
            title = f"Collocation ({settings['design']}), degree {settings['degree']}"
            title += f" in {settings['dimension']} inputs"
        else:
            title = f"Monte Carlo ({settings['sampler']})"
        title += f": {self.solves:,} solves" + ("" if self.seed is None else f", seed {self.seed}")
        rows = [("quantity", "shape", "mean", "std", "error")]
        rows += [_table_row(name, self[name]) for name in list(self)[:_LONGEST_TABLE]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        more = [f"... and {len(self) - _LONGEST_TABLE} more"] if len(self) > _LONGEST_TABLE else []
        return "\n".join([title, *lines, *more])


def _moments(statistics: Statistics) -> dict[str, Any]:
    keys = ("mean", "std", "variance", "error")
    return {key: getattr(statistics, key) for key in keys if hasattr(statistics, key)}


def _table_row(name: str, statistics: Any) -> tuple[str, str, str, str, str]:
    shape = " x ".join(map(str, statistics._shape)) or "number"
    error = range_text(statistics.error, 2) if hasattr(statistics, "error") else "not measured"
    return name, shape, range_text(statistics.mean), range_text(statistics.std, 3), error


def load(path: PathLike) -> Result:
    """A result that ``result.save`` stored, with everything it could do before."""
    with storage.reading(path, "result") as state:
        settings, quantities = state["settings"], state["quantities"]
        statistics: Mapping[str, Statistics]
        if settings["driver"] == "collocation":
            basis = Basis(settings["dimension"], settings["degree"])
            statistics = {name: ChaosStatistics._restored(item, basis) for name, item in quantities.items()}
        else:
            solves = state["solves"]
            statistics = {
                name: SampledStatistics._restored(item, solves) for name, item in quantities.items()
            }
        return Result(
            statistics,
            mesh_from_state(state["mesh"]) if "mesh" in state else None,
            {name: item["location"] for name, item in quantities.items() if "location" in item},
            settings,
            state["solves"],
            int(state["seed"]) if "seed" in state else None,
        )
