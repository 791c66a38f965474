"""The collocation driver: a polynomial chaos through a few chosen solves."""

import math
from typing import Any

import numpy as np

from stochfem import _checks
from stochfem._errors import warn
from stochfem._protocols import RandomField
from stochfem._types import Array, PathLike
from stochfem.uq.chaos.designs import Design
from stochfem.uq.chaos.expansion import ChaosStatistics
from stochfem.uq.execution.arguments import Options, input_count
from stochfem.uq.execution.scheduler import Plan, Run
from stochfem.uq.execution.study import Study
from stochfem.uq.execution.worker import Answer, Quantities, Task
from stochfem.uq.result import Result
from stochfem.uq.sampling.sketch import column_blocks
from stochfem.uq.storage import State

_ROUND_OFF = 1e-11
_LARGE_ERROR = 0.1  # As a share of the variance.
_VALUES_AT_ONCE = 2**18


def collocation(
    model: Any,
    field: RandomField,
    *,
    degree: int = 2,
    design: str = "pcm",
    samples: int | None = None,
    seed: int | None = None,
    validation: int = 0,
    quantities: Quantities | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit each quantity with Hermite polynomials in the field's inputs, and take statistics from those.

    With N inputs there are P = (N + degree)! / (N! degree!) terms.

    Args:
        degree: The total degree. For ``"pcm"`` prefer an even one: odd ones lack the origin.
        design: ``"pcm"`` interpolates at the P most probable points that determine the polynomial.
            ``"sparse-grid"`` projects with Smolyak's Gauss-Hermite rules. ``"regression"`` is least
            squares at random points, and ``"lars"`` picks a few terms to fit from fewer than P points.
        samples: The number of random points; by default 3 P for ``"regression"``, 10 N + 50 for ``"lars"``.
        seed: Fixes the random points. By default one is drawn, and recorded in the result.
        validation: The number of further solves, at random points, that measure each quantity's ``error``.
            Without them ``"regression"`` and ``"lars"`` cross-validate, and the grids give no error.

    The other arguments are those of :func:`monte_carlo`.
    """
    study = Study(model, field, seed, Options(quantities, workers, executor, checkpoint, progress))
    dimension = input_count(field, "Collocation")
    points = Design(design, dimension, degree, samples, validation, study.seed)
    settings = {"driver": "collocation", "design": design, "degree": points.degree, "dimension": dimension}
    # Where the field's own stream has the same points, a failure can be reproduced with field.sample.
    own_stream = points.grid is None and type(field).sample is RandomField.sample
    origin = Task(0, 1, np.zeros((1, dimension)))
    plan = Plan(settings, points.total, origin, None if own_stream else points.inputs)
    solves = Solves(points)

    with Run(study, plan, solves) as run:
        run.until(points.total)
    statistics = {
        name: _expansion(points, solves.values.pop(name), name in study.declared) for name in run.shapes
    }
    _warn_of_large_errors(statistics)
    at_random = seed is not None or points.grid is None or validation > 0
    locations = study.locations(run.shapes)
    return Result(
        statistics, study.mesh, locations, settings, points.total, study.seed if at_random else None
    )


class Solves:
    """The ledger of ``collocation``: every quantity at every point."""

    def __init__(self, design: Design) -> None:
        self.design, self.count = design, 0
        self.values: dict[str, Array] = {}

    def add(self, answer: Answer) -> None:
        if not self.values:
            self._allocate(answer.values)
        for name, rows in answer.values.items():
            self.values[name][self.count : self.count + answer.done] = rows
        self.count += answer.done

    def _allocate(self, batch: dict[str, Array]) -> None:
        total, size = self.design.total, sum(rows[0].size for rows in batch.values())
        _checks.fits_in_memory(
            f"Collocation with {total:,} solves, {self.design.terms:,} terms and {size:,} output values",
            8 * max(total, self.design.terms) * size,
            "Lower the degree, report fewer values from a function, or use monte_carlo.",
        )
        self.values = {name: np.empty((total, *rows.shape[1:])) for name, rows in batch.items()}

    def state(self) -> State:
        values = {name: rows[: self.count] for name, rows in self.values.items()}
        return {"count": self.count, "quantities": values}

    def restore(self, state: State) -> None:
        self.add(Answer(0, state["count"], state["quantities"]))


def _expansion(design: Design, solved: Array, one_scale: bool) -> ChaosStatistics:
    """Fit one quantity. ``solved`` is overwritten, so that a large field is in memory only once."""
    values = solved.reshape(len(solved), -1)
    low, high = values.min(axis=0), values.max(axis=0)
    scale = np.maximum(-low, high)
    varies = high - low > _ROUND_OFF * (scale.max() if one_scale else scale)
    reference = values[0].copy()
    values -= reference  # A constant then has no other term, and a large mean costs no digits.

    coefficients, error = _fit(design, values)
    coefficients[0] += reference
    return ChaosStatistics(design.basis, solved.shape[1:], coefficients, varies, error)


def _fit(design: Design, values: Array) -> tuple[Array, Array | None]:
    """Coefficients, and the root-mean-square error if there are points to measure it on."""
    count, terms, size = design.count, design.terms, values.shape[1]
    fresh = design.basis.at(design.inputs(count, design.total)) if design.total > count else None
    coefficients = values[:terms] if terms <= len(values) else np.empty((terms, size))
    errors = []
    # LARS finds a field's patterns, so it needs all the values at once.
    width = size if design.name == "lars" else max(_VALUES_AT_ONCE // len(values), 64)
    for block in column_blocks(size, width):
        fitted, residuals = design.fitter.fit(values[:count, block])
        if fresh is not None:
            residuals = values[count:, block] - fresh @ fitted
        if residuals is not None:
            errors.append(np.sqrt(np.mean(residuals**2, axis=0)))
        coefficients[:, block] = fitted
    if 2 * terms <= len(values):
        coefficients = coefficients.copy()  # Frees the rest.
    return coefficients, np.concatenate(errors) if errors else None


def _warn_of_large_errors(statistics: dict[str, ChaosStatistics]) -> None:
    shares = {}
    for name, item in statistics.items():
        if item._error is not None:
            missed = np.sum(item._error[item._varies] ** 2)
            variance = np.sum(np.ravel(item.variance)[item._varies])
            if missed > _LARGE_ERROR * variance:
                shares[name] = math.sqrt(missed / variance) if variance else math.inf
    if shares:
        listed = ", ".join(f"{share:.0%} for {name!r}" for name, share in shares.items())
        warn(
            f"The surrogate's error is large beside its standard deviation: {listed}. "
            "Raise the degree or the samples, fit a logarithm through quantities=, or use monte_carlo."
        )
