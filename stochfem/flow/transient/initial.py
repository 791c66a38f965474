"""An initial head that the user gives, carried to the unknowns."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from stochfem._errors import InputError
from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.input_map import Gradients, function_values
from stochfem.fem.parameter import Factor, Value, input_names
from stochfem.fem.spaces import Lagrange
from stochfem.fem.sparse_maps import gather, scatter
from stochfem.flow.discrete.system import System
from stochfem.flow.transient import expressions


class InitialHead:
    """A value whose arrays and inputs hold one head for each point, each cell or each unknown."""

    def __init__(self, system: System, value: Value) -> None:
        mesh, space, parent = system.conditions.domain
        self._system = system
        _, first = np.unique(space.dofs, return_index=True)
        points = space.dof_points(np.arange(len(parent))).reshape(-1, mesh.dim)[first]
        cells = parent[first // space.dofs.shape[1]]
        to_unknowns = _to_unknowns(system)

        from_cells = scatter(space.dofs, space.count, space.mesh.volumes[:, None]) @ gather(
            parent, 1, len(mesh.cells)
        )
        from_points = sparse.eye_array(space.count)
        if system.conditions.element != "P1":
            linear = Lagrange(mesh, 1)
            from_points = gather(linear.dofs[cells], linear.values_at(points, cells), linear.count)
        self._maps = {
            len(mesh.cells): to_unknowns @ (from_cells / from_cells.sum(axis=1)[:, None]),
            len(mesh.points): to_unknowns @ from_points,
            space.count: to_unknowns,
        }

        def tabulated(factor: Factor) -> Array:
            if callable(factor):
                return to_unknowns @ function_values("initial", factor, points)
            values = expressions.constant("initial", factor, mesh)
            return values if isinstance(factor, float) else self._map("initial", values.shape) @ values

        self._terms = expressions.polynomial("initial", value, tabulated)
        self.inputs = input_names(value)

    def _map(self, what: str, shape: tuple[int, ...]) -> sparse.csr_array:
        if len(shape) != 1 or shape[0] not in self._maps:
            mesh = self._system.mesh
            raise InputError(
                f"{what} must be a number, or one head for each of the {len(mesh.points):,} points or the "
                f"{len(mesh.cells):,} cells, got shape {shape}."
            )
        return self._maps[shape[0]]

    def _at_unknowns(self, inputs: Values) -> Values:
        fields = (name for name in self.inputs if inputs[name].ndim > 1)
        return {
            **inputs,
            **{
                name: (self._map(f"The input {name!r}", inputs[name].shape[1:]) @ inputs[name].T).T
                for name in fields
            },
        }

    def __call__(self, inputs: Values) -> Array:
        """A block of heads, in which either length is 1 if nothing depends on it."""
        return expressions.evaluate(self._terms, self._at_unknowns(inputs)).T

    def pull_back(self, inputs: Values, weights: Array, gradients: Gradients) -> None:
        """Add the gradient of ``sum(weights * self(inputs))``."""
        own: Gradients = {}
        expressions.pull_back(self._terms, self._at_unknowns(inputs), weights.T, own)
        for name, gradient in own.items():
            if gradient.ndim > 1:
                gradient = gradient @ self._maps[inputs[name].shape[1]]
            expressions.add_gradient(gradients, name, gradient)


def _to_unknowns(system: System) -> sparse.csr_array:
    """From the space's numbering to the pattern's. A screen's bore takes the mean head along it."""
    pattern = system.pattern
    wells = system.conditions.wells
    result = scatter(pattern.number[: system.space.count], pattern.count)
    if not system.wells.has_screens:
        return result
    along = system.wells.weighted_sum
    to_bores = scatter(pattern.number[wells.bores], pattern.count, wells.screened / along.sum(axis=1))
    return sparse.csr_array(result - to_bores @ along @ system.wells.screen_drop @ result)
