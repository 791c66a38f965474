"""What each method takes for granted, and the checks that notice when a study is outside it."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection

import numpy as np

from stochfem import _streams
from stochfem._types import Array
from stochfem.fields.inputs import Inputs
from stochfem.uq.inverse import complaints, roughness, scaling, weighting
from stochfem.uq.inverse.gauss_newton import Mode, local_modes
from stochfem.uq.inverse.inversion import Inversion, Members
from stochfem.uq.inverse.residuals import Residuals, dot
from stochfem.uq.inverse.roughness import FEW_INPUTS

_STARTS = 8  # Of the search for another mode.
_LIGHT = 2 * math.log(50)  # In chi-square. A mode whose density is lower by this hardly counts.
_BARRIER = 4.0  # In chi-square: how much less probable the way between two separate modes is.
_FLAT = 1e-7  # Of a prediction's range over the prior. A smaller slope is round-off.
_WAY = np.arange(1, 8) / 8


def check_study(inversion: Inversion, method: str, steps: Collection[int]) -> None:
    """Warn of what the method cannot do. The prior jumps along the columns ``steps``."""
    if method != "mcmc":
        inversion.warn(_once(inversion, "scaled", lambda: _scaled(inversion, method)))
        inversion.warn(_once(inversion, "rough", lambda: _rough(inversion, method, steps)))


def check_members(inversion: Inversion, method: str, members: Members) -> None:
    """Warn of what a method that starts from the most probable inputs has not found."""
    if method == "rml" and not inversion.warnings:
        inversion.warn(_once(inversion, "flat", lambda: _flat(inversion)))
    if "mode" in inversion.progress and inversion.forward.dimension <= FEW_INPUTS and not inversion.warnings:
        inversion.warn(_once(inversion, "other mode", lambda: _missed_mode(inversion, members.xi)))
    if method == "rml" and not inversion.warnings:
        inversion.warn(weighting.check_rml(inversion, members))


def _once(inversion: Inversion, name: str, check: Callable[[], str | None]) -> str:
    """A check costs solves, so a checkpoint keeps its verdict."""
    if name not in inversion.progress:
        with inversion.harmless_failures():
            verdict = check() or ""
        inversion.commit(**{name: verdict})
    return str(inversion.progress[name])


def _scaled(inversion: Inversion, method: str) -> str | None:
    forward = inversion.forward
    names = scaling.scales_in_prior(forward.field, forward.read)
    fields, numbers = scaling.fields_and_numbers(forward.field)
    # A model of ours may multiply a Parameter by another, but not by k.
    is_mixed = fields if forward.read is None else fields.keys() & forward.read - {"k"}
    if not names and numbers and is_mixed:
        (names,) = inversion.map(scaling.scales_in_model, [None])
    return complaints.scaled_field(sorted(names), method)


def _rough(inversion: Inversion, method: str, steps: Collection[int]) -> str | None:
    forward = inversion.forward
    lines = [[column] for column in steps]
    if method == "rml" and forward.obstacle:
        lines += [line for line in _lines(inversion) if line not in lines]
    find = roughness.rough_data if method == "rml" else roughness.jumping_data
    data = np.concatenate([np.zeros(0, int), *inversion.map(find, lines)])
    return complaints.rough(inversion.data.label(int(data[0])), method) if data.size else None


def _lines(inversion: Inversion) -> list[list[int]]:
    """Groups of columns, so that a strong smooth input does not hide a weak rough one."""
    prior = inversion.forward.field
    groups = prior.slices.values() if isinstance(prior, Inputs) else [slice(0, inversion.forward.dimension)]
    lines = []
    for own in groups:
        columns = list(range(own.start, own.stop))
        lines += [[column] for column in columns] if len(columns) <= FEW_INPUTS else [columns]
    return lines


def _flat(inversion: Inversion) -> str | None:
    """A datum that some draws of the prior fit better than the mode, where its slope is zero."""
    mode = inversion.mode()
    surveyed = inversion.progress["prior"]
    (slopes,) = inversion.map(_slopes, [(mode, inversion.seed)])
    spread = np.nanmax(surveyed, axis=0) - np.nanmin(surveyed, axis=0)
    gain = mode.residuals**2 - np.nanmin(surveyed**2, axis=0)
    flat = np.flatnonzero((np.abs(slopes) <= _FLAT * spread) & (gain > 1))
    return complaints.flat(inversion.data.label(int(flat[0]))) if flat.size else None


def _slopes(residuals: Residuals, task: tuple[Mode, int]) -> Array:
    mode, seed = task
    direction = _streams.normals(seed, 0, 1, residuals.dimension)
    return residuals.tangent(mode.xi[None], mode.residuals[None], direction)[0]


def _missed_mode(inversion: Inversion, members: Array) -> str | None:
    mode = inversion.mode()
    surveyed = inversion.progress["prior"]
    draws = _streams.normals(inversion.seed, 0, len(surveyed), inversion.forward.dimension)
    chi_square = dot(surveyed, surveyed) + dot(draws, draws)
    best = np.argsort(chi_square)[: min(_STARTS, np.isfinite(chi_square).sum())]
    (others,) = inversion.map(_separate_modes, [(mode, draws[best], surveyed[best])])
    for other in others:
        way = other - mode.xi
        if not np.any((members - mode.xi) @ way > way @ way / 2):
            return complaints.missed_mode(inversion.forward.field, mode.xi, other)
    return None


def _separate_modes(residuals: Residuals, task: tuple[Mode, Array, Array]) -> list[Array]:
    """The minima from these starts that are about as probable as the mode, and behind a barrier."""
    mode, xi, values = task
    least = mode.residuals @ mode.residuals + mode.xi @ mode.xi
    found = local_modes(residuals, mode, xi, values)
    heights = dot(found.residuals, found.residuals) + dot(found.xi, found.xi)
    separate = []
    for other, height in zip(found.xi[found.converged], heights[found.converged], strict=True):
        if height < least + _LIGHT and np.linalg.norm(other - mode.xi) > 1:
            way = mode.xi + np.outer(_WAY, other - mode.xi)
            misfits = residuals(way)
            if np.any(dot(misfits, misfits) + dot(way, way) > max(least, height) + _BARRIER):
                separate.append(other)
    return separate
