"""What a linear problem gives for one sample, read from its unknowns by sparse maps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen, read_only
from stochfem._types import Array, PathLike
from stochfem.forms.dirichlet import fresh
from stochfem.io.vtk.writing import write_vtk
from stochfem.mesh import Mesh, cells_holding, pyvista_grid, shape_values

if TYPE_CHECKING:
    import pyvista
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


class LinearSolution(Frozen):
    """A solution, as made by :meth:`LinearProblem.solve` and :meth:`LinearProblem.solve_many`.

    Examples
    --------
    >>> import skfem
    >>> basis = skfem.Basis(sf.box_mesh(1.0, 2).to_skfem(), skfem.ElementLineP1())
    >>> mass = skfem.BilinearForm(lambda u, v, w: w.k * u * v)
    >>> sf.LinearProblem(basis, mass, skfem.LinearForm(lambda v, w: v)).solve(4.0).u.round(9)
    array([0.25, 0.25, 0.25])
    """

    mesh: Mesh
    """The mesh of the problem."""
    u: Array
    """``(basis.N,)``: scikit-fem's vector of unknowns, Dirichlet values included."""

    def __init__(self, readout: Readout, u: Array, inputs: Mapping[str, Array]) -> None:
        self._readout = readout
        self._inputs = inputs
        self.mesh = readout.mesh
        self.u = u

    @cached_property
    def inputs(self) -> Mapping[str, Array]:
        """Name -> the value that this solution was computed from."""
        return MappingProxyType(self._inputs)

    @cached_property
    def at_points(self) -> Array:
        """``(points,)`` or ``(points, components)``: the solution at ``mesh.points``, as drivers report it.

        Where the element is discontinuous, it is the mean over the cells around a point.
        """
        return read_only(self._readout.at_points(self.u))

    @cached_property
    def gradient(self) -> Array:
        """``(cells, dim)`` or ``(cells, components, dim)``: the mean gradient in each cell."""
        return read_only(self._readout.gradient(self.u))

    def u_at(self, points: ArrayLike) -> Array:
        """The solution at points inside the mesh, by the element's own functions.

        Parameters
        ----------
        points : array_like, shape (n, dim)

        Returns
        -------
        ndarray, shape (n,) or (n, components)

        Raises
        ------
        InputError
            If a point is outside the mesh.

        Examples
        --------
        >>> from skfem import Basis, ElementLineP2
        >>> from skfem.models import laplace, unit_load
        >>> basis = Basis(sf.box_mesh(1.0, 2).to_skfem(), ElementLineP2())
        >>> problem = sf.LinearProblem(basis, laplace, unit_load, fixed=basis.get_dofs())
        >>> problem.solve().u_at([0.1]).round(6)  # x (1 - x) / 2
        array([0.045])
        """
        return self._readout.at("points", points)(self.u)

    def write(self, path: PathLike) -> None:
        """Write ``u`` at the mesh's points for ParaView, as a vector if it has a component for each axis.

        Parameters
        ----------
        path : str or Path
            A ``.vtu``, ``.vtkhdf`` or ``.vtk`` file.

        Examples
        --------
        >>> from skfem import Basis, ElementLineP1
        >>> from skfem.models import mass, unit_load
        >>> basis = Basis(sf.box_mesh(1.0, 2).to_skfem(), ElementLineP1())
        >>> sf.LinearProblem(basis, mass, unit_load).solve().write("u.vtu")
        """
        write_vtk(path, self.mesh, point_data={"u": self.at_points})

    def to_pyvista(self) -> pyvista.UnstructuredGrid:
        """The array that :meth:`write` writes, on a PyVista grid.

        Returns
        -------
        pyvista.UnstructuredGrid

        Examples
        --------
        >>> from skfem import Basis, ElementLineP1
        >>> from skfem.models import mass, unit_load
        >>> basis = Basis(sf.box_mesh(1.0, 2).to_skfem(), ElementLineP1())
        >>> sf.LinearProblem(basis, mass, unit_load).solve().to_pyvista()["u"].shape
        (3,)
        """
        return pyvista_grid(self.mesh, point_data={"u": self.at_points})

    def __repr__(self) -> str:
        return f"LinearSolution({len(self.u):,} unknowns, from {self.u.min():.6g} to {self.u.max():.6g})"
