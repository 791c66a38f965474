"""Markov chain Monte Carlo by Hamiltonian transitions, or by pCN where there is no gradient.

With ``xi = centre + S w`` the posterior is ``exp(-U(w))`` times N(0, I), where
``U = (|residuals|^2 + |xi|^2 - |w|^2) / 2``. A step of size ``h`` is half a kick by the gradient of ``U``,
a rotation of ``w`` and its momentum by the angle ``h``, and half a kick. The rotation is exact for N(0, I),
so inputs of which the data say nothing cost no acceptance. One rotation without kicks is the
preconditioned Crank-Nicolson proposal, pCN.
"""

import math
from typing import NamedTuple

import numpy as np

from stochfem import _checks, _streams
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.uq.execution.evaluator import named, realize
from stochfem.uq.inverse import diagnostics, rml
from stochfem.uq.inverse.inversion import Inversion, Members
from stochfem.uq.inverse.residuals import Residuals, dot, is_solved
from stochfem.uq.inverse.roughness import WATCHED, watched_values
from stochfem.uq.storage import State

MOST_DIFFERENCES = 300
"""Inputs up to which a Jacobian by differences, at a solve for each, is affordable."""

_FEW_INPUTS = 200  # Up to here, the warm-up can estimate a whole covariance.
# Segments in each window of the warm-up. All tune the step, and the inner ones end with a new covariance.
_WINDOWS = (5, 4, 6, 10, 5)
_WINDOWS_FOR_MANY_INPUTS = (6, 6)
_FIRST_STEP = 0.3
_LARGEST_STEP = 4.0  # Even with its jitter, this takes a whole path at once.
# A window that ends with such a step and acceptance ends the warm-up: the draws are nearly independent.
_AMPLE_STEP = 1.5
_AMPLE_ACCEPTANCE = 0.7
_GAIN = 2.0  # The change of ln(step) for a unit error of the acceptance, at the start of a window.
_MOST_STEPS = 128  # Of one path.
_MOST_EARLY_STEPS = 24  # In the first window, when the Gaussian may still fit badly.

_HAMILTONIAN_ACCEPTANCE = 0.8
_PCN_ACCEPTANCE = 0.3
_HAMILTONIAN_TRANSITIONS = 10  # In a segment, which is one task.
_PCN_TRANSITIONS = 40

_GROWTH = 1.25  # Of the chains, from one look at their mixing to the next.
_SOLVES_PER_MEMBER = 400  # After the warm-up. Chains that have not mixed by then end with a warning.
_LEAST_THINNING = 4  # Before a high R-hat is put down to chance.
_AMPLE_ESS = 1000  # A mean is then known to 3% of the deviation, and only one member in ten need count.
_INPUTS_AT_ONCE = 2**21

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


def sample(inversion: Inversion, samples: int) -> Members:
    """``samples`` evenly spaced draws of eight chains, chain after chain."""
    inversion.show_progress(None, inversion.counted.solves)
    inversion.survey()
    chains = _Chains(inversion, inversion.progress.get("chains") or _start(inversion))
    shown = inversion.counted.solves
    while not chains.state["finished"]:
        if chains.state["segment"] < sum(chains.windows):
            chains.warm_up()
        else:
            chains.extend(samples)
        inversion.commit(inversion.counted.solves - shown, chains=chains.state)
        shown = inversion.counted.solves

    state = chains.state
    xi, residuals = chains.members(samples)
    proposals = state["proposals"]
    measures = {
        "r_hat": state["r_hat"],
        "ess": state["ess"],
        "acceptance": state["accepted"] / proposals,
        "divergences": state["diverged"],
    }
    # Chains that move, while no input changes, agree on the one value that the data leave to a discrete one.
    is_certain = math.isnan(state["ess"]) and samples >= diagnostics.LEAST_ESS and state["accepted"] > 0
    if not is_certain:
        inversion.warn_of_too_few(
            diagnostics.unmixed(state["r_hat"], state["ess"], samples, inversion.forward.why_no_adjoint)
        )
    inversion.warn(diagnostics.divergent(state["diverged"], proposals))
    if not chains.has_gradient:
        inversion.warn(
            diagnostics.rejected(inversion.counted.failed, inversion.counted.solves, inversion.reason())
        )
    return Members(xi, residuals, measures)


def by_chain(members: Array) -> Array:
    """``(chain, draw, ...)``. The last few members are left out if the chains cannot share them equally."""
    chains = min(LANES, len(members))
    draws = len(members) // chains
    return members[: chains * draws].reshape(chains, draws, *members.shape[1:])


