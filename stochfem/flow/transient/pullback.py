"""Collecting the gradient of a scalar by a block's inputs, while a run is retraced backwards."""

from __future__ import annotations

import numpy as np

from stochfem._types import Array
from stochfem.fem.input_map import Gradients
from stochfem.flow.adjoint.residual import Adjoint
from stochfem.flow.solving.cones import ConeSlopes
from stochfem.flow.solving.jacobian import Jacobian
from stochfem.flow.transient.problem import Block


class Pullback:
    """One period's derivatives are summed before they pass through its assembly and the schedule."""

    def __init__(self, block: Block) -> None:
        self._block = block
        self._open: tuple[int, Adjoint] | None = None
        self.gradients: Gradients = {name: np.zeros(values.shape) for name, values in block.inputs.items()}
        """By each input. They are complete after :meth:`finish`."""
        self.by_pumping: list[ConeSlopes] = []
        """By the history of the rates, at each time at which a bore's head is read."""

    def adjoint(self, period: int) -> Adjoint:
        """What collects the derivatives by the equations of one period."""
        if self._open is None or self._open[0] != period:
            self._flush()
            self._open = (period, Adjoint(self._block.equations(period)))
        return self._open[1]

    def finish(self) -> None:
        """Complete ``gradients``."""
        self._flush()
        if self.by_pumping:
            self._block.pumping.pull_back(self.by_pumping, self.gradients)

    def _flush(self) -> None:
        """Add the open period to ``gradients``."""
        if self._open is not None:
            period, adjoint = self._open
            self._block.problem.schedule.pull_back(
                period, self._block.inputs, adjoint.gradients(), self.gradients
            )
            self._open = None

    def through_residual(self, period: int, x: Array, p: Array) -> Array:
        """For ``sum(p * residual(x))``. Returns its derivative by all of ``x``."""
        adjoint = self.adjoint(period)
        adjoint.add_residual(x, p)
        return Jacobian(adjoint.equations, x).residual(np.zeros((1, 1)), p)

    def through_heads(self, period: int, by_x: Array) -> Array:
        """For ``Block.heads``. Returns the derivative by the free heads."""
        free = self._block.free
        if any(fixed.heads.names for fixed in self._block.problem.system.conditions.dirichlet):
            self.adjoint(period).add_dirichlet(by_x[free:])
        return by_x[:free]
