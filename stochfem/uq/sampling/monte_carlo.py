"""The Monte Carlo driver."""

from typing import Any

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._protocols import RandomField
from stochfem._types import PathLike
from stochfem.uq.execution.arguments import Options, input_count
from stochfem.uq.execution.batches import check_interval
from stochfem.uq.execution.scheduler import Plan, Run
from stochfem.uq.execution.study import Study
from stochfem.uq.execution.worker import Quantities, Task
from stochfem.uq.result import Result
from stochfem.uq.sampling.accumulator import Ensemble
from stochfem.uq.sampling.sample_statistics import SampledStatistics
from stochfem.uq.sampling.sketch import PILOT
from stochfem.uq.sampling.sobol_points import REPLICATES, SobolPoints

# An error estimated from fewer samples is too often small by chance.
_LEAST_FOR_TOLERANCE = 64


def monte_carlo(
    model: Any,
    field: RandomField,
    *,
    samples: int,
    seed: int | None = None,
    sampler: str = "random",
    tolerance: float | None = None,
    quantities: Quantities | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Statistics of ``model`` over realisations of ``field``, with standard errors.

    Args:
        model: A ``Darcy``, or a function of one realisation that returns a number, an array or a
            mapping of them.
        field: The random coefficient.
        samples: How many realisations to solve; with ``tolerance``, the most.
        seed: Fixes the realisations. By default one is drawn, and recorded in the result.
        sampler: ``"random"``, or ``"sobol"`` for 32 independently scrambled Sobol sequences.
        tolerance: Stop once ``error <= tolerance * abs(mean)`` for every scalar quantity.
        quantities: More to report, as ``{name: function of the model's output}``.
        workers: Cores to use. By default a ``Darcy`` uses all, and a function one.
        executor: A ``concurrent.futures`` executor or a Dask client to run on instead.
        checkpoint: A file that records progress. The same call resumes from it, and a call with more
            ``samples`` extends it.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.
    """
    samples = _checks.integer("samples", samples, least=2)
    sobol = _checks.choice("sampler", sampler, ("random", "sobol")) == "sobol"
    if tolerance is not None:
        tolerance = _checks.positive("tolerance", tolerance)
    study = Study(model, field, seed, Options(quantities, workers, executor, checkpoint, progress))
    inputs = SobolPoints(input_count(field, "Sobol sampling"), study.seed) if sobol else None
    settings = {"driver": "monte_carlo", "sampler": sampler}
    plan = Plan(settings, samples, Task(0, 1, None), inputs, checked=tolerance is not None)
    ensemble = Ensemble(REPLICATES if sobol else 0, study.declared)

    with Run(study, plan, ensemble) as run:
        _sample(run, ensemble, samples, tolerance)
    if tolerance is not None:
        _warn_unless_reached(ensemble, tolerance)
    statistics = {
        name: SampledStatistics(stream, ensemble.is_kept(name)) for name, stream in ensemble.streams.items()
    }
    return Result(statistics, study.mesh, study.locations(run.shapes), settings, ensemble.count, study.seed)


def _sample(run: Run, ensemble: Ensemble, samples: int, tolerance: float | None) -> None:
    def enough() -> bool:
        if tolerance is None:
            return False
        if all(run.shapes.values()):
            raise InputError(
                f"tolerance applies to scalar quantities, but the shapes are {run.shapes}. "
                "Add one with quantities={name: function}."
            )
        return ensemble.count % check_interval(ensemble.count) == 0 and _reached(ensemble, tolerance)

    run.until(min(PILOT, samples), enough=enough)
    if tolerance is None:
        ensemble.check_room(samples)
    if ensemble.count < samples and not enough():
        with run.changing_ledger():
            reducer = ensemble.start_sketches()
        run.until(samples, reducer, enough)


def _reached(ensemble: Ensemble, tolerance: float) -> bool:
    if ensemble.count < _LEAST_FOR_TOLERANCE:
        return False
    # While nothing has varied, an event of probability up to 3 / count may merely not have happened yet.
    return max(ensemble.relative_errors().values(), default=3 / ensemble.count) <= tolerance


def _warn_unless_reached(ensemble: Ensemble, tolerance: float) -> None:
    errors = ensemble.relative_errors()
    worst = max(errors, key=errors.__getitem__, default=None)
    if worst is not None and errors[worst] > tolerance:
        warn(
            f"tolerance={tolerance:g} was not reached in {ensemble.count:,} samples: the relative standard "
            f"error of {worst!r} is {errors[worst]:.2g}. Allow more, unless its mean is zero."
        )
