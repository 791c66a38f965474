"""Particle tracking: the public function, and the checks of its arguments."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks, _streams
from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.fields.gaussian.kl.expansion import KarhunenLoeve
from stochfem.flow import Solution
from stochfem.mesh import Mesh
from stochfem.transport.brownian import default_substeps
from stochfem.transport.domain import darcy_domain, free_particles, open_domain
from stochfem.transport.given_velocity import Flux, GivenVelocity, constant_velocity
from stochfem.transport.noise_modes import expansion_on
from stochfem.transport.paths import Paths
from stochfem.transport.pore_velocity import (
    PoreVelocity,
    checked_porosity,
    darcy_velocity,
    dead_ends,
    still_water,
)
from stochfem.transport.records import NONE, PARTICLE
from stochfem.transport.time_integration import Noise, NoisyRun, Schedule, run_exact, run_free


def track(
    velocity: Solution | Flux,
    start: ArrayLike,
    *,
    time: float,
    steps: int,
    noise: KarhunenLoeve | None = None,
    porosity: Any = 1.0,
    scheme: str = "euler",
    realizations: int = 1,
    seed: int | None = None,
    backward: bool = False,
    keep_every: int = 1,
    substeps: int | None = None,
) -> Paths:
    """Move particles by ``dx_i = (q_i / porosity) dt + sum_n sqrt(lambda_n) f_n(x) db_in``, in Ito's sense.

    Particles reflect at closed boundaries, leave through open ones, and are captured by pumping wells.
    Those of one realisation share the Wiener processes ``b_in``, fixed by the seed and its number.

    Args:
        velocity: the flux ``q``. A Darcy solution is followed exactly from cell to cell. A constant vector or
            a function of points ``(n, dim)`` takes Euler steps, in the mesh of ``noise``, which is then open
            all round, or in free space.
        start: the particles' points at time 0.
        time: how long to track.
        steps: the number of equal steps. For a Darcy solution without noise it only sets the times reported.
        noise: gives ``lambda_n`` and ``f_n``. Its variance is a squared length per time; its mean is unused.
        porosity: a number in (0, 1], a per-cell array, a mapping by region or a function of points.
        scheme: ``"euler"``, of strong order 1/2, or ``"milstein"``, of order 1.
        realizations: how many independent realisations of the noise to run.
        seed: fixes the noise. Doubling ``steps`` refines the same Wiener paths.
        backward: track against the flow, to find where water came from.
        keep_every: keep the position after every so many steps, and after the last.
        substeps: into how many parts, a power of two, Milstein's scheme cuts a step for its Levy areas.
            By default about ``steps / 4``, up to 128.
    """
    schedule = Schedule(
        _checks.positive("time", time),
        _checks.integer("steps", steps),
        _checks.integer("keep_every", keep_every),
    )
    realizations = _checks.integer("realizations", realizations)
    seed = _streams.resolve_seed(seed)
    substeps = _checked_substeps(scheme, substeps, schedule.steps)
    sign = _direction(backward)
    mesh = _mesh_of(velocity, noise)
    points = _checked_start(start, velocity, mesh)
    positions = _history(points, realizations if noise else 1, schedule)
    drift = None if isinstance(velocity, Solution) else GivenVelocity(velocity, points.shape[1], sign)

    if mesh is None:
        assert drift is not None
        particles = free_particles(points)
        run_free(particles, drift, _free_porosity(porosity), schedule, positions[0])
        return _paths(particles, positions, realizations, schedule, (), None, None)

    domain = open_domain(mesh) if drift else darcy_domain(velocity._network)
    particles = domain.particles(points)
    pore_velocity = (
        still_water(domain, mesh, porosity) if drift else darcy_velocity(domain, velocity, porosity, sign)
    )
    if not drift and not velocity._conservative:
        warn(
            "This solution does not conserve mass cell by cell, so paths and travel times are approximate. "
            'Solve with Darcy(..., element="mixed") to track particles exactly.'
        )
    if noise is None:
        run_exact(particles, domain, pore_velocity, schedule, positions[0])
        _warn_of_dead_ends(particles, pore_velocity, velocity, schedule.time)
        return _paths(particles, positions, realizations, schedule, pore_velocity.names, mesh, None)

    particles = np.tile(particles, (realizations, 1))
    term = Noise(expansion_on(domain, mesh, noise), mesh.dim * noise.dimension, seed, substeps)
    if substeps:
        nbytes = 24 * term.width * (term.width + substeps)
        _checks.fits_in_memory("A step of Milstein's scheme", nbytes, "Use fewer terms or substeps.")
    NoisyRun(domain, pore_velocity, drift, term, schedule).run(particles, positions)
    return _paths(particles, positions, realizations, schedule, pore_velocity.names, mesh, seed)


def _checked_substeps(scheme: str, substeps: int | None, steps: int) -> int | None:
    """``None`` for Euler's scheme."""
    if _checks.choice("scheme", scheme, ("euler", "milstein")) == "euler":
        if substeps is not None:
            raise InputError(
                f"substeps={substeps} needs scheme='milstein'. For finer Euler steps, raise steps."
            )
        return None
    substeps = default_substeps(steps) if substeps is None else _checks.integer("substeps", substeps)
    if substeps.bit_count() != 1:
        raise InputError(f"substeps must be a power of two, got {substeps}.")
    return substeps


