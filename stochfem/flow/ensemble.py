"""The engine for many samples: eight at a time, in vector instructions."""

import numpy as np

from stochfem._frozen import read_only
from stochfem._types import Array
from stochfem.fem import assembly
from stochfem.flow.coefficients import ASYMMETRY, check_physical
from stochfem.flow.system import Answers, System
from stochfem.mesh import Mesh
from stochfem.solvers.blocks import LANES, empty_block
from stochfem.solvers.choice import DirectSolver, choose_solver

_BLOCK_VALUES = 2**17  # A small problem takes this many values a step, to spread the interpreter's cost.
_LOG_DEVIATION, _LOG_RANGE = 2.0, 16.0  # Two log-normal fields of variance 1 are this alike.


def _rows(ks: Array) -> Array:
    """Coefficients in the one array type that the kernels are compiled for."""
    return read_only(np.require(ks, requirements=["C", "A"]).reshape(len(ks), -1))


def check_ensemble(mesh: Mesh, ks: Array, first: int) -> None:
    """``check_physical``, behind a compiled screen that spares valid tensors its cost."""
    if (
        ks.ndim == 2
        or mesh.dim == 1
        or not assembly.surely_definite(_rows(ks).reshape(-1, mesh.dim**2), ASYMMETRY)
    ):
        check_physical(mesh, ks, first)


class LaneEngine:
    """Solves samples that resemble ``typical``, from any number of threads."""

    def __init__(self, system: System, direct: DirectSolver, typical: Array) -> None:
        self._system, self._gradients = system, system.circuit.gradients
        self._typical = typical.copy()
        system.circuit.weights(typical)  # Built here, once, rather than by every thread.
        self._solver = choose_solver(direct, lambda: self.conductances(np.stack([typical] * LANES)))
        groups = _BLOCK_VALUES // (LANES * (len(system.graph.low) + len(system.datum)))
        # An odd row length spreads a column over the cache's sets.
        self._step = LANES * (groups | 1) if self._solver is direct else LANES

    def suits(self, k: Array) -> bool:
        """Whether ``k`` is so near ``typical`` that a new preconditioner would not repay its set-up."""
        if k.shape != self._typical.shape:
            return False
        with np.errstate(all="ignore"):
            ratios = k / self._typical
            logs = np.log(ratios if k.ndim == 1 else ratios.diagonal(axis1=1, axis2=2))
            return bool(logs.std() < _LOG_DEVIATION and np.ptp(logs) < _LOG_RANGE)

    def run(self, ks: Array, first: int) -> Answers:
        """Solve for checked coefficients, whose samples count from ``first`` in messages."""
        count = len(ks)
        answers = self._system.empty_answers(count + -count % LANES)
        for start in range(0, count, self._step):
            block = ks[start : start + self._step]
            if spare := -len(block) % LANES:
                block = np.concatenate([block, *[block[-1:]] * spare])
            out = Answers(*(array[start : start + len(block)] for array in answers))
            self._system.solve(self, block, out, first + start)
        return Answers(*(array[:count] for array in answers))

    def conductances(self, ks: Array) -> Array:
        system, dim = self._system, ks.shape[-1] if ks.ndim == 4 else 1
        circuit, entries = system.circuit, np.flatnonzero(np.tri(dim).T)
        result = empty_block(len(circuit.low), len(ks))
        local = empty_block(len(entries))
        assembly.assemble(
            _rows(ks), entries, system.mobility, circuit.weights(ks[0]), circuit.cell_edges, local, result
        )
        edges, constants = system.edge_constants
        result[edges] += constants[:, None]
        return result

    def solve(self, conductances: Array, x: Array) -> None:
        self._solver.solve(conductances, x)

    def outputs(self, ks: Array, x: Array, heads: Array, flux: Array) -> None:
        system, local = self._system, empty_block(flux.shape[2])
        assembly.gather_rows(x, system.circuit.number, system.datum, heads)
        out = flux.reshape(len(flux), -1)
        assembly.cell_flux(
            _rows(ks), system.mobility, self._gradients, system.circuit.cell_dofs, x, local, out
        )
