"""The modes ``sqrt(lambda_n) f_n`` of the noise, laid out for the compiled loop."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from stochfem._errors import InputError, warn
from stochfem._types import Array
from stochfem.fields.gaussian.kl.expansion import KarhunenLoeve, cosine_modes, nodal_modes
from stochfem.mesh import Mesh, cell_shape, cells_holding, same_mesh, shape_values
from stochfem.transport.domain import Domain, remembered

_TOLERATED_LOSS = 0.05  # The share of the variance that interpolation may lose without a warning.
_CHECKED_CELLS = 2000  # Enough to estimate that loss.


class Nodal(NamedTuple):
    """Modes that are linear or multilinear in the user's cells."""

    values: Array
    """``(points, terms)``."""
    nodes: Array
    """``(simplices, 4 or 8)``: the points of the cell that each simplex is a part of, the last repeated."""
    reference: Array
    """``(simplices, 4, 3)``: the reference coordinates of its own corners there; empty if it is all of it."""
    corners: Array
    """``(vertices, 3)``: the reference coordinates of the cell's points."""


class Cosines(NamedTuple):
    """Modes ``amplitude * prod_k cos(wavenumber_k (x_k - origin_k) - phase_k)``."""

    amplitudes: Array
    """``(terms,)``."""
    factors: Array
    """``(terms, 3)``: which wave each mode has along each axis. The last wave is the constant 1."""
    waves: Array
    """``(waves, 3)``: origin, wavenumber and phase."""
    axes: Array
    """``(waves,)``: the axis of each, and -1 for the constant."""


class Expansion(NamedTuple):
    """Both forms, of which one is empty, so that one compiled loop serves either."""

    nodal: Nodal
    cosines: Cosines


_NO_NODES = Nodal(
    np.zeros((0, 0)), np.zeros((0, 0), np.int32), np.zeros((0, 4, 3), np.int8), np.zeros((0, 3))
)
_NO_COSINES = Cosines(np.zeros(0), np.zeros((0, 3), np.int64), np.zeros((0, 3)), np.zeros(0, np.int64))

_expansions: WeakKeyDictionary[Domain, WeakKeyDictionary[KarhunenLoeve, Expansion]] = WeakKeyDictionary()


def expansion_on(domain: Domain, mesh: Mesh, noise: KarhunenLoeve) -> Expansion:
    """The modes of ``noise`` in a domain that was cut from ``mesh``."""

    def build() -> Expansion:
        alike = same_mesh(mesh, noise.mesh)
        if not alike:
            _require_cover(mesh, noise.mesh)
        values = nodal_modes(noise)
        if values is None:
            return Expansion(_NO_NODES, _cosines(noise))
        values = values if alike else _interpolated(noise, mesh)
        return Expansion(_nodal(domain, mesh, np.array(values, order="C")), _NO_COSINES)

    return remembered(remembered(_expansions, domain, WeakKeyDictionary), noise, build)


def _require_cover(mesh: Mesh, cover: Mesh) -> None:
    if cover.dim != mesh.dim:
        raise InputError(
            f"noise is on a {cover.dim}D mesh, but the flow is {mesh.dim}D. Use the flow's mesh."
        )
    cells_holding(cover, "The mesh of noise must cover the points of the flow's mesh", mesh.points)


def _interpolated(noise: KarhunenLoeve, mesh: Mesh) -> Array:
    """Modes from another mesh, at the points of this one."""
    values = noise.eigenfunctions(mesh.points).T * np.sqrt(noise.eigenvalues)
    cells = np.flatnonzero(noise.mesh.locate(mesh.centroids) >= 0)
    cells = cells[:: len(cells) // _CHECKED_CELLS + 1]
    centres = mesh.centroids[cells]
    kept = np.einsum("cv,cvn->cn", shape_values(mesh, centres, cells), values[mesh.cells[cells]])
    exact = noise.eigenvalues @ noise.eigenfunctions(centres) ** 2
    if np.sum(kept**2) < (1 - _TOLERATED_LOSS) * exact.sum():
        warn(
            "noise is read at the points of the flow's mesh, which is too coarse for it: "
            f"{1 - np.sum(kept**2) / exact.sum():.0%} of its variance is lost in mid-cell. Refine that mesh."
        )
    return values


def _nodal(domain: Domain, mesh: Mesh, values: Array) -> Nodal:
    nodes = mesh.cells[domain.pieces["user_cell"]].astype(np.int32)
    padded = np.pad(nodes, [(0, 0), (0, -nodes.shape[1] % 4)], mode="edge")
    if cell_shape(mesh).is_simplex:
        return _NO_NODES._replace(values=values, nodes=padded)
    corners = np.pad(cell_shape(mesh).corners, [(0, 0), (0, 3 - mesh.dim)]).astype(float)
    reference = np.zeros((len(nodes), 4, 3), np.int8)
    reference[:, : mesh.dim + 1] = corners[np.argmax(domain.mesh.cells[:, :, None] == nodes[:, None], axis=2)]
    return Nodal(values, padded, reference, corners)


def _cosines(noise: KarhunenLoeve) -> Cosines:
    basis = cosine_modes(noise)
    assert basis is not None
    factors = np.zeros((noise.dimension, 3), np.int64)
    waves: list[tuple[float, float, float]] = []
    axes: list[int] = []
    for axis in range(noise.mesh.dim):
        _, first, which = np.unique(basis.axis_index[:, axis], return_index=True, return_inverse=True)
        factors[:, axis] = len(waves) + which
        waves += [(basis.origin[axis], basis.wavenumbers[n, axis], basis.phases[n, axis]) for n in first]
        axes += [axis] * len(first)
    factors[:, noise.mesh.dim :] = len(waves)
    return Cosines(np.array(basis.amplitudes), factors, np.array([*waves, (0, 0, 0)]), np.array([*axes, -1]))
