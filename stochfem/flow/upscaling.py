"""The permeability that a heterogeneous sample shows under uniform boundary conditions."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from stochfem._errors import SolverError, UnknownNameError
from stochfem._frozen import Frozen
from stochfem._types import Array
from stochfem.fem.spaces import Lagrange
from stochfem.fem.stiffness import Circuit
from stochfem.flow.coefficients import check_physical, one_coefficient
from stochfem.mesh import Mesh, checked_mesh, topology_of
from stochfem.solvers.graph import Graph
from stochfem.solvers.scipy_backend import SingleSolver

_NAMES = ("dirichlet", "neumann")
# The relative change in a pass that ends refinement, and the one that is an error after them all.
_SETTLED, _FAIL_ABOVE, _PASSES = 1e-9, 1e-6, 12


class ApparentPermeability(Frozen, Mapping[str, Array]):
    """The tensors ``dirichlet`` and ``neumann``. It is also a mapping of them, so drivers report both."""

    def __init__(self, dirichlet: Array, neumann: Array) -> None:
        self.dirichlet, self.neumann = dirichlet, neumann

    def __getitem__(self, name: str) -> Array:
        if name not in _NAMES:
            raise UnknownNameError(f"An apparent permeability holds 'dirichlet' and 'neumann', not {name!r}.")
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(_NAMES)

    def __len__(self) -> int:
        return len(_NAMES)

    def __repr__(self) -> str:
        shown = (f"{name}={np.array2string(k, precision=4, separator=', ')}" for name, k in self.items())
        return f"ApparentPermeability({', '.join(shown)})".replace("\n", "")


def apparent_permeability(mesh: Mesh, k: Any) -> ApparentPermeability:
    """Upscale ``k``, in any form that ``Darcy.solve`` takes, to one ``(d, d)`` tensor in two ways.

    ``dirichlet`` relates mean flux to mean gradient when the head is linear on the whole boundary.
    ``neumann`` does so when the normal flux is that of a uniform flow. As matrices,
    harmonic mean <= ``neumann`` <= ``dirichlet`` <= arithmetic mean.
    """
    mesh = checked_mesh(mesh)
    k = one_coefficient(mesh, k)
    check_physical(mesh, k[None], None)
    clamped, floating, supply = _circuits(mesh)
    linear = (mesh.points - mesh.centroids[0])[clamped.order]
    linear[: clamped.free] = 0
    dirichlet = _dissipation(clamped, k, linear, np.zeros_like(linear))
    resistance = _dissipation(floating, k, np.zeros_like(supply), supply)
    neumann = np.linalg.inv(resistance)
    return ApparentPermeability(dirichlet, (neumann + neumann.T) / 2)


@lru_cache(maxsize=1)
def _circuits(mesh: Mesh) -> tuple[Circuit, Circuit, Array]:
    """The two problems, and the supply of unit uniform flows, which is the integral of ``grad phi``."""
    space, on_boundary = Lagrange(mesh, 1), np.zeros(len(mesh.points), bool)
    nowhere = on_boundary.copy()
    on_boundary[mesh.facets[topology_of(mesh).outer]] = True
    floating, supply = Circuit(space, nowhere, nowhere), np.zeros(mesh.points.shape)
    np.add.at(supply, floating.cell_dofs, np.einsum("cdi,c->cid", floating.gradients, mesh.volumes))
    return Circuit(space, on_boundary, nowhere), floating, supply


def _dissipation(circuit: Circuit, k: Array, heads: Array, supply: Array) -> Array:
    """The mean of ``grad h_a . K grad h_b``, for one problem a column. ``heads`` is zero where it is free."""
    mesh, free, drop = circuit.space.mesh, circuit.free, circuit.incidence()
    conductances = circuit.conductances(k)
    solver = SingleSolver(Graph(circuit.low, circuit.high, np.zeros(free)).matrix(conductances), mesh.dim)
    flows, result = conductances[:, None] * (drop @ heads), np.full((mesh.dim, mesh.dim), np.inf)
    for _ in range(_PASSES):  # Later passes recover the digits that a high contrast costs the first.
        heads[:free] += solver.solve((supply - drop.T @ flows)[:free])
        drops = drop @ heads
        flows = conductances[:, None] * drops
        before, result = result, drops.T @ flows / mesh.volumes.sum()
        sizes = np.sqrt(np.abs(result.diagonal()))
        change = (np.abs(result - before) / np.outer(sizes, sizes)).max()
        if not change > _SETTLED:
            break
    # Where round-off has grounded a conductive body, passes change nothing, but water goes missing.
    residual = supply - drop.T @ flows
    missing, gross = (
        np.abs(residual[:free].sum(axis=0)),
        (np.abs(supply).sum(axis=0) + np.abs(residual[free:]).sum(axis=0)),
    )
    if not (change <= _FAIL_ABOVE and (missing <= _FAIL_ABOVE * gross).all()):
        raise SolverError(
            "The flow equations are singular in double precision. The usual cause is a contrast "
            "beyond about 1e12: bound the extreme values of k."
        )
    return (result + result.T) / 2
