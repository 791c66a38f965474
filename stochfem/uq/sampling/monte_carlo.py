"""The Monte Carlo driver."""

from __future__ import annotations

from functools import cache

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._protocols import RandomField, sample_limit
from stochfem._types import PathLike
from stochfem.fields.ensemble import Ensemble
from stochfem.uq.execution import ExecutorLike, Model, Quantities, Study, input_count
from stochfem.uq.execution.batches import check_interval
from stochfem.uq.execution.failures import skips, warn_of_skipped
from stochfem.uq.execution.scheduler import Scheduler
from stochfem.uq.layout import stored_layout
from stochfem.uq.result import Result, stored_arguments
from stochfem.uq.sampling import assumptions
from stochfem.uq.sampling.accumulator import SampleAccumulator, bytes_per_value
from stochfem.uq.sampling.pilot import spread_members
from stochfem.uq.sampling.sample_statistics import SampledStatistics
from stochfem.uq.sampling.sketch import PILOT
from stochfem.uq.sampling.sobol_points import REPLICATES, SobolPoints
from stochfem.uq.sampling.stopping import Stop
from stochfem.uq.sampling.streaming import Stream
from stochfem.uq.storage import State
from stochfem.uq.tolerance import LARGEST_COUNT, LONGEST_SHORT


