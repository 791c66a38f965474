"""Gauss-Newton minimisation of ``f = (|r|^2 + |d|^2) / 2``, with ``r = e - residuals`` and ``d = xi - xi0``.

The step ``s`` minimises ``|r - J s|^2 + |d + s|^2``. It is ``J' y - d``, where the multipliers ``y`` solve
``(I + J J') y = r + J d``. That system has the size of the data, and its matrix changes far less from one
member to the next than ``I + J'J`` does, so the one at the mode preconditions them all.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

import numpy as np

from stochfem._errors import SolverError
from stochfem._types import Array
from stochfem.uq.forward import ForwardLinearisation
from stochfem.uq.inverse.diagnostics import chi_square_limit
from stochfem.uq.inverse.residuals import Residuals, dot

_DIRECTIONS = 10  # Of one step. With more, the linearisation is the larger error.
_SLACK = 0.1  # A step is good enough when it falls short of the best one by this share of its own decrease.
_PAIRS = 40  # How many products with I + J J' a member remembers, to improve its preconditioner.
_RIDGE = 1e-13  # Relative to a diagonal. It keeps a Gram matrix of dependent vectors invertible.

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


class _Iterate(NamedTuple):
    """Some members of a batch, one a row."""

    members: Array
    """Their numbers in the batch."""
    xi: Array
    residuals: Array
    shortfall: Array
    """``r``"""
    displacement: Array
    """``d``"""


class Step(NamedTuple):
    """Where each member should go."""

    direction: Array
    image: Array
    """``J`` times the direction."""
    bound: Array
    """No step lowers the linearised ``f`` by more than this."""
    inverse: Callable[[Array], Array]
    """About ``J' (I + J J')^-1`` times each row: the move that brings about a change of the residuals."""


class Gram(NamedTuple):
    """``J J'`` at one point, as ``vectors @ diag(values) @ vectors.T``."""

    vectors: Array
    values: Array

    @classmethod
    def of(cls, jacobian: Array) -> Self:
        jacobian = np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)
        if len(jacobian) > jacobian.shape[1]:
            vectors, singular, _ = np.linalg.svd(jacobian, full_matrices=False)
            return cls(vectors, singular**2)
        values, vectors = np.linalg.eigh(jacobian @ jacobian.T)
        return cls(vectors, np.maximum(values, 0.0))

    @property
    def informed(self) -> float:
        """The number of directions in which the data say more than the prior."""
        return float(np.sum(self.values / (1 + self.values)))

    def solve(self, rows: Array) -> Array:
        """``(I + J J')^-1`` times each row."""
        return rows - (rows @ self.vectors * (self.values / (1 + self.values))) @ self.vectors.T


@contextmanager
def _direct_step(residuals: Residuals, at: _Iterate) -> Iterator[Step]:
    """The exact step, from each member's whole Jacobian."""
    if (at.xi == at.xi[0]).all():
        jacobians = residuals.jacobian(at.xi[0], residuals.dimension)[None]
    else:
        jacobians = residuals.jacobians(at.xi, at.residuals)
    broken = ~np.isfinite(jacobians).all(axis=(1, 2))
    jacobians[broken] = 0.0
    transposes = jacobians.transpose(0, 2, 1)
    wide = residuals.count <= residuals.dimension
    gram = jacobians @ transposes if wide else transposes @ jacobians
    gram += np.eye(gram.shape[1])

    def inverse(rows: Array) -> Array:
        return _times(transposes, _solve(gram, rows)) if wide else _solve(gram, _times(transposes, rows))

    direction = inverse(at.shortfall + _times(jacobians, at.displacement)) - at.displacement
    image = _times(jacobians, direction)
    bound = (dot(image, image) + dot(direction, direction)) / 2
    yield Step(direction, image, np.where(broken, np.nan, bound), inverse)


class _KrylovSteps:
    """Inexact steps by conjugate gradients on the multipliers, which never hold a Jacobian.

    An iteration costs an adjoint and a difference. The step is the best combination of the directions met
    on the way, so it always descends. Any multipliers give the bound ``(|r - y|^2 + |J' y - d|^2) / 2``.
    """

    def __init__(self, gram: Gram, members: int, tolerance: float) -> None:
        self.gram = gram
        self.tolerance = tolerance
        self.multipliers = np.zeros((members, len(gram.vectors)))
        self.pairs: list[deque[tuple[Array, Array, float]]] = [deque(maxlen=_PAIRS) for _ in range(members)]

    @contextmanager
    def __call__(self, residuals: Residuals, at: _Iterate) -> Iterator[Step]:
        with residuals.linearise(at.xi) as solved:
            direction, image, bound = self._iterate(residuals, at, solved)
            yield Step(direction, image, bound, lambda rows: solved.pullback(self._solve(at.members, rows)))

    def _iterate(self, residuals: Residuals, at: _Iterate, solved: ForwardLinearisation) -> tuple[Array, ...]:
        spaces = [
            _Subspace(*row)
            for row in zip(self.multipliers[at.members], at.shortfall, at.displacement, strict=True)
        ]
        going = np.arange(len(spaces))
        changes = self.multipliers[at.members]
        directions = solved.pullback(changes) - at.displacement
        for iteration in range(_DIRECTIONS):
            images = residuals.tangent(at.xi[going], at.residuals[going], directions[going])
            for row, image in zip(going, images, strict=True):
                spaces[row].extend(changes[row], directions[row], image)
                if iteration:
                    self._remember(at.members[row], changes[row], directions[row], image)
            going = np.array([row for row in going if not spaces[row].enough(self.tolerance)], int)
            if not going.size or iteration == _DIRECTIONS - 1:
                break
            changes = np.zeros_like(changes)
            changes[going] = self._solve(at.members[going], np.array([spaces[row].defect for row in going]))
            directions = solved.pullback(changes)
        self.multipliers[at.members] = [space.multipliers for space in spaces]
        return tuple(np.array(column) for column in zip(*(space.step() for space in spaces), strict=True))

    def _remember(self, member: int, change: Array, direction: Array, image: Array) -> None:
        product = change + image
        curvature = float(change @ product)
        if curvature > (change @ change + direction @ direction) / 2 > 0:  # They are equal but for noise.
            self.pairs[member].append((change, product, curvature))

    def _solve(self, members: Array, rows: Array) -> Array:
        """``(I + J J')^-1`` at the mode, with each member's own BFGS updates."""
        result = np.array(rows)
        for row, member in zip(result, members, strict=True):
            shares = []
            for change, product, curvature in reversed(self.pairs[member]):
                shares.append(change @ row / curvature)
                row -= shares[-1] * product
            row[:] = self.gram.solve(row)
            for change, product, curvature in self.pairs[member]:
                row += (shares.pop() - product @ row / curvature) * change
        return result


