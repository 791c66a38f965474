"""The flow equations of one block of samples: their residual, and a symmetric matrix to solve them with."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.stiffness import scaled
from stochfem.flow.discrete.forcing import by_part
from stochfem.flow.discrete.system import System
from stochfem.flow.problem.faults import Faults
from stochfem.flow.solving.water_table import WaterTable
from stochfem.solvers.blocks import empty_block
from stochfem.solvers.matrices import Matrices

_FLOOR_ROUND_OFF = 2e-15  # As a share of the level: what interpolating a constant head can lose.


class Pumping(NamedTuple):
    """What the heads in bores depend on in transient flow, beside the heads of the cells."""

    rates: Array
    """``(changes + 1, wells, samples)``: those before the first change, and after each."""
    ages: Array
    """``(changes, 1, samples)``: the time since each change."""
    storativity: Array
    """At each well. Under a water table this is per saturated thickness, and the yield is added to it."""
    specific_yield: Array | float


class State(NamedTuple):
    """Heads above the datum, with the water that leaves at them."""

    x: Array
    reactions: Array
    """At each Dirichlet unknown."""
    leaks: Array
    """At each site of leakage."""
    corrections: tuple[Array, ...] = ()
    """Further digits of ``x``, which are kept apart so that they count in its differences."""
    release: Array | None = None
    """In transient flow, the water that storage gives to each unknown."""
    pumping: Pumping | None = None

    @property
    def total(self) -> Array:
        """``x`` with its corrections."""
        return sum(self.corrections, self.x)


class Equations:
    """The equations for checked ``inputs``, in which ``k`` has a value for each of the user's cells.

    ``like`` is an earlier instance with the same ``k``. Its datum is kept, and so is its stiffness
    unless an input of that has changed.
    """

    couplings: Array
    """``(edges, samples)``: the stiffness matrix with the screens. A water table has none."""
    coefficient: Array
    """``(samples, cells, ...)``: ``K / viscosity``, times the thickness if the aquifer is confined."""
    table: WaterTable | None

    def __init__(
        self, system: System, inputs: Values, faults: Faults | None = None, like: Equations | None = None
    ) -> None:
        self.system = system
        self.inputs = inputs
        self.samples = len(inputs["k"])
        self.is_linear = system.is_linear
        self.forcing = system.forcing(inputs, faults or Faults(), None if like is None else like.datum)
        self.datum: Array = self.forcing.datum
        names = system.conditions.stiffness_inputs
        if like is not None and all(np.array_equal(inputs[name], like.inputs[name]) for name in names):
            self.coefficient = like.coefficient
            self.couplings = like.couplings
            self.table = like.table
        else:
            self._assemble()

    def _assemble(self) -> None:
        system = self.system
        forcing = self.forcing
        domain = system.conditions.domain
        ks = self.inputs["k"]
        if forcing.viscosity.size > 1 or forcing.viscosity.item() != 1:
            ks = scaled(ks, 1 / forcing.viscosity)
        if domain.is_split:
            ks = ks.take(domain.parent, axis=1)
        if forcing.bottom is not None:
            self.coefficient = ks
            self.couplings = np.zeros((0, self.samples))
            self.table = WaterTable(system, ks, forcing)
            return
        self.coefficient = ks if forcing.thickness is None else scaled(ks, forcing.thickness)
        self.couplings = system.stiffness.couplings(self.coefficient)
        self.table = None
        if system.wells.has_screens:
            system.wells.to_edges.add(self.screen_conductance(), self.couplings)

    def screen_conductance(self) -> Array:
        """``(intakes, samples)``, between each intake and the bore of its screen."""
        wells = self.system.wells
        return wells.index * wells.radial_conductivity(self.coefficient)

    def block(self, values: Array | float = 0.0) -> Array:
        """A new block with a row for each unknown."""
        result = empty_block(self.system.pattern.count, self.samples)
        result[:] = values
        return result

    def rest(self) -> Array:
        """Heads that are at the datum wherever they are not given."""
        x = self.block()
        x[self.system.pattern.free :] = self.forcing.dirichlet
        return x

    def highest(self) -> Array:
        """Heads at the highest imposed level wherever they are not given, and so above every floor."""
        pattern = self.system.pattern
        x = self.block(by_part(self.forcing.highest, pattern.part))
        x[pattern.free :] = self.forcing.dirichlet
        return x

    def full(self) -> Array:
        """Those, raised until no cell is dry. Iterations converge best on a matrix from there."""
        x = self.highest()
        if self.table is not None:
            free = self.system.pattern.free
            np.maximum(x[:free], self.table.wet_level[:free], out=x[:free])
        return x

    def leaks(self, x: Array) -> Array:
        """The water that leaves at each site of leakage."""
        forcing = self.forcing
        if not len(forcing.outside):
            return np.zeros((0, self.samples))
        heads = self.system.leak_heads @ x
        if forcing.floor is not None:
            np.maximum(heads, forcing.floor, out=heads)
        heads -= forcing.outside
        heads *= forcing.conductance
        return heads

    @cached_property
    def _thresholds(self) -> Array:
        """A head that equals its floor, but for round-off, counts as above it."""
        assert self.forcing.floor is not None
        return self.forcing.floor - _FLOOR_ROUND_OFF * np.abs(self.forcing.outside)

    def above_floors(self, x: Array) -> Array:
        """Whether the head at each site of leakage is above its floor."""
        return self.system.leak_heads @ x >= self._thresholds

    def leak_slopes(self, x: Array) -> Array:
        """The derivative of each leak by its head."""
        conductance = self.forcing.conductance
        return conductance if self.forcing.floor is None else np.where(self.above_floors(x), conductance, 0.0)

    def residual(self, x: Array, leaks: Array | None = None) -> Array:
        """The net water that arrives at each unknown. At a Dirichlet unknown, that is its reaction."""
        result = self.block(self.forcing.load)
        self.system.leak_to_all.add(-(self.leaks(x) if leaks is None else leaks), result)
        if self.table is None:
            self.system.pattern.subtract_divergence(self.couplings, x, result)
        else:
            self.table.subtract_divergence(x, result)
        return result

    def state(self, x: Array, release: Array | None = None) -> State:
        """The flows at some heads. ``release`` is the water that storage gives to each unknown."""
        free = self.system.pattern.free
        leaks = self.leaks(x)
        if self.table is None:
            reactions = self.reactions(self.system.rim_drop @ x, leaks)
        else:
            reactions = self.residual(x, leaks)[free:]
        if release is None:
            return State(x, reactions, leaks)
        return State(x, reactions + release[free:], leaks, release=release)

    def reactions(self, rim_drops: Array, leaks: Array) -> Array:
        """The reactions of a confined aquifer, from the drops along the edges to Dirichlet unknowns."""
        system = self.system
        result = system.balance.rim_to_held @ (self.couplings[system.rim :] * rim_drops)
        if len(leaks):
            result += system.balance.leak_to_held @ leaks
        return self.forcing.load[system.pattern.free :] - result

    def matrices(self, x: Array, diagonal: Array | None = None) -> Matrices:
        """Minus the derivative of the residual at ``x``, plus a ``diagonal`` for the free unknowns.

        Under a water table that is not symmetric. Then this is a symmetric matrix near to it, for the
        table's potential as the unknown.
        """
        system = self.system
        slopes = self.leak_slopes(x)
        couplings = self.couplings
        if self.table is not None:
            couplings, thickness = self.table.symmetric_couplings(x)
            slopes = slopes / (abs(system.leak_heads) @ thickness)
            diagonal = None if diagonal is None else diagonal / thickness[: system.pattern.free]
        return Matrices(*self.with_leaks(couplings, slopes, diagonal))

    def with_leaks(
        self, couplings: Array, slopes: Array, diagonal: Array | None
    ) -> tuple[Array, Array | None]:
        """Couplings and row sums, with those of leaks that have these slopes."""
        system = self.system
        if not len(slopes):
            return couplings, diagonal
        if system.leak_couplings.nnz:
            with_leaks = empty_block(*couplings.shape)
            with_leaks[:] = couplings
            couplings = with_leaks
            system.leak_to_edges.add(slopes, couplings)
        row_sums = np.zeros((system.pattern.free, self.samples))
        system.leak_to_free.add(slopes, row_sums)
        return couplings, row_sums if diagonal is None else row_sums + diagonal
