"""The ``porosity`` argument."""

import reprlib
from collections.abc import Mapping
from math import prod

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.fem.input_map import cell_sites, tabulate
from stochfem.fem.parameter import Parameter, Value, input_names, terms_of
from stochfem.mesh import Mesh, scalar_per_cell


def checked_porosity(porosity: Value, mesh: Mesh | None, inputs: Mapping[str, Array]) -> Array:
    """One value, or one for each cell, in (0, 1]. A ``Parameter`` reads the ``inputs`` of a solution."""
    if isinstance(porosity, float) and 0 < porosity <= 1:
        return np.array([porosity])
    if not (isinstance(porosity, Parameter | Mapping) or callable(porosity)):
        porosity = _checks.finite("porosity", porosity)
    if isinstance(porosity, Parameter | Mapping) and (names := input_names(porosity)):
        values = _from_inputs(porosity, sorted(names), mesh, inputs)
    elif isinstance(porosity, np.ndarray) and not porosity.ndim:
        values = np.array([porosity])
    elif mesh is None:
        raise InputError(
            "porosity must be one number when there is no mesh, that is, without a Darcy solution or noise; "
            f"got {reprlib.repr(porosity)}. Divide by it in a velocity function instead."
        )
    else:
        values = scalar_per_cell(mesh, "porosity", porosity)
    if not (values.min() > 0 and values.max() <= 1):
        bad = np.argmin((values > 0) & (values <= 1))
        where = f" in cell {bad}" if np.ptp(values) else ""
        raise InputError(
            f"porosity must lie in (0, 1], got {values[bad]:g}{where}. Give a fraction, not a percentage."
        )
    return values


def _from_inputs(porosity: Value, names: list[str], mesh: Mesh | None, inputs: Mapping[str, Array]) -> Array:
    for name in names:
        if name not in inputs:
            raise InputError(
                f"porosity reads the input {name!r}, but the velocity has "
                f"{'only ' + ', '.join(map(repr, inputs)) if inputs else 'no inputs'}."
                f"{_checks.suggestion(name, inputs)} Track a solution from a study with "
                f"Inputs({name}=...), or give the porosity itself."
            )
    assert mesh is not None  # Only a solution has inputs.
    sample = {name: _checks.floats(f"The input {name!r}", inputs[name]) for name in names}
    terms = terms_of(porosity)
    has_numbers = all(isinstance(factor, float) for term in terms for factor in term.factors)
    if has_numbers and all(values.shape in ((), (len(mesh.cells),)) for values in sample.values()):
        # The usual case. Tabulating it would take longer than tracking a particle.
        products = [
            prod((sample[name] for name in names), start=np.array(factors).prod()) for names, factors in terms
        ]
        return np.atleast_1d(sum(products))
    batch = {name: values[None] for name, values in sample.items()}
    return tabulate("porosity", porosity, cell_sites(mesh))(batch)[:, 0]
