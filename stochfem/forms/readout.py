"""Sparse maps from a basis's unknowns to values at points, and to mean gradients in cells."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._types import Array
from stochfem.forms.interpolation import fresh
from stochfem.mesh import Mesh, cells_holding, shape_values

if TYPE_CHECKING:
    import skfem


_REMEMBERED = 16  # Sets of points: more than a study has quantities that read them.


class LinearReading(NamedTuple):
    """Values that are linear in the unknowns."""

    matrix: sparse.csr_array
    shape: tuple[int, ...]
    """Places first, and then the components of a value."""

    def __call__(self, u: Array) -> Array:
        """The values, for a vector of unknowns or for a sample a row."""
        return (self.matrix @ u.T).T.reshape(*u.shape[:-1], *self.shape)


class Readout(Frozen):
    """Reads the functions of one basis. The fields of a composite element are listed one after another."""

    def __init__(self, mesh: Mesh, basis: skfem.CellBasis) -> None:
        self.mesh = mesh
        self.basis = basis

    def _reading(
        self, functions: Iterable[list[Array]], cells: Array, places: Array, count: int
    ) -> LinearReading:
        """Sum each local function's fields, ``(..., cells, points)``, into the ``places`` of those."""
        matrix = None
        for dofs, fields in zip(self.basis.dofs.element_dofs[:, cells], functions, strict=True):
            values = np.concatenate([np.reshape(np.asarray(field), (-1, *places.shape)) for field in fields])
            shape = np.shape(fields[0])[:-2] if len(fields) == 1 else (len(values),)
            component, cell, point = np.nonzero(values)
            rows = places[cell, point].astype(np.int64) * len(values) + component
            part = sparse.csr_array(
                (values[component, cell, point], (rows, dofs[cell])), (count * len(values), self.basis.N)
            )
            matrix = part if matrix is None else matrix + part
        return LinearReading(matrix, (count, *shape))

    def _functions(self, reference: Array, cells: Array) -> Iterable[list[Array]]:
        basis = self.basis
        element = fresh(basis.elem)
        return (element.gbasis(basis.mapping, reference, j, tind=cells) for j in range(basis.Nbfun))

    @cached_property
    def at_points(self) -> LinearReading:
        """At the mesh's points. Where a function jumps, it is the mean over the cells around."""
        vertices = self.basis.mesh.t.T
        cells = np.arange(len(vertices))
        functions = self._functions(self.basis.mesh.refdom.p, cells)
        matrix, shape = self._reading(functions, cells, vertices, len(self.mesh.points))
        around = np.repeat(np.bincount(vertices.ravel(), minlength=shape[0]), matrix.shape[0] // shape[0])
        matrix.data /= np.repeat(around, np.diff(matrix.indptr))
        return LinearReading(matrix, shape)

    def at(self, what: str, points: ArrayLike) -> LinearReading:
        """At any points in the mesh. The last are remembered, since a study asks in every sample."""
        points = _checks.points(what, points, self.mesh.dim)
        key = points.tobytes()
        for known, reading in self._recent[:]:
            if known == key:
                return reading
        if not len(points):
            return LinearReading(sparse.csr_array((0, self.basis.N)), (0, *self.at_points.shape[1:]))
        cells = cells_holding(self.mesh, what, points)
        reference = self._on_reference_cell(points, cells)
        places = np.arange(len(points))[:, None]
        reading = self._reading(self._functions(reference, cells), cells, places, len(points))
        self._recent[:] = [(key, reading), *self._recent[: _REMEMBERED - 1]]
        return reading

    def _on_reference_cell(self, points: Array, cells: Array) -> Array:
        """``(dim, n, 1)``. Only curved cells use scikit-fem's inverse, which fails at map coordinates."""
        theirs = self.basis.mesh
        if theirs.p.shape[1] != len(self.mesh.points):
            return self.basis.mapping.invF(points.T[:, :, None], tind=cells)
        same_vertex = theirs.t.T[cells, :, None] == self.mesh.cells[cells, None, :]
        weights = shape_values(self.mesh, points, cells)
        return np.einsum("da,pab,pb->dp", theirs.refdom.p, same_vertex, weights)[..., None]

    @cached_property
    def _recent(self) -> list[tuple[bytes, LinearReading]]:
        return []

    @cached_property
    def gradient(self) -> LinearReading:
        """The mean gradient in each cell. It is zero in cells that the basis leaves out."""
        basis = self.basis
        if any(field.grad is None for field in basis.basis[0]):
            raise InputError(
                f"{type(basis.elem).__name__} has no gradient. Use basis.interpolate(solution.u)."
            )
        shares = basis.dx / basis.dx.sum(axis=1, keepdims=True)
        means = ([(field.grad * shares).sum(axis=-1, keepdims=True) for field in own] for own in basis.basis)
        cells = np.arange(basis.nelems) if basis.tind is None else basis.tind
        matrix, shape = self._reading(means, cells, cells[:, None], len(self.mesh.cells))
        return LinearReading(matrix, shape if len(basis.basis[0]) == 1 else (shape[0], -1, self.mesh.dim))
