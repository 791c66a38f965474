"""What every sample of a linear problem shares, and the choice of its solver."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from functools import cached_property

import cloudpickle

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._frozen import Frozen
from stochfem._model import Values
from stochfem.forms.assembly import AffineTables, Evaluation, Guess, guess_inputs, names_read
from stochfem.forms.dirichlet import Dirichlet
from stochfem.forms.inputs import Kind, kind_of, missing
from stochfem.forms.layout import EntryLayout
from stochfem.forms.solution import Readout
from stochfem.forms.terms import Integral
from stochfem.solvers.interface import Solver
from stochfem.solvers.matrices import Matrices
from stochfem.solvers.memory import fits_as_last_resort
from stochfem.solvers.scipy_backend import SciPySolver

_FAST = "affine, symmetric and positive definite"

SET_UP = threading.RLock()
"""Held while a thread builds what all will share."""


class FormSystem(Frozen):
    """The terms, the Dirichlet values and the layout of a problem, with the tables made so far."""

    def __init__(self, readout: Readout, terms: Sequence[Integral], dirichlet: Dirichlet) -> None:
        self.readout = readout
        self.terms = terms
        self.dirichlet = dirichlet
        self.layout = EntryLayout(terms, readout.basis.N, dirichlet.fixed)

    def __reduce__(self) -> tuple[Callable[[bytes], FormSystem], tuple[bytes]]:
        # A decorated form has taken its function's name, so pickle alone cannot find that.
        return _restored, (cloudpickle.dumps(self.__getstate__()),)

    @cached_property
    def guess(self) -> Guess:
        """What is known of the inputs before any are given."""
        return guess_inputs(self.terms)

    @cached_property
    def evaluation(self) -> Evaluation:
        """The assembly of samples that no tables fit."""
        return Evaluation(self.terms, self.layout)

    @cached_property
    def _tables(self) -> dict[frozenset[tuple[str, Kind]], AffineTables]:
        return {}

    def read(self, inputs: Values) -> tuple[list[str], list[str]]:
        """The names of the inputs that the forms read, and of all that the problem reads."""
        for name in sorted(self.dirichlet.names - inputs.keys()):
            raise InputError(missing("values", name, inputs))
        sample = {name: _checks.floats(f"The input {name!r}", values[0]) for name, values in inputs.items()}
        for name in self.guess.needed & inputs.keys():  # A form would fail less clearly on a wrong shape.
            kind_of(name, sample[name][None], len(self.readout.mesh.cells))
        by_forms = set().union(
            *(names_read(term, sample) | (term.named & sample.keys()) for term in self.terms)
        )
        return sorted(by_forms), sorted(by_forms | self.dirichlet.names)

    def tables(self, inputs: Values) -> AffineTables:
        """The tables for samples like these of the inputs that the forms read."""
        kinds = {name: kind_of(name, values, len(self.readout.mesh.cells)) for name, values in inputs.items()}
        key = frozenset(kinds.items())
        with SET_UP:
            if key not in self._tables:
                self._tables[key] = AffineTables(self.terms, self.layout, kinds)
            return self._tables[key]

    @cached_property
    def _last_path(self) -> list[str]:
        return []

    def note_path(self, obstacle: str | None) -> None:
        """Remember how the last samples were solved."""
        self._last_path[:] = [_slow(obstacle) if obstacle else f"solved in lanes, since it is {_FAST}"]

    def path(self) -> str:
        """How samples are solved, and why. Before the first solve, it is judged from guessed inputs."""
        if self._last_path:
            return self._last_path[0]
        if self.guess.sample is None:
            return "the first solve chooses the path"
        inputs = {name: value[None] for name, value in self.guess.sample.items()}
        obstacle = self.tables(inputs).obstacle(self.guess.sample)
        return _slow(obstacle) if obstacle else f"solved in lanes if it proves {_FAST}"

    @cached_property
    def _is_lagrange(self) -> bool:
        """Whether the unknowns are values of one continuous scalar, as the multigrid assumes."""
        import skfem

        element = self.readout.basis.elem
        return isinstance(element, skfem.ElementH1) and set(element.dofnames) == {"u"}

    @cached_property
    def _cholesky(self) -> Solver:
        from stochfem.solvers.direct import CholeskySolver

        return CholeskySolver(self.layout.sparsity)

    def single_solver(self) -> Solver | None:
        """A back end for one definite sample that needs no compiler, unless it would be far slower."""
        solver = SciPySolver(self.layout.sparsity, self.readout.mesh.dim)
        return solver if solver.is_direct or self._is_lagrange else None

    def lane_solver(self, typical: Callable[[], Matrices | None]) -> Solver:
        """A back end for many definite samples. ``typical`` gives eight like them, if it has any."""
        from stochfem.solvers.choice import choose_solver

        solver = self._cholesky
        if self._is_lagrange and (matrices := typical()) is not None:
            solver = choose_solver(solver, lambda: matrices)  # type: ignore[arg-type]
        if solver is self._cholesky:
            self._check_room("Factoring eight samples")
        return solver

    def check_room_for_lu(self) -> None:
        """Refuse a pivoted factorisation that cannot fit. It takes about as much as eight in lanes."""
        if not SciPySolver(self.layout.sparsity, 3).is_direct:
            with SET_UP:
                self._check_room("Factoring the matrix")

    def _check_room(self, what: str) -> None:
        nbytes = self._cholesky.factor_bytes
        if not fits_as_last_resort(nbytes):
            raise InputError(
                f"{what} of {self.layout.free:,} unknowns needs {nbytes / 1e9:.3g} GB, which does not fit "
                f"beside the rest in {_checks.memory_limit() / 1e9:.3g} GB of memory. "
                "Use a coarser mesh or an element of lower degree."
            )


def _slow(obstacle: str) -> str:
    return f"solved a sample at a time, since {obstacle[0].lower()}{obstacle[1:]}"


def _restored(state: bytes) -> FormSystem:
    system = FormSystem.__new__(FormSystem)
    system.__setstate__(cloudpickle.loads(state))
    return system
