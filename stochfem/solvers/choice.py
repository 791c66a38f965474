"""The choice between factorisation and multigrid for an ensemble, and the memory that each may take."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from stochfem import _checks
from stochfem._errors import SolverError
from stochfem._types import Array
from stochfem.solvers.blocks import LANE_BYTES, LANES, empty_block
from stochfem.solvers.cholesky.multifrontal import Cholesky
from stochfem.solvers.cholesky.symbolic import Analysis
from stochfem.solvers.diagonal import sum_diagonal
from stochfem.solvers.graph import Graph

# A cost model in floating-point operations. Only its ratios matter, and it is no measurement,
# so that every run and every worker makes the same choice.
_PER_FACTOR_ENTRY, _PER_EDGE_STEP, _PER_NODE_STEP, _USUAL_STEPS = 60, 130, 450, 18
_LEAST_STEPS, _MOST_STEPS, _TRIAL_BELOW = 60, 2000, 150
# Shares of the machine's memory: for all threads' workspaces together, and for a factor as the last resort.
_WORKSPACE_SHARE, _LAST_RESORT_SHARE = 0.25, 0.6


class _Pool:
    """Lends workspaces to threads. Those beyond the memory budget wait their turn."""

    def __init__(self, make: Callable[[], Any], size: int) -> None:
        self._make, self._spare = make, list[Any]()
        self._turns = threading.Semaphore(
            max(int(_WORKSPACE_SHARE * _checks.memory_limit() / max(size, 1)), 1)
        )

    @contextmanager
    def borrow(self) -> Iterator[Any]:
        with self._turns:
            try:
                workspace = self._spare.pop()
            except IndexError:
                workspace = self._make()
            yield workspace
            self._spare.append(workspace)


class DirectSolver:
    """Solves a graph's systems by the lane Cholesky factorisation. It is safe to share between threads."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self._lock = graph, threading.Lock()
        self.analysis = analysis = Analysis(graph.lower(np.ones(len(graph.low), bool)))
        self.factor_bytes = LANE_BYTES * (analysis.factor_size + analysis.scratch_size)
        direct = analysis.flops + _PER_FACTOR_ENTRY * analysis.factor_size
        self.steps_of_equal_cost = direct / max(_PER_EDGE_STEP * graph.inner + _PER_NODE_STEP * graph.size, 1)
        self._direct: tuple[Cholesky, _Pool] | None = None

    def diagonal(self, conductances: Array) -> Array:
        """The matrices' diagonals, a sample a column."""
        result = empty_block(self.graph.size, conductances.shape[1])
        sum_diagonal(self.graph.low, self.graph.high, self.graph.ground, conductances, result)
        return result

    def solve(self, conductances: Array, x: Array) -> None:
        """Overwrite right-hand sides, a sample a column, with solutions, or NaN where there is none."""
        with self._lock:
            if self._direct is None:
                cholesky = Cholesky(self.analysis)
                self._direct = cholesky, _Pool(cholesky.workspace, cholesky.workspace_bytes)
        cholesky, pool = self._direct
        with pool.borrow() as workspace:
            cholesky.solve(workspace, conductances, self.diagonal(conductances), x)


class IterativeSolver:
    """Multigrid for eight samples like ``typical``. One that does not converge goes to the direct solver."""

    def __init__(self, direct: DirectSolver, typical: Array) -> None:
        from stochfem.solvers.amg.multigrid import Multigrid

        self._direct = direct
        self._multigrid = Multigrid(direct.graph.lower(typical[:, 0]), typical, direct.diagonal(typical))
        graph = direct.graph
        self._leakage = graph.ground.sum()
        self._grounded = np.flatnonzero((graph.low < graph.size) & (graph.high >= graph.size))
        self._pool = _Pool(self._multigrid.workspace, self._multigrid.workspace_bytes)
        self._can_fall_back = direct.factor_bytes <= _LAST_RESORT_SHARE * _checks.memory_limit()
        worthwhile = 2 * direct.steps_of_equal_cost if self._can_fall_back else _MOST_STEPS
        self._limit = int(np.clip(worthwhile, _LEAST_STEPS, _MOST_STEPS))

    def converges_within(self, steps: int, conductances: Array) -> bool:
        """Whether these samples take so few steps, under a uniform load."""
        b, diagonal = np.ones((self._direct.graph.size, LANES)), self._direct.diagonal(conductances)
        with self._pool.borrow() as workspace:
            return bool(
                self._multigrid.solve(workspace, conductances, diagonal, b, b.copy(), steps).min() >= 0
            )

    def solve(self, conductances: Array, x: Array) -> None:
        """As ``DirectSolver.solve``."""
        b = x.copy()
        with self._pool.borrow() as workspace:
            steps = self._multigrid.solve(
                workspace, conductances, self._direct.diagonal(conductances), b, x, self._limit
            )
            # The best uniform shift. It can only lower the error, and it makes the residuals sum to zero.
            x += workspace.net_residual() / (self._leakage + conductances[self._grounded].sum(axis=0))
        if (failed := steps < 0).any():
            if not self._can_fall_back:
                raise SolverError(
                    f"Multigrid did not converge in {self._limit} steps, and factoring {LANES} samples needs "
                    f"{self._direct.factor_bytes / 1e9:.0f} GB. "
                    "Reduce the contrast or the anisotropy, or coarsen the mesh."
                )
            self._direct.solve(conductances, b)
            x[:, failed] = b[:, failed]


def choose_solver(direct: DirectSolver, typical: Callable[[], Array]) -> DirectSolver | IterativeSolver:
    """The faster solver that fits in memory. ``typical`` gives eight lanes of one sample's conductances."""
    fits = direct.factor_bytes <= _WORKSPACE_SHARE * _checks.memory_limit()
    if fits and direct.steps_of_equal_cost <= _USUAL_STEPS:
        return direct
    conductances = typical()
    iterative = IterativeSolver(direct, conductances)
    if fits and direct.steps_of_equal_cost < _TRIAL_BELOW:  # Thin cells or anisotropy may tip the balance.
        return (
            iterative if iterative.converges_within(int(direct.steps_of_equal_cost), conductances) else direct
        )
    return iterative
