"""From the discrete unknowns to what users ask for: heads and fluxes on their own mesh."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochfem._types import Array
from stochfem.flow.system import Answers, System
from stochfem.mesh import Mesh


class Fields(NamedTuple):
    """Solutions on the user's mesh, a sample a row."""

    head: Array
    flux: Array
    outflow: Array
    unknowns: Array
    """Every unknown, for ``head_at``."""
    cell_flux: Array
    """The flux in the cells that were solved on."""


def _mapped(matrix: sparse.csr_array, rows: Array) -> Array:
    """``matrix`` applied along the second axis."""
    columns = matrix @ np.moveaxis(rows, 1, 0).reshape(rows.shape[1], -1)
    return np.moveaxis(columns.reshape(len(columns), len(rows), *rows.shape[2:]), 0, 1)


class NodalRecovery:
    """For continuous elements, whose first unknowns are the heads at the points."""

    def __init__(self, system: System) -> None:
        self._space = system.circuit.space

    def fields(self, ks: Array, answers: Answers) -> Fields:
        head = answers.heads[:, : len(self._space.mesh.points)]
        return Fields(head, answers.flux, answers.outflow, answers.heads, answers.flux)

    def head_at(self, fields: Fields, points: Array, cells: Array) -> Array:
        return np.sum(self._space.values_at(points, cells) * fields.unknowns[self._space.dofs[cells]], axis=1)


class MixedRecovery:
    """For the hybridised mixed element, solved on simplices that ``parent`` maps to the cells of ``mesh``.

    A simplex's head is the mean of its facet heads plus ``source / dim^2`` times the mean of
    ``v . (K / viscosity)^-1 v``, where ``v`` runs from the centroid.
    """

    def __init__(self, system: System, mesh: Mesh, parent: Array) -> None:
        self._system, self._mesh, self._parent = system, mesh, parent
        space = system.circuit.space
        simplices, (count, corners) = space.mesh, space.dofs.shape
        shares = simplices.volumes / np.bincount(parent, simplices.volumes)[parent]
        self._average = sparse.csr_array((shares, (parent, np.arange(count))))
        # A warped hexahedron and its simplices have slightly different centres; heads belong to its own.
        shift = self._average @ (mesh.centroids[parent] - simplices.centroids)
        weights = shares[:, None] * (
            1 / corners + np.einsum("cd,cdi->ci", shift[parent], system.circuit.gradients)
        )
        self._facet_mean = sparse.csr_array(
            (weights.ravel(), (np.repeat(parent, corners), space.dofs.ravel()))
        )

        self._fed = fed = np.flatnonzero(system.cell_supply)
        arms = simplices.points[simplices.cells[fed]] - simplices.centroids[fed, None]
        source = system.cell_supply[fed] / simplices.volumes[fed] / (system.mobility * mesh.dim**2)
        self._moments = np.einsum("c,cva,cvb->cab", source / (corners * (corners + 1)), arms, arms)
        self._fed_average = self._average[:, fed]

    def fields(self, ks: Array, answers: Answers) -> Fields:
        """``ks`` holds the coefficients of the simplices."""
        head = _mapped(self._facet_mean, answers.heads)
        if len(self._fed):
            k = ks[:, self._fed]
            if k.ndim == 2:
                rise = np.trace(self._moments, axis1=1, axis2=2) / k
            else:
                rise = np.trace(np.linalg.solve(k, self._moments[None]), axis1=2, axis2=3)
            head += _mapped(self._fed_average, rise)
        is_split = len(self._parent) > len(self._mesh.cells)
        flux = _mapped(self._average, answers.flux) if is_split else answers.flux
        return Fields(head, flux, answers.outflow, answers.heads, answers.flux)

    def head_at(self, fields: Fields, points: Array, cells: Array) -> Array:
        """The cell's head, continued from its centroid along its mean gradient."""
        circuit = self._system.circuit
        slopes = self._average[cells] @ circuit.mean_gradient(fields.unknowns[circuit.order])
        return fields.head[cells] + np.sum(slopes * (points - self._mesh.centroids[cells]), axis=1)
