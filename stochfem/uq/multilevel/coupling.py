"""The check that the fields of two levels are one realisation at two resolutions."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._protocols import RandomField, sample_limit
from stochfem._types import Array
from stochfem.mesh import Mesh, nearest_cells

_SAMPLES = 32  # Independent fields of a single input then pass once in 200,000 studies.
_DRAWN_AT_ONCE = 8
_LEAST_CORRELATION = 0.7  # Below it, a difference has most of the variance of the quantity itself.


def check_shared_inputs(
    fields: Sequence[RandomField], meshes: Sequence[Mesh | None], seed: int, skip: bool
) -> None:
    """Refuse levels whose realisations for one seed are not alike, input by input."""
    count = min(_SAMPLES, sample_limit(*fields) or _SAMPLES)
    if count < 2:
        raise InputError("An ensemble needs at least two members for a study, got one.")
    if skip:
        batches = [range(i, i + 1) for i in range(count) if _can_draw(fields, i, seed)]
    else:
        batches = [range(count)[i : i + _DRAWN_AT_ONCE] for i in range(0, count, _DRAWN_AT_ONCE)]
    draws = [_drawn(field, batches, seed) for field in fields if batches]
    for number, (coarse, fine) in enumerate(pairwise(draws)):
        for name in coarse.keys() & fine.keys():
            views = _on_coarse_cells(coarse[name], fine[name], meshes[number], meshes[number + 1])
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
    parts = [field.sample(len(batch), seed=seed, start=batch.start) for batch in batches]
    named = [part if isinstance(part, Mapping) else {"k": part} for part in parts]
    result = {}
    for name in named[0]:
        values = np.concatenate([_checks.floats(f"The input {name!r}", part[name]) for part in named])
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
    if coarse_mesh is None or fine_mesh is None or fine.shape[1:2] != (len(fine_mesh.cells),):
        return [fine] if fine.shape == coarse.shape else []
    if coarse.shape[1:] != (len(coarse_mesh.cells), *fine.shape[2:]):
        return [fine] if fine.shape == coarse.shape else []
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
