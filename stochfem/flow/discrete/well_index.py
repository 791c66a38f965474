"""The resistance between a well's intakes and its bore, which makes the head there independent of the mesh.

This is Peaceman's idea, for any element and any place in a cell. Solve the radial flow of a unit rate on a
few rings of cells, with the exact heads around them. What the computed head at the well lacks of the exact
head at the bore's radius is the resistance, in a medium of unit transmissivity.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from stochfem._types import Array
from stochfem.fem.spaces import outward_normals
from stochfem.fem.sparse_maps import gather, scatter
from stochfem.fem.stiffness import Stiffness
from stochfem.flow.problem.intakes import Intakes, along_screen, around_point, basis_values, directions
from stochfem.mesh import topology_of

_RINGS = 4  # Of cells around the well's own. The error falls with the square of their number.
_CLOSEST = 0.1  # As a share of a facet's size: quadrature cannot resolve a well that is nearer to it.
_DIGITS = 11  # Anisotropies that agree to so many decimals share one solve.
_REMEMBERED = 64  # Anisotropies whose results are kept. Most studies have one, and its derivative needs six.


class RadialFlow:
    """The flow around one well that gives a unit rate, or in 3D a unit rate per length."""

    def __init__(
        self, stiffness: Stiffness, wells: Intakes, number: int, cells_at_points: sparse.csr_array
    ) -> None:
        self._stiffness = stiffness
        space = stiffness.space
        mesh = space.mesh
        point = wells.well_points[number]
        if wells.screened[number]:
            line = along_screen(space, point, mesh.points[:, 2].min(), mesh.points[:, 2].max())
        else:
            line = around_point(mesh, point, wells.well_cells[number])
        self._radius = wells.radii[number]
        self._open = directions(2)[line.inside]
        cells = line.cells
        for _ in range(_RINGS + 1):
            self._cells = cells
            cells = np.unique(cells_at_points[np.unique(mesh.cells[cells])].indices)

        dofs, first, local = np.unique(space.dofs[self._cells], return_index=True, return_inverse=True)
        local = local.reshape(len(self._cells), -1)
        self._arms = (space.dof_points(self._cells).reshape(local.size, -1)[first] - point)[:, :2]
        self._given = np.isin(dofs, space.dofs[np.setdiff1d(cells, self._cells)])
        ends = np.column_stack([local[:, end].ravel() for end in stiffness.pairs])
        self._drop = gather(ends, [1.0, -1.0], len(dofs))

        shares = basis_values(space, line.points, line.cells)
        self._load = line.weights @ gather(np.searchsorted(dofs, space.dofs[line.cells]), shares, len(dofs))
        own = wells.well == number
        self._at_intakes = gather(np.searchsorted(dofs, wells.dofs[own]), wells.values[own], len(dofs))
        self._find_walls(point, dofs)
        self._remembered: dict[bytes, Array] = {}

    def _find_walls(self, point: Array, dofs: Array) -> None:
        """Set up the load that lets the exact flow pass through the mesh's own boundary."""
        space = self._stiffness.space
        topology = topology_of(space.mesh)
        facets = np.unique(topology.cell_facets[self._cells])
        facets = facets[topology.facet_cells[facets, 1] < 0]
        self._wall_arms = np.zeros((0, 2))
        self._wall_loads = sparse.csr_array((len(dofs), 0))
        if not len(facets):
            return
        rule = space.facet_rule(facets)
        normals = outward_normals(space.mesh, facets, topology.facet_cells[facets, 0])
        arms = (rule.points - point)[..., :2]
        outflows = (
            np.einsum("fqd,fd->fq", arms, normals[:, :2]) * rule.weights / rule.weights.sum(axis=1)[:, None]
        )
        outflows *= np.linalg.norm(arms, axis=2) > _CLOSEST * np.ptp(arms, axis=1).max(axis=1, keepdims=True)
        sites = np.flatnonzero(outflows)
        items, nodes = np.divmod(sites, outflows.shape[1])
        self._wall_arms = arms[items, nodes]
        loads = -outflows[items, nodes, None] * rule.values.T[nodes]
        self._wall_loads = scatter(np.searchsorted(dofs, rule.dofs[items]), len(dofs), loads)
        if not self._given.any():  # The rings cover the mesh, so the far sides stand in for their rim.
            rim = np.searchsorted(dofs, rule.dofs[items])
            distances = np.linalg.norm(self._arms[rim], axis=2)
            self._given[rim[distances >= distances.max() / 2]] = True

    def resistances(self, anisotropy: Array | None = None) -> Array:
        """Each intake's resistance, for a horizontal tensor whose determinant is one."""
        tensor = np.eye(2) if anisotropy is None else anisotropy.round(_DIGITS) + 0.0
        key = tensor.tobytes()
        if (found := self._remembered.get(key)) is None:
            found = self._solve(tensor)
            if len(self._remembered) >= _REMEMBERED:
                self._remembered = {}
            self._remembered[key] = found
        return found

    def _solve(self, tensor: Array) -> Array:
        """Stretching the axes makes the medium isotropic, and the bore an ellipse."""

        def squares(arms: Array) -> Array:
            return np.sum(arms @ np.linalg.inv(tensor) * arms, axis=1)

        opening = np.sum(1 / squares(self._open)) / np.sum(1 / squares(directions(2)))
        strength = 1 / (2 * np.pi * opening)
        heads = np.zeros(len(self._arms))
        heads[self._given] = -strength * np.log(squares(self._arms[self._given])) / 2
        load = self._load + self._wall_loads @ (strength / squares(self._wall_arms))
        matrix = sparse.csr_array(self._drop.T @ sparse.diags_array(self._couplings(tensor)) @ self._drop)
        free = ~self._given
        heads[free] = linalg.spsolve(matrix[free][:, free].tocsc(), (load - matrix @ heads)[free])
        bore = self._radius * np.mean(np.linalg.eigvalsh(tensor) ** -0.5)
        return -strength * np.log(bore) - self._at_intakes @ heads

    def _couplings(self, tensor: Array) -> Array:
        stiffness = self._stiffness
        if np.array_equal(tensor, np.eye(2)):
            return stiffness.scalar_map.weights[self._cells].ravel()
        whole = np.eye(stiffness.space.mesh.dim)
        whole[:2, :2] = tensor
        return (stiffness.tensor_map.weights[self._cells] @ whole[np.triu_indices(len(whole))]).ravel()
