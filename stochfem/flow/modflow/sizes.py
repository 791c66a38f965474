"""Refusing a model whose declared sizes cannot be held, before FloPy allocates anything."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError

if TYPE_CHECKING:
    from flopy.discretization.grid import Grid

# Less than the cut cells take, in plan and over all layers, even where nearly all are inactive.
_BYTES_PER_COLUMN = 1000
_BYTES_PER_CELL = 100
_BYTES_PER_ACTIVE_CELL = 4000  # In one layer. In several, a cell's pieces take four times that.
_MOST_LAYERS = 10**5  # FloPy takes a minute over a million, however small they are.
_MOST_STEPS = 10**7


def check_grid(place: str, shape: tuple[int, ...]) -> None:
    """``shape`` has the layers first, and ``place`` says where it is declared."""
    cells = math.prod(map(float, shape))
    needed = _BYTES_PER_CELL * cells + _BYTES_PER_COLUMN * cells / max(shape[0], 1)
    what = f"The grid of {' x '.join(f'{size:,}' for size in shape)} cells in {place}"
    _checks.fits_in_memory(what, needed, "Correct its DIMENSIONS, or use a coarser grid.")
    if len(shape) > 1 and shape[0] > _MOST_LAYERS:
        raise InputError(f"{what} has more than the {_MOST_LAYERS:,} layers that are read. Lower NLAY.")


def check_active_cells(grid: Grid) -> None:
    """Refuse a grid whose mesh would not fit."""
    count = grid.nnodes if grid.idomain is None else np.count_nonzero(np.asarray(grid.idomain) > 0)
    what = f"A mesh of MODFLOW's {count:,} active cells"
    needed = _BYTES_PER_ACTIVE_CELL * float(count) * (4 if grid.nlay > 1 else 1)
    _checks.fits_in_memory(what, needed, "Use a coarser grid.")


def check_steps(what: str, steps: float) -> None:
    """Refuse more time steps than any run could take."""
    if steps > _MOST_STEPS:
        raise InputError(
            f"{what} declares {steps:,.0f} time steps, and at most {_MOST_STEPS:,} are read. "
            "Lower NSTP: stochfem chooses its own steps, so that costs no accuracy."
        )


def check_table(what: str, periods: int, entries: int) -> None:
    """Refuse a value for each period and entry, of which a few copies are held at once."""
    what = f"{what}, with {entries:,} values in each of {periods:,} stress periods,"
    _checks.fits_in_memory(what, 24.0 * periods * entries, "Use fewer periods.")