def _start(inversion: Inversion) -> State:
    """Chains at randomised best fits, and the Laplace approximation; or else both from the prior."""
    dimension = inversion.forward.dimension
    if inversion.forward.why_no_adjoint is None or dimension <= MOST_DIFFERENCES:
        nbytes = 3 * 8 * dimension * len(inversion.data)
        _checks.fits_in_memory("The Jacobian for method='mcmc'", nbytes, "Use method='rml'.")
        mode = inversion.mode()
        (gaussian,) = inversion.map(_laplace, [mode.xi])
        (start,) = inversion.map(
            rml.solve_members, [(inversion.seed, range(LANES))], inversion.pool.share(mode)
        )
        xi = start.xi
        residuals = start.residuals
    else:
        gaussian = Gaussian(np.zeros(dimension), np.zeros((0, dimension)), np.zeros(0))
        solved = np.resize(np.flatnonzero(is_solved(inversion.progress["prior"])), LANES)
        xi = _streams.normals(inversion.seed, 0, solved.max() + 1, dimension)[solved]
        residuals = inversion.progress["prior"][solved]
    return {
        "finished": False,
        "segment": 0,
        "step": _FIRST_STEP,
        "gaussian": gaussian._asdict(),
        "xi": xi,
        "residuals": residuals,
        "kept_xi": np.zeros((0, *xi.shape)),
        "kept_residuals": np.zeros((0, *residuals.shape)),
        "spacing": 1,
        "goal": 0,
        "accepted": 0,
        "diverged": 0,
        "proposals": 0,
    }


def _laplace(residuals: Residuals, mode: Array) -> Gaussian:
    jacobian = np.nan_to_num(residuals.jacobian(mode, residuals.dimension), posinf=0.0, neginf=0.0)
    _, singular, axes = np.linalg.svd(jacobian, full_matrices=False)
    return Gaussian(mode, axes, 1 / np.sqrt(1 + singular**2))


