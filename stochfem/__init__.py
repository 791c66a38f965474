"""Statistics of Darcy flow under uncertain permeability."""

import importlib
from typing import Any

from stochfem._errors import InputError, SolverError
from stochfem._protocols import RandomField
from stochfem._version import __version__

_HOMES = {
    "mesh": "Mesh read_mesh box_mesh as_mesh write_vtk write_series",
    "kernels": "Kernel Exponential SeparableExponential SquaredExponential SincSquared Spherical Matern PowerLaw Nugget",
    "fields.gaussian": "GaussianField",
    "fields.karhunen_loeve": "KarhunenLoeve",
    "fields.lu": "LU",
    "fields.labtran": "Labtran",
    "fields.circulant": "Circulant",
    "fields.lognormal": "LogNormal",
    "fields.zoned": "Zoned",
    "fields.maxent_tensor": "MaxEntTensor",
    "fields.maxent_diffusion": "MaxEntDiffusion",
    "fields.elasticity": "IsotropicElasticity",
    "flow": "Darcy Solution apparent_permeability",
    "uq": "monte_carlo collocation load Result",
    "transport": "track Paths",
    "formats": "read_measurements read_labtran write_labtran",
    "plot": "plot",
}

__all__ = ["InputError", "RandomField", "SolverError", "__version__"]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"stochfem.{home}"), name)
            return globals()[name]
    raise AttributeError(name)
