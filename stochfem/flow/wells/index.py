"""The well index: the resistance from a well's intakes to its bore, which frees its head from the mesh.

This is Peaceman's idea, for any element and any place in a cell. Solve the radial flow of a unit rate on a
few rings of cells, with the exact heads around them. What the computed head at the well lacks of the exact
head at the bore's radius is the resistance, in a medium of unit transmissivity.

Leakage and storage make the cone ``K0(r sqrt(z))`` in place of a logarithm. Here ``z`` is the leakance plus
the storativity times Laplace's variable, over the transmissivity. The same solve gives the resistance at any
``z``, and that is fitted by a sum of modes with real poles, each of which relaxes exponentially in time:

    R(z) = R(0) - sum of amplitude * z / (z + pole).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import eigh, orth
from scipy.sparse import linalg

from stochfem._types import Array
from stochfem.fem.spaces import outward_normals
from stochfem.fem.sparse_maps import gather, scatter
from stochfem.fem.stiffness import Stiffness, add_to_cells
from stochfem.flow.wells.screens import Screens, along_screen, around_point, basis_values, directions
from stochfem.mesh import topology_of

_RINGS = 4  # Of cells around the well's own. The error falls with the square of their number.
_CLOSEST = 0.1  # As a share of a facet's size: quadrature cannot resolve a well that is nearer to it.
_DIGITS = 11  # Anisotropies that agree to so many decimals share one solve.
_REMEMBERED = 64  # Anisotropies whose results are kept. Most studies have one, and its derivative needs six.
POLES = 32  # About three in each decade between the rings' size and the bore's.
_BEYOND = 10.0  # The poles reach this far past the bore or the narrowest cell, and the fit as far past them.
_RANK_CUTOFF = 1e-7  # Of the fit. Poles that lie close together would else take huge, opposite amplitudes.
_MASSLESS = 1e-12  # A lumped mass below this share of the largest is round-off.
_SNAPSHOTS = 10  # Solutions for real values of z, which span those for all others.
_LEAST_RESISTANCE = 1e-5  # Of a screen. The aquifer's own is near one, so its heads differ by this share.
_DIFFERENCE = 1e-4  # The step of the central difference by an anisotropy, relative to its least axis.

Amplitudes: TypeAlias = "Callable[[RadialFlow, Array | None], Array]"
"""A method of :class:`RadialFlow` that gives amplitudes."""


class _Medium(NamedTuple):
    """The rings in one anisotropy. Stretching the axes makes them isotropic, and the bore an ellipse."""

    matrix: sparse.csr_array
    strength: float
    """The fall of the exact head over a unit of the distance's logarithm."""
    outer: Array
    """The stretched distance of each unknown whose head is given."""
    walls: Array
    """That of each site on the mesh's own boundary."""
    bore: float


