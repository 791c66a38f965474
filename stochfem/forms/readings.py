"""Inputs whose shape can be read in two ways. The forms settle which, and if they take both it warns."""

from __future__ import annotations

import itertools
from collections.abc import Collection

import numpy as np

from stochfem._errors import InputError, warn
from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.samples import rows_of
from stochfem.forms.probing import FormSample, names_read
from stochfem.forms.system import FormSystem

_TRIES = 64  # Every choice among six columns.


def columns_of_numbers(system: FormSystem, typical: Values) -> Collection[str]:
    """The inputs ``(samples, 1)`` that stand for numbers: all but those that a form needs as vectors."""
    columns = [name for name, values in typical.items() if np.shape(values)[1:] == (1,)]
    if not columns:
        return ()
    choices = (own for size in range(len(columns), -1, -1) for own in itertools.combinations(columns, size))
    for chosen in itertools.islice(choices, _TRIES):
        if _forms_take(system, rows_of(as_numbers(typical, chosen), 0)):
            return chosen
    return ()


def as_numbers(inputs: Values, columns: Collection[str]) -> dict[str, Array]:
    """The inputs, with these columns as ``(samples,)``."""
    return {name: values[:, 0] if name in columns else values for name, values in inputs.items()}


def check_lengths(system: FormSystem, sample: FormSample, by_cell: Collection[str] | None) -> None:
    """Warn of each input of one sample whose length fits two readings.

    ``by_cell`` names those whose type says so. A driver gives ``None``, since it passes on only arrays.
    """
    mesh = system.readout.mesh
    cells = len(mesh.cells)
    dim = mesh.dim
    # Vectors, and tensors of second and fourth order, whole or in Mandel's notation.
    tensors = {(size,) * order for size in {dim, 3, 6} for order in (1, 2)} | {(dim,) * 4} if dim > 1 else ()
    for name, value in sample.items():
        fits_cells = value.shape[:1] == (cells,) and cells > 1 and name not in (by_cell or ())
        if name in system.dirichlet.names:
            system.dirichlet.warn_if_ambiguous(f"The input {name!r}", value.shape)
            if system.dirichlet.is_by_cell:
                continue
            if name in (by_cell or ()):
                raise InputError(
                    f"values reads the input {name!r}, so that must be a number or an array, not by cell. "
                    f"Put a function of points in the problem, as values=Parameter({name!r}) * function."
                )
            if fits_cells and (by_cell is None or name in system.guess.needed):
                warn(
                    f"values reads the input {name!r} as a list of unknowns or components, though it is as "
                    "long as a field on the cells, which values cannot read. To be explicit, give values an "
                    "input of its own and of another length: over all unknowns, or over only the fixed ones."
                )
        elif fits_cells and value.shape in tensors:
            repeated = np.broadcast_to(value, (cells, *value.shape))
            if _forms_take(system, {**sample, name: repeated}):
                one_a_cell = f"the shape ({cells}, 1)" if value.ndim == 1 else "a function of the centroids"
                warn(
                    f"The input {name!r} is read as one value for each of the {cells} cells, but its shape "
                    f"{value.shape} is also that of one vector or tensor. To be explicit, give {one_a_cell}, "
                    f"or repeat the one for each cell, as {repeated.shape}."
                )


def _forms_take(system: FormSystem, sample: FormSample) -> bool:
    try:
        for term in system.terms:
            names_read(term, sample)
    except Exception:  # A user's form may raise anything for a shape that it was not written for.
        return False
    return True
