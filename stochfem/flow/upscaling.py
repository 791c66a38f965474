"""The permeability that a heterogeneous sample shows under uniform boundary conditions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np

from stochfem._errors import SolverError, UnknownNameError, warn
from stochfem._frozen import Frozen
from stochfem._types import Array
from stochfem.fem.pattern import Pattern, refine
from stochfem.fem.spaces import Lagrange
from stochfem.fem.stiffness import Stiffness
from stochfem.flow.inputs import Coefficient, check_physical, one_coefficient
from stochfem.mesh import Mesh, checked_mesh, topology_of, wall_among
from stochfem.solvers.matrices import Matrices
from stochfem.solvers.scipy_backend import SciPySolver

_NAMES = ("dirichlet", "neumann")
_SETTLED = 1e-9  # The relative change in a pass that ends refinement.
_FAIL_ABOVE = 1e-6  # And the one that is an error after all passes.


class ApparentPermeability(Frozen, Mapping[str, Array]):
    """The tensors ``dirichlet`` and ``neumann``. It is also a mapping of them, so drivers report both."""

    dirichlet: Array
    """``(d, d)``, under a linear head on the whole boundary."""
    neumann: Array
    """``(d, d)``, under the normal flux of a uniform flow."""

    def __init__(self, dirichlet: Array, neumann: Array) -> None:
        self.dirichlet = dirichlet
        self.neumann = neumann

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


def apparent_permeability(mesh: Mesh, k: Coefficient) -> ApparentPermeability:
    """Upscale a heterogeneous permeability to one tensor, under two uniform boundary conditions.

    Each tensor ``K`` relates the sample's mean flux to its mean gradient, ``<q> = -K <grad h>``.
    As matrices, harmonic mean <= ``neumann`` <= ``dirichlet`` <= arithmetic mean.

    Parameters
    ----------
    mesh : Mesh
        The sample. The rim of a hole counts as boundary.
    k : array_like, mapping or callable
        The permeability, in any form that :meth:`Darcy.solve` takes.

    Returns
    -------
    Mapping
        With the ``(d, d)`` tensors ``dirichlet``, for a head that is linear on the whole boundary, and
        ``neumann``, for the normal flux of a uniform flow. They are its attributes too.

    Raises
    ------
    InputError
        If ``k`` has the wrong shape, or is not finite, symmetric and positive.
    SolverError
        If its contrast is beyond double precision.

    Examples
    --------
    >>> block = sf.box_mesh((1, 1), (2, 2))
    >>> layers = sf.apparent_permeability(block, [1, 1, 9, 9])
    >>> print(layers.dirichlet[0, 0].round(6), layers.neumann[1, 1].round(6))
    5.0 1.8
    """
    mesh = checked_mesh(mesh)
    ks = one_coefficient(mesh, k)[None]
    check_physical(mesh, ks, None)
    if wall := wall_among(mesh, topology_of(mesh).outer):
        warn(
            f"The boundary includes {wall.text}, so it is not closed here, and lowers neither tensor. "
            "Leave the mesh uncut, and give the cells along the wall a low k."
        )
    clamped, floating, load = _problems(mesh)
    linear = (mesh.points - mesh.centroids[0])[clamped.pattern.order]
    linear[: clamped.pattern.free] = 0
    dirichlet = _dissipation(clamped, ks, linear, np.zeros_like(linear))
    neumann = np.linalg.inv(_dissipation(floating, ks, np.zeros_like(load), load))
    return ApparentPermeability(dirichlet, (neumann + neumann.T) / 2)


@lru_cache(maxsize=1)
def _problems(mesh: Mesh) -> tuple[Stiffness, Stiffness, Array]:
    """The two problems, and the load of unit uniform flows, which is the integral of ``grad phi``."""
    space = Lagrange(mesh, 1)
    nowhere = np.zeros(len(mesh.points), bool)
    on_boundary = nowhere.copy()
    on_boundary[mesh.facets[topology_of(mesh).outer]] = True
    floating = Stiffness(space, Pattern(space.dofs, nowhere, nowhere))
    load = np.zeros(mesh.points.shape)
    np.add.at(load, floating.cell_dofs, np.einsum("cdi,c->cid", floating.gradients, mesh.volumes))
    return Stiffness(space, Pattern(space.dofs, on_boundary, nowhere)), floating, load


def _dissipation(stiffness: Stiffness, ks: Array, heads: Array, load: Array) -> Array:
    """The mean of ``grad h_a . K grad h_b``, for one problem a column. ``heads`` is zero where it is free."""
    mesh = stiffness.space.mesh
    pattern = stiffness.pattern
    couplings = stiffness.couplings(ks)
    factor = SciPySolver(pattern.sparsity, mesh.dim).factor(Matrices(couplings))

    def solve(columns: Array) -> None:
        stack = np.ascontiguousarray(columns.T)[..., None]
        factor.solve(stack)
        columns[:] = stack[..., 0].T

    result = np.full((mesh.dim, mesh.dim), np.inf)
    settled = np.zeros(mesh.dim, bool)
    for _, drops in refine(pattern, couplings, solve, heads, load, settled):
        before = result
        result = drops.T @ (couplings * drops) / mesh.volumes.sum()
        sizes = np.sqrt(np.abs(result.diagonal()))
        change = (np.abs(result - before) / np.outer(sizes, sizes)).max()
        settled[:] = not change > _SETTLED
    # Where round-off has grounded a conductive body, passes change nothing, but water goes missing.
    residual = load - pattern.drop.T @ (couplings * drops)
    missing = np.abs(residual[: pattern.free].sum(axis=0))
    gross = np.abs(load).sum(axis=0) + np.abs(residual[pattern.free :]).sum(axis=0)
    if not (change <= _FAIL_ABOVE and (missing <= _FAIL_ABOVE * gross).all()):
        raise SolverError(
            "The flow equations are singular in double precision. The usual cause is a contrast "
            "beyond about 1e12: bound the extreme values of k."
        )
    return (result + result.T) / 2
