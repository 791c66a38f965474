"""Statistics of Darcy flow under uncertain permeability, by finite elements on any mesh.

The names in ``__all__``, and their members without an underscore, are public. All else is internal.
"""

from stochfem._errors import InputError, SolverError
from stochfem._protocols import RandomField
from stochfem._version import __version__ as __version__
from stochfem.fields.circulant import Circulant
from stochfem.fields.elasticity import IsotropicElasticity
from stochfem.fields.gaussian import GaussianField
from stochfem.fields.karhunen_loeve import KarhunenLoeve
from stochfem.fields.labtran import Labtran
from stochfem.fields.lognormal import LogNormal
from stochfem.fields.lu import LU
from stochfem.fields.maxent_diffusion import MaxEntDiffusion
from stochfem.fields.maxent_tensor import MaxEntTensor
from stochfem.fields.zoned import Zoned
from stochfem.flow import Darcy, Solution, apparent_permeability
from stochfem.formats import read_labtran, read_measurements, write_labtran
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
from stochfem.mesh import Mesh, as_mesh, box_mesh, read_mesh, write_series, write_vtk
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
