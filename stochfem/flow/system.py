"""The discrete flow problem, and its solution for a block of samples on any engine."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from stochfem import _checks
from stochfem._errors import InputError, SolverError
from stochfem._types import Array
from stochfem.fem.spaces import Lagrange
from stochfem.fem.stiffness import Circuit
from stochfem.flow.conditions import Conditions
from stochfem.flow.water_balance import Ledger
from stochfem.solvers.blocks import empty_block
from stochfem.solvers.graph import Graph

# As shares of the flow: the imbalance that starts a correction, and the one that is an error after them all.
_CORRECT_ABOVE, _FAIL_ABOVE, _CORRECTIONS = 1e-10, 1e-6, 20
# A closed part may be out of balance by this share of its supplies: quadrature, or rounded input.
_CLOSED_BALANCE = 1e-5


class Engine(Protocol):
    """The steps whose cost grows with the mesh. Work arrays hold a sample a column; the rest, a row."""

    def conductances(self, ks: Array) -> Array:
        """``(edges, samples)``."""

    def solve(self, conductances: Array, x: Array) -> None:
        """Overwrite right-hand sides with solutions, or with NaN where there is none."""

    def outputs(self, ks: Array, x: Array, heads: Array, flux: Array) -> None:
        """Fill ``heads`` in the space's numbering, datum added, and the mean ``flux`` of each cell."""


class Answers(NamedTuple):
    """Solutions in the discrete space, a sample a row."""

    heads: Array
    flux: Array
    outflow: Array


class System:
    """What every sample of one Darcy problem shares.

    Heads are solved for relative to a datum in each connected part, so that a head of 1000.001
    loses no digits and still water comes out exactly still.
    """

    def __init__(self, space: Lagrange, conditions: Conditions, viscosity: float) -> None:
        fixed_count, fixed_sum, leak = np.zeros((3, space.count))
        for boundary in conditions.fixed:
            np.add.at(fixed_count, boundary.dofs, 1)
        for leaky in conditions.leaky:
            np.add.at(leak, leaky.dofs, leaky.mass.sum(axis=2))
        self.circuit = circuit = Circuit(space, fixed_count > 0, leak > 0)
        self.mobility = 1 / viscosity
        self.datum = _datum(circuit, conditions)
        for boundary in conditions.fixed:
            np.add.at(fixed_sum, boundary.dofs, boundary.heads - self.datum[boundary.dofs])
        self.graph = Graph(circuit.low, circuit.high, leak[circuit.order[: circuit.free]])
        self.edge_constants = _leakage_edges(circuit, conditions)
        """The edges that leakage adds a conductance to, and those conductances."""

        self.cell_supply, load = conditions.cell_supply.copy(), conditions.load.copy()
        self._part_means = self._close_floating_parts(conditions, load) if len(circuit.floating) else None
        self.ledger = Ledger(circuit, conditions, self.datum, load[circuit.order])
        self._held = (fixed_sum / np.maximum(fixed_count, 1))[circuit.order[circuit.free :], None]
        self._start = self.ledger.supply_at_rest()[: circuit.free, None]
        self._rim = self.graph.inner
        self._rim_drop = circuit.incidence(self._rim)
        lifted = np.flatnonzero(circuit.low[self._rim :] < circuit.free)
        self._lifted, rows = np.unique(circuit.low[self._rim + lifted], return_inverse=True)
        self._rim_heads = self._held[circuit.high[self._rim :] - circuit.free]
        values = self._rim_heads[lifted, 0]
        self._lift = sparse.csr_array(
            (values, (rows, lifted)), shape=(len(self._lifted), self._rim_drop.shape[0])
        )

    def _close_floating_parts(self, conditions: Conditions, load: Array) -> sparse.csr_array:
        """Spread the round-off in each closed part's balance over it; return the map to its mean head."""
        circuit, space = self.circuit, self.circuit.space
        net, gross = (
            np.bincount(circuit.part, values)[circuit.floating] for values in (load, conditions.gross_supply)
        )
        cell_part = circuit.part[space.dofs[:, 0]]
        for part, excess, scale in zip(circuit.floating, net, gross, strict=True):
            if abs(excess) > _CLOSED_BALANCE * scale:
                place = _checks.point_text(space.mesh.centroids[np.argmax(cell_part == part)])
                where = (
                    "The problem"
                    if circuit.parts == 1
                    else f"The disconnected part of the mesh around {place}"
                )
                raise InputError(
                    f"{where} has no fixed head or leakage, so its sources, wells and inflows must balance, "
                    f"but they sum to {excess:.6g}. Balance them, or give it a boundary in head= or leakage=."
                )
        volumes = np.zeros(space.count)
        for rule in space.cell_rules(space.stiffness_order):
            np.add.at(volumes, space.dofs[rule.cells], rule.weights @ rule.values.T)
        excess, sizes = np.zeros(circuit.parts), np.bincount(circuit.part, volumes)
        excess[circuit.floating] = net
        load -= (excess / sizes)[circuit.part] * volumes
        self.cell_supply -= (excess / sizes)[cell_part] * space.mesh.volumes
        shares = volumes / sizes[circuit.part] * np.isin(circuit.part, circuit.floating)
        return sparse.csr_array((shares, (circuit.part, circuit.number)))

    def empty_answers(self, samples: int) -> Answers:
        """Room for the solutions of some samples."""
        space = self.circuit.space
        shapes = (space.count,), space.mesh.centroids.shape, (len(self.ledger.names),)
        size = 8 * samples * sum(np.prod(shape, dtype=float) for shape in shapes)
        _checks.fits_in_memory(
            f"Keeping {samples:,} solutions", size, "Solve fewer at a time, or use monte_carlo."
        )
        return Answers(*(np.empty((samples, *shape)) for shape in shapes))

    def solve(self, engine: Engine, ks: Array, out: Answers, first: int | None) -> None:
        """Solve for checked coefficients ``ks``, whose samples count from ``first`` in messages."""
        free = self.circuit.free
        conductances, x = engine.conductances(ks), empty_block(len(self.datum), len(ks))
        x[:free], x[free:] = self._start, self._held
        x[self._lifted] += self._lift @ conductances[self._rim :]
        engine.solve(conductances, x[:free])
        flows, leaks = conductances[self._rim :] * (self._rim_drop @ x), self.ledger.leaks(x)
        # Round-off at two boundaries can cancel in the balance, so its likely size is counted as well.
        gross = np.abs(conductances[self._rim :] * self._rim_heads).sum(axis=0) + self.ledger.gross_drive
        out.outflow[:], imbalance = self.ledger.balance(flows, leaks, np.finfo(float).eps * gross)
        self._write(engine, ks, x, out.heads, out.flux)
        if not (imbalance <= _CORRECT_ABOVE).all():
            _check_solved(self._correct(engine, ks, conductances, x, imbalance, out), out.heads, first)
        self.ledger.settle_corners(out.flux, out.outflow)

    def _write(self, engine: Engine, ks: Array, x: Array, heads: Array, flux: Array) -> None:
        engine.outputs(ks, x, heads, flux)
        if self._part_means is not None:
            heads -= (self._part_means @ x)[self.circuit.part].T

    def _correct(
        self, engine: Engine, ks: Array, conductances: Array, x: Array, imbalance: Array, out: Answers
    ) -> Array:
        """Iterative refinement, in ``out``, of samples whose water does not balance. Gives what is left.

        At high contrast the drop across a conductive cell is below the last digit of the head. So a
        correction is never added to ``x``: flows are formed from each, and those are added.
        """
        free, drop = self.circuit.free, self.circuit.incidence()
        heads, flux = np.empty_like(out.heads), np.empty_like(out.flux)
        with np.errstate(invalid="ignore"):
            flows, leaks = conductances * (drop @ x), self.ledger.leaks(x)
            for _ in range(_CORRECTIONS):
                step = self.ledger.supply(leaks) - drop.T @ flows
                step[free:] = step[:, imbalance <= _CORRECT_ABOVE] = 0
                engine.solve(conductances, step[:free])
                self._write(engine, ks, step, heads, flux)
                out.heads[:] += heads - self.datum
                out.flux[:] += flux
                flows += conductances * (drop @ step)
                leaks += self.ledger.leak_changes(step)
                out.outflow[:], imbalance = self.ledger.balance(flows[self._rim :], leaks)
                if not (imbalance > _CORRECT_ABOVE).any():
                    break
        return imbalance


