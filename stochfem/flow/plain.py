"""The engine for one sample, on NumPy and SciPy alone, so that it never waits for a compiler."""

import numpy as np

from stochfem._types import Array
from stochfem.flow.system import System
from stochfem.solvers.scipy_backend import SingleSolver


class PlainEngine:
    """Serves one call of ``System.solve``, and keeps its factor for the corrections."""

    def __init__(self, system: System) -> None:
        self._system = system

    def conductances(self, ks: Array) -> Array:
        system = self._system
        result = system.circuit.conductances(ks[0]) * system.mobility
        edges, constants = system.edge_constants
        result[edges] += constants
        self._solver = SingleSolver(system.graph.matrix(result), system.circuit.space.mesh.dim)
        return result[:, None]

    def solve(self, conductances: Array, x: Array) -> None:
        x[:] = self._solver.solve(x)

    def outputs(self, ks: Array, x: Array, heads: Array, flux: Array) -> None:
        system, k = self._system, ks[0]
        heads[0] = x[system.circuit.number, 0] + system.datum
        force = system.circuit.mean_gradient(x[:, 0]) * -system.mobility
        flux[0] = k[:, None] * force if k.ndim == 1 else np.einsum("cab,cb->ca", k, force)
