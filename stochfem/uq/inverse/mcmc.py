"""Markov chain Monte Carlo: starting the chains, tuning them, and running them until they have mixed."""

from __future__ import annotations

import math

import numpy as np

from stochfem import _checks, _streams
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.uq.execution import named, realize
from stochfem.uq.inverse import complaints, hamiltonian, mixing, rml
from stochfem.uq.inverse.hamiltonian import Draws, Gaussian, Segment
from stochfem.uq.inverse.inversion import Inversion, Members
from stochfem.uq.inverse.residuals import Residuals, dot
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

# By whether there are gradients:
_ACCEPTANCE = {True: 0.8, False: 0.3}
_TRANSITIONS = {True: 10, False: 40}  # In a segment, which is one task.

_GROWTH = 1.25  # Of the chains, from one look at their mixing to the next.
_SOLVES_PER_MEMBER = 400  # After the warm-up. Chains that have not mixed by then end with a warning.
_LEAST_THINNING = 4  # Before a high R-hat is put down to chance.
_AMPLE_ESS = 1000  # A mean is then known to 3% of the deviation, and only one member in ten need count.
_WATCHED = 1024  # Values of each input, evenly spaced, whose mixing is measured.
_INPUTS_AT_ONCE = 2**21


def sample(inversion: Inversion, samples: int) -> Members:
    """``samples`` evenly spaced draws of eight chains, chain after chain."""
    inversion.show_progress(None, inversion.tally.solves)
    inversion.survey()
    chains = _Chains(inversion, inversion.progress.get("chains") or _start(inversion))
    shown = inversion.tally.solves
    while not chains.state["finished"]:
        if chains.state["segment"] < sum(chains.windows):
            chains.warm_up()
        else:
            chains.extend(samples)
        inversion.commit(inversion.tally.solves - shown, chains=chains.state)
        shown = inversion.tally.solves

    state = chains.state
    xi, residuals = chains.members(samples)
    proposals = state["proposals"]
    diagnostics = {
        "r_hat": state["r_hat"],
        "ess": state["ess"],
        "acceptance": state["accepted"] / proposals,
        "divergences": state["diverged"],
    }
    # Chains that move, while no input changes, agree on the one value that the data leave to a discrete one.
    is_certain = math.isnan(state["ess"]) and samples >= mixing.LEAST_ESS and state["accepted"] > 0
    if not is_certain:
        inversion.warn_of_too_few(
            complaints.unmixed(state["r_hat"], state["ess"], samples, inversion.forward.obstacle)
        )
    inversion.warn(complaints.divergent(state["diverged"], proposals))
    if not chains.kicked:
        inversion.warn(
            complaints.rejected(inversion.tally.failed, inversion.tally.solves, inversion.reason())
        )
    return Members(xi, residuals, diagnostics)


def by_chain(members: Array) -> Array:
    """``(chain, draw, ...)``. The last few members are left out if the chains cannot share them equally."""
    chains = min(LANES, len(members))
    draws = len(members) // chains
    return members[: chains * draws].reshape(chains, draws, *members.shape[1:])


