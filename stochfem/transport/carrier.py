"""One flow with its porosity and direction: what starts particles, carries them and warns of their fate."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from stochfem import _checks
from stochfem._errors import warn
from stochfem._types import Array
from stochfem.flow.field import FlowField
from stochfem.transport.layout import layout_of
from stochfem.transport.pore_velocity import PoreVelocity
from stochfem.transport.records import NONE
from stochfem.transport.release import release_radially
from stochfem.transport.time_integration import run_exact

_FOR_EVER = np.array([0.0, 1e100])
_ACCOUNTED = 0.5  # Sinks that take less than this share of a cell's inflow do not explain a dead end.
_MOST_REFINEMENTS = 12  # Each halves a segment at least.
_MOST_PARTS = 16  # Of a segment, in one refinement. The particle's speed may vary widely along it.


class Carrier:
    """The flow ``field`` through pores of ``porosity``, reversed if ``sign`` is -1. It serves one thread."""

    def __init__(self, field: FlowField, porosity: Array, sign: float) -> None:
        self.layout = layout_of(field)
        self.velocity = self.layout.velocity(field, porosity, sign)
        self._field = field

    @cached_property
    def _reverse(self) -> PoreVelocity:
        sample = self.velocity.sample
        return self.layout.velocity(self._field, sample.porosity, -sample.sign)

    def particles(self, start: Array) -> Array:
        """``PARTICLE`` records at the points ``start``."""
        particles = self.layout.domain.particles(start)
        for zone in self.layout.wells.emitting_zones(self.velocity.intakes["rate"], start):
            release_radially(particles, zone, self._trace_back)
        return particles

    def _trace_back(self, particles: Array) -> None:
        run_exact(particles, self._reverse, _FOR_EVER, np.empty((len(particles), 2, 1)))

    def polyline(self, particle: Array, end: float, spacing: float) -> Array:
        """The path of one ``PARTICLE`` record up to the time ``end``, in segments within ``spacing``."""
        dim = self._field.mesh.dim
        times = np.array([0.0, end])
        for _ in range(_MOST_REFINEMENTS):
            if len(times) == 2:  # A path may bend however near its ends are.
                times = np.linspace(0, end, _MOST_PARTS + 1)
            line = np.empty((1, len(times), dim))
            line[0, 0] = particle["place"][:dim]
            run_exact(np.array([particle]), self.velocity, times, line)
            parts = np.ceil(np.linalg.norm(np.diff(line[0], axis=0), axis=1) / spacing)
            if parts.max() <= 1:
                break
            counts = np.append(0, np.cumsum(np.clip(parts, 1, _MOST_PARTS)))
            times = np.interp(np.arange(counts[-1] + 1), counts, times)
        return line[0]

    def warn_of_dry_cells(self, particles: Array) -> None:
        """Say if a particle is in a dry cell, or has been followed through one."""
        if self._field.dry is None:
            return
        visited = np.append(np.flatnonzero(self.velocity.has_flow), particles["cell"])
        if self._field.dry[self.velocity.pieces["parent"][visited]].any():
            warn(
                "Some particles start in or pass through dry cells, which hold next to no water. They cross "
                "those at once, so any time that water spends above the water table is not counted."
            )

    def warn_of_dead_ends(self, particles: Array, time: float) -> None:
        """Say if particles are in cells that water enters and cannot leave, although no sink takes it.

        Only round-off makes them: where heads differ by less than their last digit, a cell loses its balance,
        or neighbours disagree on the direction of the flow between them. One whose inflow would not fill it
        within ``time`` holds nothing up, and is left out.
        """
        cells = particles["cell"][particles["exit"] == NONE]
        if not len(cells):
            return
        cells = cells[self.velocity.has_flow[cells]]
        rates = self.velocity.flows["rates"][cells]
        cells = cells[(rates.max(axis=1) <= 0) & (rates.sum(axis=1) < -1 / time)]
        if not len(cells):
            return
        entering = -np.minimum(self.velocity.work.outflows[cells], 0).sum(axis=1)
        cells = cells[self._withdrawn()[self.velocity.pieces["parent"][cells]] < _ACCOUNTED * entering]
        if len(cells):
            place = _checks.point_text(self.layout.domain.mesh.centroids[cells[0]])
            warn(
                f"{len(cells):,} of {len(particles):,} particles are held where the flow is lost in "
                f"round-off, the first near {place}. Heads differ too little there, as in stagnant water or "
                "in a lens far more conductive than all around it. Lower that contrast if those paths matter."
            )

    def _withdrawn(self) -> Array:
        """The water that sinks take at each site, of which the solved cells come first."""
        _, _, starts, supplies = self.velocity.conditions
        sample = self.velocity.sample
        taken = np.maximum(-sample.sign * sample.water[supplies["row"]].sum(axis=1), 0)
        sites = np.arange(len(starts) - 1)
        return np.bincount(np.repeat(sites, np.diff(starts)), taken, len(sites))
