"""Flow under a water table, by Kirchhoff's transform in each cell.

A cell's saturated thickness at the head ``h`` is ``s = h - bottom``, kept between a small least thickness
and the aquifer's own. Its integral over ``h`` is the potential ``s (h - bottom - s / 2)``, and the discharge
is ``-K`` times the gradient of that. On a flat bottom this is exactly the linear problem for ``h^2 / 2``.
A node that is dry in a cell gives it next to no water, but can still receive some.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from stochfem._types import Array
from stochfem.fem.linear_map import in_lanes
from stochfem.fem.sparse_maps import summed
from stochfem.fem.stiffness import scaled
from stochfem.flow.forcing import Forcing, by_part
from stochfem.flow.system import System
from stochfem.solvers.blocks import as_block, empty_block

_LEAST_THICKNESS = 1e-7  # As a share of the mesh's extent. It keeps the equations of dry cells regular.
_START_ABOVE = 0.25  # The first heads lie above the highest bottom by this share of the bottom's range.


def potential(height: Array, least: Array | float, most: Array | float) -> Array:
    """The integral of the saturated thickness, at a ``height`` above the bottom."""
    saturated = np.clip(height, least, most)
    return saturated * (height - saturated / 2)


def height_of(value: Array, least: Array | float, most: Array | float) -> Array:
    """The inverse of :func:`potential`."""
    saturated = np.clip(np.sqrt(2 * np.maximum(value, 0)), least, most)
    return value / saturated + saturated / 2


class WaterTable:
    """The nonlinear part of the equations of one block. Local arrays are ``(cells, functions, samples)``."""

    def __init__(self, system: System, ks: Array, forcing: Forcing) -> None:
        assert forcing.bottom is not None
        self._stiffness = system.stiffness
        self._ks = ks
        self._samples = len(ks)
        self.least = _LEAST_THICKNESS * float(np.linalg.norm(np.ptp(system.mesh.points, axis=0)))
        self.bottom = forcing.bottom
        self.most = np.full((1, 1), np.inf) if forcing.thickness is None else forcing.thickness
        """The thickness at which a cell is confined. Without one it has a single row."""

        cell_datum = by_part(forcing.datum, system.forcing.cell_parts)
        datum = by_part(forcing.datum, system.pattern.part)
        elevations = np.ascontiguousarray((self.bottom + cell_datum).T)
        self.lowest = elevations.min(axis=1)
        """``(samples,)`` or ``(1,)``: the lowest elevation of the bottom."""
        self.base = self.lowest - datum
        """That, above the datum of each unknown."""
        self.height = (elevations + self.most.T).max(axis=1) - self.lowest
        """From there to the highest top."""
        relief = elevations.max(axis=1) - self.lowest
        self.wet_level = self.base + (1 + _START_ABOVE) * relief + self.least

    def _at(self, x: Array, cells: Array | slice) -> tuple[Array, Array]:
        """Local heights above the bottom, and the cells' thicknesses."""
        most = self.most if len(self.most) == 1 else self.most[cells]
        return x[self._stiffness.cell_dofs[cells]] - self.bottom[cells, None], most[:, None]

    def potentials(self, x: Array, cells: Array | slice = slice(None)) -> Array:
        """The local potentials."""
        heights, most = self._at(x, cells)
        return potential(heights, self.least, most)

    def thicknesses(self, x: Array, cells: Array | slice = slice(None)) -> Array:
        """The local saturated thicknesses, which are the derivatives of the potentials."""
        heights, most = self._at(x, cells)
        return np.clip(heights, self.least, most)

    def regimes(self, x: Array, cells: Array | slice) -> tuple[Array, Array]:
        """Where the local thickness follows the head, and the height of the head above the top."""
        heights, most = self._at(x, cells)
        return (heights > self.least) & (heights < most), np.maximum(heights - most, 0)

    @cached_property
    def components(self) -> Array:
        """``(cells, components, samples)``: what the stiffness map reads of the coefficient."""
        read = self._stiffness.map_for(self._ks).components
        flat = self._ks.reshape(*self._ks.shape[:2], -1)
        result = empty_block(flat.shape[1] * len(read), self._samples).reshape(flat.shape[1], len(read), -1)  # type: ignore[arg-type]
        result[:] = flat[:, :, read].transpose(1, 2, 0)
        return result

    @cached_property
    def local_couplings(self) -> Array:
        """``(cells, pairs, samples)``: each cell's couplings at unit thickness."""
        return np.einsum("cpq,cqs->cps", self._stiffness.map_for(self._ks).weights, self.components)

    @cached_property
    def _layer(self) -> tuple[Array, Array, Array, float]:
        """The arguments that every compiled loop begins with."""
        bottom, most = (
            as_block(np.broadcast_to(a, (len(a), self._samples))) for a in (self.bottom, self.most)
        )
        return self._stiffness.cell_dofs, bottom, most, self.least

    def subtract_divergence(self, x: Array, out: Array) -> None:
        """Take from ``out`` the water that flows away from each unknown."""
        stiffness = self._stiffness
        if in_lanes(self._samples):
            from stochfem.flow import water_table_loops

            weights = stiffness.map_for(self._ks).weights
            components = self.components.reshape(-1, self._samples)
            room = empty_block(2 * stiffness.cell_dofs.shape[1])
            water_table_loops.subtract_divergence(*self._layer, weights, components, as_block(x), room, out)
            return
        first, second = stiffness.pairs
        local = self.potentials(x)
        flows = self.local_couplings * (local[:, first] - local[:, second])
        for ends, sign in ((first, -1), (second, 1)):
            out += sign * summed(stiffness.cell_dofs[:, ends], flows, len(out))

    def cell_thickness(self, x: Array, weights: Array | None = None) -> Array:
        """``(cells, samples)``: the mean of the local thicknesses, each times the weight of its unknown."""
        if not in_lanes(self._samples):
            local = self.thicknesses(x)
            return (local if weights is None else local * weights[self._stiffness.cell_dofs]).mean(axis=1)
        from stochfem.flow import water_table_loops

        result = empty_block(len(self.bottom), self._samples)
        weights = np.ones(x.shape) if weights is None else weights
        water_table_loops.mean_thickness(*self._layer, as_block(x), as_block(weights), result)
        return result

    def discharge(self, x: Array, out: Array) -> None:
        """Write each cell's mean discharge to ``out``, ``(samples, cells, dim)``."""
        dofs = self._stiffness.cell_dofs
        if in_lanes(self._samples):
            from stochfem.flow import water_table_loops

            local = empty_block(dofs.size, self._samples)
            water_table_loops.potentials(*self._layer, as_block(x), local)
        else:
            local = self.potentials(x).reshape(dofs.size, -1)
        self._stiffness.flux(self._ks, local, out, np.arange(dofs.size, dtype=np.int32).reshape(dofs.shape))

    def slopes(self, x: Array) -> Array:
        """The derivative by each head of the potential over the lowest bottom."""
        return np.clip(x - self.base, self.least, self.height)

    def add_transposed(self, x: Array, p: Array, out: Array) -> None:
        """Add to ``out`` the gradient by the coefficient of ``p`` times the divergence at ``x``."""
        stiffness = self._stiffness
        first, second = stiffness.pairs
        potentials = self.potentials(x)
        local = p[stiffness.cell_dofs]
        products = (potentials[:, first] - potentials[:, second]) * (local[:, first] - local[:, second])
        pairs = np.arange(stiffness.cell_edges.size, dtype=np.int32).reshape(stiffness.cell_edges.shape)
        replace(stiffness.map_for(self._ks), targets=pairs).add_transposed(
            products.reshape(pairs.size, -1), out
        )

    def local_products(self, p: Array) -> Array:
        """Each cell's stiffness matrix at unit thickness, times its values of ``p``."""
        local = p[self._stiffness.cell_dofs]
        result = np.zeros(local.shape)
        for pair, (i, j) in enumerate(zip(*self._stiffness.pairs, strict=True)):
            flow = self.local_couplings[:, pair] * (local[:, i] - local[:, j])
            result[:, i] += flow
            result[:, j] -= flow
        return result

    def symmetric_couplings(self, x: Array) -> tuple[Array, Array]:
        """A stiffness matrix for the potential over the lowest bottom, and that potential's derivative.

        On a flat bottom it gives Newton's method. Far above the lowest bottom it gives Picard's.
        """
        slopes = self.slopes(x)
        return self._stiffness.couplings(scaled(self._ks, self.cell_thickness(x, 1 / slopes))), slopes

    @cached_property
    def node_bottom(self) -> Array:
        """The lowest bottom of the cells at each unknown. Below it, the unknown is dry in them all."""
        dofs = self._stiffness.cell_dofs
        order = np.argsort(dofs, axis=None)
        starts = np.searchsorted(dofs.ravel()[order], np.arange(self._stiffness.pattern.count))
        return np.minimum.reduceat(self.bottom[order // dofs.shape[1]], starts)

    def damped(self, x: Array, step: Array) -> Array:
        """The free heads after Newton's ``step``. A rise is taken in the potential, which bounds it."""
        bottom = self.node_bottom[: len(step)]
        height = x[: len(step)] - bottom
        risen = potential(height, self.least, np.inf) + np.maximum(height, self.least) * step
        return bottom + np.where(step > 0, height_of(risen, self.least, np.inf), height + step)

    def directed_couplings(self, x: Array) -> tuple[Array, Array]:
        """The derivatives of each edge's flow by the head at its low end, and minus that at its high end."""
        stiffness = self._stiffness
        first, second = stiffness.pairs
        local = self.thicknesses(x)
        is_low = (stiffness.cell_dofs[:, first] < stiffness.cell_dofs[:, second])[..., None]
        edges = len(stiffness.pattern.low)
        at_low = np.where(is_low, local[:, first], local[:, second]) * self.local_couplings
        at_high = np.where(is_low, local[:, second], local[:, first]) * self.local_couplings
        return summed(stiffness.cell_edges, at_low, edges), summed(stiffness.cell_edges, at_high, edges)
