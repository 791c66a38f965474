"""The rounds of a multilevel study: sample the levels, and then decide what more they need."""

import copy
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from stochfem._protocols import sample_limit
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.uq.execution import Answer, Evaluator, Pool, Study
from stochfem.uq.execution.batches import power_of_two_below
from stochfem.uq.multilevel import moments
from stochfem.uq.multilevel.allocation import Summary
from stochfem.uq.multilevel.differences import Differences, Failed, prolongations
from stochfem.uq.multilevel.moments import Level, Moments
from stochfem.uq.multilevel.result import MultilevelStatistics, telescoped
from stochfem.uq.storage import State

_FIRST_LEVELS = 3  # Two differences are the fewest that show a decay.
_PILOT = 32
_FIRST_PILOT = 128  # Level 0 has most of the variance, and is cheap.
_GROWTH = 8  # In one round, so that a variance from few samples wastes little.
_TASKS_A_ROUND = 16  # At least, so that workers share a round and an interruption loses little.
_VALUES_AT_ONCE = 2**20  # 8 MB of inputs and outputs, which stay in the cache.
_BIAS_SHARE = 1 / 3  # Of the tolerance. A bias so small lowers the cover of two errors only from 95% to 94%.


class Estimation:
    """The sums of the levels in use, and the counts that the present round is to reach."""

    def __init__(self, studies: Sequence[Study], costs: Array, spacings: Array, pool: Pool) -> None:
        self.studies = studies
        self.costs = costs + np.append(0, costs[:-1])
        """Of a sample of each level, with its partner on the level below."""
        self.spacings = spacings
        self.pool = pool
        self.members = sample_limit(*(study.field for study in studies))
        """The size of an ensemble, if the fields hold one. Every level then takes its first members."""
        self.jobs: list[Differences] = []
        self.handles: list[object] = []
        self.probes: list[Answer] = []
        """Sample 0 of each level, which gives the shapes and identifies the study."""
        self.levels: list[Level] = []
        self.targets: list[int] = []

    def begin(self, progress: State | None) -> None:
        """Open the first levels, or those of a checkpoint."""
        for _ in range(
            min(_FIRST_LEVELS, len(self.studies)) if progress is None else len(progress["targets"])
        ):
            self._add_level()
        if progress is not None:
            self.targets = progress["targets"].tolist()
            self.levels = [
                {
                    name: {role: Moments(**each) for role, each in roles.items()}
                    for name, roles in level.items()
                }
                for level in progress["levels"].values()
            ]

    def state(self) -> State:
        levels = [
            {name: {role: each._asdict() for role, each in roles.items()} for name, roles in level.items()}
            for level in self.levels
        ]
        return {
            "targets": np.array(self.targets),
            "levels": {str(number): level for number, level in enumerate(levels)},
            "probes": {str(number): probe.values for number, probe in enumerate(self.probes)},
        }

    def steering(self) -> list[str]:
        """What the tolerance applies to: the scalars, or else the arrays off the mesh, or else the fields."""
        shapes = self.probes[0].shapes
        fields = self.studies[1].layout(self.probes[1].shapes).locations
        scalars = [name for name, shape in shapes.items() if not shape]
        names = [name for name, shape in shapes.items() if math.prod(shape)]
        return scalars or [name for name in names if name not in fields] or names

    def summary(self, name: str) -> Summary:
        statistics = self.statistics(name)
        means = [level[name]["difference"].mean for level in self.levels]
        return Summary(
            self.counts(),
            np.array([_root_mean_square(mean) if np.ndim(mean) else mean for mean in means]),
            np.array([np.mean(each) for each in moments.difference_variances(self.levels, name)]),
            *map(_root_mean_square, (statistics.mean, statistics.error, statistics.bias)),
        )

    def counts(self) -> Array:
        return np.array([moments.sample_count(level) for level in self.levels])

    def solves(self) -> int:
        return self._solves(self.counts())

    def statistics(self, name: str) -> MultilevelStatistics:
        return telescoped(name, self.levels, self.jobs, self.spacings, self.members is not None)

    def run(self, tolerance: float, budget: int) -> Iterator[int]:
        """Sample until the tolerance or the budget is reached, and yield the solves of each batch."""
        while True:
            for number in range(len(self.levels)):
                yield from self._fill(number)
            if not (self._raise_targets(tolerance, budget) or self._refine(tolerance, budget)):
                return

    def _fill(self, number: int) -> Iterator[int]:
        tasks = self._batches(number)
        reduced = self.pool.map(Differences.reduce, tasks, self.handles[number])
        for samples, batch in zip(tasks, reduced, strict=True):
            if isinstance(batch, Failed):
                raise self._error(number, batch)
            self.levels[number] = moments.merged(self.levels[number], batch)
            yield len(samples) * (2 if number else 1)

    def _batches(self, number: int) -> list[range]:
        """The rest of a level's round, cut alike whether or not it was interrupted."""
        start = moments.sample_count(self.levels[number])
        stop = int(self.targets[number])
        values = 3 * sum(rows.size for rows in self.probes[number].values.values())
        values += getattr(self.studies[number].field, "dimension", None) or 0
        size = max(power_of_two_below(min(stop // _TASKS_A_ROUND, _VALUES_AT_ONCE // values)), LANES)
        cuts = [start, *range(start - start % size + size, stop, size), stop]
        return [range(*ends) for ends in pairwise(cuts) if ends[0] < ends[1]]

    def _raise_targets(self, tolerance: float, budget: int) -> bool:
        counts = self.counts()
        costs = self.costs[: len(counts)]
        needed = [self.summary(name).needed_samples(costs, tolerance) for name in self.steering()]
        most = np.minimum(_GROWTH * counts, self.members or np.inf)
        more = np.clip(np.max(needed, axis=0), counts, most) - counts
        if not more.any() or self.solves() >= budget:
            return False
        more *= min((budget - self.solves()) / self._solves(np.ceil(more)), 1)
        self.targets = [
            self._available(count + LANES * math.ceil(extra / LANES))
            for count, extra in zip(counts, more, strict=True)
        ]
        return True

    def _refine(self, tolerance: float, budget: int) -> bool:
        summaries = map(self.summary, self.steering())
        is_biased = any(each.bias > _BIAS_SHARE * tolerance * each.scale for each in summaries)
        if is_biased and len(self.levels) < len(self.studies) and self.solves() < budget:
            self._add_level()
            return True
        return False

    def _add_level(self) -> None:
        number = len(self.jobs)
        study = self.studies[number]
        fine = study.evaluator()
        (probe,) = self.pool.map(Evaluator.__call__, [range(1)], self.pool.share(fine))
        if probe.failures:
            raise self._error(number, Failed(probe.failures[0], False))
        job = Differences(fine, None, {})
        if number:
            layouts = self.studies[number - 1].layout(self.probes[-1].shapes), study.layout(probe.shapes)
            maps = prolongations(self.probes[-1], probe, *layouts, number)
            coarse = copy.copy(self.jobs[-1].fine)  # The same solver, on this level's stream.
            coarse.seed = study.seed
            job = Differences(fine, coarse, maps)
        self.jobs.append(job)
        self.handles.append(self.pool.share(job))
        self.probes.append(probe)
        self.levels.append({})
        self.targets.append(self._available(_PILOT if number else _FIRST_PILOT))

    def _available(self, samples: int) -> int:
        return min(samples, self.members or samples)

    def _error(self, number: int, failed: Failed) -> Exception:
        level = number - failed.on_coarse
        return self.studies[number].error(
            failed.failure, remark=f" Take the model and field of level {level}."
        )

    @staticmethod
    def _solves(counts: Array) -> int:
        return int(2 * counts.sum() - counts[0])


def _root_mean_square(values: Array | float) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
