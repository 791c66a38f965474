"""What a linear problem gives for one sample."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from stochfem._frozen import Frozen, read_only
from stochfem._types import Array, PathLike
from stochfem.forms.readout import Readout
from stochfem.io.vtk.writing import write_vtk
from stochfem.mesh import Mesh, pyvista_grid

if TYPE_CHECKING:
    import pyvista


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
