"""A linear PDE that is stated by scikit-fem forms."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem._arrays import all_aligned, selection
from stochfem._errors import InputError, warn
from stochfem._frozen import Frozen
from stochfem._model import BatchModel, BatchSolver, Description, Values
from stochfem._types import Array
from stochfem.fem.parameter import Value
from stochfem.fem.samples import copied, one_sample
from stochfem.forms.dirichlet import Dirichlet
from stochfem.forms.inputs import FormInput, is_by_place, many_samples
from stochfem.forms.pipeline import FormPipeline
from stochfem.forms.solution import LinearSolution, Readout
from stochfem.forms.system import FormSystem
from stochfem.forms.terms import Forms, listed_terms
from stochfem.io.readers import as_mesh
from stochfem.mesh import Mesh, boundary_facets, wall_among

if TYPE_CHECKING:
    import skfem

Unknowns: TypeAlias = "skfem.DofsView | ArrayLike | str | Sequence[Unknowns] | Mapping[str, Unknowns] | None"


class LinearProblem(Frozen, BatchModel):
    """Find ``u`` with ``a(u, v) = l(v)`` for every ``v`` that is zero at the fixed unknowns.

    Forms read the inputs by name, as ``w.k``. An input is a number or a tensor, or one of those for each
    cell. As in scikit-fem, a form gets a number as it is, and the others as ``(..., cells, points)``.
    On a facet it gets the value of the cell behind.

    Forms that are affine in the inputs are tabulated once, and the tables are checked against the forms on
    every sample. If the matrix is also symmetric and positive definite, samples are solved eight at a time;
    any other problem is solved a sample at a time. ``repr`` says which, and why.

    Parameters
    ----------
    basis : skfem.Basis
        Any element, scalar or vector, on ``mesh.to_skfem()``.
    bilinear : skfem.BilinearForm or list
        ``a``. A list is a sum of forms and of ``(form, basis)`` pairs, such as
        ``(film, basis.boundary("top"))``.
    linear : skfem.LinearForm, list or None
        ``l``, likewise.
    fixed : optional
        The Dirichlet unknowns, as for ``skfem.condense``: ``basis.get_dofs(...)``, indices or a mask.
        The name of a boundary, or a list of any of these, serves too.
    values : float, array_like, callable or Parameter, default 0
        The solution there: a number, one for each component, or a function of ``(n, dim)`` points that gives
        ``(n,)`` or ``(n, components)``. Unknowns that are derivatives or higher modes follow from it. An
        array over all ``basis.N`` unknowns, or over the fixed ones, sets them directly. Any of these may
        be combined with a :class:`Parameter`.

    Raises
    ------
    InputError
        If a form or a basis is of the wrong kind or on another mesh, or ``fixed`` or ``values`` do not fit.

    Examples
    --------
    A bar of two materials, held at one end and pulled at the other:

    >>> import skfem
    >>> basis = skfem.Basis(sf.box_mesh(2.0, 2).to_skfem(), skfem.ElementLineP1())
    >>> stiffness = skfem.BilinearForm(lambda u, v, w: w.k * u.grad[0] * v.grad[0])
    >>> pull = skfem.LinearForm(lambda v, w: w.force * v)
    >>> end = basis.boundary(lambda x: x[0] == 2)
    >>> bar = sf.LinearProblem(basis, stiffness, [(pull, end)], fixed="xmin")
    >>> bar.solve([1.0, 4.0], force=2.0).u.round(6)
    array([0. , 2. , 2.5])
    """

    def __init__(
        self,
        basis: skfem.CellBasis,
        bilinear: Forms,
        linear: Forms,
        *,
        fixed: Unknowns = None,
        values: Value = 0.0,
    ) -> None:
        import skfem

        if not isinstance(basis, skfem.CellBasis):
            raise InputError(
                f"basis must be a skfem.Basis(mesh.to_skfem(), element), got {type(basis).__name__}. "
                "A boundary's basis goes with its form, as a pair."
            )
        mesh = _mesh_of(basis.mesh)
        terms = listed_terms("bilinear", bilinear, basis)
        if not terms:
            raise InputError("bilinear must hold at least one form on some cells or facets.")
        terms += listed_terms("linear", linear, basis)
        dirichlet = Dirichlet(basis, _unknowns(mesh, basis, fixed), values)
        if fixed is None and np.asarray(values, object).astype(bool).any():
            warn("values changes nothing, since no unknown is fixed. Say where it holds, as in fixed='all'.")
        self._system = FormSystem(Readout(mesh, basis), terms, dirichlet)

    @property
    def mesh(self) -> Mesh:  # type: ignore[override]
        """The mesh of the basis."""
        return self._system.readout.mesh

    @property
    def basis(self) -> skfem.CellBasis:
        """The basis, as given."""
        return self._system.readout.basis

    def solve(self, k: FormInput | None = None, **inputs: FormInput) -> LinearSolution:
        """Solve for one sample.

        Parameters
        ----------
        k : array_like, mapping or callable, optional
            The input ``k``: a number, a tensor, ``(cells, ...)``, a mapping by region, or a function of
            the cells' centroids.
        **inputs
            The other inputs that the forms and ``values`` read, likewise.

        Returns
        -------
        LinearSolution
            Its ``u`` is scikit-fem's vector of unknowns.

        Raises
        ------
        InputError
            If an input is missing, has the wrong shape or is not finite, or the factor cannot fit in memory.
        SolverError
            If the matrix is singular, as when a rigid-body motion is left free.

        Examples
        --------
        >>> import skfem
        >>> basis = skfem.Basis(sf.box_mesh(1.0, 2).to_skfem(), skfem.ElementLineP1())
        >>> problem = sf.LinearProblem(basis, lambda u, v, w: w.k * u * v, lambda v, w: w.f * v)
        >>> problem.solve(2.0, f=3.0).u.round(6)
        array([1.5, 1.5, 1.5])
        """
        given = inputs if k is None else {"k": k, **inputs}
        batch = {
            name: one_sample(self.mesh, name, value, tensors=True)[None] for name, value in given.items()
        }
        return self._solutions(given, batch, None)[0]

    def solve_many(
        self, ks: ArrayLike | Iterable[FormInput] | None = None, **inputs: FormInput
    ) -> Sequence[LinearSolution]:
        """Solve for many samples, sharing all work that depends on the mesh and the forms alone.

        Parameters
        ----------
        ks : array_like or iterable, optional
            The input ``k`` of each sample, such as ``field.sample(n)``.
        **inputs
            The other inputs, samples first. A number, or one value a cell, serves every sample. With as
            many samples as cells, give ``(samples, 1)`` for a number a sample, or ``(samples, cells)``.

        Returns
        -------
        sequence of LinearSolution

        Raises
        ------
        InputError, SolverError
            As :meth:`solve` does. The message names the sample.

        Examples
        --------
        >>> import skfem
        >>> basis = skfem.Basis(sf.box_mesh(1.0, 4).to_skfem(), skfem.ElementLineP1())
        >>> problem = sf.LinearProblem(basis, lambda u, v, w: w.k * u * v, lambda v, w: w.f * v)
        >>> [float(s.u[0].round(6)) for s in problem.solve_many([1.0, 2.0], f=[3.0, 5.0])]
        [3.0, 2.5]
        """
        if isinstance(ks, Mapping) or (ks is not None and "k" in inputs):
            raise InputError("ks must hold k for each sample, and only once. Pass other inputs by name.")
        inputs = all_aligned(ks, inputs)
        given = inputs if ks is None else {"k": ks, **inputs}
        # The items of an iterator are needed twice.
        given = {name: list(own) if isinstance(own, Iterator) else own for name, own in given.items()}
        batch = many_samples(self.mesh, given)  # type: ignore[arg-type]
        return self._solutions(given, batch, 0) if len(next(iter(batch.values()))) else ()

    def _solutions(
        self, given: Mapping[str, object], batch: Values, first: int | None
    ) -> Sequence[LinearSolution]:
        by_cell = {name for name, value in given.items() if is_by_place(value)}
        pipeline = FormPipeline(self._system, batch, single=first is None)
        pipeline.check_lengths(by_cell)
        for name in sorted(pipeline.unread(batch)):
            warn(f"The input {name!r} changes nothing: neither a form nor values reads it.")
        return tuple(pipeline.solutions(copied(batch), first))

    def __repr__(self) -> str:
        path = self._system.path()
        return f"LinearProblem({self.basis.N:,} unknowns on {len(self.mesh.cells):,} cells; {path})"

    def _describe(self) -> Description:
        guess = self._system.guess
        return Description(
            guess.needed | self._system.dirichlet.names, {"u": "points"}, optional=guess.optional
        )

    def _batch_solver(self, typical: Values) -> BatchSolver:
        pipeline = FormPipeline(self._system, typical)
        pipeline.check_lengths(None)
        return pipeline


def _mesh_of(theirs: skfem.Mesh) -> Mesh:
    """The mesh whose ``to_skfem()`` this is, or else an equal one."""

    def matches(mesh: Mesh) -> bool:
        return np.array_equal(mesh.points.T, theirs.p[:, : len(mesh.points)]) and np.array_equal(
            np.sort(mesh.cells.T, axis=0), np.sort(theirs.t, axis=0)
        )

    if (mesh := getattr(theirs, "stochfem_mesh", None)) is not None and matches(mesh):
        return mesh
    if matches(mesh := as_mesh(theirs, merge=False)):
        return mesh
    raise InputError("The basis's mesh needs repairs. Build the basis on sf.as_mesh(mesh).to_skfem().")


def _unknowns(mesh: Mesh, basis: skfem.CellBasis, fixed: Unknowns) -> Array:
    """The Dirichlet unknowns, in the order given."""
    from skfem.assembly import DofsView

    if fixed is None:
        return np.zeros(0, np.int64)
    if isinstance(fixed, str):
        facets = boundary_facets(mesh, fixed, "fixed")
        if wall := wall_among(mesh, facets):
            warn(
                f"fixed={fixed!r} also applies to {wall.text}. To leave it free, list boundaries without it."
            )
        fixed = basis.get_dofs(facets)
    if isinstance(fixed, DofsView):
        if not np.array_equal(fixed.obj.element_dofs, basis.dofs.element_dofs):
            raise InputError("fixed comes from get_dofs of a basis with another mesh or element.")
        return fixed.flatten().astype(np.int64)
    if isinstance(fixed, Mapping):
        if not all(isinstance(part, DofsView | np.ndarray | list) for part in fixed.values()):
            raise InputError(
                f"fixed lists unknowns, and values= gives their values, got {reprlib.repr(fixed)}."
            )
        fixed = list(fixed.values())
    if isinstance(fixed, list | tuple) and not all(
        isinstance(part, int | float | np.generic) for part in fixed
    ):
        return np.concatenate([_unknowns(mesh, basis, part) for part in fixed])
    return selection("fixed", fixed, basis.N)
