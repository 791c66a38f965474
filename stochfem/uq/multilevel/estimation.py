"""The rounds of a multilevel study: sample the levels, and then decide what more they need."""

import copy
import math
from collections.abc import Sequence
from itertools import chain

import numpy as np

from stochfem._protocols import sample_limit
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.uq import tolerance as rules
from stochfem.uq.execution import Answer, Evaluator, Failure, Pool, Run, Study
from stochfem.uq.execution.batches import even_batches, power_of_two_below
from stochfem.uq.execution.checkpoint import agree
from stochfem.uq.execution.failures import MOST_FAILURES_AT_START, NEEDS_SKIP, SKIP_REMEDY
from stochfem.uq.layout import layout_of
from stochfem.uq.multilevel import moments, summaries
from stochfem.uq.multilevel.allocation import Summary
from stochfem.uq.multilevel.differences import Differences, Failed, check_names, prolongations
from stochfem.uq.multilevel.moments import Level, Moments
from stochfem.uq.multilevel.result import MultilevelStatistics, telescoped
from stochfem.uq.storage import State

_PILOT = 32
_FIRST_PILOT = 128  # Level 0 has most of the variance, and is cheap.
_GROWTH = 8  # In one round, so that a variance from few samples wastes little.
_TASKS_A_ROUND = 16  # At least, so that workers share a round and an interruption loses little.
_VALUES_AT_ONCE = 2**20  # 8 MB of inputs and outputs, which stay in the cache.


class Estimation(Run):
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
        self.levels: list[Level] = [{} for _ in studies]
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
        check_names([probe.shapes for probe in probes])
        cases = [(study.mesh, probe.shapes) for study, probe in zip(studies, probes, strict=True)]
        self.layout = layout_of(studies[-1].description, studies[-1].quantities, *cases)
        self.jobs = [Differences(evaluators[0], None, {})]
        for number in range(1, len(studies)):
            coarse = copy.copy(evaluators[number - 1])  # The same solver, on this level's stream.
            coarse.seed = studies[number].seed
            self.jobs.append(
                Differences(evaluators[number], coarse, prolongations(cases, self.layout, number))
            )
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
            self.checkpoint.refuse(NEEDS_SKIP)
        if not all(
            agree(values, self.probes[int(level)].values) for level, values in state["probes"].items()
        ):
            self.checkpoint.refuse("its levels give other values")
        for number, target in enumerate(state["targets"].tolist()):
            self.targets[number] = target
            self.failed[number] = np.asarray(state.get("failed", {}).get(str(number), ())).tolist()
            self.levels[number] = {
                name: {role: Moments(**each) for role, each in roles.items()}
                for name, roles in state["levels"][str(number)].items()
            }
        if self.levels[0]:
            self.events &= set(
                state["events"] if "events" in state else moments.events_by_variance(self.levels[0])
            )

    def steering(self) -> dict[str, list[Summary]]:
        """What the tolerance applies to: each value but the fields, and those that vary far more."""
        names = list(self.probes[-1].shapes)
        found = {
            name: summaries.by_value(*self._by_level(name), name in self.layout.timed)
            for name in names
            if name not in self.fields
        }
        errors = [each.error / each.scale for values in found.values() for each in values if each.varies]
        for name in filter(self.fields.__contains__, names):
            whole = self.summary(name)
            peak = summaries.at_peak(whole, self.statistics(name))
            if not errors:
                found[name] = [whole, peak] if len(self.fields) < len(names) else [whole]
            elif peak.varies and rules.field_counts(name, peak.error / peak.scale, max(errors)):
                found[name] = [peak]
        return found

    def summary(self, name: str) -> Summary:
        return summaries.as_whole(*self._by_level(name))

    def counts(self) -> Array:
        """The samples of each level that were solved."""
        return np.array([moments.sample_count(level) for level in self.levels])

    def tried(self) -> Array:
        return self.counts() + [len(samples) for samples in self.failed]

    def solves(self) -> int:
        return int(_solves(self.counts()))

    def spent(self) -> int:
        """The solves that count against the budget, failed ones among them."""
        return int(_solves(self.tried()))

    def statistics(self, name: str) -> MultilevelStatistics:
        variances = self._variances(name)
        return telescoped(name, self.levels, self.jobs, variances, self.spacings, self.members is not None)

    def run(self, tolerance: float, budget: int) -> None:
        """Sample in rounds, until the tolerance or the budget is reached."""
        self.show_progress(None, self.solves())
        while True:
            for number in range(len(self.levels)):
                self._fill(number)
            if not self._raise_targets(tolerance, budget):
                return

    def _variances(self, name: str) -> list[Array]:
        return moments.difference_variances(self.levels, name, name in self.events)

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
            merged = moments.merged(self.levels[number], batch.level)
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
        needed = np.maximum(counts, _PILOT * (tried > counts))
        for each in chain.from_iterable(self.steering().values()):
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
        for sample in range(self._available(MOST_FAILURES_AT_START) if self.skip else 1):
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
        remark = f" The next {len(failures) - 1} samples failed too." * self.skip
        raise self._error(number, Failed(failures[0], False), remark)

    def _available(self, samples: int) -> int:
        return min(samples, self.members or samples)

    def _error(self, number: int, failed: Failed, remark: str = "") -> Exception:
        level = number - failed.on_coarse
        remark = f" Take the model and field of level {level}.{remark}"
        remedy = SKIP_REMEDY if failed.failure.skippable and not self.skip else ""
        return self.studies[number].error(failed.failure, remark=remark, remedy=remedy)


def _solves(counts: Array) -> float:
    return float(2 * counts.sum() - counts[0])
