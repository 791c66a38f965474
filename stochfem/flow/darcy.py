"""The steady flow problem."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import all_aligned
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._model import BatchModel, BatchSolver, Description, Values
from stochfem._types import Array
from stochfem.fem.parameter import Parameter, Value
from stochfem.flow.discrete.system import System
from stochfem.flow.pipeline import FlowSolver
from stochfem.flow.problem.arguments import picklable, snapshot
from stochfem.flow.problem.coefficients import Coefficient, many_coefficients, one_coefficient
from stochfem.flow.problem.conditions import Arguments, Conditions
from stochfem.flow.problem.inputs import check_names, many_samples, one_sample
from stochfem.flow.problem.wells import Well, listed_wells
from stochfem.flow.solution import Solution, Solutions
from stochfem.mesh import Mesh, checked_mesh


class Darcy(Frozen, BatchModel):
    """Steady flow: ``q = -(K / viscosity) grad h`` and ``div(b q) = source``.

    ``b`` is the saturated thickness, which is one unless ``thickness`` or ``bottom`` is given. A boundary
    with no condition is closed. A *value* below is a number, one number a cell, a mapping by region, a
    function of ``(n, dim)`` points, or a :class:`Parameter`. Any consistent units will do.

    Parameters
    ----------
    mesh : Mesh
        The aquifer, in 1D, 2D or 3D.
    head : mapping, optional
        Boundary, inner line or region -> the value of a fixed head.
    inflow : mapping, optional
        Boundary -> the value of the flow into the domain, per unit of the boundary's length or area.
    leakage : mapping, optional
        Boundary or region -> values ``(conductance, outside)`` or ``(conductance, outside, floor)``.
        ``conductance * (max(h, floor) - outside)`` leaves, per unit of its length, area or volume.
        A river's floor is its bed, and a drain's floor is its own level.
    source : value, default 0
        The supply per unit of the mesh's length, area or volume. In a plan view, that is the recharge.
    wells : sequence, optional
        :class:`Well` objects or ``(point, rate)`` pairs. A pumping well has a negative rate.
    viscosity : float or Parameter, default 1
        With 1, ``K`` is a hydraulic conductivity and ``h`` a head.
    element : {"P1", "P2", "mixed"}
        Linear or quadratic elements, or Raviart-Thomas ones, which conserve mass in every cell.
    thickness : value, optional
        The thickness of a 1D or 2D aquifer.
    bottom : value, optional
        The elevation of its base, which makes it unconfined: ``b = h - bottom``, at most ``thickness``.

    Raises
    ------
    InputError
        If a name or a value cannot be used, or if a connected part with no fixed head or leakage does
        not balance its supplies. A part that does gets zero mean head.

    Examples
    --------
    Recharge between two ditches raises Dupuit's mound, ``sqrt(10^2 + 0.001 * 100^2 / 2) = 10.247``:

    >>> flow = sf.Darcy(sf.box_mesh(200.0, 10), head={"all": 10.0}, source=0.001, bottom=0.0)
    >>> flow.solve(2.0).head_at([100.0]).round(3)
    array([10.247])
    """

    mesh: Mesh
    """The mesh. This and the other arguments can be read, and changed in a copy by :meth:`replace`."""

    def __init__(
        self,
        mesh: Mesh,
        *,
        head: Mapping[str, Value] | None = None,
        inflow: Mapping[str, Value] | None = None,
        leakage: Mapping[str, tuple[Value, ...]] | None = None,
        source: Value = 0.0,
        wells: Iterable[Well | tuple] = (),
        viscosity: float | Parameter = 1.0,
        element: str = "P1",
        thickness: Value | None = None,
        bottom: Value | None = None,
    ) -> None:
        self._build(
            mesh, Arguments(head, inflow, leakage, source, wells, viscosity, element, thickness, bottom), {}
        )

    def _build(self, mesh: Mesh, given: Arguments, points: Mapping[str, Array]) -> None:
        self.mesh = checked_mesh(mesh)
        self._given = Arguments._make(map(snapshot, given._replace(wells=listed_wells(given.wells))))
        self._points = points
        self._system = System(Conditions(self.mesh, self._given, points))
        # A closed aquifer may be meant for a Transient, so its balance is asked of it only by a steady solve.
        is_aquifer = given.thickness is not None or given.bottom is not None
        has_well = any(isinstance(well, Well) for well in self._given.wells)
        flow_system(self, pin=not (is_aquifer or has_well)).forcing.check_constants()

    @cached_property
    def head(self) -> Mapping[str, Value]:
        """Name -> fixed head, as given."""
        return MappingProxyType(self._given.head or {})

    @cached_property
    def inflow(self) -> Mapping[str, Value]:
        """Name -> inflow, as given."""
        return MappingProxyType(self._given.inflow or {})

    @cached_property
    def leakage(self) -> Mapping[str, tuple[Value, ...]]:
        """Name -> conductance, outside head and any floor, as given."""
        return MappingProxyType(self._given.leakage or {})

    @cached_property
    def source(self) -> Value:
        """The source, as given."""
        return _readable(self._given.source)

    @cached_property
    def wells(self) -> tuple[Well | tuple, ...]:
        """The wells, as given. Each unpacks as ``point, rate``."""
        return tuple(self._given.wells)

    @cached_property
    def viscosity(self) -> float | Parameter:
        """The viscosity."""
        given = self._given.viscosity
        return given if isinstance(given, Parameter) else float(given)

    @cached_property
    def element(self) -> str:
        """``"P1"``, ``"P2"`` or ``"mixed"``."""
        return self._given.element

    @cached_property
    def thickness(self) -> Value | None:
        """The thickness, as given."""
        return _readable(self._given.thickness)

    @cached_property
    def bottom(self) -> Value | None:
        """The elevation of the base, as given."""
        return _readable(self._given.bottom)

    def replace(self, **changes: Any) -> Darcy:
        """A copy of the problem with some arguments changed.

        Parameters
        ----------
        **changes
            Any arguments of :class:`Darcy`, ``mesh`` included. Each replaces the old one as a whole.

        Returns
        -------
        Darcy

        Examples
        --------
        >>> flow = sf.Darcy(sf.box_mesh(1.0, 4), head={"xmin": 0}, source=2.0)
        >>> flow.replace(source=sf.Parameter("wet") * flow.source).solve(1.0, wet=1.5).outflow
        {'xmin': 3}
        """
        for name in changes:
            _checks.choice("An argument of replace", name, ("mesh", *Arguments._fields))
        mesh = checked_mesh(changes.pop("mesh", self.mesh))
        if self._points and not np.array_equal(mesh.points[: len(self.mesh.points)], self.mesh.points):
            raise InputError(f"The conditions {', '.join(self._points)} lie at points of the present mesh.")
        return darcy_on_points(mesh, self._points, **self._given._replace(**changes)._asdict())

    def solve(self, k: Coefficient, **inputs: Value) -> Solution:
        """Solve for one coefficient. No compiler is involved.

        Parameters
        ----------
        k : array_like, mapping or callable
            A number, a ``(d, d)`` tensor, ``(cells,)``, ``(cells, d, d)``, VTK's ``(cells, 6)``, a
            mapping by region, or a function of the cells' centroids.
        **inputs
            The value of each :class:`Parameter`: a number, or one for each cell.

        Returns
        -------
        Solution

        Raises
        ------
        InputError
            If an input is missing, has the wrong shape or is not physical, or wells pump the aquifer dry.
        SolverError
            If the equations are singular in double precision, or an iteration does not converge.

        Examples
        --------
        >>> flow = sf.Darcy(sf.box_mesh(1.0, 2), head={"xmin": sf.Parameter("stage"), "xmax": 0})
        >>> flow.solve([1.0, 3.0], stage=2.0).outflow
        {'xmin': -3, 'xmax': 3}
        """
        check_names(self._system.conditions.inputs, inputs, warn_unused=True)
        batch = {"k": _own(one_coefficient(self.mesh, k)[None]), **one_sample(self.mesh, inputs)}
        return Solutions(self._system, FlowSolver(self._system, None).fields(batch, None), batch)[0]

    def solve_many(self, ks: ArrayLike | Iterable[Coefficient], **inputs: Value) -> Sequence[Solution]:
        """Solve for many samples, eight at a time, sharing all work that depends on the mesh alone.

        Parameters
        ----------
        ks : array_like or iterable
            A coefficient for each sample, such as ``field.sample(n)``.
        **inputs
            The values of each :class:`Parameter`: ``(samples,)``, ``(samples, cells)``, or one for all.
            With as many samples as cells, give one number a sample as ``(samples, 1)``.

        Returns
        -------
        sequence of Solution

        Raises
        ------
        InputError, SolverError
            As :meth:`solve` does. The message names the sample.

        Examples
        --------
        >>> flow = sf.Darcy(sf.box_mesh(1.0, 4), head={"xmin": sf.Parameter("stage"), "xmax": 0})
        >>> [round(s.outflow["xmax"], 6) for s in flow.solve_many([1.0, 2.0], stage=[3.0, 5.0])]
        [3.0, 10.0]
        """
        rows = many_coefficients(self.mesh, ks)
        lengths = self._system.conditions.region_lengths
        batch = {"k": _own(rows), **many_samples(self.mesh, all_aligned(ks, inputs), len(rows), lengths)}
        check_names(self._system.conditions.inputs, inputs, warn_unused=True)
        if not len(rows):
            return ()
        solver = next((solver for solver in self._last_solver if solver.suits(rows[0])), None)
        solver = solver or FlowSolver(self._system, batch)
        fields = solver.fields(batch, 0)
        self._last_solver[:] = [solver]
        return Solutions(self._system, fields, batch)

    def __repr__(self) -> str:
        conditions = self._system.conditions
        parts = [
            f"{self._system.space.count:,} unknowns on {len(self.mesh.cells):,} cells",
            f"element={self.element!r}",
        ]
        if self.bottom is not None:
            parts.append("unconfined")
        named = {"head": self.head, "inflow": self.inflow, "leakage": self.leakage}
        parts += [f"{kind} on {' and '.join(map(str, names))}" for kind, names in named.items() if names]
        if self.wells:
            parts.append(f"wells: {len(self.wells)}")
        if conditions.inputs:
            parts.append(f"parameters: {' and '.join(sorted(conditions.inputs))}")
        return f"Darcy({', '.join(parts)})"

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_given": picklable(self._given)}

    def _describe(self) -> Description:
        return self._system.description

    def _batch_solver(self, typical: Values) -> BatchSolver:
        return FlowSolver(self._system, typical)

    def _with_thiem_bores(self) -> Darcy:
        flow = copy(self)
        flow._system = self._system.with_thiem_bores()
        return flow

    @cached_property
    def _last_solver(self) -> list[FlowSolver]:
        """Holds the solver of the last ``solve_many``, so that a loop of calls sets up only once."""
        return []


def _readable(value: Value | None) -> Any:
    return MappingProxyType(value) if isinstance(value, dict) else value


def _own(ks: Array) -> Array:
    """A copy for ``solution.inputs``, in which a value that serves all cells is still held once."""
    return np.broadcast_to(ks[:, :1].copy(), ks.shape) if ks.strides[1] == 0 else ks.copy()


def darcy_on_points(mesh: Mesh, points: Mapping[str, Array], **arguments: Any) -> Darcy:
    """A problem in whose ``head``, ``inflow`` and ``leakage`` some names stand for lists of mesh points.

    Their values are listed by point, and a conductance or an inflow is that point's total.
    """
    flow = Darcy.__new__(Darcy)
    flow._build(mesh, Arguments(**arguments), points)
    return flow


def flow_system(flow: Darcy, pin: bool = True) -> System:
    """The discrete problem. With ``pin=False`` it is one for a storage term to be added to."""
    system = flow._system
    return system if pin or not len(system.pattern.floating) else System(system.conditions, pin=False)
