"""The well index: the resistance between the aquifer and each bore, for any coefficient."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from stochfem._types import Array
from stochfem.fem.sparse_maps import scatter
from stochfem.fem.stiffness import Stiffness, add_to_cells
from stochfem.flow.wells.radial_flow import POLES, RadialFlow
from stochfem.flow.wells.screens import Screens

_LEAST_RESISTANCE = 1e-5  # Of a screen. The aquifer's own is near one, so its heads differ by this share.
_DIFFERENCE = 1e-4  # The step of the central difference by an anisotropy, relative to its least axis.

Amplitudes: TypeAlias = Callable[[RadialFlow, Array | None], Array]
"""A method of :class:`RadialFlow` that gives amplitudes."""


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