def _start(inversion: Inversion) -> State:
    """Chains at randomised best fits, and the Laplace approximation; or else both from the prior."""
    dimension = inversion.forward.dimension
    if inversion.forward.obstacle is None or dimension <= MOST_DIFFERENCES:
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
        solved = np.resize(np.flatnonzero(~np.isnan(inversion.progress["prior"][:, 0])), LANES)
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
        self.kicked = inversion.forward.obstacle is None
        self.few_inputs = inversion.forward.dimension <= _FEW_INPUTS
        self.windows = _WINDOWS if self.few_inputs else _WINDOWS_FOR_MANY_INPUTS
        self.handle = inversion.pool.share(Gaussian(**state["gaussian"]))
        together = inversion.study.batched or inversion.pool.width() == 1
        self.groups = [range(LANES)] if together else [range(chain, chain + 1) for chain in range(LANES)]
        # The kept draws are the start of these, so that a segment need not copy them.
        self.room = {name: state[name] for name in ("kept_xi", "kept_residuals")}

    def warm_up(self) -> None:
        """One segment that tunes the step and, at the end of a window, the Gaussian."""
        ends = np.cumsum(self.windows)
        window = int(np.searchsorted(ends, self.state["segment"], side="right"))
        left = ends[window] - self.state["segment"] - 1
        transitions = _TRANSITIONS[self.kicked]
        draws = self._run(transitions, 1, _MOST_STEPS if window else _MOST_EARLY_STEPS)
        acceptance = draws.accepted / (transitions * LANES)
        error = acceptance - _ACCEPTANCE[self.kicked]
        gain = _GAIN / math.sqrt(self.windows[window] - left) if window else _GAIN
        room = 1 - _ACCEPTANCE[self.kicked] if error > 0 else _ACCEPTANCE[self.kicked]
        step = self.state["step"] * math.exp(gain * error / (2 * math.sqrt(room)))
        self.state |= {"step": min(step, _LARGEST_STEP), "warm_solves": self.inversion.tally.solves}
        if not left and step > _AMPLE_STEP and acceptance > _AMPLE_ACCEPTANCE:
            self.state["segment"] = int(ends[-1])
            self._thin(slice(0))
        elif 0 < window < len(self.windows) - 1:
            self._keep(draws)
            if not left:
                gaussian = refitted(Gaussian(**self.state["gaussian"]), self.state["kept_xi"])
                self.handle = self.inversion.pool.share(gaussian)
                self.state["gaussian"] = gaussian._asdict()
                self._thin(slice(0))

    def extend(self, samples: int) -> None:
        """One segment of sampling, and a look at the mixing if that is due."""
        needed = -(-samples // LANES)
        goal = max(self.state["goal"], needed)
        spacing = self.state["spacing"]
        count = min(max(2 * _TRANSITIONS[self.kicked] // spacing, 1), goal - len(self.state["kept_xi"]))
        draws = self._run(count, spacing, _MOST_STEPS)
        self._keep(draws)
        self.state["accepted"] += draws.accepted
        self.state["diverged"] += draws.diverged
        self.state["proposals"] += count * spacing * LANES
        if len(self.state["kept_xi"]) < goal:
            return
        r_hat, ess = mixing.worst(by_chain(self._watched(*self.members(samples))))
        # Among many values, R-hat of short chains passes 1.01 by chance, and thinning cannot help that.
        independent = ess >= mixing.nearly_independent(samples)
        mixed = r_hat <= mixing.R_HAT_LIMIT and ess >= min(samples / 2, max(_AMPLE_ESS, samples / 10))
        spent = self.inversion.tally.solves - self.state["warm_solves"] >= _SOLVES_PER_MEMBER * samples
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
        successes = inversion.tally.successes
        xi, residuals, accepted, diverged = zip(
            *inversion.map(hamiltonian.run, tasks, self.handle), strict=True
        )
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
            if stop > len(self.room[name]):
                self.room[name] = np.empty((2 * stop, *new.shape[1:]))
                self.room[name][:start] = self.state[name]
            self.room[name][start:stop] = new
            self.state[name] = self.room[name][:stop]

    def _thin(self, draws: slice) -> None:
        self.room = {name: self.state[name][draws].copy() for name in self.room}
        self.state |= self.room

    def _watched(self, xi: Array, residuals: Array) -> Array:
        """The misfit and the inputs of each member, side by side."""
        size = max(_INPUTS_AT_ONCE // max(xi.shape[1], _WATCHED), LANES)
        parts = []
        for start in range(0, len(xi), size):
            inputs = named(realize(self.inversion.study.field, xi[start : start + size])).values()
            flat = [array.reshape(len(array), -1) for array in inputs]
            parts.append(np.hstack([array[:, :: -(-array.shape[1] // _WATCHED)] for array in flat]))
        return np.column_stack([dot(residuals, residuals), np.vstack(parts)])


def refitted(old: Gaussian, xi: Array) -> Gaussian:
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