def monte_carlo(
    model: Model,
    field: RandomField,
    *,
    samples: int | None = None,
    seed: int | None = None,
    sampler: str = "random",
    tolerance: float | None = None,
    on_failure: str = "stop",
    quantities: Quantities | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Statistics of a model over realisations of a field, with standard errors.

    The mean of each quantity ``Q`` is ``sum(Q(k_i)) / n`` over ``n`` realisations ``k_i``, and its error
    falls as ``1 / sqrt(n)``. Fields are summarised as they are solved, so memory does not grow with ``n``.

    Parameters
    ----------
    model : Darcy, Transient, LinearProblem or function
        A function takes one realisation, which for ``Inputs`` is a mapping by name. It returns a number,
        an array or a mapping of them.
    field : RandomField
        What is uncertain: a coefficient, several ``Inputs``, or an ``Ensemble``.
    samples : int
        How many realisations to solve; with ``tolerance``, the most. By default, all of an ``Ensemble``.
    seed : int, optional
        Fixes the realisations. By default one is drawn, and recorded in the result.
    sampler : {"random", "sobol"}
        ``"sobol"`` takes 32 independently scrambled Sobol sequences.
    tolerance : float, optional
        Stop once ``error <= tolerance * abs(mean)`` for every number, and every value of a short array or
        a series. A field such as the head counts too if it varies far more than those do.
    on_failure : {"stop", "skip"}
        What to do when a sample raises, or gives NaN or infinity. ``"skip"`` leaves it out, lists it in
        ``result.failed``, and warns that the statistics may be biased.
    quantities : mapping of name -> function or None, optional
        More to report, as functions of the model's output. ``None`` leaves out a quantity of the model's.
    workers : int, optional
        Cores to use. By default a function uses one, and other models all.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run instead. It is left open.
    checkpoint : path, optional
        A file that records progress. The same call resumes from it, a call with more ``samples`` extends
        it, and ``load`` opens it as the result so far.
    progress : bool, optional
        Whether to show a bar. By default, on a terminal or in a notebook.

    Returns
    -------
    Result
        ``result[name]`` has ``mean``, ``std``, ``variance``, ``error``, ``quantile``, ``exceedance``,
        ``interval`` and, unless it is a field, ``samples``.

    Raises
    ------
    InputError
        If the model and the field do not go together, the statistics would not fit in memory, the
        tolerance is out of reach, or the checkpoint is of another study.
    SolverError
        If a sample fails. The message names it, and says how to draw it again.

    Examples
    --------
    >>> mesh = sf.box_mesh(10.0, 20)
    >>> field = sf.LogNormal(sf.LU(mesh, sf.Exponential(length=4.0)))
    >>> flow = sf.Darcy(mesh, head={"xmin": 7.0, "xmax": 5.0})
    >>> result = sf.monte_carlo(flow, field, samples=200, seed=1)
    >>> print(result["head"].mean[10].round(1))
    6.0
    """
    study = Study(model, field, seed, quantities, workers, executor, checkpoint, progress)
    samples = _sample_count(samples, field)
    sobol = _checks.choice("sampler", sampler, ("random", "sobol")) == "sobol"
    skip = skips(on_failure)
    tolerance = None if tolerance is None else _checks.positive("tolerance", tolerance)
    design = SobolPoints(input_count(field, "Sobol sampling"), study.seed) if sobol else None
    settings = {"driver": "monte_carlo", "sampler": sampler}
    accumulator = SampleAccumulator(study, REPLICATES if sobol else 0, 0 if tolerance else samples)
    study.make_room(bytes_per_value(study.field_values(), samples, accumulator.replicates))

    with Scheduler(
        study, accumulator, settings, samples, design=design, checked=bool(tolerance), skip=skip
    ) as scheduler:
        stop = Stop(tolerance, scheduler, accumulator) if tolerance else None
        _sample(scheduler, accumulator, stop)
    _report_failures(scheduler, accumulator)
    if stop:
        stop.warn_of_misses()
    assumptions.warn_of_alike_neighbours(accumulator)
    assumptions.warn_of_heavy_tails(accumulator)
    statistics = {
        name: SampledStatistics(stream, accumulator.is_kept(name))
        for name, stream in accumulator.streams.items()
    }
    seed = None if seed is None and isinstance(field, Ensemble) else study.seed
    layout = study.layout(scheduler.shapes)
    return Result(statistics, layout, settings, accumulator.solved, seed, accumulator.failed)


def restore(state: State) -> Result:
    """The result in a stored file, or the result so far in a checkpoint."""
    if "progress" in state:
        progress = state["progress"]
        failed = np.asarray(progress.get("failed", ())).tolist()
        quantities = progress["quantities"]
        settings = {key: state["settings"][key] for key in ("driver", "sampler")}
        layout = stored_layout(state)
        solves = progress["count"] - len(failed)
        seed: int | None = int(state["settings"]["seed"])
    else:
        failed = np.asarray(state.get("failed", ())).tolist()
        quantities = state["quantities"]
        layout, settings, solves, seed = stored_arguments(state)
    if solves < 2:
        raise InputError("The checkpoint holds one sample so far, and statistics need two. Resume the study.")
    replicates = REPLICATES if settings["sampler"] == "sobol" else 0
    statistics = {}
    for name, item in quantities.items():
        stream = Stream.restored(item, replicates, solves, failed)
        kept = item.get("kept", stream.summary is None and stream.size <= LONGEST_SHORT)
        statistics[name] = SampledStatistics(stream, bool(kept))
    return Result(statistics, layout, settings, solves, seed, failed)


def _sample_count(samples: int | None, field: RandomField) -> int:
    available = sample_limit(field)
    if samples is None and available is None:
        raise InputError(
            "Give samples=, the number of realisations to solve. Only an Ensemble has a default."
        )
    if available is not None and available < 2:
        raise InputError("The ensemble holds one realisation, and statistics need at least 2.")
    count = _checks.integer("samples", available if samples is None else samples, least=2)
    if available is not None and count > available:
        raise InputError(
            f"samples is {count:,}, but the ensemble holds only {available:,} realisations. "
            "Leave samples out to solve them all."
        )
    return min(count, LARGEST_COUNT)


def _sample(scheduler: Scheduler, accumulator: SampleAccumulator, stop: Stop | None) -> None:
    """Solve the pilot samples, which come back whole, and then the rest, which the workers reduce."""

    study = scheduler.study
    is_ensemble = sample_limit(study.field) is not None
    spread = cache(lambda: spread_members(study.field, scheduler.total, study.seed))

    def enough() -> bool:
        if stop is None or accumulator.count % check_interval(accumulator.count) or not stop.is_due():
            return False
        # The first members of an ensemble that is in some order do not stand for the rest.
        return not (is_ensemble and (spread() or assumptions.has_alike_neighbours(accumulator)))

    while accumulator.solved < PILOT and accumulator.count < scheduler.total:
        scheduler.run(min(PILOT + len(accumulator.failed), scheduler.total), enough=enough)
    if accumulator.count < scheduler.total and not enough():
        needs_bins = any(map(accumulator.awaits_sketch, accumulator.streams))
        members = spread() if needs_bins else []
        pilot = scheduler.preview(members) if members else []
        with scheduler.step():
            reducer = accumulator.start_sketches(pilot)
        scheduler.run(scheduler.total, reducer, enough)


def _report_failures(scheduler: Scheduler, accumulator: SampleAccumulator) -> None:
    failed = len(accumulator.failed)
    example = scheduler.first_failure
    if example and accumulator.solved < 2:
        raise scheduler.error(example, f" In all, {failed:,} of {accumulator.count:,} samples failed.")
    warn_of_skipped(failed, accumulator.count, example)
