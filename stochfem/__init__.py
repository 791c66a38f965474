"""Statistics of Darcy flow under uncertain permeability, by finite elements on any mesh.

The names in ``__all__``, and their members without an underscore, are public. All else is internal.
"""

from stochfem._errors import InputError, SolverError
from stochfem._protocols import RandomField
from stochfem._version import __version__ as __version__
from stochfem.fields.gaussian.base import GaussianField
from stochfem.fields.gaussian.cholesky.lu import LU
from stochfem.fields.gaussian.circulant import Circulant
from stochfem.fields.gaussian.kl.expansion import KarhunenLoeve
from stochfem.fields.gaussian.labtran import Labtran
from stochfem.fields.lognormal import LogNormal
from stochfem.fields.maxent.diffusion import MaxEntDiffusion
from stochfem.fields.maxent.elasticity import IsotropicElasticity
from stochfem.fields.maxent.tensor import MaxEntTensor
from stochfem.fields.zoned import Zoned
from stochfem.flow import Darcy, Solution, apparent_permeability
from stochfem.io.labtran.field_files import read_labtran, write_labtran
from stochfem.io.readers import as_mesh, read_mesh
from stochfem.io.tables.measurements import read_measurements
from stochfem.io.vtk.writing import write_series, write_vtk
from stochfem.kernels import (
    Exponential,
    Kernel,
    Matern,
    Nugget,
    PowerLaw,
    SeparableExponential,
    SincSquared,
    Spherical,
    SquaredExponential,
)
from stochfem.mesh import Mesh, box_mesh
from stochfem.plot import plot
from stochfem.transport import Paths, track
from stochfem.uq import Result, collocation, load, monte_carlo

__all__ = [
    "LU",
    "Circulant",
    "Darcy",
    "Exponential",
    "GaussianField",
    "InputError",
    "IsotropicElasticity",
    "KarhunenLoeve",
    "Kernel",
    "Labtran",
    "LogNormal",
    "Matern",
    "MaxEntDiffusion",
    "MaxEntTensor",
    "Mesh",
    "Nugget",
    "Paths",
    "PowerLaw",
    "RandomField",
    "Result",
    "SeparableExponential",
    "SincSquared",
    "Solution",
    "SolverError",
    "Spherical",
    "SquaredExponential",
    "Zoned",
    "apparent_permeability",
    "as_mesh",
    "box_mesh",
    "collocation",
    "load",
    "monte_carlo",
    "plot",
    "read_labtran",
    "read_measurements",
    "read_mesh",
    "track",
    "write_labtran",
    "write_series",
    "write_vtk",
]

_HOMES = {
    "Ensemble": "fields.ensemble",
    "Inputs": "fields.inputs",
    "LinearProblem": "forms",
    "Observed": "uq.inverse",
    "Parameter": "fem.parameter",
    "Posterior": "uq.inverse",
    "Transient": "flow.transient",
    "Well": "flow",
    "example_mesh": "io.example_meshes",
    "infer": "uq.inverse",
    "multilevel": "uq.multilevel",
    "rare_event": "uq.rare",
    "read_modflow": "flow.modflow",
    "sensitivity": "uq.sampling.sensitivity",
}


def __getattr__(name: str) -> object:
    import importlib

    if name not in _HOMES:
        raise AttributeError(f"module 'stochfem' has no attribute {name!r}")
    return getattr(importlib.import_module(f"stochfem.{_HOMES[name]}"), name)
