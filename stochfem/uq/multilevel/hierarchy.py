"""The levels of a study, checked: their order, their costs and their cell sizes."""

import reprlib
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._protocols import RandomField
from stochfem._types import Array
from stochfem.uq.execution import Model, Study

# A solve's cost by the size of its mesh, in cells. Only the ratios between levels matter.
_COST_EXPONENT = 1.15  # Factors and multigrid both grow a little faster than the mesh.
_CELLS_AN_INPUT = 0.1  # Drawing one normal number.
_CELLS_A_CALL = 200  # Calling the user's function once.
_COST_RATIO = 4.0  # Between levels that have no mesh to tell.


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
        if not np.diff(cells).all():
            return _COST_RATIO ** np.arange(len(cells))
        inputs = np.array([getattr(study.field, "dimension", None) or 0 for study in studies])
        calls = np.array([not study.batched or any(study.quantities.values()) for study in studies])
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
    if mesh is None or not np.diff(cells).all():
        return 0.5 ** np.arange(len(cells))
    return cells ** (-1 / mesh.dim)
