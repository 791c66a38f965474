"""Statistics of Darcy flow under uncertain permeability, by finite elements on any mesh.

The names in ``__all__``, and their members without an underscore, are public. All else is internal.
"""

from stochfem._errors import InputError, SolverError
from stochfem._protocols import RandomField
from stochfem._version import __version__ as __version__
from stochfem.fem.parameter import Parameter
from stochfem.fields.ensemble import Ensemble
from stochfem.fields.gaussian.base import GaussianField
from stochfem.fields.gaussian.circulant import Circulant
from stochfem.fields.gaussian.kl.expansion import KarhunenLoeve
from stochfem.fields.gaussian.labtran import Labtran
from stochfem.fields.gaussian.lu import LU
from stochfem.fields.inputs import Inputs
from stochfem.fields.lognormal import LogNormal
from stochfem.fields.maxent.diffusion import MaxEntDiffusion
from stochfem.fields.maxent.elasticity import IsotropicElasticity
from stochfem.fields.maxent.tensor import MaxEntTensor
from stochfem.fields.zoned import Zoned
from stochfem.flow import Darcy, Solution, Well, apparent_permeability
from stochfem.flow.modflow import read_modflow
from stochfem.flow.transient import Transient, TransientSolution
from stochfem.forms import LinearProblem, LinearSolution
from stochfem.io.labtran import read_labtran, write_labtran
from stochfem.io.readers import as_mesh, example_mesh, read_mesh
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
from stochfem.uq.inverse import Observed, Posterior, infer
from stochfem.uq.multilevel import multilevel
from stochfem.uq.rare import RareEvent, rare_event
from stochfem.uq.sampling.sensitivity import sensitivity

__all__ = [
    "LU",
    "Circulant",
    "Darcy",
    "Ensemble",
    "Exponential",
    "GaussianField",
    "InputError",
    "Inputs",
    "IsotropicElasticity",
    "KarhunenLoeve",
    "Kernel",
    "Labtran",
    "LinearProblem",
    "LinearSolution",
    "LogNormal",
    "Matern",
    "MaxEntDiffusion",
    "MaxEntTensor",
    "Mesh",
    "Nugget",
    "Observed",
    "Parameter",
    "Paths",
    "Posterior",
    "PowerLaw",
    "RandomField",
    "RareEvent",
    "Result",
    "SeparableExponential",
    "SincSquared",
    "Solution",
    "SolverError",
    "Spherical",
    "SquaredExponential",
    "Transient",
    "TransientSolution",
    "Well",
    "Zoned",
    "apparent_permeability",
    "as_mesh",
    "box_mesh",
    "collocation",
    "example_mesh",
    "infer",
    "load",
    "monte_carlo",
    "multilevel",
    "plot",
    "rare_event",
    "read_labtran",
    "read_measurements",
    "read_mesh",
    "read_modflow",
    "sensitivity",
    "track",
    "write_labtran",
    "write_series",
    "write_vtk",
]
