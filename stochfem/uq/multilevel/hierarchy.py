"""The levels of a study, checked: their order, costs and cell sizes, and that they share their inputs."""

import reprlib
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._protocols import RandomField, sample_limit
from stochfem._types import Array
from stochfem.mesh import Mesh, nearest_cells
from stochfem.uq.execution.batches import even_batches
from stochfem.uq.execution.evaluator import Model, draw, named
from stochfem.uq.execution.study import Study
from stochfem.uq.layout import is_by_cell

# A solve's cost by the size of its mesh, in cells. Only the ratios between levels matter.
_COST_EXPONENT = 1.15  # Factors and multigrid both grow a little faster than the mesh.
_CELLS_AN_INPUT = 0.1  # Drawing one normal number.
_CELLS_A_CALL = 200  # Calling the user's function once.
_COST_RATIO = 4.0  # Between levels that have no mesh to tell.

_SAMPLES = 32  # Independent fields of a single input then pass once in 200,000 studies.
_DRAWN_AT_ONCE = 8
_LEAST_CORRELATION = 0.7  # Below it, a difference has most of the variance of the quantity itself.


def checked_pairs(levels: Iterable[tuple[Model, RandomField]]) -> list[tuple[Model, RandomField]]:
    """The levels as a list of at least two pairs."""
    try:
        pairs = [(model, field) for model, field in levels]
    except (TypeError, ValueError):
        raise InputError(
            f"levels must be a list of (model, field) pairs, got {reprlib.repr(levels)}."
        ) from None
    if len(pairs) < 2:
        raise InputError(f"levels must hold at least two pairs, got {len(pairs)}. For one, use monte_carlo.")
    return pairs


def cell_counts(studies: Sequence[Study]) -> Array:
    """The size of each level's mesh, or 0 where there is none. They must not fall."""
    cells = np.array([0 if study.mesh is None else len(study.mesh.cells) for study in studies])
    if (np.diff(cells) < 0).any():
        raise InputError(
            f"levels must be in order from coarse to fine, but their meshes have {cells.tolist()} cells. "
            "Sort them."
        )
    return cells


def solve_costs(studies: Sequence[Study], cells: Array, costs: ArrayLike | None) -> Array:
    """The cost of one solve on each level."""
    if costs is None:
        if (np.diff(cells) == 0).any():
            return _COST_RATIO ** np.arange(len(cells))
        inputs = np.array([getattr(study.field, "dimension", None) or 0 for study in studies])
        calls = np.array([not study.batched or study.adds_quantities() for study in studies])
        return cells**_COST_EXPONENT + _CELLS_AN_INPUT * inputs + _CELLS_A_CALL * calls
    given = _checks.finite("costs", costs)
    if given.shape != cells.shape or given.min() <= 0:
        raise InputError(f"costs must be {len(cells)} positive numbers, one a level, got {given.tolist()}.")
    if ((np.diff(given) < 0) & (np.diff(cells) == 0)).any():
        raise InputError(
            f"levels must be in order from coarse to fine, but their costs are {given.tolist()}."
        )
    return given


def cell_sizes(studies: Sequence[Study], cells: Array) -> Array:
    """Each level's mean cell size, up to a factor. Levels that the mesh does not tell apart halve it."""
    mesh = studies[0].mesh
    if mesh is None or (np.diff(cells) == 0).any():
        return 0.5 ** np.arange(len(cells))
    return cells ** (-1 / mesh.dim)


def check_shared_inputs(studies: Sequence[Study], skip: bool) -> None:
    """Refuse levels whose realisations for one seed are not alike, input by input."""
    fields = [study.field for study in studies]
    seed = studies[0].seed
    count = min(_SAMPLES, sample_limit(*fields) or _SAMPLES)
    if count < 2:
        raise InputError("An ensemble needs at least two members for a study, got one.")
    if skip:
        batches = [range(i, i + 1) for i in range(count) if _can_draw(fields, i, seed)]
    else:
        batches = even_batches(0, count, _DRAWN_AT_ONCE)
    draws = [_drawn(field, batches, seed) for field in fields if batches]
    for number, (coarse, fine) in enumerate(pairwise(draws)):
        for name in coarse.keys() & fine.keys():
            views = _on_coarse_cells(coarse[name], fine[name], studies[number].mesh, studies[number + 1].mesh)
            correlation = max((_correlation(coarse[name], view) for view in views), default=1.0)
            if correlation < _LEAST_CORRELATION:
                raise InputError(
                    f"The fields of levels {number} and {number + 1} do not share their inputs: for one "
                    f"seed, the correlation of {name!r} between them is {correlation:.2f}. Build one field "
                    "on the finest mesh, and give each coarser level field.averaged(mesh). Without a mesh, "
                    "give every level the same Inputs."
                )


def _can_draw(fields: Sequence[RandomField], sample: int, seed: int) -> bool:
    try:
        for field in fields:
            field.sample(1, seed=seed, start=sample)
    except Exception:  # The study skips that sample when it comes to it.
        return False
    return True


def _drawn(field: RandomField, batches: Sequence[range], seed: int) -> dict[str, Array]:
    """Each input's departures from its mean. Positive ones are taken as logarithms, to tame their tails."""
    parts = [named(draw(field, batch, seed)) for batch in batches]
    result = {}
    for name in parts[0]:
        values = np.concatenate([_checks.floats(f"The input {name!r}", part[name]) for part in parts])
        if values.ndim == 4 and values.shape[2] == values.shape[3]:
            values = np.trace(values, axis1=2, axis2=3)
        if values.min() > 0:
            values = np.log(values)
        values -= values[0].copy()  # A constant then comes out exactly zero.
        result[name] = values - values.mean(axis=0)
    return result


def _on_coarse_cells(
    coarse: Array, fine: Array, coarse_mesh: Mesh | None, fine_mesh: Mesh | None
) -> list[Array]:
    """The fine values as the coarse level may have made its own: at its centroids, or as cell means."""
    are_by_cell = is_by_cell(coarse_mesh, coarse) and is_by_cell(fine_mesh, fine)
    if not are_by_cell or coarse.shape[2:] != fine.shape[2:]:
        return [fine] if fine.shape == coarse.shape else []
    assert coarse_mesh is not None and fine_mesh is not None
    at_centroids = fine[:, nearest_cells(fine_mesh, coarse_mesh.centroids)]
    parents = nearest_cells(coarse_mesh, fine_mesh.centroids)
    sums = at_centroids.copy()  # So that a coarse cell that holds no fine centroid has a value.
    np.add.at(sums.swapaxes(0, 1), parents, fine.swapaxes(0, 1))
    counts = 1 + np.bincount(parents, minlength=len(coarse_mesh.cells))
    return [at_centroids, sums / counts.reshape(-1, *[1] * (fine.ndim - 2))]


def _correlation(coarse: Array, fine: Array) -> float:
    """Pooled over the cells. Variance that only the fine level has, as from further terms, is not counted."""
    own = np.vdot(coarse, coarse)
    scale = np.sqrt(own * min(own, np.vdot(fine, fine)))
    return float(np.vdot(coarse, fine) / scale) if scale else 1.0
