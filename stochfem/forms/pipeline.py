"""The one path from inputs to solutions, for ``solve``, ``solve_many``, the drivers and ``infer``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from stochfem import _checks
from stochfem._errors import InputError, SolverError
from stochfem._frozen import Frozen, read_only
from stochfem._model import Batch, Probe, Values
from stochfem._types import Array
from stochfem.fem.input_map import Gradients
from stochfem.forms.assembly import Evaluation, Tables
from stochfem.forms.factors import Solved
from stochfem.forms.inputs import finite_samples, first_sample, padded, sample_of
from stochfem.forms.probing import names_read
from stochfem.forms.readings import as_numbers, columns_of_numbers
from stochfem.forms.solution import LinearSolution
from stochfem.forms.system import SET_UP, System
from stochfem.solvers.blocks import LANES
from stochfem.solvers.interface import Solver
from stochfem.solvers.matrices import Matrices


class FormSolver(Frozen):
    """Solves samples like the first of ``typical``, from any number of threads.

    A ``single`` sample is solved without a compiler, if its size allows.
    """

    def __init__(self, system: System, typical: Values, single: bool = False) -> None:
        self._system = system
        self._single = single
        self._columns = columns_of_numbers(system, typical)
        typical = as_numbers(typical, self._columns)
        self._form_names, self.names = system.read(typical)
        self._typical = {name: np.array(values[:1], float) for name, values in typical.items()}
        self._regular = False  # Once a sample is known to be so, no free rigid motion needs looking for.

    def _working(self, inputs: Values) -> dict[str, Array]:
        return {name: _checks.floats(f"The input {name!r}", inputs[name]) for name in self.names}

    def unread(self, inputs: Values) -> set[str]:
        """The inputs that none of these samples leads the problem to read."""
        inputs = as_numbers(inputs, self._columns)
        names = inputs.keys() - set(self.names)
        for row in range(1, _count(inputs)):
            for term in self._system.terms if names else ():
                with suppress(Exception):  # The solve reports it.
                    names -= names_read(term, sample_of(inputs, row))
        return names

    def _tables(self, working: Values) -> Tables:
        tables = self._system.tables({name: working[name] for name in self._form_names})
        if tables.tabulated:
            with SET_UP:
                tables.maps  # noqa: B018  # They are made here, once, and not by every thread.
        return tables

    @cached_property
    def _obstacle(self) -> str | None:
        return self._tables(self._typical).obstacle(first_sample(self._typical))

    @cached_property
    def _back_end(self) -> Solver | None:
        """The solver of definite samples, unless none are to be expected."""
        layout = self._system.layout

        def typical() -> Matrices | None:
            entries = self._tables(self._typical).entries(padded(self._typical, LANES), LANES)
            usable = np.isfinite(entries).all() and (layout.diagonal(entries) > 0).all()
            return layout.matrices(entries) if usable else None

        if self._obstacle or not layout.free:
            return None
        return (self._single and self._system.single_solver()) or self._system.lane_solver(typical)

    def blocks(self, inputs: Values, keep: ExitStack | None) -> Iterator[tuple[Array, Solved]]:
        """Solve a block of samples at a time. Their factors are freed at once, or when ``keep`` closes."""
        obstacle = None
        for rows, block, assembly, solver, misfit in self._groups(inputs):
            with ExitStack() as stack, np.errstate(all="ignore"):
                solved = Solved(
                    self._system,
                    assembly,
                    solver,
                    block,
                    len(rows),
                    keep or stack,
                    thorough=not self._regular,
                    once=keep is None,
                )
            self._regular |= not solved.failed.all()
            obstacle = obstacle or self._obstacle or misfit or solved.obstacle
            self._system.note_path(obstacle)
            yield rows, solved

    def _groups(self, inputs: Values) -> Iterator[_Group]:
        """The samples of each block that the tables fit, and then each of the others alone."""
        count = _count(inputs)
        inputs = as_numbers(inputs, self._columns)
        working = self._working(inputs)
        tables = self._tables(working)
        with SET_UP:
            solver = self._back_end if tables.tabulated else None
        step = solver.block_size if solver else 1
        for start in range(0, count, step):
            rows = np.arange(start, min(start + step, count))
            # Another sample may lead a form to inputs that the typical one did not.
            block = _rows_of({**inputs, **working}, slice(start, start + step))
            misfits = tables.misfits(block, len(rows))
            if len(misfits) < len(rows):
                fits = np.delete(rows - start, list(misfits)) if misfits else slice(None)
                yield _Group(
                    rows[fits], _rows_of({name: block[name] for name in working}, fits), tables, solver
                )
            for row, misfit in sorted(misfits.items()):
                alone = slice(row, row + 1)
                yield _Group(rows[alone], _rows_of(block, alone), self._system.evaluation, None, misfit)

    def unknowns(self, inputs: Values, first: int | None) -> Array:
        """``(samples, basis.N)``. Samples count from ``first`` in messages, unless there is only one."""
        layout = self._system.layout
        count = _count(inputs)
        _checks.fits_in_memory(
            f"Keeping {count:,} solutions",
            8 * count * layout.count,
            "Solve fewer at a time, or use monte_carlo.",
        )
        finite = finite_samples(self._working(inputs), count)
        for sample in np.flatnonzero(~finite):
            for name in self.names:
                _checks.finite(
                    name if first is None else f"Sample {first + sample} of {name}", inputs[name][sample]
                )
        u = np.empty((count, layout.count))
        for rows, solved in self.blocks(inputs, None):
            for column in np.flatnonzero(solved.failed):
                _refuse(solved.entries[:, column], None if first is None else first + rows[column])
            u[rows] = solved.x.take(layout.number, axis=0).T[: len(rows)]
        return u

    def solutions(self, inputs: Values, u: Array) -> tuple[LinearSolution, ...]:
        """One for each sample, as views of the arrays."""
        inputs = {name: read_only(np.asarray(values)) for name, values in inputs.items()}
        return tuple(
            LinearSolution(self._system.readout, row, {name: values[i] for name, values in inputs.items()})
            for i, row in enumerate(u)
        )

    def __call__(self, inputs: Values, first: int) -> Batch:
        u = self.unknowns(inputs, first)
        return Batch({"u": self._system.readout.at_points(u)}, self.solutions(inputs, u))

    def observer(self, probes: Sequence[Probe]) -> FormObserver:
        """Read only these values, with their derivatives."""
        readout = self._system.readout
        matrices = []
        for probe in probes:
            _checks.choice("The observed quantity", probe.quantity, ["u"])
            if probe.times is not None:
                raise InputError("A LinearProblem has no times. Leave out times=.")
            reading = readout.at_points if probe.points is None else readout.at("at", probe.points)
            matrices.append(reading.matrix[:, self._system.layout.order])
        return FormObserver(self, matrices, not self._tables(self._typical).misfits(self._typical, 1))


class _Group(NamedTuple):
    """Samples that are solved together."""

    rows: Array
    inputs: Values
    assembly: Tables | Evaluation
    solver: Solver | None
    misfit: str | None = None
    """Why the tables do not serve them."""


def _rows_of(inputs: Values, rows: slice | Array) -> dict[str, Array]:
    return {name: values[rows] for name, values in inputs.items()}


def _count(inputs: Values) -> int:
    """The number of samples. A problem with no inputs has one."""
    return len(next(iter(inputs.values()), [None]))


def _refuse(entries: Array, sample: int | None) -> NoReturn:
    which = "" if sample is None else f" of sample {sample}"
    if not np.isfinite(entries).all():
        raise InputError(
            f"The forms are not finite at the inputs{which}. Look for a division by zero or a root."
        )
    raise SolverError(
        f"The matrix{which} is singular in double precision, so there is no unique solution. The usual "
        "cause is a rigid-body motion or a constant that is left free: hold it with fixed=, or add a Robin "
        "term. Others are a coefficient of zero, and an extreme contrast or slenderness."
    )


class FormObserver:
    """Probes of a linear problem, as sparse rows on its unknowns."""

    def __init__(self, solver: FormSolver, matrices: list[sparse.csr_array], differentiable: bool) -> None:
        self._solver = solver
        self._matrix = sparse.vstack(matrices, "csr")
        self.sizes: Sequence[int] = [matrix.shape[0] for matrix in matrices]
        self.differentiable = differentiable

    @contextmanager
    def linearise(self, inputs: Values) -> Iterator[_Linearisation]:
        """Solve these samples, and hold their factors until the block ends."""
        with ExitStack() as stack:
            yield _Linearisation(self._matrix, inputs, list(self._solver.blocks(inputs, stack)))


class _Linearisation:
    def __init__(self, matrix: sparse.csr_array, inputs: Values, blocks: list[tuple[Array, Solved]]) -> None:
        self._matrix = matrix
        self._inputs = inputs
        self._blocks = blocks
        self.predicted = np.empty((_count(inputs), matrix.shape[0]))
        for rows, solved in blocks:
            self.predicted[rows] = (matrix @ solved.x).T[: len(rows)]

    def pullback(self, weights: Array) -> Gradients:
        gradients: Gradients = {}
        for rows, solved in self._blocks:
            by_x = np.zeros_like(solved.x)
            by_x[:, : len(rows)] = self._matrix.T @ weights[rows].T
            with np.errstate(all="ignore"):
                for name, values in solved.pullback(by_x).items():
                    if name not in gradients:
                        gradients[name] = np.zeros(self._inputs[name].shape)
                    gradients[name][rows] = values[: len(rows)].reshape(len(rows), *gradients[name].shape[1:])
        return gradients
