"""The wells' part in the equations: their loads, the couplings of their screens, and their resistances."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from stochfem._types import Array
from stochfem.fem.sparse_maps import FewRows, gather, scatter
from stochfem.fem.stiffness import Stiffness
from stochfem.flow.intakes import Intakes
from stochfem.flow.well_index import resistances


class WellTerms:
    """Sparse maps in the pattern's numbering. Coefficients ``ks`` hold a sample a row."""

    def __init__(self, wells: Intakes, stiffness: Stiffness) -> None:
        pattern = stiffness.pattern
        self._cells = wells.cells
        on_screen = wells.screened[wells.well]
        self.has_screens = bool(on_screen.any())
        self.weighted_sum = scatter(wells.well, len(wells), wells.weights)
        """From intakes to wells: a mean for a point, and an integral along a screen."""
        self.shares = sparse.csr_array(scatter(wells.well, len(wells), wells.weights * ~on_screen).T)
        """From the rates of wells without a screen to their intakes."""

        dofs = pattern.number[wells.dofs]
        bores = pattern.number[wells.bores]
        self.heads = self.shares.T @ gather(dofs, wells.values, pattern.count)
        """From the unknowns to each well's computed head."""
        self.heads = sparse.csr_array(self.heads + gather(bores, wells.screened, pattern.count))
        self.loads = sparse.csr_array(self.heads.T)
        """From the rates to the load."""

        within, rest = resistances(stiffness, wells)
        self.resistance = rest[:, None]
        """A well's head lies this far above the computed one, per rate and at unit transmissivity."""
        self.index = (on_screen * wells.weights / within)[:, None]
        """The conductance between each intake and its bore, at unit conductivity."""
        linked = np.column_stack([dofs, bores[wells.well]])[on_screen]
        signs = np.column_stack([-wells.values, np.ones(len(dofs))])[on_screen]
        spread = scatter(np.flatnonzero(on_screen), len(dofs))
        self.screen_drop = spread @ gather(linked, signs, pattern.count)
        """From the unknowns to the head in the bore less that at each intake."""
        self.screen_couplings = spread @ pattern.outer_products(linked, signs)
        """``(intakes, edges)``: the couplings of a unit conductance."""
        self.to_edges = FewRows(self.screen_couplings.T)

    def radial_conductivity(self, ks: Array) -> Array:
        """``(intakes, samples)``: the geometric mean of the horizontal principal conductivities."""
        own = ks[:, self._cells]
        if own.ndim == 2:
            return own.T
        xx = own[..., 0, 0]
        return (xx * np.sqrt(own[..., 1, 1] / xx - (own[..., 0, 1] / xx) ** 2)).T

    def pull_back_conductivity(self, ks: Array, weights: Array, out: Array) -> None:
        """Add the gradient of ``sum(weights * radial_conductivity(ks))`` to ``out``."""
        if ks.ndim == 2:
            np.add.at(out, (slice(None), self._cells), weights.T)
            return
        halves = (weights * self.radial_conductivity(ks)).T[..., None, None] / 2
        np.add.at(
            out[..., :2, :2], (slice(None), self._cells), halves * np.linalg.inv(ks[:, self._cells, :2, :2])
        )
