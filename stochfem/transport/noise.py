"""Runs with noise: its modes ``sqrt(lambda_n) f_n`` on the flow's mesh, and their Wiener processes."""

from collections.abc import Iterator

import numpy as np

from stochfem import _checks, _streams
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.fields.gaussian.kl.expansion import KarhunenLoeve, cosine_modes, nodal_modes
from stochfem.flow.fluxes.layout import FluxLayout
from stochfem.mesh import Mesh, cell_shape, cells_holding, same_mesh, shape_values
from stochfem.transport.given_velocity import GivenVelocity
from stochfem.transport.paths import TimeGrid
from stochfem.transport.pore_velocity import (
    STEPS_AT_ONCE,
    Carrier,
    find_exits,
    neighbourly_order,
    remembered,
)
from stochfem.transport.records import CosineModes, NodalModes, Steps

_NUMBERS_AT_ONCE = 2**18  # 2 MB of increments, which stay in the cache.
# Levels of up to this many numbers share one stream. Larger ones are drawn in parts, from one each.
_COARSE = 2**12
_MOST_SUBSTEPS = 128  # Keeps order 1 up to 512 steps, at a bounded cost.
_TOLERATED_LOSS = 0.05  # The share of the variance that interpolation may lose without a warning.
_CHECKED_CELLS = 2000  # Enough to estimate that loss.
_NO_NODES = NodalModes(
    np.zeros((0, 0)), np.zeros((0, 0), np.int32), np.zeros((0, 4, 3), np.int8), np.zeros((0, 3))
)
_NO_COSINES = CosineModes(np.zeros(0), np.zeros((0, 3), np.int64), np.zeros((0, 3)), np.zeros(0, np.int64))
_NO_FLUXES = np.zeros((0, 0, 3))


