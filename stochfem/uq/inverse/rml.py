"""Randomised maximum likelihood: each member is the best fit to perturbed data, near its own prior draw."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from stochfem import _streams
from stochfem.solvers.blocks import LANES
from stochfem.uq.inverse import complaints
from stochfem.uq.inverse.gauss_newton import Minima, Mode, minimise
from stochfem.uq.inverse.residuals import Residuals
from stochfem.uq.inverse.session import Members, Session

_NOISE_KEY = 1
# Members converge at different times, and a larger batch keeps its lanes full for longer.
_LARGEST_BATCH = 32
_VALUES_AT_ONCE = 2**19  # Of xi or k in a batch. A step holds some twenty arrays of that size.


def sample(session: Session, samples: int) -> Members:
    """Members ``0 ... samples - 1``. Each depends on the seed and its number alone."""
    found = Minima(
        np.empty((samples, session.forward.dimension)),
        np.empty((samples, len(session.data))),
        np.empty(samples, bool),
    )
    done = 0
    if stored := session.state.get("members"):
        done = min(len(stored["xi"]), samples)
        for name, array in found._asdict().items():
            array[:done] = stored[name][:done]
    bar = session.show_progress(samples, done, "members")
    session.survey()
    mode = session.pool.share(session.mode())

    size = _batch_size(session, samples)
    cuts = [done, *range(done - done % size + size, samples, size), samples]
    tasks = [(session.seed, start, stop) for start, stop in pairwise(cuts) if start < stop]
    successes = session.tally.successes
    for batch in session.map(solve_members, tasks, mode):
        session.check_alive(successes)
        successes = session.tally.successes
        count = len(batch.xi)
        for array, part in zip(found, batch, strict=True):
            array[done : done + count] = part
        done += count
        session.commit(members={name: array[:done] for name, array in found._asdict().items()})
        bar.update(count)

    unconverged = np.flatnonzero(~found.converged)
    session.warn(complaints.unconverged(unconverged, samples, session.tally.failed))
    return Members(found.xi, found.residuals, {"unconverged": unconverged})


def solve_members(residuals: Residuals, mode: Mode, task: tuple[int, int, int]) -> Minima:
    """The members from ``start`` up to ``stop``, for the task ``(seed, start, stop)``."""
    seed, start, stop = task
    centres = _streams.normals(seed, start, stop - start, residuals.dimension)
    noise = _streams.normals(_streams.child_seed(seed, _NOISE_KEY), start, stop - start, residuals.count)
    return minimise(residuals, mode, centres, noise)


def _batch_size(session: Session, samples: int) -> int:
    if not session.study.batched:  # A function may be slow, so many workers should find a task.
        return int(np.clip(math.isqrt(samples) // 2, 1, _LARGEST_BATCH))
    assert session.study.mesh is not None
    values = max(session.forward.dimension, len(session.study.mesh.cells), len(session.data))
    return int(np.clip(_VALUES_AT_ONCE // values // LANES * LANES, LANES, _LARGEST_BATCH))
