"""The ensemble smoother with multiple data assimilation, which needs no derivatives."""

import math

import numpy as np
import scipy

from stochfem import _streams
from stochfem._types import Array
from stochfem.uq.inverse import assumptions, diagnostics
from stochfem.uq.inverse.inversion import Inversion, Members
from stochfem.uq.inverse.residuals import is_solved
from stochfem.uq.storage import State

_NOISE_KEY = 2
_BYSTANDER_KEY = 3
_LEAST_STEPS = 4
_MOST_STEPS = 12
_RATIO = 2.5  # By which the inflation may fall from one step to the next, if the steps suffice.
# Inputs that the model never sees go through every update. They should keep their spread, so what they
# lose is what chance correlations take from every input.
_BYSTANDERS = 64
OWN_VALUES = 5 * _BYSTANDERS
"""What the bystanders add to the memory that a member takes."""
_KEPT_PREDICTIONS = 200  # Of the prior, for the picture.


def sample(inversion: Inversion, samples: int) -> Members:
    """Move ``samples`` draws of the prior towards the data, in steps. Members that fail are dropped."""
    state = inversion.progress.get("ensemble") or _start(inversion, samples)
    steps = len(state["inflations"])
    total = (steps + 1) * samples if steps else None
    inversion.show_progress(total, state["step"] * samples + len(state["residuals"]))
    if steps:
        inversion.survey()
    while True:
        residuals = np.empty((len(state["xi"]), len(inversion.data)))
        done = len(state["residuals"])
        residuals[:done] = state["residuals"]
        for part in inversion.evaluate(state["xi"], done):
            residuals[done : done + len(part)] = part
            done += len(part)
            state = state | {"residuals": residuals[:done]}
            inversion.commit(len(part), ensemble=state)
        solved = is_solved(residuals)
        if solved.sum() < max(len(solved) / 2, 2):
            inversion.give_up(f"The model failed on {np.sum(~solved):,} of {len(solved):,} members")
        if not steps:
            state = state | {"inflations": inflations(residuals[solved])}
            state["weighted"] = assumptions.weighted_means(state["xi"][solved], residuals[solved])
            steps = len(state["inflations"])
            inversion.show_progress((steps + 1) * samples, samples)
            inversion.commit(ensemble=state, prior=residuals[solved][:_KEPT_PREDICTIONS])
            inversion.survey()
        kept = {name: state[name][solved] for name in ("xi", "bystanders", "numbers", "residuals")}
        if state["step"] == steps:
            break
        state = state | _assimilated(kept, state["step"], state["inflations"][state["step"]], inversion.seed)

    dropped = np.setdiff1d(np.arange(samples), kept["numbers"])
    spread = math.sqrt(kept["bystanders"].var(axis=0, ddof=1).mean())
    inversion.warn(diagnostics.dropped(dropped, samples, inversion.reason()))
    inversion.warn_of_too_few(diagnostics.collapsed(spread, samples))
    if state.get("weighted") and not inversion.warnings:
        inversion.warn(
            assumptions.disagreement(inversion, "es-mda", state["weighted"], kept["xi"], kept["residuals"])
        )
    return Members(kept["xi"], kept["residuals"], {"steps": steps, "spread": spread, "dropped": dropped})


def inflations(residuals: Array) -> Array:
    """The factors ``a`` on the variance of the errors. They fall geometrically, and the ``1 / a`` sum to 1.

    The first is about the prior's misfit for each datum, so that its errors are as large as its residuals.
    """
    first = float(np.median(np.mean(residuals**2, axis=1)))
    if first <= _LEAST_STEPS:
        return np.full(_LEAST_STEPS, float(_LEAST_STEPS))
    steps = int(np.clip(math.ceil(math.log(first, _RATIO)) + 1, _LEAST_STEPS, _MOST_STEPS))
    powers = np.arange(steps)
    highest = first ** (1 / (steps - 1))
    weights = scipy.optimize.brentq(lambda ratio: np.sum(ratio**powers) - first, 0.0, highest) ** powers
    return weights.sum() / weights


def _start(inversion: Inversion, samples: int) -> State:
    bystanders = _streams.normals(
        _streams.child_seed(inversion.seed, _BYSTANDER_KEY), 0, samples, _BYSTANDERS
    )
    return {
        "step": 0,
        "inflations": np.zeros(0),
        "xi": _streams.normals(inversion.seed, 0, samples, inversion.forward.dimension),
        "bystanders": bystanders / bystanders.std(axis=0, ddof=1),
        "numbers": np.arange(samples),
        "residuals": np.zeros((0, len(inversion.data))),
    }


def _assimilated(members: State, step: int, inflation: float, seed: int) -> State:
    """``xi += C_xg (C_gg + a I)^-1 (sqrt(a) e - residuals)``, through the SVD of the residuals' spread."""
    residuals = members["residuals"]
    scale = math.sqrt(len(residuals) - 1)
    left, singular, right = np.linalg.svd((residuals - residuals.mean(axis=0)) / scale, full_matrices=False)
    left -= left.mean(axis=0)
    noise = _streams.stream(seed, _NOISE_KEY, step).standard_normal(residuals.shape)
    innovations = math.sqrt(inflation) * (noise - noise.mean(axis=0)) - residuals
    shares = innovations @ right.T * (singular / (singular**2 + inflation) / scale)
    moved = {name: members[name] + shares @ (left.T @ members[name]) for name in ("xi", "bystanders")}
    return members | moved | {"step": step + 1, "residuals": residuals[:0]}
