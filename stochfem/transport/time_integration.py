"""Running particles through time, in blocks that bound the memory used."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stochfem._types import Array
from stochfem.transport.brownian import NUMBERS_AT_ONCE, Wiener
from stochfem.transport.given_velocity import GivenVelocity
from stochfem.transport.noise_modes import Expansion
from stochfem.transport.pore_velocity import PoreVelocity
from stochfem.transport.records import NONE

# A compiled call takes about this many steps at most, so that an interrupt is soon noticed.
_STEPS_AT_ONCE = 2**22
_FEW_PARTICLES = 256  # Sorting fewer costs more than the cache gives back.
_USUAL_CROSSINGS = 100  # A path costs as much as this many steps, however few are kept.
_NO_FLUXES = np.zeros((0, 0, 3))


@dataclass(frozen=True)
class Schedule:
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


class Noise(NamedTuple):
    """The stochastic term. ``substeps`` is ``None`` for Euler's scheme."""

    expansion: Expansion
    width: int
    seed: int
    substeps: int | None


def run_free(
    particles: Array, drift: GivenVelocity, porosity: float, schedule: Schedule, positions: Array
) -> None:
    """Euler's scheme with no noise and no boundaries, filling ``positions (particles, kept, dim)``."""
    dim = positions.shape[2]
    if not drift.varies:
        travelled = schedule.kept_times[:, None] * (drift.at(particles[:1])[:, :dim] / porosity)
        np.add(particles["place"][:, None, :dim], travelled, out=positions)
        return
    for step in range(1, schedule.steps + 1):
        particles["place"] += schedule.time / schedule.steps / porosity * drift.at(particles)
        positions[:, -(-step // schedule.every)] = particles["place"][:, :dim]


def run_exact(particles: Array, velocity: PoreVelocity, times: Array, positions: Array) -> None:
    """Follow a Darcy flow with no noise, filling ``positions (particles, kept, dim)``."""
    from stochfem.transport.advection import advect

    order = _neighbourly_order(particles)
    batch = max(_STEPS_AT_ONCE // max(len(times), _USUAL_CROSSINGS), 1)
    for first in range(0, len(order), batch):
        advect(particles, order[first : first + batch], velocity, times, positions)
    _name_exits(particles, velocity)


def _name_exits(particles: Array, velocity: PoreVelocity) -> None:
    from stochfem.transport.cell_flow import name_exits

    sample = velocity.sample
    name_exits(particles, velocity.cells, velocity.pieces, velocity.conditions, sample.water, sample.sign)


def _neighbourly_order(particles: Array) -> Array:
    """An order in which a particle finds in the cache most cells that the one before it crossed."""
    if len(particles) < _FEW_PARTICLES:
        return np.arange(len(particles))
    from scipy.spatial import KDTree

    return KDTree(particles["place"], leafsize=4).indices.astype(np.int64)


class NoisyRun(NamedTuple):
    """A problem with noise. ``drift`` is ``None`` if the particles follow the ``velocity``."""

    velocity: PoreVelocity
    drift: GivenVelocity | None
    noise: Noise
    schedule: Schedule

    def run(self, particles: Array, positions: Array) -> None:
        """Step ``particles``, filling ``positions (realisations, particles, kept, dim)``."""
        from stochfem.transport.cell_flow import fill_flows

        fill_flows(self.velocity, 0, len(self.velocity.cells))
        noise = self.noise
        order = _neighbourly_order(particles[0])
        per_step = noise.width * (noise.substeps + noise.width if noise.substeps else 1)
        # A user's function is called once a step, so it should see many realisations at once.
        together = min(256, 16 * NUMBERS_AT_ONCE // per_step) if self._stepwise else 1
        batch = max(NUMBERS_AT_ONCE // (per_step * self.schedule.steps), together, 1)
        for first in range(0, len(particles), batch):
            part = slice(first, first + batch)
            self._run_group(range(len(particles))[part], particles[part], order, positions[part])
        _name_exits(particles.reshape(-1), self.velocity)

    @property
    def _stepwise(self) -> bool:
        return self.drift is not None and self.drift.varies

    def _run_group(self, numbers: range, particles: Array, order: Array, positions: Array) -> None:
        from stochfem.transport.dispersion import Steps, disperse
        from stochfem.transport.noise_term import scratch_for

        noise = self.noise
        schedule = self.schedule
        dim = positions.shape[3]
        done = 0
        scratch = scratch_for(noise.expansion, dim, noise.width // dim)
        wiener = Wiener(noise.seed, numbers, noise.width, schedule.time, schedule.steps)
        longest = 1 if self._stepwise else max(_STEPS_AT_ONCE // particles.size, 1)
        for increments, integrals in wiener.blocks(noise.substeps, longest):
            reached = done + np.arange(increments.shape[1] + 1)
            steps = Steps(
                schedule.times(reached),
                schedule.slots(reached[1:]),
                increments.reshape(*increments.shape[:2], dim, -1),
                integrals,
                _NO_FLUXES if self.drift is None else self.drift.at(particles),
            )
            disperse(particles, order, *self.velocity[:4], noise.expansion, steps, positions, scratch)
            done = reached[-1]
            if done < schedule.steps and particles["exit_time"].max() <= steps.times[-1]:
                positions[:, :, done // schedule.every + 1 :] = particles["place"][:, :, None, :dim]
                return