class _Chains:
    """Eight chains. ``state`` is all that they know, and each segment replaces it."""

    def __init__(self, inversion: Inversion, state: State) -> None:
        self.inversion = inversion
        self.state = state
        self.has_gradient = inversion.forward.why_no_adjoint is None
        self.target_acceptance = _HAMILTONIAN_ACCEPTANCE if self.has_gradient else _PCN_ACCEPTANCE
        self.transitions = _HAMILTONIAN_TRANSITIONS if self.has_gradient else _PCN_TRANSITIONS
        self.windows = _WINDOWS if inversion.forward.dimension <= _FEW_INPUTS else _WINDOWS_FOR_MANY_INPUTS
        self.handle = inversion.pool.share(Gaussian(**state["gaussian"]))
        together = inversion.study.batched or inversion.pool.width() == 1
        self.groups = [range(LANES)] if together else [range(chain, chain + 1) for chain in range(LANES)]
        # The kept draws are the start of these, so that a segment need not copy them.
        self.buffers = {name: state[name] for name in ("kept_xi", "kept_residuals")}

    def warm_up(self) -> None:
        """One segment that tunes the step and, at the end of a window, the Gaussian."""
        ends = np.cumsum(self.windows)
        window = int(np.searchsorted(ends, self.state["segment"], side="right"))
        left = ends[window] - self.state["segment"] - 1
        draws = self._run(self.transitions, 1, _MOST_STEPS if window else _MOST_EARLY_STEPS)
        acceptance = draws.accepted / (self.transitions * LANES)
        error = acceptance - self.target_acceptance
        gain = _GAIN / math.sqrt(self.windows[window] - left) if window else _GAIN
        room = 1 - self.target_acceptance if error > 0 else self.target_acceptance
        step = self.state["step"] * math.exp(gain * error / (2 * math.sqrt(room)))
        self.state |= {"step": min(step, _LARGEST_STEP), "warm_solves": self.inversion.counted.solves}
        if not left and step > _AMPLE_STEP and acceptance > _AMPLE_ACCEPTANCE:
            self.state["segment"] = int(ends[-1])
            self._thin(slice(0))
        elif 0 < window < len(self.windows) - 1:
            self._keep(draws)
            if not left:
                gaussian = _refitted(Gaussian(**self.state["gaussian"]), self.state["kept_xi"])
                self.handle = self.inversion.pool.share(gaussian)
                self.state["gaussian"] = gaussian._asdict()
                self._thin(slice(0))

    def extend(self, samples: int) -> None:
        """One segment of sampling, and a look at the mixing if that is due."""
        needed = math.ceil(samples / LANES)
        goal = max(self.state["goal"], needed)
        spacing = self.state["spacing"]
        count = min(max(2 * self.transitions // spacing, 1), goal - len(self.state["kept_xi"]))
        draws = self._run(count, spacing, _MOST_STEPS)
        self._keep(draws)
        self.state["accepted"] += draws.accepted
        self.state["diverged"] += draws.diverged
        self.state["proposals"] += count * spacing * LANES
        if len(self.state["kept_xi"]) < goal:
            return
        r_hat, ess = diagnostics.worst_mixing(by_chain(self._watched(*self.members(samples))))
        # Among many values, R-hat of short chains passes 1.01 by chance, and thinning cannot help that.
        independent = ess >= diagnostics.nearly_independent(samples)
        mixed = r_hat <= diagnostics.R_HAT_LIMIT and ess >= min(samples / 2, max(_AMPLE_ESS, samples / 10))
        spent = self.inversion.counted.solves - self.state["warm_solves"] >= _SOLVES_PER_MEMBER * samples
        settled = independent and self.state["proposals"] >= _LEAST_THINNING * samples
        self.state |= {
            "r_hat": r_hat,
            "ess": ess,
            "finished": bool(mixed or settled or spent or np.isnan(ess)),
        }
        if not self.state["finished"]:
            if goal >= 2 * needed:
                self._thin(slice((goal - 1) % 2, None, 2))
                self.state["spacing"] *= 2
            self.state["goal"] = math.ceil(_GROWTH * len(self.state["kept_xi"]))

    def members(self, samples: int) -> tuple[Array, Array]:
        """``xi`` and the residuals, in the order that :func:`by_chain` undoes."""
        whole, extra = divmod(samples, LANES)
        picks = np.linspace(0, len(self.state["kept_xi"]) - 1, whole + bool(extra)).round().astype(int)
        draws = np.append(np.tile(picks[:whole], LANES), np.full(extra, picks[-1]))
        chains = np.append(np.repeat(np.arange(LANES), whole), np.arange(extra))
        return self.state["kept_xi"][draws, chains], self.state["kept_residuals"][draws, chains]

    def _run(self, count: int, spacing: int, most_steps: int) -> Draws:
        inversion = self.inversion
        state = self.state
        tasks = [
            Segment(
                seed=inversion.seed,
                number=state["segment"],
                chains=group,
                xi=state["xi"][group],
                residuals=state["residuals"][group],
                step=state["step"],
                most_steps=most_steps,
                draws=count,
                spacing=spacing,
            )
            for group in self.groups
        ]
        successes = inversion.counted.successes
        xi, residuals, accepted, diverged = zip(*inversion.map(_advance, tasks, self.handle), strict=True)
        inversion.check_alive(successes)
        draws = Draws(np.hstack(xi), np.hstack(residuals), sum(accepted), sum(diverged))
        self.state = state | {
            "segment": state["segment"] + 1,
            "xi": draws.xi[-1],
            "residuals": draws.residuals[-1],
        }
        return draws

    def _keep(self, draws: Draws) -> None:
        for name, new in (("kept_xi", draws.xi), ("kept_residuals", draws.residuals)):
            start = len(self.state[name])
            stop = start + len(new)
            if stop > len(self.buffers[name]):
                self.buffers[name] = np.empty((2 * stop, *new.shape[1:]))
                self.buffers[name][:start] = self.state[name]
            self.buffers[name][start:stop] = new
            self.state[name] = self.buffers[name][:stop]

    def _thin(self, draws: slice) -> None:
        self.buffers = {name: self.state[name][draws].copy() for name in self.buffers}
        self.state |= self.buffers

    def _watched(self, xi: Array, residuals: Array) -> Array:
        """The misfit and the inputs of each member, side by side."""
        size = max(_INPUTS_AT_ONCE // max(xi.shape[1], WATCHED), LANES)
        prior = self.inversion.study.field
        parts = [
            watched_values(named(realize(prior, xi[i : i + size])).values()) for i in range(0, len(xi), size)
        ]
        return np.column_stack([dot(residuals, residuals), np.vstack(parts)])


def _refitted(old: Gaussian, xi: Array) -> Gaussian:
    """The mean and covariance of draws ``(draws, chains, dimension)``, shrunk towards those of ``old``.

    The differences between chains tell how much of the change is noise. So a Gaussian that fits already
    stays as it is, and so does one whose chains have hardly moved.
    """
    identity = np.eye(xi.shape[2])
    w = old.stretch(xi.reshape(-1, len(identity)) - old.centre, -1).reshape(xi.shape).transpose(1, 0, 2)
    offsets = w - w.mean(axis=(0, 1))
    mean = _shrunk(w.mean(axis=1))
    covariance = identity + _shrunk(offsets.transpose(0, 2, 1) @ offsets / len(xi) - identity)
    values, vectors = np.linalg.eigh(covariance)
    root = old.stretch(vectors.T * np.sqrt(np.maximum(values, np.finfo(float).eps))[:, None])
    _, scales, axes = np.linalg.svd(root)
    return Gaussian(old.centre + old.stretch(mean[None])[0], axes, scales)


def _shrunk(estimates: Array) -> Array:
    """The mean of one estimate from each chain, times the share of it that is not noise."""
    mean = estimates.mean(axis=0)
    noise = estimates.var(axis=0, ddof=1).sum() / len(estimates)
    signal = np.sum(mean**2)
    return mean * (1 - noise / signal) if signal > noise else np.zeros_like(mean)


def _advance(residuals: Residuals, gaussian: Gaussian, segment: Segment) -> Draws:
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


def _path(generator: np.random.Generator, segment: Segment, has_gradient: bool) -> tuple[int, float]:
    """The number of steps of a transition, and their size."""
    if not has_gradient:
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
