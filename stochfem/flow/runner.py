"""A flow problem as the drivers see it: a function of a batch of realisations."""

import threading
from functools import cached_property
from typing import TYPE_CHECKING

from stochfem import _checks
from stochfem._frozen import Frozen
from stochfem._model import Batch, Values
from stochfem._types import Array
from stochfem.flow.coefficients import per_cell_rows
from stochfem.flow.ensemble import LaneEngine, check_ensemble
from stochfem.flow.solution import Solutions

if TYPE_CHECKING:
    from stochfem.flow.darcy import Darcy

_SET_UP = threading.Lock()


class Runner(Frozen):
    """Solves batches of samples that resemble ``typical``. Its engine is built where it first runs."""

    def __init__(self, flow: "Darcy", typical: Array) -> None:
        self._flow, self._typical = flow, typical

    def _prepared(self, ks: Array, first: int) -> Array:
        mesh = self._flow.mesh
        ks = per_cell_rows(mesh, _checks.floats("A realisation", ks), "A realisation")
        check_ensemble(mesh, ks, first)
        return self._flow._on_solved_cells(ks)

    @cached_property
    def _engine(self) -> LaneEngine:
        return LaneEngine(
            self._flow._system, self._flow._direct_solver, self._prepared(self._typical[None], 0)[0]
        )

    def __call__(self, inputs: Values, first: int) -> Batch:
        flow, ks = self._flow, self._prepared(inputs["k"], first)
        with _SET_UP:
            engine, recovery = self._engine, flow._recovery
        fields = recovery.fields(ks, engine.run(ks, first))
        outflows = {f"outflow:{name}": fields.outflow[:, i] for i, name in enumerate(flow._conditions.names)}
        return Batch({"head": fields.head, "flux": fields.flux, **outflows}, Solutions(flow, fields))
