"""The multilevel driver: rounds that sample the levels, and then decide what more they need."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks, _streams
from stochfem._errors import warn
from stochfem._protocols import RandomField, sample_limit
from stochfem._types import Array, PathLike
from stochfem.solvers.blocks import LANES
from stochfem.uq import tolerance as rules
from stochfem.uq.execution import outputs
from stochfem.uq.execution.batches import even_batches, power_of_two_below
from stochfem.uq.execution.checkpoint import agree
from stochfem.uq.execution.evaluator import Evaluator, Model, Quantities
from stochfem.uq.execution.outputs import Answer, Failure
from stochfem.uq.execution.pools import ExecutorLike, Pool
from stochfem.uq.execution.run import Run
from stochfem.uq.execution.study import Study
from stochfem.uq.layout import layout_of
from stochfem.uq.multilevel import allocation, differences, hierarchy
from stochfem.uq.multilevel.allocation import LevelSummary
from stochfem.uq.multilevel.differences import Differences, Failed, LevelMoments, Moments
from stochfem.uq.multilevel.result import Levels, MultilevelResult, MultilevelStatistics
from stochfem.uq.sampling.assumptions import is_ordered
from stochfem.uq.storage import State

_PILOT = 32
_FIRST_PILOT = 128  # Level 0 has most of the variance, and is cheap.
_GROWTH = 8  # In one round, so that a variance from few samples wastes little.
_TASKS_A_ROUND = 16  # At least, so that workers share a round and an interruption loses little.
_VALUES_AT_ONCE = 2**20  # 8 MB of inputs and outputs, which stay in the cache.


def multilevel(
    levels: Iterable[tuple[Model, RandomField]],
    *,
    tolerance: float,
    seed: int | None = None,
    costs: ArrayLike | None = None,
    budget: int = 100_000_000,
    on_failure: str = "stop",
    quantities: Quantities | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> MultilevelResult:
    """Means and deviations on a fine mesh, from many coarse samples and a few fine corrections.

    ``E[Q_L] = E[Q_0] + sum_l E[Q_l - Q_(l-1)]``, where each difference solves one realisation on two
    meshes. Level ``l`` gets samples in proportion to ``sqrt(variance_l / cost_l)``. Every level is
    solved, at least 32 times, since only a fine mesh shows what the coarse ones miss.

    Parameters
    ----------
    levels : list of (model, field)
        From coarse to fine. The fields share their inputs, as ``field.averaged(mesh)`` does with ``field``.
    tolerance : float
        Stop once ``error <= tolerance * abs(mean)`` for every number, and every value of a short array or
        a series. A field such as the head counts too if it varies far more than those do.
    seed : int, optional
        Repeats the study. By default one is drawn, and recorded in the result.
    costs : (levels,) array, optional
        The cost of one solve on each level, in any unit. By default it follows from the meshes' sizes.
    budget : int
        No further round is begun after this many solves.
    on_failure : {"stop", "skip"}
        As for ``monte_carlo``. A sample that fails on either mesh of its level is left out on both.
        ``result.failed`` lists sample ``i`` of level ``l`` as ``i * len(levels) + l``.
    quantities, workers, executor, checkpoint, progress
        As for ``monte_carlo``. A call with a smaller ``tolerance`` or further levels extends a checkpoint.

    Returns
    -------
    Result
        On the finest mesh. ``result[name]`` has ``mean``, ``std``, ``variance``, the standard
        ``error`` and the ``bias``. ``result.levels`` is the table of ``cells``, ``samples``, ``costs``,
        ``means`` and ``variances``.

    Raises
    ------
    InputError
        If the levels are out of order, their fields do not share their inputs, or the tolerance is
        out of reach.

    Warns
    -----
    UserWarning
        If the bias of the finest level, or the error at the end of the budget, exceeds the tolerance.

    Examples
    --------
    The mean resistance of a unit column is ``E[1 / K] = exp(variance / 2)``.

    >>> meshes = [sf.box_mesh(1.0, cells) for cells in (4, 16, 64)]
    >>> field = sf.LogNormal(sf.LU(meshes[-1], sf.Exponential(variance=0.5, length=0.5)))
    >>> levels = [(sf.Darcy(mesh, head={"xmin": 1, "xmax": 0}), field.averaged(mesh)) for mesh in meshes]
    >>> resistance = {"resistance": lambda solution: 1 / solution.outflow["xmax"]}
    >>> found = sf.multilevel(levels, tolerance=0.03, seed=1, quantities=resistance)["resistance"]
    >>> bool(abs(found.mean - np.exp(0.25)) < 3 * found.error)
    True
    """
    pairs = hierarchy.checked_pairs(levels)
    tolerance = _checks.positive("tolerance", tolerance)
    budget = min(_checks.integer("budget", budget), rules.LARGEST_COUNT)
    skip = outputs.skips(on_failure)
    first = Study(*pairs[0], seed, quantities, workers, executor, checkpoint, progress)
    studies = [first] + [
        Study(*pair, _streams.child_seed(first.seed, number), quantities, workers, executor)
        for number, pair in enumerate(pairs[1:], 1)
    ]
    for study in studies[1:]:
        study.match_bores(first.checkpoint)
    cells = hierarchy.cell_counts(studies)
    solve_costs = hierarchy.solve_costs(studies, cells, costs)
    hierarchy.check_shared_inputs(studies, skip)

    with MultilevelRun(studies, solve_costs, hierarchy.cell_sizes(studies, cells), skip) as run:
        run.sample(tolerance, budget)
    _warn_of_failures(run)
    _warn_of_misses(run, tolerance, budget)
    return _result(run, cells, first.seed)


def _warn_of_failures(run: MultilevelRun) -> None:
    failed = [len(samples) for samples in run.failed]
    remark = f" By level, they number {failed}."
    if run.first_failure:
        number, first = run.first_failure
        level = first.mesh_level(number)
        remark += f" Sample {first.failure.sample}, on level {level}: {first.failure.reason}"
    outputs.warn_of_skipped(sum(failed), int(run.tried().sum()), None, remark)


def _warn_of_misses(run: MultilevelRun, tolerance: float, budget: int) -> None:
    limit, remedy = f"budget={budget:,}", "Raise the budget."
    if run.members is not None and run.spent() < budget:
        limit, remedy = f"The ensemble of {run.members:,} members", "Give it more members."
    controlled = run.controlled()
    has_varied = any(each.varies for values in controlled.values() for each in values)
    probe = run.probes[-1]
    if run.tried().min() < run.least:
        warn(f"{limit} ended before all members were solved, and the ensemble is in some order. {remedy}")
    for name in probe.shapes:
        values = controlled.get(name, [])
        allocation.warn_of_misses(values, tolerance, limit, remedy)
        found = run.statistics(name)
        is_zero = np.asarray((found.mean == 0) & (found.error == 0))
        if name in run.fields:
            is_zero = np.asarray(is_zero.all())
        unseen = run.studies[-1].unseen_event(name, is_zero, name in probe.integers)
        is_constant = name in run.events and not any(each.varies for each in values)
        if unseen or (is_constant and not has_varied):
            warn(
                f"{unseen or repr(name)} never changed in {run.counts()[0]:,} samples, so its "
                "error of zero says little. For a small probability, give rare_event the quantity behind it."
            )


def _result(run: MultilevelRun, cells: Array, seed: int) -> MultilevelResult:
    wholes = {name: run.summary(name) for name in run.controlled()}
    table = Levels(
        cells,
        run.counts(),
        run.costs,
        {name: summary.means for name, summary in wholes.items()},
        {name: summary.variances for name, summary in wholes.items()},
    )
    statistics = {name: run.statistics(name) for name in run.probes[-1].shapes}
    failed = sorted(
        sample * len(cells) + level for level, samples in enumerate(run.failed) for sample in samples
    )
    return MultilevelResult(table, statistics, run.layout, run.settings, run.solves(), seed, failed)


class MultilevelRun(Run):
    """The sums of the levels, and the counts that the present round is to reach.

    Every level is sampled, since coarse meshes that agree say nothing of what a finer one resolves.
    """

    def __init__(self, studies: Sequence[Study], costs: Array, spacings: Array, skip: bool) -> None:
        super().__init__(studies[0], {"driver": "multilevel"})
        self.studies = studies
        self.costs = costs + np.append(0, costs[:-1])
        """Of a sample of each level, with its partner on the level below."""
        self.spacings = spacings
        self.skip = skip
        self.members = sample_limit(*(study.field for study in studies))
        """The size of an ensemble, if the fields hold one. Every level then takes its first members."""
        is_in_order = is_ordered(studies[-1].field, studies[-1].seed)
        self.least = self.members if self.members and is_in_order else 0
        """The first members of an ensemble that is in some order do not stand for the rest."""
        self.levels: list[LevelMoments] = [{} for _ in studies]
        self.failed: list[list[int]] = [[] for _ in studies]
        self.first_failure: tuple[int, Failed] | None = None
        self.targets = [self._available(_PILOT if number else _FIRST_PILOT) for number in range(len(studies))]

    def open_pool(self) -> Pool:
        """The finest level says how many threads fit in memory, unless a level needs processes."""
        return next((study for study in self.studies if not study.batched), self.studies[-1]).pool()

    def prepare(self) -> None:
        studies = self.studies
        evaluators, probes = zip(*map(self._first_solved, range(len(studies))), strict=True)
        self.probes: Sequence[Answer] = probes
        """The first sample that each level solves, which gives the shapes and identifies the study."""
        differences.check_names([probe.shapes for probe in probes])
        cases = [(study.mesh, probe.shapes) for study, probe in zip(studies, probes, strict=True)]
        self.layout = layout_of(studies[-1].description, studies[-1].quantities, *cases)
        self.jobs = [Differences(evaluators[0], None, {})]
        for number in range(1, len(studies)):
            coarse = copy.copy(evaluators[number - 1])  # The same solver, on this level's stream.
            coarse.seed = studies[number].seed
            maps = differences.prolongations(cases, self.layout, number)
            self.jobs.append(Differences(evaluators[number], coarse, maps))
        self.handles = [self.pool.share(job) for job in self.jobs]
        self.fields = studies[-1].fields(probes[-1].shapes).union(*(job.prolongations for job in self.jobs))
        self.events = probes[-1].shapes.keys() - self.fields
        """The quantities that have been only 0 or 1."""

    def state(self) -> State:
        levels = [
            {name: {role: each._asdict() for role, each in roles.items()} for name, roles in level.items()}
            for level in self.levels
        ]
        failed = {str(number): np.array(samples) for number, samples in enumerate(self.failed) if samples}
        return {
            "targets": np.array(self.targets),
            "levels": {str(number): level for number, level in enumerate(levels)},
            "probes": {str(number): probe.values for number, probe in enumerate(self.probes)},
            "events": dict.fromkeys(sorted(self.events), 1),
            "failed": failed or None,
        }

    def restore(self, state: State) -> None:
        """Go on from a checkpoint, which may have fewer levels."""
        if len(state["targets"]) > len(self.studies):
            self.checkpoint.refuse(f"it has {len(state['targets'])} levels")
        if "failed" in state and not self.skip:
            self.checkpoint.refuse(outputs.NEEDS_SKIP)
        for number, values in state["probes"].items():
            if not agree(values, self.probes[int(number)].values):
                self.checkpoint.refuse("its levels give other values")
        for number, target in enumerate(state["targets"].tolist()):
            self.targets[number] = target
            self.failed[number] = np.asarray(state.get("failed", {}).get(str(number), ())).tolist()
            self.levels[number] = {
                name: {role: Moments(**each) for role, each in roles.items()}
                for name, roles in state["levels"][str(number)].items()
            }
        if "events" in state:
            self.events &= state["events"].keys()
        elif self.levels[0]:
            self.events &= differences.events_of_old_checkpoint(self.levels[0])

    def controlled(self) -> dict[str, list[LevelSummary]]:
        """What the tolerance applies to: each value but the fields, and those that vary far more."""
        names = list(self.probes[-1].shapes)
        found = {
            name: allocation.by_value(*self._by_level(name), name in self.layout.timed)
            for name in names
            if name not in self.fields
        }
        errors = [each.error / each.scale for values in found.values() for each in values if each.varies]
        # A flux is constant in each cell, so it differs between any two meshes, even where both are exact.
        for name in filter((self.fields - {"flux"} or self.fields).__contains__, names):
            whole = self.summary(name)
            peak = allocation.at_peak(whole, self.statistics(name))
            if not errors:
                found[name] = [whole, peak] if len(self.fields) < len(names) else [whole]
            elif peak.varies and rules.field_counts(name, peak.error / peak.scale, max(errors)):
                found[name] = [peak]
        return found

    def summary(self, name: str) -> LevelSummary:
        return allocation.as_whole(*self._by_level(name))

    def counts(self) -> Array:
        """The samples of each level that were solved."""
        name = next(iter(self.probes[0].values))
        return np.array([level[name]["difference"].samples if level else 0 for level in self.levels])

    def tried(self) -> Array:
        return self.counts() + [len(samples) for samples in self.failed]

    def solves(self) -> int:
        return int(_solves(self.counts()))

    def spent(self) -> int:
        """The solves that count against the budget, failed ones among them."""
        return int(_solves(self.tried()))

    def statistics(self, name: str) -> MultilevelStatistics:
        variances = self._variances(name)
        return allocation.telescoped(
            name, self.levels, self.jobs, variances, self.spacings, self.members is not None
        )

    def sample(self, tolerance: float, budget: int) -> None:
        """Sample in rounds, until the tolerance or the budget is reached."""
        self.show_progress(None, self.solves())
        while True:
            for number in range(len(self.levels)):
                self._fill(number)
            if not self._raise_targets(tolerance, budget):
                return

    def _variances(self, name: str) -> list[Array]:
        return differences.difference_variances(self.levels, name, name in self.events)

    def _by_level(self, name: str) -> tuple[str, MultilevelStatistics, Array, list[Array], list[Array]]:
        means = [level[name]["difference"].mean for level in self.levels]
        return name, self.statistics(name), self.counts(), means, self._variances(name)

    def _fill(self, number: int) -> None:
        tasks = self._batches(number)
        reduced = self.pool.map(Differences.reduce, tasks, self.handles[number])
        example = None
        for samples, batch in zip(tasks, reduced, strict=True):
            for failed in batch.failed:
                if self.jobs[number].fine.ends_at(failed.failure):
                    raise self._error(number, failed)
                example = example or failed
                self.first_failure = self.first_failure or (number, failed)
            merged = differences.merged_level(self.levels[number], batch.level)
            with self.step(len(samples) * (2 if number else 1)):
                self.events -= batch.not_events
                self.failed[number] += sorted({failed.failure.sample for failed in batch.failed})
                self.levels[number] = merged
        if self.counts()[number] < 2:
            remark = f" Of that level's {self.tried()[number]:,} samples, fewer than 2 were solved."
            earlier = Failed(Failure(self.failed[number][0], "it failed before the checkpoint"), False)
            raise self._error(number, example or earlier, remark)

    def _batches(self, number: int) -> list[range]:
        """The rest of a level's round, cut alike whether or not it was interrupted."""
        start = int(self.tried()[number])
        stop = int(self.targets[number])
        values = 3 * sum(rows.size for rows in self.probes[number].values.values())
        values += getattr(self.studies[number].field, "dimension", None) or 0
        size = max(power_of_two_below(min(stop // _TASKS_A_ROUND, _VALUES_AT_ONCE // values)), LANES)
        return even_batches(start, stop, size)

    def _raise_targets(self, tolerance: float, budget: int) -> bool:
        counts = self.counts()
        tried = self.tried()
        needed = np.maximum(counts, _PILOT * (tried > counts)).clip(self.least)
        for each in chain.from_iterable(self.controlled().values()):
            if each.varies:
                own = each.needed_samples(self.costs, tolerance)
                if self.members is None and rules.is_out_of_reach(_solves(own), budget):
                    raise rules.unreachable(tolerance, each.what, _solves(own), "budget")
                needed = np.maximum(needed, own)
        left = np.inf if self.members is None else self.members - tried
        more = np.minimum(np.minimum(needed, _GROWTH * counts) - counts, left)
        if not more.any() or self.spent() >= budget:
            return False
        more = more * min((budget - self.spent()) / _solves(np.ceil(more)), 1)
        self.targets = [
            self._available(count + LANES * math.ceil(extra / LANES))
            for count, extra in zip(tried, more, strict=True)
        ]
        return True

    def _first_solved(self, number: int) -> tuple[Evaluator, Answer]:
        """A level's evaluator, tuned to the first sample that it can solve, and that sample's answer."""
        study = self.studies[number]
        failures = []
        for sample in range(self._available(outputs.MOST_FAILURES_AT_START) if self.skip else 1):
            try:
                evaluator = study.evaluator(sample, skip=self.skip)
            except Exception as error:
                if not self.skip:
                    raise
                failures.append(Failure.of(sample, error))
                continue
            (probe,) = self.pool.map(
                Evaluator.__call__, [range(sample, sample + 1)], self.pool.share(evaluator)
            )
            if not probe.failures:
                return evaluator, probe
            failures += probe.failures
        remark = f" The next {len(failures) - 1} samples failed too." if self.skip else ""
        raise self._error(number, Failed(failures[0], False), remark)

    def _available(self, samples: int) -> int:
        return min(samples, self.members or samples)

    def _error(self, number: int, failed: Failed, remark: str = "") -> Exception:
        remark = f" Take the model and field of level {failed.mesh_level(number)}.{remark}"
        remedy = outputs.SKIP_REMEDY if failed.failure.skippable and not self.skip else ""
        return self.studies[number].error(failed.failure, remark=remark, remedy=remedy)


def _solves(counts: Array) -> float:
    """A sample of level 0 takes one solve, and any other takes two."""
    return float(2 * counts.sum() - counts[0])
