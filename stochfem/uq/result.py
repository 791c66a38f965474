"""The outcome of a study: printing it, writing it for ParaView, and saving it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError, UnknownNameError
from stochfem._frozen import Frozen
from stochfem._model import Location
from stochfem._types import Array, PathLike
from stochfem.io.vtk.writing import checked_suffix, write_series, write_vtk
from stochfem.mesh import Mesh, pyvista_grid
from stochfem.mesh.vtk_arrays import Componentwise
from stochfem.uq import storage
from stochfem.uq.layout import Layout, layout_state, stored_layout, warn_of_doubts
from stochfem.uq.statistics import Statistics, range_text
from stochfem.uq.storage import State

if TYPE_CHECKING:
    import pyvista

_LONGEST_TABLE = 20  # Rows that are printed: about a screen.


class Result(Frozen, Mapping[str, Any]):
    """The statistics of each quantity, by name. The drivers and ``load`` return one.

    Attributes
    ----------
    mesh : Mesh or None
        The mesh of the study.
    solves : int
        How many realisations were solved, not counting any that failed.
    seed : int or None
        The seed that repeats the study, or ``None`` if it drew nothing at random.
    failed : list of int
        The numbers of the samples that ``on_failure="skip"`` left out. In ``multilevel``, sample ``i``
        of level ``l`` has the number ``i * len(levels) + l``.
    times : array or None
        For a ``Transient``: the times along the first axis of its quantities.

    Examples
    --------
    >>> print(sf.monte_carlo(lambda k: {"twice": 2 * k}, sf.Ensemble(None, [1.0, 2.0, 3.0])))
    Monte Carlo (random): 3 solves
    quantity  shape   mean  std  error
    twice     number  4     2    1.2
    """

    def __init__(
        self,
        statistics: Mapping[str, Statistics],
        layout: Layout,
        settings: State,
        solves: int,
        seed: int | None,
        failed: Sequence[int] = (),
    ) -> None:
        self.mesh = layout.mesh
        self.times = layout.times
        self.solves = solves
        self.seed = seed
        self.failed = list(failed)
        self._statistics = dict(statistics)
        self._layout = layout
        self._settings = dict(settings)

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
        """Each quantity's polynomial from ``collocation``, ``sum_j coefficients[j] Psi_j(xi)``.

        Parameters
        ----------
        xi : array, shape (n, dimension)
            Values of the field's standard normal inputs.

        Returns
        -------
        dict of name -> array, shape (n, ...)

        Raises
        ------
        InputError
            If the result is another driver's, or ``xi`` has the wrong shape.

        Examples
        --------
        >>> import scipy.stats
        >>> chaos = sf.collocation(lambda inputs: inputs["x"] ** 2, sf.Inputs(x=scipy.stats.norm()))
        >>> chaos.predict([[3.0]])
        {'value': array([9.])}
        """
        raise InputError("A Monte Carlo result has no surrogate to predict with. Use collocation.")

    def write(self, path: PathLike) -> None:
        """Write the fields for ParaView, as ``<name>_mean``, ``_std``, ``_variance`` and ``_error``.

        Parameters
        ----------
        path : path
            A ``.vtu``, ``.vtkhdf`` or ``.vtk`` file. Fields with times make a series that ParaView plays,
            in a ``.pvd`` or ``.vtkhdf`` file.

        Raises
        ------
        InputError
            If no quantity lives on the mesh, or the file's format cannot hold the result.

        Examples
        --------
        >>> field = sf.LU(sf.box_mesh(1.0, 4), sf.Exponential())
        >>> sf.monte_carlo(lambda y: {"k": np.exp(y)}, field, samples=10).write("k.vtu")
        >>> list(sf.read_mesh("k.vtu").cell_data)
        ['k_mean', 'k_std', 'k_variance', 'k_error']
        """
        if not self._layout.timed.intersection(self._layout.locations):
            mesh, data = self._mesh_data(None)
            write_vtk(path, mesh, point_data=data["points"], cell_data=data["cells"])
            return
        if checked_suffix(path, ".pvd", ".vtkhdf", ".vtu", ".vtk") in (".vtu", ".vtk"):
            raise InputError(
                f"The fields have times, which {Path(path).name!r} cannot hold. Write a series instead: "
                f"{Path(path).with_suffix('.pvd').name!r} or {Path(path).with_suffix('.vtkhdf').name!r}."
            )
        mesh, data = self._mesh_data(slice(None))
        write_series(path, mesh, point_data=data["points"], cell_data=data["cells"], times=self.times)

    def to_pyvista(self, *, step: int = -1) -> pyvista.UnstructuredGrid:
        """The mesh with the arrays that ``write`` would store.

        Parameters
        ----------
        step : int
            For fields with times, the index into ``times``. By default the last.

        Returns
        -------
        pyvista.UnstructuredGrid

        Raises
        ------
        InputError
            If no quantity lives on the mesh, or there is no such step.

        Examples
        --------
        >>> field = sf.LU(sf.box_mesh(1.0, 4), sf.Exponential())
        >>> sf.monte_carlo(np.exp, field, samples=10).to_pyvista()["value_std"].shape
        (4,)
        """
        steps = 1 if self.times is None else len(self.times)
        if _checks.integer("step", step, least=-steps) >= steps:
            raise InputError(f"step must be below {steps}, the number of times, got {step}.")
        mesh, data = self._mesh_data(step)
        return pyvista_grid(mesh, point_data=data["points"], cell_data=data["cells"])

    def save(self, path: PathLike) -> None:
        """Store the whole result as HDF5, for ``load`` or any HDF5 reader.

        Parameters
        ----------
        path : path
            An existing file is replaced once the new one is complete.

        Examples
        --------
        >>> sf.monte_carlo(float, sf.Ensemble(None, [1.0, 2.0, 3.0])).save("result.h5")
        >>> sf.load("result.h5").solves
        3
        """
        storage.write(path, "result", self._state())

    def __repr__(self) -> str:
        title = f"{self._title()}: {self.solves:,} solves"
        title += f", {len(self.failed):,} more failed" if self.failed else ""
        title += "" if self.seed is None else f", seed {self.seed}"
        rows = [("quantity", "shape", "mean", "std", "error")]
        rows += [_table_row(name, self[name]) for name in list(self)[:_LONGEST_TABLE]]
        more = [f"... and {len(self) - _LONGEST_TABLE} more"] if len(self) > _LONGEST_TABLE else []
        return "\n".join([title, *table_lines(rows), *more])

    def _title(self) -> str:
        return f"Monte Carlo ({self._settings['sampler']})"

    def _state(self) -> State:
        state = layout_state(self._layout)
        state["quantities"] = {
            name: state["quantities"].get(name, {})
            | {key: np.asarray(value) for key, value in statistics._maps().items()}
            | statistics._state()
            for name, statistics in self._statistics.items()
        }
        return state | {
            "solves": self.solves,
            "seed": None if self.seed is None else str(self.seed),  # It may not fit in 64 bits.
            "settings": self._settings,
            "failed": np.array(self.failed) if self.failed else None,
        }

    def _mesh_data(
        self, step: int | slice | None
    ) -> tuple[Mesh, dict[Location, dict[str, Array | Componentwise]]]:
        """The mesh, and the maps at its points and cells: at one step of any times, or at a slice of them."""
        warn_of_doubts(self._layout, self)
        if self.mesh is None or not self._layout.locations:
            raise InputError(
                f"None of the quantities ({', '.join(self)}) has a value for each point or cell of the "
                "mesh, so there is nothing to show on it. Use save to store the result."
            )
        data: dict[Location, dict[str, Array | Componentwise]] = {"points": {}, "cells": {}}
        for name, location in self._layout.locations.items():
            for key, values in self._statistics[name]._maps().items():
                if name in self._layout.timed:
                    values = values[step]
                elif isinstance(step, slice) and self.times is not None:
                    values = np.broadcast_to(values, (len(self.times), *values.shape))
                data[location][f"{name}_{key}"] = values if key == "mean" else Componentwise(values)
        return self.mesh, data


def stored_arguments(state: State) -> tuple[Layout, State, int, int | None, list[int]]:
    """The layout, settings, solves, seed and failed samples of a stored result."""
    seed = int(state["seed"]) if "seed" in state else None
    return stored_layout(state), state["settings"], state["solves"], seed, storage.stored_failures(state)


def locations_of(result: Result) -> Mapping[str, Location]:
    """The quantities that live on the mesh, and where."""
    return result._layout.locations


def times_of(result: Result, name: str) -> Array | None:
    """The times along the first axis of a quantity, if it has such an axis. It warns if that is a guess."""
    warn_of_doubts(result._layout, [name])
    return result.times if name in result._layout.timed else None


def wells_of(result: Result) -> Array | None:
    """The ``(n, dim)`` points of the model's wells, if it told them."""
    return result._layout.wells


def table_lines(rows: Sequence[Sequence[str]]) -> list[str]:
    """Rows of text in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _table_row(name: str, statistics: Statistics) -> tuple[str, str, str, str, str]:
    shape = " x ".join(map(str, np.shape(statistics.mean))) or "number"
    error = range_text(statistics.error, 2) if hasattr(statistics, "error") else "not measured"
    return name, shape, range_text(statistics.mean), range_text(statistics.std, 3), error
