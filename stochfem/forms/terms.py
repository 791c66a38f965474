"""One form on one basis, evaluated by scikit-fem's own rules."""

from __future__ import annotations

import dis
import itertools
import reprlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from stochfem._errors import InputError, UnknownNameError
from stochfem._types import Array
from stochfem.forms.inputs import missing

if TYPE_CHECKING:
    import skfem

Form: TypeAlias = "skfem.BilinearForm | skfem.LinearForm | Callable[..., Array]"
Forms: TypeAlias = "Form | Sequence[Form | tuple[Form, skfem.AbstractBasis]] | None"
BasisFunction: TypeAlias = "tuple[skfem.DiscreteField, ...]"
"""A function at the quadrature points: one field, or several for a composite element."""


class MissingInput(UnknownNameError):
    """A form asked for an input that is not given."""

    @property
    def name(self) -> str:
        return self.args[1]


class Arguments(Mapping[str, Array]):
    """The ``w`` of a form, at one sample's inputs. It notes which names the form asks for.

    An input hides scikit-fem's own ``x``, ``h`` or ``n``, as a keyword of ``assemble`` does.
    """

    def __init__(self, term: Integral, inputs: Mapping[str, Array], asked: set[str] | None = None) -> None:
        # A form reads inputs as attributes, so these hide behind underscores.
        self._term = term
        self._inputs = inputs
        self._asked = set() if asked is None else asked
        self._values = dict(term.basis.default_parameters())
        self._placed: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        self._asked.add(name)
        if name in self._inputs and name not in self._placed:
            self._values[name] = self._term.at_quadrature_points(np.asarray(self._inputs[name], float))
            self._placed.add(name)
        if name not in self._values:
            raise MissingInput(missing(self._term.title, name, self._inputs), name)
        return self._values[name]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values.keys() | self._inputs.keys())

    def __len__(self) -> int:
        return len(self._values.keys() | self._inputs.keys())

    def __repr__(self) -> str:
        shapes = (f"{name} of shape {np.shape(self._values[name])}" for name in sorted(self._placed))
        return ", ".join(shapes) or "no input"


class Integral:
    """An integral over the *items* of a basis: its cells, or its facets."""

    def __init__(
        self, integrand: Callable[..., Array], basis: skfem.AbstractBasis, is_bilinear: bool
    ) -> None:
        self.integrand = integrand
        self.basis = basis
        self.is_bilinear = is_bilinear
        self.cells = np.arange(basis.nelems) if basis.tind is None else np.asarray(basis.tind)
        """The cell whose inputs each item reads."""
        self.named = _names_in_code(integrand)
        """What the form's code takes from ``w``, whichever branch a sample follows."""
        self._weights = _items_innermost(basis.dx)
        name = getattr(integrand, "__name__", "<lambda>")
        kind = "bilinear" if is_bilinear else "linear"
        self.title = f"The {kind} form {name!r}" if name.isidentifier() else f"A {kind} form"

    def on_items(self, by_cell: Array) -> Array:
        """Values ``(cells, ...)`` as ``(items, ...)``."""
        return by_cell if self.basis.tind is None else by_cell[self.cells]

    def at_quadrature_points(self, value: Array) -> Array:
        """An input as scikit-fem has its fields, ``(..., items, points)``. A number stays a number."""
        if not value.ndim:
            return value[()]
        if len(value) == self.basis.mesh.nelements:
            if value.shape[1:] == (1,) and self.basis.mesh.dim() > 1:  # A table's column is no vector.
                value = value[:, 0]
            value = np.ascontiguousarray(np.moveaxis(self.on_items(value), 0, -1))
        else:
            value = value[..., None]
        return np.broadcast_to(value[..., None], (*value.shape[:-1], *self.basis.dx.shape))

    def integrals(self, trial: BasisFunction, test: BasisFunction, w: Arguments) -> Array:
        """The form on each item. A linear form ignores ``trial``."""
        weights = self._weights
        try:
            with np.errstate(all="ignore"):
                values = self.integrand(*trial, *test, w) if self.is_bilinear else self.integrand(*test, w)
                if np.iscomplexobj(values):
                    raise InputError(f"{self.title} is complex. State it by its real and imaginary parts.")
                values = np.asarray(values * weights)
        except InputError:
            raise
        except (AttributeError, ValueError, IndexError, TypeError) as error:
            raise InputError(f"{self.title} failed: {error}. {self._shapes(w)}") from error
        if values.shape != weights.shape:
            raise InputError(
                f"{self.title} must give a number at each point, not {values.shape}. {self._shapes(w)}"
            )
        return values @ np.ones(weights.shape[1])

    def _shapes(self, w: Arguments) -> str:
        return (
            f"It read {w!r}, where the last two axes are its cells or facets and their quadrature points. "
            f"An input by cell must have a row for each of the mesh's {self.basis.mesh.nelements:,} cells."
        )

    def pairs(self, symmetric: bool) -> tuple[Array, Array]:
        """The local test and trial function of each entry. A symmetric matrix has only a triangle."""
        functions = np.arange(self.basis.Nbfun)
        if not self.is_bilinear:
            return functions, functions
        test, trial = np.nonzero((functions[:, None] <= functions) | (not symmetric))
        return test, trial

    def entries(self, inputs: Mapping[str, Array], symmetric: bool) -> Array:
        """The local matrices or loads, ``(items, entries)``."""
        w = Arguments(self, inputs)
        functions = self.basis.basis
        pairs = zip(*self.pairs(symmetric), strict=True)
        return np.stack([self.integrals(functions[j], functions[i], w) for i, j in pairs], axis=1)

    def random_fields(self, rng: np.random.Generator) -> list[BasisFunction]:
        """For each field, a combination of its local functions. One evaluation on it tries all entries."""
        import skfem

        shares = rng.uniform(-1, 1, (self.basis.Nbfun, self.basis.nelems, 1))

        def combined(parts: tuple[Array | None, ...]) -> Array | None:
            return None if parts[0] is None else _items_innermost(sum(map(np.multiply, shares, parts)))  # type: ignore[arg-type]

        whole = [
            skfem.DiscreteField(*map(combined, zip(*(field.astuple for field in fields), strict=True)))
            for fields in zip(*self.basis.basis, strict=True)
        ]
        return [tuple(field if field is own else field.zeros() for field in whole) for own in whole]


