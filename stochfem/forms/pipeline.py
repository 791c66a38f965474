"""A linear problem on the shared pipeline.

Where an input's shape can be read in two ways, the forms settle which, and if they take both it warns.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochfem import _checks
from stochfem._errors import InputError, SolverError, warn
from stochfem._model import Probe, Values
from stochfem._types import Array
from stochfem.fem.input_map import Gradients
from stochfem.fem.pipeline import BlockObserver, Pipeline, Transpose
from stochfem.fem.samples import SampleBlock, check_finite, padded, rows_of, sample_count
from stochfem.forms.assembly import AffineTables, Evaluation, FormSample, names_read
from stochfem.forms.factors import Solved
from stochfem.forms.solution import LinearSolution, Readout
from stochfem.forms.system import SET_UP, FormSystem
from stochfem.solvers.blocks import LANES
from stochfem.solvers.interface import Solver
from stochfem.solvers.matrices import Matrices

_SINGULAR = (
    "The matrix{of} is singular in double precision, so there is no unique solution. The usual "
    "cause is a rigid-body motion or a constant that is left free: hold it with fixed=, or add a Robin "
    "term. Others are a coefficient of zero, and an extreme contrast or slenderness."
)
_NOT_FINITE = "The forms are not finite at the inputs{of}. Look for a division by zero or a root."
_TRIES = 64  # Every choice among six columns.


class _Vectors(NamedTuple):
    u: Array
    """``(samples, basis.N)``."""


def _solution(readout: Readout, stored: _Vectors, inputs: Values) -> LinearSolution:
    return LinearSolution(readout, stored.u, inputs)


class FormPipeline(Pipeline[_Vectors, LinearSolution]):
    """Solves samples like the first of ``typical``.

    A ``single`` sample is solved without a compiler, if its size allows.
    """

    def __init__(self, system: FormSystem, typical: Values, single: bool = False) -> None:
        self._system = system
        self._single = single
        self._columns = columns_of_numbers(system, typical)
        typical = as_numbers(typical, self._columns)
        self._form_names, self.names = system.read(typical)
        self._typical = {name: np.array(values[:1], float) for name, values in typical.items()}
        self._regular = False  # Once a sample is known to be so, no free rigid motion needs looking for.
        self._hindrance: str | None = None  # The first reason for which a sample left the lanes.
        self.make_solution = partial(_solution, system.readout)

    def working(self, inputs: Values) -> Values:
        """All are kept, since another sample may lead a form to inputs that the typical one did not."""
        inputs = as_numbers(inputs, self._columns)
        return inputs | {name: _checks.floats(f"The input {name!r}", inputs[name]) for name in self.names}

    def check(self, working: Values, first: int | None) -> None:
        check_finite({name: working[name] for name in self.names}, first)

    def check_lengths(self, by_cell: Collection[str] | None) -> None:
        """Warn of each input whose length fits two readings. ``by_cell`` names those whose type says so."""
        check_lengths(self._system, {name: self._typical[name][0, ...] for name in self.names}, by_cell)

    def unread(self, inputs: Values) -> set[str]:
        """The inputs that none of these samples leads the problem to read."""
        inputs = as_numbers(inputs, self._columns)
        names = inputs.keys() - set(self.names)
        for row in range(1, sample_count(inputs)):
            for term in self._system.terms if names else ():
                with suppress(Exception):  # The solve reports it.
                    names -= names_read(term, rows_of(inputs, row))
        return names

    def _tables(self, working: Values) -> AffineTables:
        tables = self._system.tables({name: working[name] for name in self._form_names})
        if tables.tabulated:
            with SET_UP:
                tables.maps  # noqa: B018  # They are made here, once, and not by every thread.
        return tables

    @cached_property
    def _obstacle(self) -> str | None:
        finite = {name: np.where(np.isfinite(own[0]), own[0], 1.0) for name, own in self._typical.items()}
        return self._tables(self._typical).obstacle(finite)

    def back_end(self) -> Solver | None:
        with SET_UP:
            return self._back_end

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

    def empty(self, samples: int) -> _Vectors:
        count = self._system.layout.count
        remedy = "Solve fewer at a time, or use monte_carlo."
        _checks.fits_in_memory(f"Keeping {samples:,} solutions", 8 * samples * count, remedy)
        return _Vectors(np.empty((samples, count)))

    def solve_block(self, block: SampleBlock, out: _Vectors) -> None:
        for rows, solved in self.solved_groups(block, None):
            if solved.failed.any():
                column = solved.failed.argmax()
                bad = np.arange(block.size)[None] == rows[column]
                if not np.isfinite(solved.entries[:, column]).all():
                    block.faults.report(bad, lambda *_: _NOT_FINITE)
                block.faults.report(bad, lambda *_: _SINGULAR, SolverError)
            out.u[rows] = solved.x.take(self._system.layout.number, axis=0).T[: len(rows)]

    def solved_groups(self, block: SampleBlock, keep: ExitStack | None) -> Iterator[tuple[Array, Solved]]:
        """Some rows at a time, solved. Their factors are freed at once, or when ``keep`` closes."""
        for rows, inputs, assembly, solver, misfit in self._groups(block):
            with ExitStack() as stack, np.errstate(all="ignore"):
                options = {"thorough": not self._regular, "once": keep is None}
                solved = Solved(self._system, assembly, solver, inputs, len(rows), keep or stack, **options)
            self._regular |= not solved.failed.all()
            self._hindrance = self._hindrance or self._obstacle or misfit or solved.obstacle
            self._system.note_path(self._hindrance)
            yield rows, solved

    def _groups(self, block: SampleBlock) -> Iterator[_Group]:
        """The samples that the tables fit, and then each of the others alone."""
        rows = np.arange(block.size)
        tables = self._tables(block.inputs)
        misfits = tables.misfits(block.inputs, block.size)
        if len(misfits) < block.size:
            fits = np.delete(rows, list(misfits))
            read = {name: block.inputs[name] for name in self.names}
            solver = self.back_end()
            for group in [fits] if solver else fits[:, None]:
                is_whole = solver and not misfits
                yield _Group(group, read if is_whole else rows_of(read, group), tables, solver)
        for row, misfit in sorted(misfits.items()):
            alone = slice(row, row + 1)
            yield _Group(rows[alone], rows_of(block.inputs, alone), self._system.evaluation, None, misfit)

    def reported(self, stored: _Vectors) -> Mapping[str, Array]:
        return {"u": self._system.readout.at_points(stored.u)}

    def observer(self, probes: Sequence[Probe]) -> BlockObserver:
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
    assembly: AffineTables | Evaluation
    solver: Solver | None
    misfit: str | None = None
    """Why the tables do not serve them."""


class FormObserver(BlockObserver):
    """Probes of a linear problem, as sparse rows on its unknowns."""

    _pipeline: FormPipeline

    def __init__(
        self, pipeline: FormPipeline, matrices: list[sparse.csr_array], differentiable: bool
    ) -> None:
        super().__init__(pipeline)
        self._matrix = sparse.vstack(matrices, "csr")
        self.sizes = [matrix.shape[0] for matrix in matrices]
        self.differentiable = differentiable

    def predict(self, block: SampleBlock, keep: ExitStack) -> tuple[Array, Transpose]:
        groups = list(self._pipeline.solved_groups(block, keep))
        predicted = np.empty((self._matrix.shape[0], block.size))
        for rows, solved in groups:
            predicted[:, rows] = (self._matrix @ solved.x)[:, : len(rows)]

        def transpose(weights: Array) -> Gradients:
            gradients: Gradients = {}
            for rows, solved in groups:
                by_x = np.zeros_like(solved.x)
                by_x[:, : len(rows)] = self._matrix.T @ weights[:, rows]
                for name, values in solved.pullback(by_x).items():
                    total = gradients.setdefault(name, np.zeros(block.inputs[name].shape))
                    total[rows] = values[: len(rows)].reshape(len(rows), *total.shape[1:])
            return gradients

        return predicted, transpose


def columns_of_numbers(system: FormSystem, typical: Values) -> Collection[str]:
    """The inputs ``(samples, 1)`` that stand for numbers: all but those that a form needs as vectors."""
    columns = [name for name, values in typical.items() if np.shape(values)[1:] == (1,)]
    if not columns:
        return ()
    choices = (own for size in range(len(columns), -1, -1) for own in itertools.combinations(columns, size))
    for chosen in itertools.islice(choices, _TRIES):
        if _forms_take(system, rows_of(as_numbers(typical, chosen), 0)):
            return chosen
    return ()


def as_numbers(inputs: Values, columns: Collection[str]) -> dict[str, Array]:
    """The inputs, with these columns as ``(samples,)``."""
    return {name: values[:, 0] if name in columns else values for name, values in inputs.items()}


def check_lengths(system: FormSystem, sample: FormSample, by_cell: Collection[str] | None) -> None:
    """Warn of each input of one sample whose length fits two readings.

    ``by_cell`` names those whose type says so. A driver gives ``None``, since it passes on only arrays.
    """
    mesh = system.readout.mesh
    cells = len(mesh.cells)
    dim = mesh.dim
    # Vectors, and tensors of second and fourth order, whole or in Mandel's notation.
    tensors = {(size,) * order for size in {dim, 3, 6} for order in (1, 2)} | {(dim,) * 4} if dim > 1 else ()
    for name, value in sample.items():
        fits_cells = value.shape[:1] == (cells,) and cells > 1 and name not in (by_cell or ())
        if name in system.dirichlet.names:
            system.dirichlet.warn_if_ambiguous(f"The input {name!r}", value.shape)
            if system.dirichlet.is_by_cell:
                continue
            if name in (by_cell or ()):
                raise InputError(
                    f"values reads the input {name!r}, so that must be a number or an array, not by cell. "
                    f"Put a function of points in the problem, as values=Parameter({name!r}) * function."
                )
            if fits_cells and (by_cell is None or name in system.guess.needed):
                warn(
                    f"values reads the input {name!r} as a list of unknowns or components, though it is as "
                    "long as a field on the cells, which values cannot read. To be explicit, give values an "
                    "input of its own and of another length: over all unknowns, or over only the fixed ones."
                )
        elif fits_cells and value.shape in tensors:
            repeated = np.broadcast_to(value, (cells, *value.shape))
            if _forms_take(system, {**sample, name: repeated}):
                one_a_cell = f"the shape ({cells}, 1)" if value.ndim == 1 else "a function of the centroids"
                warn(
                    f"The input {name!r} is read as one value for each of the {cells} cells, but its shape "
                    f"{value.shape} is also that of one vector or tensor. To be explicit, give {one_a_cell}, "
                    f"or repeat the one for each cell, as {repeated.shape}."
                )


def _forms_take(system: FormSystem, sample: FormSample) -> bool:
    try:
        for term in system.terms:
            names_read(term, sample)
    except Exception:  # A user's form may raise anything for a shape that it was not written for.
        return False
    return True
