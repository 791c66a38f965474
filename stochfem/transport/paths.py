"""What ``track`` returns, and the times at which it is kept."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._frozen import Frozen, read_only
from stochfem._types import Array, PathLike
from stochfem.flow.fluxes import NONE
from stochfem.io.vtk.writing import write_polylines
from stochfem.mesh import Mesh, pyvista_lines

if TYPE_CHECKING:
    import pyvista

Retrace: TypeAlias = Callable[[Array, Array, float], list[Array]]
"""Particle numbers, their last times and the longest segment allowed -> their paths."""


@dataclass(frozen=True)
class TimeGrid:
    """Equal steps, of which every ``every``-th and the last are kept."""

    time: float
    steps: int
    every: int

    @property
    def kept(self) -> int:
        return -(-self.steps // self.every) + 1

    def times(self, steps: Array) -> Array:
        return np.where(steps >= self.steps, self.time, steps * (self.time / self.steps))

    @cached_property
    def kept_times(self) -> Array:
        return self.times(np.arange(self.kept) * self.every)

    def slots(self, steps: Array) -> Array:
        """Where the position after each of ``steps`` is kept, or ``NONE``."""
        return np.where((steps % self.every == 0) | (steps == self.steps), -(-steps // self.every), NONE)


class Paths(Frozen):
    """Where particles went, and when and where they left. Made by :func:`track`.

    Attributes
    ----------
    times : ndarray, shape (kept,)
        The times that were kept, from 0. They count up in backward tracking too.
    positions : ndarray, shape (realizations, kept, particles, dim)
        A particle that left stays at its exit.
    exit_time : ndarray, shape (realizations, particles)
        Infinite for a particle that had not left by the last time.
    mesh : Mesh or None
        The domain, or ``None`` in free space.
    seed : int or None
        The seed that repeats the noise, or ``None`` without noise.

    Examples
    --------
    >>> paths = sf.track([1.0, 0.5], [0.0, 0.0], time=2.0, steps=2)
    >>> paths.positions[0, :, 0].tolist()
    [[0.0, 0.0], [1.0, 0.5], [2.0, 1.0]]
    """

    def __init__(
        self,
        times: Array,
        positions: Array,
        exit_time: Array,
        exits: Array,
        names: tuple[str, ...],
        mesh: Mesh | None,
        seed: int | None,
        retrace: Retrace | None = None,
    ) -> None:
        self.times = times
        self.positions = positions
        self.exit_time = exit_time
        self.mesh = mesh
        self.seed = seed
        self._exits = exits
        self._names = names
        self._retrace = retrace

    @cached_property
    def exit_boundary(self) -> Array:
        """What took each particle, as strings of shape ``(realizations, particles)``.

        It is the name of a boundary, a region or a well, and ``""`` for a particle that has not left.
        Wells without a name are ``"well:0"``, ``"well:1"`` and so on.

        Examples
        --------
        >>> solution = sf.Darcy(sf.box_mesh(4.0, 4), head={"xmin": 4.0, "xmax": 0.0}).solve(1.0)
        >>> sf.track(solution, [0.0, 3.0], time=2.0, steps=1).exit_boundary.tolist()
        [['', 'xmax']]
        """
        return read_only(np.array([*self._names, ""])[self._exits])

    def breakthrough(self, times: ArrayLike, *, boundary: str | None = None) -> Array:
        """The share of all paths with ``exit_time <= t``, for each ``t`` in ``times``.

        Parameters
        ----------
        times : array_like
            In the time unit of the velocity.
        boundary : str, optional
            Count only the paths that this boundary, region or well took.

        Returns
        -------
        ndarray
            Shares from 0 to 1, in the shape of ``times``.

        Raises
        ------
        InputError
            If nothing of that name can take particles.

        Examples
        --------
        >>> solution = sf.Darcy(sf.box_mesh(4.0, 4), head={"xmin": 4.0, "xmax": 0.0}).solve(1.0)
        >>> sf.track(solution, [0.0, 3.0], time=9.0, steps=1).breakthrough([0.5, 2.0, 5.0]).tolist()
        [0.0, 0.5, 1.0]
        """
        arrivals = self.exit_time.ravel()
        if boundary is not None:
            number = self._names.index(_checks.choice("boundary", boundary, self._names))
            arrivals = arrivals[self._exits.ravel() == number]
        arrived = np.searchsorted(np.sort(arrivals), _checks.finite("times", times), side="right")
        return arrived / self.exit_time.size

    def write(self, path: PathLike) -> None:
        """Write the lines of :meth:`to_pyvista` for ParaView.

        Parameters
        ----------
        path : str or path-like
            A file name that ends in ``.vtp``.

        Raises
        ------
        InputError
            If the name has another ending.

        Examples
        --------
        >>> sf.track([1.0, 0.5], [0.0, 0.0], time=2.0, steps=2).write("paths.vtp")
        """
        write_polylines(path, self.mesh, *self._lines())

    def to_pyvista(self) -> "pyvista.PolyData":
        """One polyline for each path, through the kept positions up to where the particle left.

        Returns
        -------
        pyvista.PolyData
            In the coordinates of the mesh's file. Points have ``time``. Lines have ``realization``,
            ``particle``, ``exit_time`` (NaN if there is none) and a mask ``exit:<name>`` for each way out
            that was taken.

        Examples
        --------
        >>> lines = sf.track([1.0, 0.5], [0.0, 0.0], time=2.0, steps=2).to_pyvista()
        >>> lines.n_lines, lines["time"].tolist()
        (1, [0.0, 1.0, 2.0])
        """
        return pyvista_lines(self.mesh, *self._lines())

    def _lines(self) -> tuple[list[Array], dict[str, Array], dict[str, Array]]:
        """The polylines, the data at their points, and the data of each."""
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
        return lines, {"time": np.concatenate(times)}, by_line

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_retrace": None}  # It holds the whole flow problem.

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


def detailed_lines(paths: Paths, realizations: Array, particles: Array, spacing: float) -> list[Array]:
    """The chosen paths as ``(k, dim)`` polylines, for drawing.

    Those in a Darcy flow without noise are traced again, in segments no longer than ``spacing``, however
    few positions were kept. Others, and those of an unpickled object, join the kept positions.
    """
    if paths._retrace is None:
        return list(paths.positions[realizations, :, particles])
    return paths._retrace(particles, np.minimum(paths.exit_time[0, particles], paths.times[-1]), spacing)