def _items_innermost(array: Array) -> Array:
    """The same ``(..., items, points)``, laid out so that NumPy's inner loops are long."""
    return np.ascontiguousarray(array.swapaxes(-1, -2)).swapaxes(-1, -2)


def _names_in_code(integrand: Callable[..., Array]) -> frozenset[str]:
    """The names in ``w.name`` and ``w["name"]``, where ``w`` is a plain function's last argument."""
    code = getattr(integrand, "__code__", None)
    if code is None:
        return frozenset()
    required = code.co_argcount - len(integrand.__defaults__ or ())
    w = code.co_varnames[:required][-1:]
    return frozenset(
        step.argval
        for before, step in itertools.pairwise(dis.get_instructions(code))
        if step.opname in ("LOAD_ATTR", "LOAD_CONST") and isinstance(step.argval, str)
        # Newer Pythons load two variables in one step.
        if (before.argval[-1:] if isinstance(before.argval, tuple) else (before.argval,)) == w
    )


def listed_terms(what: str, forms: Forms, basis: skfem.AbstractBasis) -> list[Integral]:
    """The terms of the argument ``bilinear`` or ``linear``."""
    import skfem

    is_bilinear = what == "bilinear"
    wanted = skfem.BilinearForm if is_bilinear else skfem.LinearForm
    if not isinstance(forms, list | tuple) or (len(forms) == 2 and isinstance(forms[1], skfem.AbstractBasis)):
        forms = [] if forms is None else [forms]
    terms = []
    for item in forms:
        form, own = item if isinstance(item, list | tuple) and len(item) == 2 else (item, basis)
        integrand = form.form if isinstance(form, wanted) else form
        if isinstance(integrand, skfem.assembly.Form) or not callable(integrand):
            raise InputError(
                f"{what} must be a skfem.{wanted.__name__}, or a list of those and (form, basis) pairs, "
                f"got {reprlib.repr(type(form).__name__)}."
            )
        if not isinstance(own, skfem.AbstractBasis) or not _same_unknowns(own, basis):
            raise InputError(
                f"A basis in {what} must have the mesh and the element of the problem's own, "
                "as basis.boundary('top') has."
            )
        if own.nelems:
            terms.append(Integral(integrand, own, is_bilinear))
    return terms


def _same_unknowns(a: skfem.AbstractBasis, b: skfem.AbstractBasis) -> bool:
    return a is b or (
        type(a.elem) is type(b.elem)
        and np.array_equal(a.dofs.element_dofs, b.dofs.element_dofs)
        and np.array_equal(a.mesh.p, b.mesh.p)
    )