class _Subspace:
    """One member's directions: ``J' y - d`` for its first ``y``, then ``J'`` times each change of ``y``."""

    def __init__(self, multipliers: Array, shortfall: Array, displacement: Array) -> None:
        self.first = multipliers
        self.multipliers = multipliers
        self.shortfall = shortfall
        self.displacement = displacement
        self.size = 0
        self.broken = False
        self.changes = np.empty((_DIRECTIONS, len(shortfall)))
        self.images = np.empty((_DIRECTIONS, len(shortfall)))
        self.directions = np.empty((_DIRECTIONS, len(displacement)))
        self.products = np.empty((_DIRECTIONS, _DIRECTIONS))
        self.overlaps = np.empty(_DIRECTIONS)
        self.shares = np.zeros(0)
        self.decrease = 0.0
        self.bound = np.nan
        self.defect = shortfall

    def extend(self, change: Array, direction: Array, image: Array) -> None:
        if not np.isfinite(image).all():
            self.broken = True
            return
        last = self.size
        self.size = size = last + 1
        self.changes[last] = change
        self.directions[last] = direction
        self.images[last] = image
        self.products[last, :size] = self.products[:size, last] = self.directions[:size] @ direction
        self.overlaps[last] = direction @ self.displacement
        products = self.products[:size, :size]
        images = self.images[:size]
        changes = self.changes[1:size]

        descent = images @ self.shortfall - self.overlaps[:size]
        self.shares = _solve(images @ images.T + products, descent)
        self.decrease = float(self.shares @ descent) / 2

        load = changes @ (self.shortfall - self.first) - products[1:, 0]
        galerkin = np.append(1.0, _solve(changes @ changes.T + products[1:, 1:], load))
        self.multipliers = self.first + galerkin[1:] @ changes
        excess = self.shortfall - self.multipliers
        self.bound = float(excess @ excess + galerkin @ products @ galerkin) / 2
        self.defect = excess - galerkin @ images

    def enough(self, tolerance: float) -> bool:
        # From the mode, most of the decrease is the prior's, and says nothing of the fit.
        scale = min(self.decrease, float(self.shortfall @ self.shortfall))
        return self.broken or self.bound < tolerance or self.bound - self.decrease < _SLACK * scale

    def step(self) -> tuple[Array, Array, float]:
        return self.shares @ self.directions[: self.size], self.shares @ self.images[: self.size], self.bound


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _solve(gram: Array, vectors: Array) -> Array:
    """Solve with symmetric matrices that are positive but perhaps not definite."""
    diagonal = np.diagonal(gram, axis1=-2, axis2=-1)
    ridge = np.where(diagonal > 0, _RIDGE * diagonal, 1.0)
    return np.linalg.solve(gram + ridge[..., None] * np.eye(gram.shape[-1]), vectors[..., None])[..., 0]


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
    at = _Iterate(np.arange(count), xi, values, noise - values, xi - centres)
    stepper = _direct_step if _is_small(residuals) else _KrylovSteps(mode.gram, count, 0.0)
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
    krylov = _KrylovSteps(gram, len(xi), tolerance)
    fits = len(xi) * residuals.count * residuals.dimension <= _JACOBIAN_VALUES
    going = np.arange(len(xi))
    for iteration in range(iterations):
        stepper = _direct_step if small or (fits and iteration >= _KRYLOV_ITERATIONS) else krylov
        at = _Iterate(
            going, xi[going], values[going], noise[going] - values[going], xi[going] - centres[going]
        )
        with stepper(residuals, at) as step:
            xi[going], values[going], moved = _search(residuals, at, step, step.bound >= tolerance)
        converged[going] = ~moved & (step.bound < informed * _ROUGH_TOLERANCE)
        going = going[moved]
        if not going.size:
            break
    return Minima(xi, values, converged)


def _search(residuals: Residuals, at: _Iterate, step: Step, wanted: Array) -> tuple[Array, Array, Array]:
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