def _check_solved(imbalance: Array, heads: Array, first: int | None) -> None:
    if len(failed := np.flatnonzero(~(imbalance <= _FAIL_ABOVE) | ~np.isfinite(heads).all(axis=1))):
        which = "" if first is None else f" of sample {first + failed[0]}"
        raise SolverError(
            f"The flow equations{which} are singular in double precision. The usual cause is a contrast "
            "in conductivity or conductance beyond about 1e12: bound the extreme values."
        )


def _datum(circuit: Circuit, conditions: Conditions) -> Array:
    """For each unknown, the middle of the heads that are imposed on its connected part."""
    low, high = np.full(circuit.parts, np.inf), np.full(circuit.parts, -np.inf)
    imposed: list[tuple[Array, Array | float]]
    imposed = [(boundary.dofs, boundary.heads) for boundary in conditions.fixed]
    imposed += [(leaky.dofs[leaky.mass.any(axis=(1, 2))], leaky.level) for leaky in conditions.leaky]
    for dofs, heads in imposed:
        np.minimum.at(low, circuit.part[dofs], heads)
        np.maximum.at(high, circuit.part[dofs], heads)
    low[circuit.floating] = high[circuit.floating] = 0
    return ((low + high) / 2)[circuit.part]


def _leakage_edges(circuit: Circuit, conditions: Conditions) -> tuple[Array, Array]:
    constants = np.zeros(len(circuit.low))
    for leaky in conditions.leaky:
        a, b = np.triu_indices(leaky.dofs.shape[1], 1)
        np.subtract.at(
            constants, circuit.edges_between(leaky.dofs[:, a], leaky.dofs[:, b]), leaky.mass[:, a, b]
        )
    edges = np.flatnonzero(constants)
    return edges, constants[edges]
