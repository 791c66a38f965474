"""The collocation driver: a polynomial chaos through a few chosen solves."""

from __future__ import annotations

import math

import numpy as np

from stochfem import _checks
from stochfem._protocols import RandomField
from stochfem._types import Array, PathLike
from stochfem.fields.inputs import Inputs, uniform_columns
from stochfem.uq.chaos import diagnostics
from stochfem.uq.chaos.designs import Design
from stochfem.uq.chaos.expansion import ChaosResult, ChaosStatistics
from stochfem.uq.execution.evaluator import Model, Quantities, input_count
from stochfem.uq.execution.outputs import Answer
from stochfem.uq.execution.pools import ExecutorLike
from stochfem.uq.execution.scheduler import Scheduler
from stochfem.uq.execution.study import Study
from stochfem.uq.result import Result
from stochfem.uq.sampling.sketch import column_blocks
from stochfem.uq.statistics import varies_beyond_round_off
from stochfem.uq.storage import State

_VALUES_AT_ONCE = 2**18  # Fitted together: 2 MB stay in the cache.
_LEAST_COLUMNS = 64  # A narrower block would spend its time in Python.
_NO_SKIPPING = " Collocation needs every solve: to go on without some, use monte_carlo, which can skip them."


def collocation(
    model: Model,
    field: RandomField,
    *,
    degree: int = 2,
    design: str = "pcm",
    samples: int | None = None,
    seed: int | None = None,
    validation: int = 0,
    quantities: Quantities | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit each quantity with Hermite polynomials in the field's inputs, and take statistics from those.

    A quantity is ``Q(xi) = sum_j c_j Psi_j(xi)``. With N inputs there are
    ``P = (N + degree)! / (N! degree!)`` terms, so this suits few inputs and a smooth output.
    A uniform or log-uniform input has Legendre polynomials in ``2 Phi(xi) - 1`` instead.

    Parameters
    ----------
    model, field
        As for ``monte_carlo``. The field must have a ``dimension``, which is N.
    degree : int
        The total degree. For ``"pcm"`` prefer an even one: odd ones lack the origin.
    design : {"pcm", "sparse-grid", "regression", "lars"}
        ``"pcm"`` interpolates at the P most probable points that determine the polynomial.
        ``"sparse-grid"`` projects with Smolyak's Gauss rules. ``"regression"`` is least
        squares at random points, and ``"lars"`` picks a few terms to fit from fewer than P points.
    samples : int, optional
        The number of random points; by default 3 P for ``"regression"``, and 10 N + 50 for ``"lars"``.
    seed : int, optional
        Fixes the random points. By default one is drawn, and recorded in the result.
    validation : int
        The number of further solves, at random points, that measure each quantity's ``error``.
        Without them ``"regression"`` and ``"lars"`` cross-validate, and the grids give no error. On a model
        of ours, a grid in doubt is checked at 2 to 72 more points, which ``result.solves`` leaves out.
    quantities, workers, executor, checkpoint, progress
        As for ``monte_carlo``.

    Returns
    -------
    Result
        ``result[name]`` has ``mean``, ``std``, ``variance``, ``quantile``, ``exceedance``, ``sobol``,
        ``total_sobol``, ``coefficients`` and ``exponents``. ``result.predict`` evaluates the polynomials.

    Raises
    ------
    InputError
        If the field has no dimension, or the design has over a million solves or does not fit in memory.
    SolverError
        If a solve fails. The message gives its inputs.

    Examples
    --------
    >>> import scipy.stats
    >>> chaos = sf.collocation(lambda inputs: inputs["x"] ** 2, sf.Inputs(x=scipy.stats.norm()))
    >>> print(chaos.solves, chaos["value"].mean.round(6), chaos["value"].variance.round(6))
    3 1.0 2.0
    """
    study = Study(model, field, seed, quantities, workers, executor, checkpoint, progress)
    dimension = input_count(field, "Collocation")
    points = Design(design, dimension, degree, samples, validation, study.seed, uniform_columns(field))
    study.make_room(8 * max(points.total, points.terms))
    settings = {"driver": "collocation", "design": design, "degree": points.degree, "dimension": dimension}
    # Where the field's own stream has the same points, a failure can be reproduced with field.sample.
    own_stream = points.grid is None and type(field).sample in (RandomField.sample, Inputs.sample)
    inputs = None if own_stream else points.inputs
    solves = _Solves(points)

    with Scheduler(
        study,
        solves,
        settings,
        points.total,
        typical=np.zeros((1, dimension)),
        design=inputs,
        remedy=_NO_SKIPPING,
    ) as scheduler:
        scheduler.run(points.total)
        scheduler.save()  # Fitting overwrites the solves.
        groups = _input_columns(field)
        statistics = {}
        fits = {}
        error_shares = {}
        for name in scheduler.shapes:
            solved = solves.values.pop(name)
            varies = varies_beyond_round_off(
                solved.min(axis=0).ravel(), solved.max(axis=0).ravel(), name in study.description.locations
            )
            widest = diagnostics.Widest.of(solved)
            coefficients, error = _fit(points, solved)
            statistics[name] = ChaosStatistics(points.basis, groups, coefficients, varies, error)
            fits[name] = diagnostics.Fit(points.basis, coefficients.reshape(points.terms, -1), varies, widest)
            error_shares[name] = fits[name].error_share(error)
        if points.grid is not None and not validation:
            error_shares = diagnostics.check_grid(scheduler, fits, points.inputs(0, points.total))
    diagnostics.warn_of_large_errors(error_shares, points.grid is not None)
    at_random = seed is not None or points.grid is None or validation > 0
    layout = study.layout(scheduler.shapes)
    seed = study.seed if at_random else None
    return ChaosResult(statistics, layout, settings, points.total, seed)


class _Solves:
    """The accumulator of ``collocation``: every quantity at every point."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.count = 0
        self.values: dict[str, Array] = {}

    def add(self, answer: Answer) -> None:
        if not self.values:
            self._allocate(answer)
        for name, rows in answer.values.items():
            self.values[name][answer.samples.start : answer.samples.stop] = rows
        self.count += len(answer.samples)

    def _allocate(self, answer: Answer) -> None:
        total = self.design.total
        size = sum(map(math.prod, answer.shapes.values()))
        _checks.fits_in_memory(
            f"Collocation with {total:,} solves, {self.design.terms:,} terms and {size:,} output values",
            8 * max(total, self.design.terms) * size,
            "Lower the degree, report fewer values from a function, or use monte_carlo.",
        )
        self.values = {name: np.empty((total, *shape)) for name, shape in answer.shapes.items()}

    def state(self) -> State:
        values = {name: rows[: self.count] for name, rows in self.values.items()}
        return {"count": self.count, "quantities": values}

    def restore(self, state: State) -> None:
        self.add(Answer(range(state["count"]), state["quantities"]))


def _fit(design: Design, solved: Array) -> tuple[Array, Array | None]:
    """Coefficients, and the root-mean-square error if there are points to measure it on.

    ``solved`` is overwritten, so that a large field is in memory only once.
    """
    values = solved.reshape(len(solved), -1)
    reference = values[0].copy()
    values -= reference  # A constant then has no other term, and a large mean costs no digits.
    count = design.count
    size = values.shape[1]
    fresh = design.basis.at(design.inputs(count, design.total)) if design.total > count else None
    coefficients = values[: design.terms] if design.terms <= len(values) else np.empty((design.terms, size))
    errors = []
    # LARS finds a field's patterns, so it needs all the values at once.
    width = size if design.name == "lars" else max(_VALUES_AT_ONCE // len(values), _LEAST_COLUMNS)
    for block in column_blocks(size, width):
        fitted, residuals = design.fitter.fit(values[:count, block])
        if fresh is not None:
            residuals = values[count:, block] - fresh @ fitted
        if residuals is not None:
            errors.append(np.sqrt(np.mean(residuals**2, axis=0)))
        coefficients[:, block] = fitted
    if 2 * design.terms <= len(values):
        coefficients = coefficients.copy()  # Frees the rest.
    coefficients[0] += reference
    return coefficients.reshape(-1, *solved.shape[1:]), np.concatenate(errors) if errors else None


def _input_columns(field: RandomField) -> dict[str, slice]:
    """The columns of ``xi`` that belong to each random input. A plain field is the input ``k``."""
    if not isinstance(field, Inputs):
        return {"k": slice(0, field.dimension)}
    return {name: columns for name, columns in field.slices.items() if columns.stop > columns.start}