def _direction(backward: object) -> float:
    if not isinstance(backward, bool | np.bool_):
        raise InputError(f"backward must be True or False, got {reprlib.repr(backward)}.")
    return -1.0 if backward else 1.0


def _mesh_of(velocity: object, noise: object) -> Mesh | None:
    if noise is not None and not isinstance(noise, KarhunenLoeve):
        raise InputError(
            f"noise must be a KarhunenLoeve, got {reprlib.repr(noise)}. "
            "Build one from a kernel, as in KarhunenLoeve(mesh, kernel, terms=20)."
        )
    return velocity.mesh if isinstance(velocity, Solution) else noise.mesh if noise else None


def _checked_start(start: ArrayLike, velocity: object, mesh: Mesh | None) -> Array:
    if mesh is not None:
        dim = mesh.dim
    elif callable(velocity):  # Nothing else tells the dimension, so a flat list means points on a line.
        shape = _checks.finite("start", start).shape
        dim = shape[1] if len(shape) == 2 and 1 <= shape[1] <= 3 else 1
    else:
        dim = len(constant_velocity(velocity))
    points = _checks.points("start", start, dim)
    if not len(points):
        raise InputError("start must hold at least one point, got none.")
    return points


def _free_porosity(porosity: object) -> float:
    if isinstance(porosity, Mapping) or callable(porosity) or _checks.finite("porosity", porosity).ndim:
        raise InputError(
            "porosity must be one number when there is no mesh, that is, without a Darcy solution or noise; "
            f"got {reprlib.repr(porosity)}. Divide by it in a velocity function instead."
        )
    return checked_porosity(np.array(porosity, dtype=float)).item()


def _history(points: Array, realizations: int, schedule: Schedule) -> Array:
    """Room for ``(realisations, particles, kept, dim)``, in which order each path is written in one sweep."""
    count, dim = points.shape
    _checks.fits_in_memory(
        f"Keeping {schedule.kept:,} positions on each of {realizations * count:,} paths",
        realizations * count * (8 * dim * schedule.kept + PARTICLE.itemsize) + 32 * schedule.kept,
        "Keep fewer steps with keep_every, or track fewer particles or realizations at a time.",
    )
    positions = np.empty((realizations, count, schedule.kept, dim))
    positions[:, :, 0] = points
    return positions


def _warn_of_dead_ends(
    particles: Array, pore_velocity: PoreVelocity, solution: Solution, time: float
) -> None:
    inside = particles["cell"][particles["exit"] == NONE]
    if solution._conservative and len(cells := dead_ends(pore_velocity, solution, inside, time)):
        place = _checks.point_text(solution._network.mesh.centroids[cells[0]])
        warn(
            f"{len(cells):,} of {len(particles):,} particles are held where the flow is lost in round-off, "
            f"the first near {place}. Heads differ too little there, as in stagnant water or in a lens far "
            "more conductive than all around it. Lower that contrast if those paths matter."
        )


def _paths(
    particles: Array,
    positions: Array,
    realizations: int,
    schedule: Schedule,
    names: tuple[str, ...],
    mesh: Mesh | None,
    seed: int | None,
) -> Paths:
    """Without noise, one realisation stands for all."""
    if particles["circling"].any():
        warn(
            "Some particles circle in closed loops and were held there. The discrete flow has such loops "
            "where cells are too coarse or skewed for the anisotropy; refine the mesh if those paths matter."
        )
    left = particles["exit_time"] <= schedule.time  # A captured particle may still be on its way to the well.
    shape = (realizations, particles.shape[-1])
    return Paths(
        schedule.kept_times(),
        np.broadcast_to(positions, (*shape, *positions.shape[2:])).swapaxes(1, 2),
        np.broadcast_to(np.where(left, particles["exit_time"], np.inf), shape),
        np.broadcast_to(np.where(left, particles["exit"], NONE), shape),
        names,
        mesh,
        seed,
    )
