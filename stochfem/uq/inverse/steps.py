"""Gauss-Newton steps for ``f = (|r|^2 + |d|^2) / 2``, where ``r = e - residuals`` and ``d = xi - xi0``.

The step ``s`` minimises ``|r - J s|^2 + |d + s|^2``. It is ``J' y - d``, where the multipliers ``y`` solve
``(I + J J') y = r + J d``. That system has the size of the data, and its matrix changes far less from one
member to the next than ``I + J'J`` does, so the one at the mode preconditions them all.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from stochfem._types import Array
from stochfem.uq.inverse.forward import Linearisation
from stochfem.uq.inverse.residuals import Residuals, dot

_DIRECTIONS = 10  # Of one step. With more, the linearisation is the larger error.
_SLACK = 0.1  # A step is good enough when it falls short of the best one by this share of its own decrease.
_PAIRS = 40  # How many products with I + J J' a member remembers, to improve its preconditioner.
_RIDGE = 1e-13  # Relative to a diagonal. It keeps a Gram matrix of dependent vectors invertible.


class Iterate(NamedTuple):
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
    def of(cls, jacobian: Array) -> Gram:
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
def direct_step(residuals: Residuals, at: Iterate) -> Iterator[Step]:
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


class KrylovSteps:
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
    def __call__(self, residuals: Residuals, at: Iterate) -> Iterator[Step]:
        with residuals.linearise(at.xi) as solved:
            direction, image, bound = self._iterate(residuals, at, solved)
            yield Step(direction, image, bound, lambda rows: solved.pullback(self._solve(at.members, rows)))

    def _iterate(self, residuals: Residuals, at: Iterate, solved: Linearisation) -> tuple[Array, ...]:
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
