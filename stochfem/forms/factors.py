"""Some samples solved together, with their factors at hand for an adjoint."""

from __future__ import annotations

from contextlib import ExitStack, suppress

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.input_map import Gradients
from stochfem.fem.samples import padded
from stochfem.forms.assembly import AffineTables, Evaluation
from stochfem.forms.system import FormSystem
from stochfem.solvers.blocks import empty_block
from stochfem.solvers.interface import Solver

# The least eigenvalue, with the diagonal scaled to one, at which round-off may be a hundredth of a solution.
# A singular matrix shows about 1e-16.
_SINGULAR_BELOW = 1e-14


class Solved:
    """Solves on creation: by ``solver`` where a sample is definite, and otherwise by a pivoted factorisation.

    ``x`` holds the unknowns in the layout's order, a sample a column, with NaN for a sample that is
    singular or not finite. Columns beyond ``count`` only fill the lanes.

    The factors last until ``stack`` closes. A singular matrix shows in the
    solution unless the load happens to balance, and ``thorough`` looks for that by one more solve.
    """

    def __init__(
        self,
        system: FormSystem,
        assembly: AffineTables | Evaluation,
        solver: Solver | None,
        inputs: Values,
        count: int,
        stack: ExitStack,
        *,
        thorough: bool,
        once: bool,
    ) -> None:
        self._system = system
        self._assembly = assembly
        layout = system.layout
        lanes = solver.lanes if solver else 1
        samples = count + -count % lanes
        self._inputs = inputs = padded(inputs, lanes)
        self.entries = assembly.entries(inputs, samples)
        self.x = empty_block(layout.count, samples)
        self._dirichlet = system.dirichlet.map_for(inputs)
        self.x[layout.free :] = self._dirichlet(inputs)
        load = layout.condensed_load(self.entries, self.x)
        free = self.x[: layout.free]
        free[:] = load

        self._factor = None
        solved = symmetric = np.zeros(samples, bool)
        if solver is not None:
            matrices = layout.matrices(self.entries)
            self._factor = stack.enter_context(solver.factor(matrices, once=once and not thorough))
            self._factor.solve(free)
            diagonal = layout.diagonal(self.entries)
            symmetric = layout.is_symmetric(self.entries)
            solved = symmetric & _is_regular(diagonal, load, free)
            if thorough:
                noise = np.sqrt(diagonal) * _noise(layout.free)[:, None]
                response = noise.copy()
                self._factor.solve(response)
                solved &= _is_regular(diagonal, noise, response)

        self.pivoted: dict[int, _Pivoted] = {}
        """The factors of the samples that are regular, but not for ``solver``."""
        for column in np.flatnonzero(~solved[:count]).tolist():
            free[:, column] = np.nan
            if layout.free and np.isfinite(self.entries[:, column]).all():
                system.check_room_for_lu()
                with suppress(RuntimeError):
                    self.pivoted[column] = _Pivoted(layout.matrix(self.entries[:, column]))
                    free[:, column] = self.pivoted[column].solve(load[:, column], "N")
        failed = ~np.isfinite(self.x.sum(axis=0))
        self.x[:, failed] = np.nan
        self.failed = failed[:count]
        self.obstacle = None
        """Why ``solver`` did not take one of those samples."""
        for column in self.pivoted:
            self.obstacle = (
                f"The matrix is {'indefinite or negative' if symmetric[column] else 'not symmetric'}"
            )

    def pullback(self, by_x: Array) -> Gradients:
        """A gradient by ``x`` as gradients by the inputs, through one adjoint solve."""
        layout = self._system.layout
        adjoint = np.zeros_like(self.x)
        adjoint[: layout.free] = by_x[: layout.free]
        if self._factor is not None:
            self._factor.solve(adjoint[: layout.free])
        for column, factor in self.pivoted.items():
            adjoint[: layout.free, column] = factor.solve(by_x[: layout.free, column], "T")
        by_entries, by_values = layout.pullback(self.entries, self.x, adjoint)
        gradients = self._assembly.pullback(self._inputs, by_entries)
        self._dirichlet.pullback(self._inputs, by_values + by_x[layout.free :], gradients)
        return gradients


def _noise(size: int) -> Array:
    """A load that no rigid motion balances."""
    return np.random.default_rng(0).normal(size=size)


def _is_regular(diagonal: Array, load: Array, x: Array) -> Array:
    """Whether each Rayleigh quotient is above round-off. That of a singular matrix's solution is not."""
    return np.einsum("is,is->s", load, x) >= _SINGULAR_BELOW * np.einsum("is,is,is->s", diagonal, x, x)


class _Pivoted:
    """SuperLU on a matrix scaled symmetrically, so that the units of its unknowns do not matter.

    Like SuperLU itself, it raises ``RuntimeError`` for a singular matrix.
    """

    def __init__(self, matrix: sparse.csc_array) -> None:
        magnitudes = abs(matrix) + abs(matrix).T
        sizes = magnitudes.diagonal()
        # A constraint, as of a saddle point, has no diagonal. It takes the size of its Schur complement.
        schur = magnitudes.power(2) @ np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        sizes = np.where(sizes > 0, sizes, schur)
        self._scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))
        scaling = sparse.diags_array(self._scale)
        self._factor = linalg.splu(sparse.csc_matrix(scaling @ matrix @ scaling))
        mode = self._factor.solve(_noise(len(sizes)), "T")  # Inverse iteration for the least singular value.
        if not np.linalg.norm(mode) >= _SINGULAR_BELOW * np.linalg.norm(self._factor.solve(mode)):
            raise RuntimeError("The matrix is singular to round-off.")

    def solve(self, load: Array, transpose: str) -> Array:
        return self._scale * self._factor.solve(self._scale * load, transpose)
