"""The resistance between a well's intakes and its bore, which makes the head there independent of the mesh.

This is Peaceman's idea, for any element and any place in a cell. Solve the radial flow of a unit rate on a
few rings of cells, with the exact heads around them. What the computed head at the well lacks of the exact
head at the bore's radius is the resistance, in a medium of unit conductivity.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from stochfem._types import Array
from stochfem.fem.spaces import outward_normals
from stochfem.fem.sparse_maps import gather, scatter
from stochfem.fem.stiffness import Stiffness
from stochfem.flow.intakes import Intakes, Line, along_screen, around_point, basis_values
from stochfem.mesh import topology_of

_RINGS = 3  # Of cells around the well's own. The error falls with the square of their number.
_LEAST_RESISTANCE = 1e-5  # Of a screen. The aquifer's own is near one, so its heads differ by this share.
_CLOSEST = 0.1  # As a share of a facet's size: quadrature cannot resolve a well that is nearer to it.


def resistances(stiffness: Stiffness, wells: Intakes) -> tuple[Array, Array]:
    """Each intake's resistance within the matrix, and the rest of each well's, which is added to its head.

    Only screens have the first. The matrix needs it positive, which it is not if cells are as narrow
    as the bore.
    """
    space = stiffness.space
    radial = _RadialFlow(stiffness)
    within = np.full(len(wells.cells), _LEAST_RESISTANCE)
    rest = np.zeros(len(wells))
    for number in np.flatnonzero(wells.radii > 0):
        own = wells.well == number
        point = wells.well_points[number]
        if wells.screened[number]:
            line = along_screen(space, point, space.mesh.points[:, 2].min(), space.mesh.points[:, 2].max())
        else:
            line = around_point(space.mesh, point, wells.well_cells[number])
        computed = np.sum(radial.heads(point, line)[wells.dofs[own]] * wells.values[own], axis=1)
        lacking = -np.log(wells.radii[number]) / (2 * np.pi * line.opening) - computed
        if wells.screened[number]:
            rest[number] = min(lacking.min() - _LEAST_RESISTANCE, 0)
            within[own] = lacking - rest[number]
        else:
            rest[number] = lacking @ wells.weights[own]
    return within, rest


class _RadialFlow:
    """The discrete solution near a well that gives a unit rate, or in 3D a unit rate per length."""

    def __init__(self, stiffness: Stiffness) -> None:
        self._stiffness = stiffness
        self._space = stiffness.space
        self._mesh = stiffness.space.mesh

    @cached_property
    def _cells_at_points(self) -> sparse.csr_array:
        return scatter(self._mesh.cells, len(self._mesh.points))

    @cached_property
    def _cells_at_dofs(self) -> Array:
        return np.bincount(self._space.dofs.ravel())

    def heads(self, point: Array, line: Line) -> Array:
        """The head at every unknown of the space. It is zero outside the rings."""
        space = self._space
        cells = line.cells
        for _ in range(_RINGS):
            cells = np.unique(self._cells_at_points[np.unique(self._mesh.cells[cells])].indices)
        dofs, first, local = np.unique(space.dofs[cells], return_index=True, return_inverse=True)
        local = local.reshape(len(cells), -1)
        distance = np.hypot(*(space.dof_points(cells).reshape(local.size, -1)[first] - point)[:, :2].T)
        given = (np.bincount(local.ravel()) < self._cells_at_dofs[dofs]) | (distance == distance.max())

        strength = 1 / (2 * np.pi * line.opening)
        load = strength * self._wall_inflow(point, cells)
        np.add.at(
            load, space.dofs[line.cells], line.weights[:, None] * basis_values(space, line.points, line.cells)
        )
        heads = np.zeros(len(dofs))
        heads[given] = -strength * np.log(distance[given])
        matrix = self._matrix(cells, local)[~given]
        heads[~given] = linalg.spsolve(matrix[:, ~given].tocsc(), load[dofs[~given]] - matrix @ heads)
        result = np.zeros(space.count)
        result[dofs] = heads
        return result

    def _matrix(self, cells: Array, local: Array) -> sparse.csr_array:
        ends = np.column_stack([local[:, end].ravel() for end in self._stiffness.pairs])
        drop = gather(ends, [1.0, -1.0], local.max() + 1)
        couplings = self._stiffness.scalar_map.weights[cells].ravel()
        return sparse.csr_array(drop.T @ sparse.diags_array(couplings) @ drop)

    def _wall_inflow(self, point: Array, cells: Array) -> Array:
        """The load that lets the flow of the head ``-ln r`` pass through the mesh's own boundary."""
        topology = topology_of(self._mesh)
        beside = topology.facet_cells[topology.outer, 0]
        near = np.isin(beside, cells)
        load = np.zeros(self._space.count)
        if near.any():
            rule = self._space.facet_rule(topology.outer[near])
            areas = rule.weights.sum(axis=1, keepdims=True)
            normals = outward_normals(self._mesh, topology.outer[near], beside[near]) / areas
            arms = (rule.points - point)[..., :2]
            least = _CLOSEST * np.ptp(arms, axis=1).max(axis=1, keepdims=True)
            outflow = np.einsum("fqd,fd->fq", arms, normals[:, :2]) / np.maximum(
                (arms**2).sum(axis=2), least**2
            )
            np.subtract.at(load, rule.dofs, (outflow * rule.weights) @ rule.values.T)
        return load
