"""What ``track`` returns."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._frozen import Frozen, read_only
from stochfem._types import Array, PathLike
from stochfem.io.vtk.writing import write_polylines
from stochfem.mesh import Mesh


class Paths(Frozen):
    """Where particles went, and when and where they left. Made by :func:`track`."""

    times: Array
    """The times that were kept, from 0. They count up in backward tracking too."""
    positions: Array
    """``(realizations, times, particles, dim)``. A particle that left stays at its exit."""
    exit_time: Array
    """``(realizations, particles)``. It is infinite for a particle that had not left by the last time."""
    mesh: Mesh | None
    """The domain, or ``None`` in free space."""
    seed: int | None
    """The seed that repeats the noise, or ``None`` without noise."""

    def __init__(
        self,
        times: Array,
        positions: Array,
        exit_time: Array,
        exits: Array,
        names: tuple[str, ...],
        mesh: Mesh | None,
        seed: int | None,
    ) -> None:
        self.times = times
        self.positions = positions
        self.exit_time = exit_time
        self.mesh = mesh
        self.seed = seed
        self._exits = exits
        self._names = names

    @cached_property
    def exit_boundary(self) -> Array:
        """``(realizations, particles)``: a boundary's name, ``"well:0"`` for the first well, or ``""``."""
        return read_only(np.array([*self._names, ""])[self._exits])

    def breakthrough(self, times: ArrayLike, *, boundary: str | None = None) -> Array:
        """The share of all paths that have left by each of ``times``, anywhere or through ``boundary``."""
        arrivals = self.exit_time.ravel()
        if boundary is not None:
            number = self._names.index(_checks.choice("boundary", boundary, self._names))
            arrivals = arrivals[self._exits.ravel() == number]
        arrived = np.searchsorted(np.sort(arrivals), _checks.finite("times", times), side="right")
        return arrived / self.exit_time.size

    def write(self, path: PathLike) -> None:
        """Write a ``.vtp`` file with one polyline a path, which ends where the particle left.

        Points have ``time``. Lines have ``realization``, ``particle``, ``exit_time`` (NaN if there is none)
        and, for each way out that was taken, a mask ``exit:<name>``.
        """
        realization, particle = np.indices(self.exit_time.shape).reshape(2, -1)
        ends = self.exit_time.ravel()
        exits = self._exits.ravel()
        lengths = np.minimum(np.searchsorted(self.times, ends) + 1, len(self.times))
        lines = [self.positions[r, :k, p] for r, p, k in zip(realization, particle, lengths, strict=True)]
        times = [np.minimum(self.times[:k], end) for k, end in zip(lengths, ends, strict=True)]
        by_line = {
            "realization": realization,
            "particle": particle,
            "exit_time": np.where(exits >= 0, ends, np.nan),
            **{f"exit:{self._names[number]}": exits == number for number in np.unique(exits[exits >= 0])},
        }
        write_polylines(path, self.mesh, lines, {"time": np.concatenate(times)}, by_line)

    def __repr__(self) -> str:
        realizations, kept, particles, dim = self.positions.shape
        numbers, counts = np.unique(self._exits, return_counts=True)
        fates = [
            f"{count:,} " + ("still inside" if number < 0 else f"left through {self._names[number]!r}")
            for number, count in zip(numbers, counts, strict=True)
        ]
        return (
            f"Paths({particles:,} particles in {dim}D, {realizations:,} realizations, "
            f"{kept:,} times up to {self.times[-1]:g}; {', '.join(fates)})"
        )