class NoisyRun:
    """A problem with noise on the user's ``mesh``.

    ``drift`` is ``None`` if the particles follow the ``carrier``'s flow. Euler's scheme has no ``substeps``.
    """

    def __init__(
        self,
        carrier: Carrier,
        drift: GivenVelocity | None,
        noise: KarhunenLoeve,
        mesh: Mesh,
        grid: TimeGrid,
        seed: int,
        substeps: int | None,
    ) -> None:
        layout = carrier.layout
        self._expansion = remembered(layout.expansions, noise, lambda: _expansion(layout, mesh, noise))
        self._velocity = carrier.velocity
        self._drift = drift
        self._is_stepwise = drift is not None and drift.varies
        self._grid = grid
        self._seed = seed
        self._substeps = substeps
        self._width = width = mesh.dim * noise.dimension
        if substeps:
            nbytes = 24 * width * (width + substeps)
            _checks.fits_in_memory("A step of Milstein's scheme", nbytes, "Use fewer terms or substeps.")

    def run(self, particles: Array, positions: Array) -> None:
        """Step ``particles``, filling ``positions (realisations, particles, kept, dim)``."""
        from stochfem.transport.cell_flow import fill_flows

        fill_flows(self._velocity, 0, len(self._velocity.flows))
        order = neighbourly_order(particles[0])
        per_step = self._width * (self._substeps + self._width if self._substeps else 1)
        # A user's function is called once a step, so it should see many realisations at once.
        together = min(256, 16 * _NUMBERS_AT_ONCE // per_step) if self._is_stepwise else 1
        batch = max(_NUMBERS_AT_ONCE // (per_step * self._grid.steps), together, 1)
        for first in range(0, len(particles), batch):
            part = slice(first, first + batch)
            self._run_group(range(len(particles))[part], particles[part], order, positions[part])
        find_exits(particles.reshape(-1), self._velocity)

    def _run_group(self, numbers: range, particles: Array, order: Array, positions: Array) -> None:
        from stochfem.transport.dispersion import disperse

        grid = self._grid
        dim = positions.shape[3]
        terms = self._width // dim
        velocity = self._velocity
        flow = velocity.fluxes.cells, velocity.flows, velocity.has_flow, velocity.intakes
        _, cosines = self._expansion
        scratch = np.zeros((4, terms)), np.zeros((4, max(len(cosines.waves), 8))), np.zeros((dim, terms))
        wiener = Wiener(self._seed, numbers, self._width, grid.time, grid.steps)
        longest = 1 if self._is_stepwise else max(STEPS_AT_ONCE // particles.size, 1)
        done = 0
        for increments, integrals in wiener.blocks(self._substeps, longest):
            reached = done + np.arange(increments.shape[1] + 1)
            steps = Steps(
                grid.times(reached),
                grid.slots(reached[1:]),
                increments.reshape(*increments.shape[:2], dim, terms),
                integrals,
                _NO_FLUXES if self._drift is None else self._drift.at(particles),
            )
            disperse(particles, order, *flow, self._expansion, steps, positions, scratch)
            done = reached[-1]
            if done < grid.steps and particles["exit_time"].max() <= steps.times[-1]:
                positions[:, :, done // grid.every + 1 :] = particles["place"][:, :, None, :dim]
                return


def _expansion(layout: FluxLayout, mesh: Mesh, noise: KarhunenLoeve) -> tuple[NodalModes, CosineModes]:
    """The modes of ``noise`` in simplices that were cut from ``mesh``."""
    if noise.mesh.dim != mesh.dim:
        raise InputError(
            f"noise is on a {noise.mesh.dim}D mesh, but the flow is {mesh.dim}D. Use the flow's mesh."
        )
    alike = same_mesh(mesh, noise.mesh)
    if not alike:
        cells_holding(noise.mesh, "The mesh of noise must cover the points of the flow's mesh", mesh.points)
    values = nodal_modes(noise)
    if values is None:
        return _NO_NODES, _cosines(noise)
    values = values if alike else _interpolated(noise, mesh)
    return _nodal(layout, mesh, np.array(values, order="C")), _NO_COSINES


def _interpolated(noise: KarhunenLoeve, mesh: Mesh) -> Array:
    """Modes from another mesh, at the points of this one."""
    values = noise.eigenfunctions(mesh.points).T * np.sqrt(noise.eigenvalues)
    cells = np.flatnonzero(noise.mesh.locate(mesh.centroids) >= 0)
    cells = cells[:: len(cells) // _CHECKED_CELLS + 1]
    centres = mesh.centroids[cells]
    kept = np.einsum("cv,cvn->cn", shape_values(mesh, centres, cells), values[mesh.cells[cells]])
    exact = noise.eigenvalues @ noise.eigenfunctions(centres) ** 2
    if np.sum(kept**2) < (1 - _TOLERATED_LOSS) * exact.sum():
        warn(
            "noise is read at the points of the flow's mesh, which is too coarse for it: "
            f"{1 - np.sum(kept**2) / exact.sum():.0%} of its variance is lost in mid-cell. Refine that mesh."
        )
    return values


def _nodal(layout: FluxLayout, mesh: Mesh, values: Array) -> NodalModes:
    nodes = mesh.cells[layout.pieces["user_cell"]].astype(np.int32)
    padded = np.pad(nodes, [(0, 0), (0, -nodes.shape[1] % 4)], mode="edge")
    if cell_shape(mesh).is_simplex:
        return _NO_NODES._replace(values=values, nodes=padded)
    corners = np.pad(cell_shape(mesh).corners, [(0, 0), (0, 3 - mesh.dim)]).astype(float)
    reference = np.zeros((len(nodes), 4, 3), np.int8)
    reference[:, : mesh.dim + 1] = corners[np.argmax(layout.mesh.cells[:, :, None] == nodes[:, None], axis=2)]
    return NodalModes(values, padded, reference, corners)


def _cosines(noise: KarhunenLoeve) -> CosineModes:
    basis = cosine_modes(noise)
    assert basis is not None
    factors = np.zeros((noise.dimension, 3), np.int64)
    waves: list[tuple[float, float, float]] = []
    axes: list[int] = []
    for axis in range(noise.mesh.dim):
        _, first, which = np.unique(basis.axis_index[:, axis], return_index=True, return_inverse=True)
        factors[:, axis] = len(waves) + which
        waves += [(basis.origin[axis], basis.wavenumbers[n, axis], basis.phases[n, axis]) for n in first]
        axes += [axis] * len(first)
    factors[:, noise.mesh.dim :] = len(waves)
    waves.append((0, 0, 0))
    return CosineModes(np.array(basis.amplitudes), factors, np.array(waves), np.array([*axes, -1]))


class Wiener:
    """``width`` independent Wiener processes on ``[0, time]``, for each of the realisations ``numbers``.

    A path is drawn on the odd part of the number of steps, and then halved by Brownian bridges. So one seed
    gives the same path for ``n``, ``2 n``, ``4 n`` ... steps, and runs can be compared path by path.
    """

    def __init__(self, seed: int, numbers: range, width: int, time: float, steps: int) -> None:
        self._seed = seed
        self._numbers = numbers
        self._width = width
        self._steps = steps
        self._step = time / steps

    def blocks(self, substeps: int | None, longest: int) -> Iterator[tuple[Array, Array]]:
        """Runs of increments ``(realisations, steps, width)`` and integrals ``(..., width, width)``.

        Integral ``[a, b]`` is Ito's, of ``W_b dW_a`` from the start of its step. Its symmetric part is exact,
        and the rest is the Levy area of a polygon with ``substeps`` sides. Without those it is empty.
        A run has at most ``longest`` steps.
        """
        rows = len(self._numbers)
        width = self._width
        parts = substeps or 1
        longest = min(longest, self._length(width * width)) if substeps else longest
        for block in self._standard(self._steps * parts):
            for standard in self._cut(block.reshape(rows, -1, parts, width), longest):
                fine = np.multiply(standard, np.sqrt(self._step / parts), order="C")
                if substeps is None:
                    yield fine.reshape(rows, -1, width), np.zeros((*fine.shape[:2], 0, 0))
                else:
                    path = np.cumsum(fine, axis=2)
                    integrals = fine.swapaxes(2, 3) @ (path - fine / 2) - self._step / 2 * np.eye(width)
                    yield np.ascontiguousarray(path[:, :, -1]), integrals

    def _length(self, size: int) -> int:
        """How many items of ``size`` numbers to hold for each realisation at once."""
        return max(_NUMBERS_AT_ONCE // (len(self._numbers) * size), 1)

    @staticmethod
    def _cut(block: Array, length: int) -> Iterator[Array]:
        return (block[:, first : first + length] for first in range(0, block.shape[1], length))

    def _standard(self, count: int) -> Iterator[Array]:
        """The increments over ``count`` equal intervals, scaled to N(0, 1), in blocks of whole steps."""
        if count * self._width <= _COARSE:
            yield self._coarse(count)
            return
        streams = [_streams.stream(self._seed, number, count) for number in self._numbers]

        def fresh(length: int) -> Array:
            return np.stack([stream.standard_normal((length, self._width)) for stream in streams])

        per_step = max(count // self._steps, 1)
        length = per_step * self._length(per_step * self._width)
        if count % 2:
            yield from (fresh(min(length, count - first)) for first in range(0, count, length))
        else:
            for block in self._standard(count // 2):
                yield from self._cut(_halved(block, fresh(block.shape[1])), length)

    def _coarse(self, count: int) -> Array:
        rows = len(self._numbers)
        normals = _streams.normals(self._seed, self._numbers.start, rows, count * self._width)
        normals = normals.reshape(rows, count, self._width)
        known = count // (count & -count)
        increments = normals[:, :known]
        while known < count:
            increments = _halved(increments, normals[:, known : 2 * known])
            known = 2 * known
        return increments


def _halved(increments: Array, bridge: Array) -> Array:
    """Two independent N(0, 1) increments for each one in ``(realisations, count, width)``."""
    rows, count, width = increments.shape
    halves = np.empty((rows, count, 2, width))
    np.add(increments, bridge, out=halves[:, :, 0])
    np.subtract(increments, bridge, out=halves[:, :, 1])
    halves *= np.sqrt(0.5)
    return halves.reshape(rows, 2 * count, width)


def default_substeps(steps: int) -> int:
    """The areas have a total error of ``1 / sqrt(steps * substeps)``, so order 1 needs them in proportion."""
    return min(1 << ((steps - 1) // 4).bit_length(), _MOST_SUBSTEPS)
