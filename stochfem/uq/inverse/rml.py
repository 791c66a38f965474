"""Randomised maximum likelihood: each member is the best fit to perturbed data, near its own prior draw."""

import math

import numpy as np

from stochfem import _streams
from stochfem.solvers.blocks import LANES
from stochfem.uq.execution.batches import even_batches
from stochfem.uq.inverse import diagnostics
from stochfem.uq.inverse.gauss_newton import Minima, Mode, minimise
from stochfem.uq.inverse.inversion import Inversion, Members
from stochfem.uq.inverse.residuals import Residuals

_NOISE_KEY = 1
# Members converge at different times, and a larger batch keeps its lanes full for longer.
_LARGEST_BATCH = 32
_VALUES_AT_ONCE = 2**19  # Of xi or k in a batch. A step holds some twenty arrays of that size.


def sample(inversion: Inversion, samples: int) -> Members:
    """Members ``0 ... samples - 1``. Each depends on the seed and its number alone."""
    found = Minima(
        np.empty((samples, inversion.forward.dimension)),
        np.empty((samples, len(inversion.data))),
        np.empty(samples, bool),
    )
    done = 0
    if stored := inversion.progress.get("members"):
        done = min(len(stored["xi"]), samples)
        for name, array in found._asdict().items():
            array[:done] = stored[name][:done]
    inversion.show_progress(samples, done, "members")
    inversion.survey()
    mode = inversion.pool.share(inversion.mode())

    tasks = [
        (inversion.seed, batch) for batch in even_batches(done, samples, _batch_size(inversion, samples))
    ]
    successes = inversion.counted.successes
    for batch in inversion.map(solve_members, tasks, mode):
        inversion.check_alive(successes)
        successes = inversion.counted.successes
        count = len(batch.xi)
        for array, part in zip(found, batch, strict=True):
            array[done : done + count] = part
        done += count
        inversion.commit(count, members={name: array[:done] for name, array in found._asdict().items()})

    unconverged = np.flatnonzero(~found.converged)
    inversion.warn(diagnostics.unconverged(unconverged, samples, inversion.counted.failed))
    return Members(found.xi, found.residuals, {"unconverged": unconverged})


def solve_members(residuals: Residuals, mode: Mode, task: tuple[int, range]) -> Minima:
    """The members of the task ``(seed, numbers)``."""
    seed, numbers = task
    centres = _streams.normals(seed, numbers.start, len(numbers), residuals.dimension)
    noise = _streams.normals(
        _streams.child_seed(seed, _NOISE_KEY), numbers.start, len(numbers), residuals.count
    )
    return minimise(residuals, mode, centres, noise)


def _batch_size(inversion: Inversion, samples: int) -> int:
    if not inversion.study.batched:  # A function may be slow, so many workers should find a task.
        return int(np.clip(math.isqrt(samples) // 2, 1, _LARGEST_BATCH))
    assert inversion.study.mesh is not None
    values = max(inversion.forward.dimension, len(inversion.study.mesh.cells), len(inversion.data))
    return int(np.clip(_VALUES_AT_ONCE // values // LANES * LANES, LANES, _LARGEST_BATCH))
