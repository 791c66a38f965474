"""Markov transitions that leave the posterior unchanged: Hamiltonian, or pCN without a gradient.

With ``xi = centre + S w`` the posterior is ``exp(-U(w))`` times N(0, I), where
``U = (|residuals|^2 + |xi|^2 - |w|^2) / 2``. A step of size ``h`` is half a kick by the gradient of ``U``,
a rotation of ``w`` and its momentum by the angle ``h``, and half a kick. The rotation is exact for N(0, I),
so inputs of which the data say nothing cost no acceptance. One rotation without kicks is the
preconditioned Crank-Nicolson proposal, pCN.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from stochfem import _streams
from stochfem._types import Array
from stochfem.uq.inverse.residuals import Residuals, dot

_STREAM_KEY = 4
_PATH = (0.4 * math.pi, 0.8 * math.pi)  # A quarter turn gives an independent draw of a Gaussian.
_JITTER = (0.6, 1.2)  # Of the step size. A fixed one can resonate.
# Now and then a chain takes much smaller steps, which let it out of a region of high curvature.
_CAUTIOUS_SHARE = 0.1
_CAUTION = 0.25
_DIVERGENCE = 1000.0  # An error of the energy that only an unstable path reaches.


class Gaussian(NamedTuple):
    """An approximation of the posterior. ``S`` stretches by ``scales`` along the rows of ``axes``."""

    centre: Array
    axes: Array
    scales: Array

    def stretch(self, rows: Array, power: int = 1, *, singly: bool = False) -> Array:
        """``S ** power`` times each row. ``singly`` makes a row's round-off independent of the others."""
        stack = rows[:, None] if singly else rows
        return rows + ((stack @ self.axes.T * (self.scales**power - 1)) @ self.axes).reshape(rows.shape)


class Segment(NamedTuple):
    """Some transitions of some chains."""

    seed: int
    number: int
    chains: range
    xi: Array
    residuals: Array
    step: float
    most_steps: int
    draws: int
    spacing: int
    """Transitions from one draw to the next."""


class Draws(NamedTuple):
    """What a segment gave. The last draw is where the chains stand."""

    xi: Array
    """``(draws, chains, dimension)``"""
    residuals: Array
    accepted: int
    diverged: int


class _Point(NamedTuple):
    w: Array
    xi: Array
    residuals: Array
    gradient: Array
    """Of ``U``. It is zero for pCN."""


def run(residuals: Residuals, gaussian: Gaussian, segment: Segment) -> Draws:
    """Advance the chains. Each has its own random numbers, whichever others share the task."""
    common = _streams.stream(segment.seed, _STREAM_KEY, segment.number)
    own = [_streams.stream(segment.seed, _STREAM_KEY, segment.number, chain) for chain in segment.chains]
    w = gaussian.stretch(segment.xi - gaussian.centre, -1, singly=True)
    point = _Point(w, segment.xi, segment.residuals, np.zeros_like(w))
    if residuals.has_adjoint:
        point = _evaluate(residuals, gaussian, w)
    xi = np.empty((segment.draws, *segment.xi.shape))
    values = np.empty((segment.draws, *segment.residuals.shape))
    accepted = 0
    diverged = 0
    for transition in range(segment.draws * segment.spacing):
        momentum = np.array([generator.standard_normal(w.shape[1]) for generator in own])
        chance, caution = np.array([generator.random(2) for generator in own]).T
        steps, angle = _path(common, segment, residuals.has_adjoint)
        angles = np.where(caution < _CAUTIOUS_SHARE, _CAUTION * angle, angle)
        with np.errstate(all="ignore"):
            proposal, error = _propose(residuals, gaussian, point, momentum, angles[:, None], steps)
            good = np.log(chance) < -error
        point = _Point(*(np.where(good[:, None], new, old) for new, old in zip(proposal, point, strict=True)))
        accepted += int(good.sum())
        diverged += int(np.sum(~(error < _DIVERGENCE))) if residuals.has_adjoint else 0
        xi[transition // segment.spacing] = point.xi
        values[transition // segment.spacing] = point.residuals
    return Draws(xi, values, accepted, diverged)


def _path(generator: np.random.Generator, segment: Segment, kicked: bool) -> tuple[int, float]:
    """The number of steps of a transition, and their size."""
    if not kicked:
        return 1, min(segment.step * math.exp(generator.uniform(-1, 1)), math.pi / 2)
    length = generator.uniform(*_PATH)
    step = segment.step * generator.uniform(*_JITTER)
    steps = math.ceil(length / step)
    return (steps, length / steps) if steps <= segment.most_steps else (segment.most_steps, step)


def _propose(
    residuals: Residuals, gaussian: Gaussian, start: _Point, momentum: Array, angles: Array, steps: int
) -> tuple[_Point, Array]:
    """The end of each path, and its gain in energy: NaN if the model failed on the way."""
    cosines = np.cos(angles)
    sines = np.sin(angles)
    energy = _energy(start, momentum)
    point = start
    alive = np.ones(len(momentum), bool)
    for _ in range(steps):
        momentum = momentum - angles / 2 * point.gradient
        w = cosines * point.w + sines * momentum
        momentum = cosines * momentum - sines * point.w
        point = _evaluate(residuals, gaussian, np.where(alive[:, None], w, start.w))
        momentum -= angles / 2 * point.gradient
        alive &= np.isfinite(_energy(point, momentum))
        if not alive.any():
            break
    return point, np.where(alive, _energy(point, momentum) - energy, np.nan)


def _energy(point: _Point, momentum: Array) -> Array:
    return (dot(point.residuals, point.residuals) + dot(point.xi, point.xi) + dot(momentum, momentum)) / 2


def _evaluate(residuals: Residuals, gaussian: Gaussian, w: Array) -> _Point:
    xi = gaussian.centre + gaussian.stretch(w, singly=not residuals.has_adjoint)
    if not residuals.has_adjoint:
        return _Point(w, xi, residuals(xi), np.zeros_like(w))
    with residuals.linearise(xi) as solved:
        gradient = gaussian.stretch(solved.pullback(solved.values) + xi) - w
    return _Point(w, xi, solved.values, gradient)
