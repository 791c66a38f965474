"""Which panels show which thing."""

from collections.abc import Collection
from typing import Any

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._protocols import RandomField
from stochfem.fields.gaussian.base import GaussianField
from stochfem.fields.lognormal import LogNormal
from stochfem.flow import Solution
from stochfem.mesh import Mesh, checked_mesh
from stochfem.plot.figures import Panel
from stochfem.plot.meshes import mesh_panels
from stochfem.plot.particles import breakthrough_panel, has_exits, paths_panel
from stochfem.plot.results import result_panels
from stochfem.plot.scalars import colour_scale, scalar_panel
from stochfem.plot.values import value_panels
from stochfem.transport import Paths
from stochfem.uq import Result

_SEED = 0


def panels_of(thing: Any, name: Any) -> list[Panel]:
    """The panels of ``plot(thing, name)``."""
    if isinstance(thing, Mesh):
        return mesh_panels(thing) if name is None else _data_panels(thing, name)
    if name is not None and not isinstance(name, str):
        raise InputError(
            f"name must be text, got {type(name).__name__}. To draw an array, call plot(mesh, array)."
        )
    if isinstance(thing, RandomField):
        return _realisation_panels(thing) if name is None else [_statistic_panel(thing, name)]
    if isinstance(thing, Solution):
        return _solution_panels(thing, name)
    if isinstance(thing, Result):
        return result_panels(thing, name)
    if isinstance(thing, Paths):
        return _particle_panels(thing, name)
    raise InputError(
        f"plot draws a mesh, a random field, a solution, a result or paths, got {type(thing).__name__}. "
        "For an array call plot(mesh, array), and for one quantity plot(result, name)."
    )


def _chosen(name: str, options: Collection[str], owner: str) -> str:
    if not options:
        hint = " To save the picture, give path=." if "." in name else ""
        raise InputError(f"{owner} has no part {name!r} to draw, nor any other. Leave name out.{hint}")
    return _checks.choice("name", name, options)


def _data_panels(mesh: Mesh, name: Any) -> list[Panel]:
    if isinstance(name, str):
        values = mesh.cell_data[_chosen(name, mesh.cell_data, "This mesh")]
        return value_panels(name, mesh, values.astype(float), False)
    values = _checks.floats("The array to draw", name)
    if values.shape[:1] not in ((len(mesh.cells),), (len(mesh.points),)) or not values.size:
        raise InputError(
            f"The array to draw must have one row for each of the {len(mesh.cells):,} cells or "
            f"{len(mesh.points):,} points, got shape {values.shape}. Of several realisations, pick one."
        )
    return value_panels("values", mesh, values, len(values) != len(mesh.cells))


def _realisation_panels(field: RandomField) -> list[Panel]:
    """A few realisations of a scalar field on one scale, or the first of any other."""
    mesh = checked_mesh(field.mesh)
    samples = field.sample(4 if mesh.dim == 1 else 2, seed=_SEED)
    if samples.ndim > 2:
        return value_panels("realisation 0", mesh, samples[0], False)
    known = True if isinstance(field, LogNormal) else False if isinstance(field, GaussianField) else None
    scale = colour_scale(samples, log=known)
    if mesh.dim == 1:
        return [scalar_panel(f"{len(samples)} realisations", mesh, samples, False, scale)]
    return [scalar_panel(f"realisation {i}", mesh, values, False, scale) for i, values in enumerate(samples)]


def _statistic_panel(field: Any, name: str) -> Panel:
    options = ["mean", "std", "variance"] if isinstance(field, GaussianField) else []
    _chosen(name, options + ["eigenvalues"] * hasattr(field, "eigenvalues"), type(field).__name__)
    if name == "eigenvalues":
        return Panel("eigenvalues", lambda axes: _draw_spectrum(axes, field))
    values = np.sqrt(field.variance) if name == "std" else getattr(field, name)
    scale = colour_scale(values, "viridis" if name == "mean" else "magma", log=False)
    return scalar_panel("standard deviation" if name == "std" else name, field.mesh, values, False, scale)


def _draw_spectrum(axes: Any, field: Any) -> None:
    axes.semilogy(np.arange(1, len(field.eigenvalues) + 1), field.eigenvalues, ".-", linewidth=0.8)
    axes.locator_params(axis="x", integer=True)
    axes.set_xlabel(f"term (together {field.energy:.1%} of the variance)")
    axes.grid(alpha=0.25)


def _solution_panels(solution: Solution, name: str | None) -> list[Panel]:
    mesh, head = solution.mesh, solution.head
    panels = {
        "head": scalar_panel("head", mesh, head, not solution._conservative, colour_scale(head, log=False)),
        "flux": value_panels("flux", mesh, solution.flux, False)[0],
    }
    return list(panels.values()) if name is None else [panels[_checks.choice("name", name, panels)]]


def _particle_panels(paths: Paths, name: str | None) -> list[Panel]:
    panels = {"paths": paths_panel, "breakthrough": breakthrough_panel}
    if name is not None:
        return [panels[_checks.choice("name", name, panels)](paths)]
    return [paths_panel(paths), breakthrough_panel(paths)] if has_exits(paths) else [paths_panel(paths)]
