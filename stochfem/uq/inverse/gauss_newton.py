"""Minimising ``f = (|residuals(xi) - e|^2 + |xi - xi0|^2) / 2`` for a batch of ``(xi0, e)``."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stochfem._errors import SolverError
from stochfem._types import Array
from stochfem.uq.inverse.complaints import chi_square_limit
from stochfem.uq.inverse.residuals import Residuals, dot
from stochfem.uq.inverse.steps import Gram, Iterate, KrylovSteps, Step, direct_step

# The decrease of f that may be left, for each direction that the data inform. The member is then within
# sqrt(2 x this) posterior deviations of its minimum. Exact steps make a smaller one cheap.
_KRYLOV_TOLERANCE = 2e-3
_DIRECT_TOLERANCE = 1e-4
# Enough for the mode, which is only a start, and for a member that stalls: at a kink, such as a river's bed,
# the linearisation promises more than there is.
_ROUGH_TOLERANCE = 2e-2

_ITERATIONS = 80
_KRYLOV_ITERATIONS = 25  # After these, a member gets exact steps if its Jacobian fits.
_ITERATIONS_PER_GRAM = 8  # On the way to the mode, the preconditioner is renewed this often.
_FEW_ROWS = 16  # A Jacobian of no more rows or columns costs less than conjugate gradients.
_JACOBIAN_VALUES = 2**25  # What one task may hold: 270 MB.
_LARGEST_LOG_CHANGE = 2.0  # Of k in one step. Beyond it, the linearisation says nothing.
_SHORT_STEP = 0.5  # In prior deviations: too short to exceed that change.
_SUFFICIENT = 0.25  # The share of the predicted decrease that a step must bring.
_SHRINK = 0.4
_BACKTRACKS = 10


class Minima(NamedTuple):
    """Where the members of a batch ended."""

    xi: Array
    residuals: Array
    converged: Array


class Mode(NamedTuple):
    """The most probable inputs, and the curvature there."""

    xi: Array
    residuals: Array
    gram: Gram


def find_mode(residuals: Residuals, start: Array) -> Mode:
    """The minimum for ``xi0 = 0`` and ``e = 0``, from the prior's median.

    If that cannot be solved, or leads to a poor fit, it may lie in the wrong valley. Then ``start`` is tried.
    """
    modes = []
    for xi in (np.zeros((1, residuals.dimension)), start[None]):
        if not np.isnan(values := residuals(xi)).any():
            modes.append(_descend(residuals, Minima(xi, values, np.zeros(1, bool))))
            if modes[0].residuals @ modes[0].residuals <= chi_square_limit(residuals.count):
                break
    if not modes:
        raise SolverError("The model failed on a sample that it had solved before, so it is not repeatable.")
    return min(modes, key=lambda mode: mode.residuals @ mode.residuals + mode.xi @ mode.xi)


def _descend(residuals: Residuals, found: Minima) -> Mode:
    origin = np.zeros((1, residuals.dimension))
    noise = np.zeros((1, residuals.count))
    width = max(_JACOBIAN_VALUES // residuals.count, _FEW_ROWS)
    gram = Gram.of(residuals.jacobian(found.xi[0], width))
    for _ in range(_ITERATIONS // _ITERATIONS_PER_GRAM):
        before = found.xi
        found = _minimise(residuals, gram, found, origin, noise, _ITERATIONS_PER_GRAM, _ROUGH_TOLERANCE)
        if np.array_equal(found.xi, before):
            break
        gram = Gram.of(residuals.jacobian(found.xi[0], width))
        if found.converged[0]:
            break
    return Mode(found.xi[0], found.residuals[0], gram)


def local_modes(residuals: Residuals, mode: Mode, xi: Array, values: Array) -> Minima:
    """The minima for ``xi0 = 0`` and ``e = 0`` that these starts lead to, whose residuals are ``values``."""
    start = Minima(xi, values, np.zeros(len(xi), bool))
    zeros = (np.zeros_like(xi), np.zeros_like(values))
    return _minimise(residuals, mode.gram, start, *zeros, _KRYLOV_ITERATIONS, _ROUGH_TOLERANCE)


def minimise(residuals: Residuals, mode: Mode, centres: Array, noise: Array) -> Minima:
    """The minimum for each row of ``centres`` (``xi0``) and ``noise`` (``e``).

    Each starts from its minimum in the problem linearised about the mode, if the model can be solved there.
    """
    count = len(centres)
    xi = np.tile(mode.xi, (count, 1))
    values = np.tile(mode.residuals, (count, 1))
    at = Iterate(np.arange(count), xi, values, noise - values, xi - centres)
    stepper = direct_step if _is_small(residuals) else KrylovSteps(mode.gram, count, 0.0)
    with stepper(residuals, at) as step:
        direction = step.direction
    failed = at.members
    for length in _SHRINK ** np.arange(_BACKTRACKS):
        trial = xi[failed] + length * direction[failed]
        reached = residuals(trial)
        solved = np.isfinite(reached[:, 0])
        xi[failed[solved]] = trial[solved]
        values[failed[solved]] = reached[solved]
        failed = failed[~solved]
        if not failed.size:
            break
    start = Minima(xi, values, np.zeros(count, bool))
    return _minimise(residuals, mode.gram, start, centres, noise, _ITERATIONS, _KRYLOV_TOLERANCE)


def _is_small(residuals: Residuals) -> bool:
    return not residuals.has_adjoint or min(residuals.count, residuals.dimension) <= _FEW_ROWS


def _minimise(
    residuals: Residuals,
    gram: Gram,
    start: Minima,
    centres: Array,
    noise: Array,
    iterations: int,
    krylov_tolerance: float,
) -> Minima:
    xi, values, converged = (array.copy() for array in start)
    informed = max(gram.informed, 1.0)
    small = _is_small(residuals)
    tolerance = informed * (_DIRECT_TOLERANCE if small else krylov_tolerance)
    krylov = KrylovSteps(gram, len(xi), tolerance)
    fits = len(xi) * residuals.count * residuals.dimension <= _JACOBIAN_VALUES
    going = np.arange(len(xi))
    for iteration in range(iterations):
        stepper = direct_step if small or (fits and iteration >= _KRYLOV_ITERATIONS) else krylov
        at = Iterate(
            going, xi[going], values[going], noise[going] - values[going], xi[going] - centres[going]
        )
        with stepper(residuals, at) as step:
            xi[going], values[going], moved = _search(residuals, at, step, step.bound >= tolerance)
        converged[going] = ~moved & (step.bound < informed * _ROUGH_TOLERANCE)
        going = going[moved]
        if not going.size:
            break
    return Minima(xi, values, converged)


def _search(residuals: Residuals, at: Iterate, step: Step, wanted: Array) -> tuple[Array, Array, Array]:
    """Backtrack along the steps of the ``wanted`` rows. Returns ``xi``, the residuals, and which rows moved.

    Precise data make ``f`` a narrow, curved valley, which a straight step leaves. So a step that fails is
    first bent back, by undoing what the linearisation did not foresee.
    """
    xi = at.xi.copy()
    values = at.residuals.copy()
    slope = dot(step.image, at.shortfall) - dot(step.direction, at.displacement)
    lengths = _longest(residuals, at.xi, step.direction, wanted)
    trying = wanted & (slope > 0)
    moved = np.zeros(len(xi), bool)

    def attempt(moves: Array, rows: Array) -> Array:
        """Take the moves that lower ``f`` enough, and return the changes of the residuals."""
        changes = np.zeros_like(values)
        reached = values.copy()
        reached[rows] = residuals(at.xi[rows] + moves[rows])
        changes[rows] = reached[rows] - at.residuals[rows]
        with np.errstate(all="ignore"):
            decrease = dot(changes, at.shortfall - changes / 2) - dot(moves, at.displacement + moves / 2)
        good = rows & (decrease >= _SUFFICIENT * slope * lengths * (1 - lengths / 2))
        xi[good] = at.xi[good] + moves[good]
        values[good] = reached[good]
        moved[good] = True
        trying[good] = False
        return changes

    for _ in range(_BACKTRACKS):
        if not trying.any():
            break
        moves = lengths[:, None] * step.direction
        unforeseen = attempt(moves, trying.copy()) - lengths[:, None] * step.image
        bending = trying & np.isfinite(unforeseen[:, 0])
        if bending.any():
            bends = step.inverse(np.where(bending[:, None], unforeseen, 0.0))
            with np.errstate(all="ignore"):
                bending &= dot(bends, bends) < dot(moves, moves)
            if bending.any():
                attempt(moves - bends, bending)
        lengths = lengths * _SHRINK
    return xi, values, moved


def _longest(residuals: Residuals, xi: Array, directions: Array, wanted: Array) -> Array:
    """The share of each step that keeps the change of ``ln k`` within bounds."""
    lengths = np.ones(len(xi))
    long = wanted & (dot(directions, directions) > _SHORT_STEP**2)
    if long.any():
        before = residuals.forward.log_coefficient(xi[long])
        after = residuals.forward.log_coefficient(xi[long] + directions[long])
        with np.errstate(all="ignore"):
            change = np.abs(after - before).max(axis=1)
        capped = np.isfinite(change) & (change > _LARGEST_LOG_CHANGE)
        lengths[long] = _LARGEST_LOG_CHANGE / np.where(capped, change, _LARGEST_LOG_CHANGE)
    return lengths