class RadialFlow:
    """The flow around one well that gives a unit rate, or in 3D a unit rate per length."""

    def __init__(
        self, stiffness: Stiffness, wells: Screens, number: int, cells_at_points: sparse.csr_array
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
        self.mean_weights = wells.weights[own] / wells.weights[own].sum()
        """Each intake's share in the well."""
        self._local = local
        self._find_walls(point, dofs)
        self._remembered: dict[tuple[str, bytes], Array] = {}

        self.width = np.ptp(mesh.points[mesh.cells[wells.cells[own]], :2], axis=1).min()
        """That of the narrowest cell at the well."""
        reach = max(np.linalg.norm(self._arms, axis=1).max(), _BEYOND * self._radius)
        self.poles = np.geomspace(reach**-2, _BEYOND / min(self._radius, self.width / _BEYOND) ** 2, POLES)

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
        if not self._given.any():  # The rings cover the mesh, so the far sides stand in for the outermost.
            far = np.searchsorted(dofs, rule.dofs[items])
            distances = np.linalg.norm(self._arms[far], axis=2)
            self._given[far[distances >= distances.max() / 2]] = True

    def resistances(self, anisotropy: Array | None = None) -> Array:
        """Each intake's resistance, for a horizontal tensor whose determinant is one."""
        return self._recalled(self._resistances, anisotropy)

    def storage_amplitudes(self, anisotropy: Array | None = None) -> Array:
        """``(poles,)``: the modes of the intakes' mean resistance, where ``z`` comes from storage."""
        return self._recalled(self._storage_amplitudes, anisotropy)

    def leakage_amplitudes(self, anisotropy: Array | None = None) -> Array:
        """The same for leakage, which quadratic elements do not lump as they do storage."""
        is_lumped = self._stiffness.space.degree == 1
        return self._recalled(self._storage_amplitudes if is_lumped else self._leakage_amplitudes, anisotropy)

    def instant_amplitudes(self, anisotropy: Array | None = None) -> Array:
        """The part of those that acts at once, since the corners of quadratic simplices store no water."""
        return self._recalled(self._instant_amplitudes, anisotropy)

    def _recalled(self, compute: Callable[[_Medium], Array], anisotropy: Array | None) -> Array:
        tensor = np.eye(2) if anisotropy is None else anisotropy.round(_DIGITS) + 0.0
        key = compute.__name__, tensor.tobytes()
        if (found := self._remembered.get(key)) is None:
            found = compute(self._medium(tensor))
            if len(self._remembered) >= _REMEMBERED:
                self._remembered = {}
            self._remembered[key] = found
        return found

    def _medium(self, tensor: Array) -> _Medium:
        def distances(arms: Array) -> Array:
            return np.sqrt(np.sum(arms @ np.linalg.inv(tensor) * arms, axis=1))

        opening = np.sum(distances(self._open) ** -2) / np.sum(distances(directions(2)) ** -2)
        return _Medium(
            sparse.csr_array(self._drop.T @ sparse.diags_array(self._couplings(tensor)) @ self._drop),
            strength=1 / (2 * np.pi * opening),
            outer=distances(self._arms[self._given]),
            walls=distances(self._wall_arms),
            bore=self._radius * np.mean(np.linalg.eigvalsh(tensor) ** -0.5),
        )

    def _resistances(self, medium: _Medium) -> Array:
        matrix, strength, outer, walls, bore = medium
        heads = np.zeros(len(self._arms))
        heads[self._given] = -strength * np.log(outer)
        load = self._load + self._wall_loads @ (strength / walls**2)
        free = ~self._given
        heads[free] = linalg.spsolve(matrix[free][:, free].tocsc(), (load - matrix @ heads)[free])
        return -strength * np.log(bore) - self._at_intakes @ heads

    def _storage_amplitudes(self, medium: _Medium) -> Array:
        return self._amplitudes(medium, sparse.diags_array(self._lumped_mass, format="csr"))

    def _leakage_amplitudes(self, medium: _Medium) -> Array:
        return self._amplitudes(medium, self._consistent_mass)

    def _instant_amplitudes(self, medium: _Medium) -> Array:
        massless = ~self._given & (self._lumped_mass < _MASSLESS * self._lumped_mass.max())
        if self._stiffness.space.degree == 1 or not massless.any():
            return np.zeros(POLES)
        matrices = (
            matrix[massless][:, massless].toarray() for matrix in (medium.matrix, self._consistent_mass)
        )
        rates, shapes = eigh(*matrices)
        weights = (self.mean_weights @ self._at_intakes)[massless] @ shapes * (self._load[massless] @ shapes)
        return self._fitted(lambda z: (1 / (rates + z[:, None]) - 1 / rates) @ weights)

    @cached_property
    def _lumped_mass(self) -> Array:
        return np.bincount(self._local.ravel(), self._stiffness.space.lumped_mass(self._cells).ravel())

    @cached_property
    def _consistent_mass(self) -> sparse.csr_array:
        rule = self._stiffness.space.cell_rule(self._cells)
        dofs = np.repeat(self._local, rule.weights.shape[1], axis=0)
        at_sites = gather(dofs, np.tile(rule.values.T, (len(self._local), 1)), len(self._arms))
        return sparse.csr_array(at_sites.T @ sparse.diags_array(rule.weights.ravel()) @ at_sites)

    def _amplitudes(self, medium: _Medium, mass: sparse.csr_array) -> Array:
        steady = self.mean_weights @ self._resistances(medium)
        return self._fitted(lambda z: steady - self._mean_resistance(medium, mass, z))

    def _fitted(self, loss: Callable[[Array], Array]) -> Array:
        """A fit on the imaginary axis bounds the error in time, as one on the real axis would not."""
        z = 1j * np.geomspace(self.poles[0] / _BEYOND, self.poles[-1] * _BEYOND, 3 * POLES)
        lost = loss(z)
        modes = z[:, None] / (z[:, None] + self.poles)
        return np.linalg.lstsq(np.vstack([modes.real, modes.imag]), [*lost.real, *lost.imag], _RANK_CUTOFF)[0]

    def _mean_resistance(self, medium: _Medium, mass: sparse.csr_array, z: Array) -> Array:
        """``R(z)``. By reciprocity, the head at the intakes is their own response times the load."""
        from scipy.special import kv

        matrix, strength, outer, walls, bore = medium
        root = np.sqrt(z)
        heads = np.zeros((len(self._arms), len(z)), complex)
        heads[self._given] = strength * kv(0, np.outer(outer, root))
        through_walls = strength * root * kv(1, np.outer(walls, root)) / walls[:, None]
        loads = self._load[:, None] + self._wall_loads @ through_walls - matrix @ heads - z * (mass @ heads)

        free = ~self._given
        intakes = self.mean_weights @ self._at_intakes
        matrix = matrix[free][:, free]
        mass = mass[free][:, free]
        shifts = [0, *np.geomspace(self.poles[0], _BEYOND**3 / self.width**2, _SNAPSHOTS)]
        snapshots = np.array([linalg.spsolve((matrix + s * mass).tocsc(), intakes[free]) for s in shifts]).T
        basis = orth(snapshots / np.linalg.norm(snapshots, axis=0))
        reduced = basis.T @ matrix @ basis + z[:, None, None] * (basis.T @ mass @ basis)
        responses = basis @ np.linalg.solve(reduced, intakes[free] @ basis).T
        return strength * kv(0, bore * root) - intakes @ heads - np.sum(responses * loads[free], axis=0)

    def _couplings(self, tensor: Array) -> Array:
        stiffness = self._stiffness
        if np.array_equal(tensor, np.eye(2)):
            return stiffness.scalar_map.weights[self._cells].ravel()
        whole = np.eye(stiffness.space.mesh.dim)
        whole[:2, :2] = tensor
        return (stiffness.tensor_map.weights[self._cells] @ whole[np.triu_indices(len(whole))]).ravel()


class WellIndex:
    """Each resistance is parted into that within the matrix, and the rest, which is added to the head.

    Only screens have the first. It must be positive, though cells may be narrower than the bore.
    Coefficients ``ks`` hold a sample a row.
    """

    def __init__(self, wells: Screens, stiffness: Stiffness) -> None:
        self._wells = wells
        mesh = stiffness.space.mesh
        numbers: list[int] = np.flatnonzero(wells.radii > 0).tolist()
        self.has_radii = bool(len(numbers))
        around = scatter(mesh.cells, len(mesh.points)) if self.has_radii else None
        self._radial = {number: RadialFlow(stiffness, wells, number, around) for number in numbers}
        self.within = _LEAST_RESISTANCE * wells.screened[wells.well] + ~wells.screened[wells.well]
        """The resistance between each intake of a screen and its bore, at unit conductivity."""
        self._isotropic = np.zeros((len(wells), 1))
        self.poles = np.ones((POLES, len(wells), 1))
        """Those of each well's resistance."""
        self.widths = np.zeros((len(wells), 1))
        """Those of the cells at each well with a radius."""
        for number, radial in self._radial.items():
            self.widths[number] = radial.width
            self.poles[:, number, 0] = radial.poles
            own = radial.resistances()
            if wells.screened[number]:
                self._isotropic[number] = min(own.min() - _LEAST_RESISTANCE, 0)
                self.within[wells.well == number] = own - self._isotropic[number]
            else:
                self._isotropic[number] = own @ radial.mean_weights

    def _tensors(self, ks: Array, number: int) -> tuple[Array, Array]:
        """The mean horizontal tensor at a well over the root of its determinant, and that root."""
        own = ks[:, self._wells.cells[self._wells.well == number], :2, :2]
        mean = np.einsum("i,siab->sab", self._radial[number].mean_weights, own)
        size = _root_determinant(mean)
        return mean / size[:, None, None], size

    def resistance(self, ks: Array) -> Array:
        """How far each well's head lies above the computed one, per rate and at unit transmissivity."""
        if ks.ndim == 2:
            return self._isotropic
        result = np.repeat(self._isotropic, len(ks), axis=1)
        for number, radial in self._radial.items():
            tensors = self._tensors(ks, number)[0]
            result[number] += [_anisotropic_part(radial, _normalised(tensor)) for tensor in tensors]
        return result

    def amplitudes(self, kind: Amplitudes, ks: Array, wanted: Array) -> Array:
        """``(poles, wells, samples)``: the modes of the ``wanted`` wells' resistances, and else zero."""
        result = np.zeros((POLES, len(self._wells), 1 if ks.ndim == 2 else len(ks)))
        for number, radial in self._radial.items():
            if wanted[number]:
                tensors = [None] if ks.ndim == 2 else map(_normalised, self._tensors(ks, number)[0])
                result[:, number] = np.transpose([kind(radial, tensor) for tensor in tensors])
        return result

    def pull_back_resistance(self, ks: Array, weights: Array, out: Array) -> None:
        """Add the gradient of ``sum(weights * resistance(ks))`` to ``out``."""
        self.pull_back_amplitudes(_anisotropic_part, ks, weights[None], out)

    def pull_back_amplitudes(self, kind: Amplitudes, ks: Array, weights: Array, out: Array) -> None:
        """Add the gradient of ``sum(weights * amplitudes(kind, ks))`` to ``out``."""
        for number, radial in self._radial.items() if ks.ndim == 4 else ():
            tensors, sizes = self._tensors(ks, number)
            slopes = np.zeros(tensors.shape)
            for sample in np.flatnonzero(weights[:, number].any(axis=0)):
                own = _slopes(partial(kind, radial), tensors[sample])
                slopes[sample] = own @ weights[:, number, sample] / sizes[sample]
            cells = self._wells.cells[self._wells.well == number]
            add_to_cells(out[..., :2, :2], cells, slopes[:, None] * radial.mean_weights[:, None, None])

    def radial_conductivity(self, ks: Array) -> Array:
        """``(intakes, samples)``: the geometric mean of the horizontal principal conductivities."""
        own = ks[:, self._wells.cells]
        return (own if own.ndim == 2 else _root_determinant(own)).T

    def pull_back_conductivity(self, ks: Array, weights: Array, out: Array) -> None:
        """Add the gradient of ``sum(weights * radial_conductivity(ks))`` to ``out``."""
        cells = self._wells.cells
        if ks.ndim == 2:
            add_to_cells(out, cells, weights.T)
            return
        halves = (weights * self.radial_conductivity(ks)).T[..., None, None] / 2
        add_to_cells(out[..., :2, :2], cells, halves * np.linalg.inv(ks[:, cells, :2, :2]))


def _anisotropic_part(radial: RadialFlow, tensor: Array | None) -> Array:
    return (radial.resistances(tensor) - radial.resistances()) @ radial.mean_weights


def _normalised(tensor: Array) -> Array:
    """The symmetric part, over the root of its determinant. That of a failed sample is the identity."""
    tensor = (tensor + tensor.T) / 2
    return tensor / _root_determinant(tensor) if np.isfinite(tensor).all() else np.eye(2)


def _slopes(function: Callable[[Array], Array], tensor: Array) -> Array:
    """``(2, 2, values)``: the derivatives of a function of the anisotropy."""
    step = _DIFFERENCE / np.trace(tensor)
    changes = step * np.eye(4).reshape(4, 2, 2)
    ahead = [function(_normalised(tensor + change)) for change in changes]
    behind = [function(_normalised(tensor - change)) for change in changes]
    return np.subtract(ahead, behind).reshape(2, 2, -1) / (2 * step)


def _root_determinant(tensors: Array) -> Array:
    """That of the leading 2 x 2 block, taken without squaring its scale."""
    xx = tensors[..., 0, 0]
    return xx * np.sqrt(tensors[..., 1, 1] / xx - (tensors[..., 0, 1] / xx) ** 2)
