"""What moves the particles in each cell: porosity, the flow of a Darcy solution, and its wells."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.mesh import Mesh, scalar_per_cell, shape_values
from stochfem.transport.domain import Domain
from stochfem.transport.records import FLOW, NONE, SINK

_UNIT_BALL = {1: 2.0, 2: np.pi, 3: 4 * np.pi / 3}
_BALANCED = 1e-10


class PoreVelocity(NamedTuple):
    """``FLOW`` and ``SINK`` records, and the names that their exit numbers stand for."""

    flows: Array
    sinks: Array
    names: tuple[str, ...]


def checked_porosity(values: Array) -> Array:
    """One number, or one a cell, in (0, 1]."""
    bad = np.flatnonzero((values <= 0) | (values > 1))
    if bad.size:
        where = f" in cell {bad[0]}" if np.ptp(values) else ""
        raise InputError(
            f"porosity must lie in (0, 1], got {values.flat[bad[0]]:g}{where}. "
            "Give a fraction, not a percentage."
        )
    return values


def _blank_flows(domain: Domain, mesh: Mesh, porosity: Any) -> Array:
    values = scalar_per_cell(mesh, "porosity", porosity)
    flows = np.zeros(len(domain.cells), FLOW)
    flows["porosity"] = checked_porosity(values)[domain.parent]
    flows["exit"] = NONE
    flows["sink"] = NONE
    return flows


def still_water(domain: Domain, mesh: Mesh, porosity: Any) -> PoreVelocity:
    """No flow in the cells, for a velocity that is given to each particle instead."""
    flows = _blank_flows(domain, mesh, porosity)
    flows["exit"] = domain.cells["opening"]
    return PoreVelocity(flows, np.zeros(0, SINK), domain.names)


def darcy_velocity(domain: Domain, solution: Any, porosity: Any, sign: float) -> PoreVelocity:
    """The flow of a solution, or its reverse if ``sign`` is -1."""
    from stochfem.transport.advection import fill_flows

    network = solution._network
    flows = _blank_flows(domain, solution.mesh, porosity)
    outflows = np.ascontiguousarray(sign * solution._facet_flows())
    supplied = np.array([name in network.supplied for name in domain.names], dtype=bool)
    fill_flows(flows, domain.cells, outflows, domain.mesh.volumes, supplied)

    sinks: list[Array] = []
    for cell, well, pumped in _drained_cells(network, -sign * network.well_rates, solution._conservative):
        sink = _sink(domain, cell, flows[cell], pumped, solution._conservative)
        sink["point"][: domain.mesh.dim] = network.well_points[well]
        sink["exit"] = len(domain.names) + well
        flows["sink"][cell] = len(sinks)
        sinks.append(sink)
    wells = tuple(f"well:{number}" for number in range(len(network.well_rates)))
    return PoreVelocity(flows, np.array(sinks, SINK), domain.names + wells)


def dead_ends(pore_velocity: PoreVelocity, solution: Any, cells: Array, time: float) -> Array:
    """Those of ``cells`` that water enters and cannot leave, although no sink or well takes it.

    Only round-off makes them: where heads differ by less than their last digit, neighbours disagree on
    the direction of the flow between them. One whose inflow would not fill it within ``time`` holds
    nothing up, and is left out.
    """
    rates = pore_velocity.flows["rates"][cells]
    closed = cells[(rates.max(axis=1) <= 0) & (rates.sum(axis=1) < -1 / time)]
    if not len(closed):
        return closed
    outflows = solution._facet_flows()[closed]
    return closed[np.abs(outflows.sum(axis=1)) <= _BALANCED * np.abs(outflows).sum(axis=1)]


def _drained_cells(network: Any, pumping: Array, conservative: bool) -> Iterator[tuple[int, int, float]]:
    """``(cell, well, rate)`` for each cell that feeds a well. The strongest well of a cell comes last."""
    mesh = network.mesh
    for well in np.argsort(pumping, kind="stable"):
        cell = network.well_cells[well]
        together = pumping[network.well_cells == cell].sum()
        if pumping[well] <= 0 or together <= 0:
            continue
        if conservative:
            yield cell, well, together
        else:  # Lagrange elements draw the water from nodes, so from every cell around them.
            shares = shape_values(mesh, network.well_points[[well]], network.well_cells[[well]])[0]
            around = np.isin(mesh.cells, mesh.cells[cell, shares > 1e-6]).any(axis=1)
            yield from ((int(near), well, together) for near in np.flatnonzero(around))


def _sink(domain: Domain, cell: int, flow: Array, pumped: float, conservative: bool) -> Array:
    """Which particles in a cell a well takes, and how long they need to reach it.

    A weak well leaves some of the cell's inflow. It takes the stream tubes that would stay longest and that
    carry its rate together: those that enter a copy of the cell, shrunk away from its outflow sides.
    The last stretch takes the time of radial flow.
    """
    dim = domain.mesh.dim
    sink = np.zeros((), SINK)
    outflows = flow["rates"] * dim * domain.mesh.volumes[cell] * flow["porosity"]
    leaving = np.maximum(outflows, 0)
    entering = np.maximum(-outflows, 0)
    inflow = max(entering.sum(), pumped)
    sink["dim"] = dim
    sink["slowness"] = flow["porosity"] * _UNIT_BALL[dim] / inflow
    if conservative and dim == 1:  # Each side has its own speed. Side 1 is the end of lower x.
        with np.errstate(divide="ignore"):
            sink["slowness"] = flow["porosity"] / np.abs(entering[[1, 0]])
    elif conservative and leaving.any():
        sink["limits"] = (1 - (pumped / inflow) ** (1 / (dim - 1))) * leaving / leaving.sum()
    return sink
