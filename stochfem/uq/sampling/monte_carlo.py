"""The Monte Carlo driver, and the rule by which it stops at a tolerance."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._protocols import RandomField, sample_limit
from stochfem._types import Array, PathLike
from stochfem.fields.ensemble import Ensemble
from stochfem.uq import tolerance as rules
from stochfem.uq.execution.batches import check_interval
from stochfem.uq.execution.evaluator import Model, Quantities, input_count
from stochfem.uq.execution.outputs import skips, warn_of_skipped
from stochfem.uq.execution.pools import ExecutorLike
from stochfem.uq.execution.scheduler import Scheduler
from stochfem.uq.execution.study import Study
from stochfem.uq.result import Result, stored_arguments
from stochfem.uq.sampling import assumptions
from stochfem.uq.sampling.accumulator import SampleAccumulator, bytes_per_value
from stochfem.uq.sampling.assumptions import spread_members
from stochfem.uq.sampling.sample_statistics import SampledStatistics
from stochfem.uq.sampling.sketch import PILOT
from stochfem.uq.sampling.sobol_points import REPLICATES, SobolPoints
from stochfem.uq.sampling.streaming import Stream
from stochfem.uq.statistics import varies_beyond_round_off
from stochfem.uq.storage import State, stored_failures

_LEAST_SAMPLES = 64  # An error estimated from fewer is too often small by chance.
_WAIT_FOR_EVENT = 10_000  # Samples. A rarer event is work for rare_event.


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
        stop = _StoppingRule(tolerance, scheduler, accumulator) if tolerance else None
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
    if progress := state.get("progress"):
        state = state | {
            "settings": {key: state["settings"][key] for key in ("driver", "sampler")},
            "seed": state["settings"]["seed"],
            "solves": progress["count"] - len(stored_failures(progress)),
            "failed": stored_failures(progress),
        }
    layout, settings, solves, seed, failed = stored_arguments(state)
    if solves < 2:
        raise InputError("The checkpoint holds one sample so far, and statistics need two. Resume the study.")
    replicates = REPLICATES if settings["sampler"] == "sobol" else 0
    statistics = {}
    for name, item in (progress or state)["quantities"].items():
        stream = Stream.restored(item, replicates, solves, failed)
        kept = item.get("kept", stream.summary is None and stream.size <= rules.LONGEST_SHORT)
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
    return min(count, rules.LARGEST_COUNT)


def _sample(scheduler: Scheduler, accumulator: SampleAccumulator, stop: _StoppingRule | None) -> None:
    """Solve the pilot samples, which come back whole, and then the rest, which the workers reduce."""
    study = scheduler.study
    is_ensemble = sample_limit(study.field) is not None
    spread = cache(lambda: spread_members(study.field, scheduler.total, study.seed))
    is_ordered = cache(lambda: assumptions.is_ordered(study.field, study.seed))

    def enough() -> bool:
        if stop is None or accumulator.count % check_interval(accumulator.count) or not stop.is_met():
            return False
        # The first members of an ensemble that is in some order do not stand for the rest.
        return not (
            is_ensemble and (spread() or is_ordered() or assumptions.has_alike_neighbours(accumulator))
        )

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


class _Gap(NamedTuple):
    """How far one quantity is from the tolerance, by its worst value."""

    what: str
    relative_error: float
    needed: float
    """The samples that it takes at least. It is 0 if the quantity is not worth waiting for."""


class _StoppingRule:
    """The test of ``error <= tolerance * abs(mean)``, value by value."""

    def __init__(self, tolerance: float, scheduler: Scheduler, accumulator: SampleAccumulator) -> None:
        self.tolerance = tolerance
        self.scheduler = scheduler
        self.accumulator = accumulator

    def is_met(self) -> bool:
        """Whether to stop. It refuses a tolerance that is out of reach."""
        solved = self.accumulator.solved
        if solved < _LEAST_SAMPLES:
            return False
        gaps = list(self._gaps())
        # While nothing has varied, an event of probability up to 3 / count may merely not have happened yet.
        gaps = gaps or [_Gap("a quantity that has not varied", 3 / solved, 3 / self.tolerance)]
        missed = [gap for gap in gaps if gap.relative_error > self.tolerance and gap.needed]
        for gap in missed:
            self._refuse_if_hopeless(gap)
        return not missed and not (self._unseen_events() and solved < _WAIT_FOR_EVENT)

    def warn_of_misses(self) -> None:
        solved = self.accumulator.solved
        worst = max(self._gaps(), key=lambda gap: gap.relative_error, default=None)
        if worst and worst.relative_error > self.tolerance:
            is_used_up = self.scheduler.total == sample_limit(self.scheduler.study.field)
            more = "Give the ensemble more members" if is_used_up else "Allow more samples"
            warn(
                f"tolerance={self.tolerance:g} was not reached in {solved:,} samples: the relative standard "
                f"error of {worst.what} is {worst.relative_error:.2g}. {more}, unless its mean "
                "is zero: then leave out tolerance, and read its error."
            )
        for what in self._unseen_events():
            warn(
                f"{what} was zero in all {solved:,} samples, so its error of zero says little: it may "
                f"happen with a probability of up to {min(3 / solved, 1):.1g}. "
                "For a smaller one, give rare_event the quantity behind it."
            )

    def _fields(self) -> set[str]:
        return self.scheduler.study.fields(self.scheduler.shapes)

    def _gaps(self) -> Iterator[_Gap]:
        """Those of the numbers and short arrays that vary, and of the fields that vary far more."""
        fields = sorted(self._fields())
        gaps = [self._gap(name, False) for name in self.scheduler.shapes if name not in fields]
        if not any(gaps):
            return filter(None, (self._gap(name, True) for name in fields))
        worst = max(gap.relative_error for gap in gaps if gap)
        return filter(None, [*gaps, *(self._gap_at_peak(name, worst) for name in fields)])

    def _gap_at_peak(self, name: str, of_numbers: float) -> _Gap | None:
        """A field's largest error beside its largest mean, if that counts."""
        stream = self.accumulator.streams[name]
        mean, variance, error = stream.moments()
        least, most = stream.extremes()
        # A value that changes sign may have a mean of zero, which no relative error can be asked of.
        scale = max(np.abs(mean).max(), np.sqrt(variance.max(where=(least < 0) & (most > 0), initial=0)))
        relative = error.max() / scale if scale else 0.0
        if not rules.field_counts(name, relative, of_numbers):
            return None
        what = rules.entry_text(name, stream.shape, int(error.argmax()))
        return _Gap(what, float(relative), float(self._needed(np.asarray(relative))))

    def _gap(self, name: str, is_field: bool) -> _Gap | None:
        stream = self.accumulator.streams[name]
        mean, variance, error = stream.moments()
        least, most = stream.extremes()
        size = np.abs(mean)
        std = np.sqrt(variance)
        # A tiny value beside large ones may have other units, but if it changes sign it is round-off.
        changes_sign = (least < 0) & (most > 0)
        varies = np.where(
            changes_sign | is_field,
            varies_beyond_round_off(least, most, one_scale=True),
            varies_beyond_round_off(least, most, one_scale=False),
        )
        if not varies.any():
            return None
        timed = name in self.scheduler.study.layout(self.scheduler.shapes).timed
        scale = np.maximum(size.reshape(stream.shape), rules.least_scales(mean.reshape(stream.shape), timed))
        scale = np.ravel(scale)
        if is_field:  # Somewhere in a field, such as a flux, the mean passes through zero.
            scale = np.maximum(scale, np.where(changes_sign, np.maximum(std, size.mean()), 0))
        if is_field and name in self.scheduler.integers:  # A map of chances fades to nothing at its edge.
            scale = np.maximum(scale, size.max())
        with np.errstate(all="ignore"):
            relative = np.where(varies, error / scale, 0)
            needed = self._needed(np.where(varies, error / (scale + rules.ZERO_WITHIN * error), 0))
        is_zero = changes_sign & (size < rules.ZERO_WITHIN * error) & (error <= self.tolerance * std)
        is_awaited = (relative > self.tolerance) & ~(is_zero & (needed > self._patience(stream.size)))
        worst = int(np.argmax(relative))
        what = rules.entry_text(name, stream.shape, worst)
        return _Gap(what, float(relative[worst]), float(needed.max(where=is_awaited, initial=0)))

    def _needed(self, relative_errors: Array) -> Array:
        """An error falls as the root of the count, or with Sobol points at best about as the count."""
        power = 1 if self.accumulator.replicates else 2
        return self.accumulator.solved * np.maximum(relative_errors / self.tolerance, 1) ** power

    def _patience(self, size: int) -> float:
        """The most samples to wait for a mean that may be zero. A number gets all of a modest cap."""
        cap = self.scheduler.total
        if cap >= rules.LARGE_CAP:
            return rules.LARGE_CAP / 100
        return cap if size > 1 else np.inf

    def _unseen_events(self) -> list[str]:
        """The values that were always zero, unless they may be plain constants of the model."""
        streams = self.accumulator.streams
        fields = self._fields()
        is_zero = {name: ~np.any(own.extremes(), axis=0).reshape(own.shape) for name, own in streams.items()}
        # Much of a map may be zero for good, so it counts only while all of it is.
        is_zero |= {name: is_zero[name].all() for name in fields}
        study = self.scheduler.study
        if not study.batched and not any(self._gaps()):
            return [repr(name) for name, own in is_zero.items() if own.all()]
        unseen = (
            study.unseen_event(name, own, name in self.scheduler.integers) for name, own in is_zero.items()
        )
        return list(filter(None, unseen))

    def _refuse_if_hopeless(self, gap: _Gap) -> None:
        cap = self.scheduler.total
        if rules.is_out_of_reach(gap.needed, cap):
            raise rules.unreachable(self.tolerance, gap.what, gap.needed, "samples")
        if self.accumulator.lasting_bytes() * min(gap.needed, cap) > _checks.memory_limit():
            reason = ", whose samples would not fit in memory"
            raise rules.unreachable(self.tolerance, gap.what, gap.needed, "samples", reason)
