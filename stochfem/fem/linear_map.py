"""Assembly as a linear map from per-sample values to the entries of an operator or a load."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stochfem._frozen import read_only
from stochfem._types import Array
from stochfem.solvers.blocks import LANES, empty_block


def in_lanes(samples: int) -> bool:
    """Whether so many samples go to the compiled loops. Any other number stays with NumPy."""
    return samples % LANES == 0


def flat_rows(values: Array) -> Array:
    """Samples as the rows of the one array type that the loops are compiled for."""
    return read_only(np.require(values, float, ["C", "A"]).reshape(len(values), -1))


@dataclass(frozen=True, eq=False)
class LinearMap:
    """``out[targets[i, e], s] += sum over q of weights[i, e, q] * values[s, cells[i], components[q]]``.

    An item ``i`` is a cell or a facet, and ``e`` counts its entries of a matrix or of a load.
    ``values`` hold a sample a row, with any trailing axes flattened, and ``out`` a sample a column.
    """

    weights: Array
    """``(items, entries, components)``."""
    targets: Array
    """``(items, entries)``, of int32."""
    cells: Array | None = None
    """The cell that each item reads. By default item ``i`` reads cell ``i``."""
    components: Array | None = None
    """The components that are read. By default they all are."""

    @cached_property
    def _arguments(self) -> tuple[Array, Array, Array, Array]:
        items, _, count = self.weights.shape
        cells = np.arange(items) if self.cells is None else self.cells
        components = np.arange(count) if self.components is None else self.components
        indices = (np.ascontiguousarray(array, np.int32) for array in (self.targets, cells, components))
        return np.ascontiguousarray(self.weights, float), *indices  # type: ignore[return-value]

    def add(self, values: Array, out: Array) -> None:
        """Add the image of ``values``, ``(samples, cells, ...)``, to the C-ordered ``(rows, samples)``."""
        weights, targets, cells, components = self._arguments
        values = values.reshape(len(values), values.shape[1], -1)
        if in_lanes(len(values)):
            from stochfem.fem import loops

            room = empty_block(len(components))
            loops.add_image(*self._arguments, values.shape[2], flat_rows(values), room, out)
            return
        for sample, own in enumerate(values):
            local = np.einsum("ieq,iq->ie", weights, own[cells[:, None], components])
            out[:, sample] += np.bincount(targets.ravel(), local.ravel(), len(out))

    def add_transposed(self, rows: Array, out: Array) -> None:
        """Add the transpose's image of ``(rows, samples)`` to the C-ordered ``(samples, cells, ...)``."""
        weights, targets, cells, components = self._arguments
        out = out.reshape(len(out), out.shape[1], -1)
        if in_lanes(len(out)):
            from stochfem.fem import loops

            room = empty_block(len(components))
            flat = out.reshape(len(out), -1)
            loops.add_transposed(*self._arguments, out.shape[2], np.ascontiguousarray(rows), room, flat)
            return
        for sample, own in enumerate(out):
            local = np.einsum("ieq,ie->iq", weights, rows[targets, sample])
            np.add.at(own, (cells[:, None], components), local)
