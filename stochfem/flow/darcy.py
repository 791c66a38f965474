"""The steady flow problem."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._model import BatchModel, Description, Values
from stochfem._types import Array
from stochfem.fem.spaces import Hybrid, Lagrange
from stochfem.flow.coefficients import check_physical, many_coefficients, one_coefficient
from stochfem.flow.conditions import Conditions
from stochfem.flow.facet_fluxes import Network
from stochfem.flow.plain import PlainEngine
from stochfem.flow.recovery import MixedRecovery, NodalRecovery
from stochfem.flow.solution import Solution, Solutions
from stochfem.flow.system import System
from stochfem.mesh import Mesh, boundary_facets, checked_mesh, scalar_per_cell, simplices, topology_of

if TYPE_CHECKING:
    from stochfem.flow.ensemble import LaneEngine
    from stochfem.solvers.choice import DirectSolver

_Value = float | Callable[[Array], ArrayLike]


class Darcy(Frozen, BatchModel):
    """Steady flow: ``q = -(K / viscosity) grad h`` and ``div q = source``. Other boundaries are closed.

    Args:
        head: Boundary -> fixed head, a number or a function of ``(n, dim)`` points. Inner lines work too.
        inflow: Boundary -> flux into the domain per unit of boundary area, a number or a function.
        leakage: Boundary -> ``(conductance, outside head)``; ``conductance * (h - outside)`` leaves per area.
        source: Supply per volume: a number, one value a cell, a mapping by region or a function.
        wells: ``(point, rate)`` pairs. A pumping well has a negative rate.
        element: ``"P1"``, ``"P2"`` (Q1 and Q2 on quads and hexahedra) or ``"mixed"``, which conserves
            mass in every cell.

    A connected part with no fixed head or leakage must balance its supplies, and gets zero mean head.
    """

    mesh: Mesh
    _parent: Array

    def __init__(
        self,
        mesh: Mesh,
        *,
        head: Mapping[str, _Value] | None = None,
        inflow: Mapping[str, _Value] | None = None,
        leakage: Mapping[str, tuple[_Value, _Value]] | None = None,
        source: _Value | ArrayLike | Mapping[str, float] = 0.0,
        wells: Iterable[tuple[ArrayLike, float]] = (),
        viscosity: float = 1.0,
        element: str = "P1",
    ) -> None:
        self.mesh = mesh = checked_mesh(mesh)
        self.viscosity = _checks.positive("viscosity", viscosity)
        self.element = _checks.choice("element", element, ("P1", "P2", "mixed"))
        solved, self._parent = simplices(mesh) if element == "mixed" else (mesh, np.arange(len(mesh.cells)))
        self._space = Hybrid(solved) if element == "mixed" else Lagrange(mesh, int(element[1]))
        if not callable(source):
            source = scalar_per_cell(mesh, "source", source, default=0.0)[self._parent]
        self._conditions = Conditions(self._space, head, inflow, leakage, source, wells)
        self._system  # noqa: B018  (Refuses an unbalanced problem now, not at the first solve.)

    def solve(self, k: Any) -> Solution:
        """Solve for one coefficient: a number, ``(d, d)``, ``(cells,)``, ``(cells, d, d)``, a mapping
        by region, or a function of cell centroids. No compiler is involved.
        """
        ks = one_coefficient(self.mesh, k)[None]
        check_physical(self.mesh, ks, None)
        ks, system = self._on_solved_cells(ks), self._system
        answers = system.empty_answers(1)
        system.solve(PlainEngine(system), ks, answers, None)
        return Solutions(self, self._recovery.fields(ks, answers))[0]

    def solve_many(self, ks: Any) -> Sequence[Solution]:
        """Solve for many coefficients, samples first, sharing all work that depends on the mesh alone."""
        from stochfem.flow.ensemble import LaneEngine, check_ensemble

        ks = many_coefficients(self.mesh, ks)
        if not len(ks):
            return ()
        check_ensemble(self.mesh, ks, 0)
        ks = self._on_solved_cells(ks)
        engine = next((engine for engine in self._last_engine if engine.suits(ks[0])), None)
        engine = engine or LaneEngine(self._system, self._direct_solver, ks[0])
        self._last_engine[:] = [engine]
        return Solutions(self, self._recovery.fields(ks, engine.run(ks, 0)))

    def __repr__(self) -> str:
        conditions = self._conditions
        named = {"head": [b.name for b in conditions.fixed], "inflow": list(conditions.inflows)}
        named["leakage"] = [b.name for b in conditions.leaky]
        parts = [
            f"{self._space.count:,} unknowns on {len(self.mesh.cells):,} cells",
            f"element={self.element!r}",
        ]
        parts += [f"{kind} on {' and '.join(names)}" for kind, names in named.items() if names]
        if len(conditions.well_rates):
            parts.append(f"wells: {len(conditions.well_rates)}")
        return f"Darcy({', '.join(parts)})"

    def _on_solved_cells(self, ks: Array) -> Array:
        return ks if self._space.mesh is self.mesh else ks.take(self._parent, axis=1)

    def _is_closed(self, name: str) -> bool:
        """Whether ``name`` is a part of the outer boundary that no condition touches."""
        mesh = self._space.mesh
        try:
            facets = boundary_facets(mesh, name, "outflow")
        except InputError:
            return False
        is_open = any(np.isin(facets, others).any() for others in self._conditions.facets.values())
        return not is_open and bool(np.isin(facets, topology_of(mesh).outer).all())

    def _describe(self) -> Description:
        head: Literal["points", "cells"] = "cells" if self.element == "mixed" else "points"
        return Description(frozenset({"k"}), {"head": head, "flux": "cells"})

    def _batch_solver(self, typical: Values) -> Any:
        from stochfem.flow.runner import Runner

        return Runner(self, typical["k"][0])

    @cached_property
    def _last_engine(self) -> list["LaneEngine"]:
        """Holds the engine of the last ``solve_many``, so that a loop of calls sets up only once."""
        return []

    @cached_property
    def _system(self) -> System:
        return System(self._space, self._conditions, self.viscosity)

    @cached_property
    def _recovery(self) -> NodalRecovery | MixedRecovery:
        is_mixed = self.element == "mixed"
        return (
            MixedRecovery(self._system, self.mesh, self._parent) if is_mixed else NodalRecovery(self._system)
        )

    @cached_property
    def _network(self) -> Network:
        supply = self._system.cell_supply if self.element == "mixed" else None
        return Network(self.mesh, self._space.mesh, self._conditions, supply)

    @cached_property
    def _direct_solver(self) -> "DirectSolver":
        from stochfem.solvers.choice import DirectSolver

        return DirectSolver(self._system.graph)
