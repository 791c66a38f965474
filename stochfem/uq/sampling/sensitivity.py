"""The sensitivity driver: which of the uncertain inputs matter."""

from __future__ import annotations

from typing import Any

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._protocols import RandomField, sample_limit
from stochfem._types import Array, PathLike
from stochfem.uq.execution import Answer, Evaluator, ExecutorLike, Model, Quantities, Study
from stochfem.uq.execution.scheduler import Scheduler
from stochfem.uq.result import Result, stored_arguments
from stochfem.uq.sampling.accumulator import SampleAccumulator, bytes_per_value
from stochfem.uq.sampling.pick_freeze import BYTES_PER_INPUT, IndexSums, PickFreeze
from stochfem.uq.sampling.sensitivity_statistics import KINDS, SensitivityResult, SensitivityStatistics
from stochfem.uq.sampling.streaming import Stream
from stochfem.uq.statistics import varies_beyond_round_off
from stochfem.uq.storage import State


def sensitivity(
    model: Model,
    inputs: RandomField,
    *,
    samples: int | None = None,
    seed: int | None = None,
    quantities: Quantities | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Each input's share in the variance of each quantity: its first-order and total Sobol index.

    The first-order index is ``Var(E[Q | input]) / Var(Q)``, and the total one adds the input's interactions
    with the others. A whole field counts as one input, whatever its dimension. A derived input has no index:
    it passes its effect to the inputs that it is derived from.

    Parameters
    ----------
    model : Darcy, Transient, LinearProblem or function
        As for ``monte_carlo``.
    inputs : Inputs
        The fields and distributions in it must be independent.
    samples : int
        The number of base samples. With m random inputs, each costs m + 2 solves. The error of an
        index is about ``1 / sqrt(samples)``. With an ``Ensemble``, by default half of its members.
    seed : int, optional
        Fixes the realisations. By default one is drawn, and recorded in the result.
    quantities, workers, executor, checkpoint, progress
        As for ``monte_carlo``.

    Returns
    -------
    Result
        ``result[name].sobol()`` and ``.total_sobol()`` map each input to its index, which for a field is
        a map, and have the standard errors as ``.error``. The other statistics are those of
        ``monte_carlo`` with ``2 * samples``. ``result.write`` includes the maps.

    Raises
    ------
    InputError
        If several inputs come from one ``Ensemble``, and so may not be independent.
    SolverError
        If a solve fails. The message says how to draw its inputs again.

    Examples
    --------
    >>> import scipy.stats
    >>> inputs = sf.Inputs(recharge=scipy.stats.norm(10, 3), pumping=scipy.stats.norm(4, 1))
    >>> result = sf.sensitivity(lambda x: x["recharge"] - x["pumping"], inputs, samples=2000, seed=1)
    >>> print(result["value"].total_sobol()["recharge"].round(1))
    0.9
    """
    study = _MixingStudy(model, inputs, seed, quantities, workers, executor, checkpoint, progress)
    samples = _base_samples(samples, inputs)
    names = study.mixed.names
    study.make_room(bytes_per_value(study.field_values(), 2 * samples, 0) + BYTES_PER_INPUT * len(names))
    settings = {"driver": "sensitivity", "inputs": ", ".join(names)}
    accumulator = _IndexAccumulator(study, samples)
    total = samples * study.mixed.block

    with Scheduler(study, accumulator, settings, total) as scheduler:
        scheduler.run(total)
    statistics = {}
    for name, stream in accumulator.independent.streams.items():
        varies = varies_beyond_round_off(*stream.extremes(), name in study.description.locations)
        indices = accumulator.sums.pop(name).indices(varies)
        statistics[name] = SensitivityStatistics(
            stream, accumulator.independent.is_kept(name), names, indices
        )
    return SensitivityResult(statistics, study.layout(scheduler.shapes), settings, total, study.seed)


def restore(state: State) -> Result:
    """The result in a stored file."""
    names = sorted(state["inputs"], key=state["inputs"].get)
    independent = 2 * state["solves"] // (len(names) + 2)
    statistics = {}
    for name, item in state["quantities"].items():
        indices = {kind: np.array([item[f"{kind}_{each}"] for each in names]) for kind in KINDS}
        stream = Stream.restored(item, 0, independent)
        statistics[name] = SensitivityStatistics(stream, bool(item["kept"]), names, indices)
    return SensitivityResult(statistics, *stored_arguments(state))


def _base_samples(samples: int | None, inputs: RandomField) -> int:
    available = sample_limit(inputs)
    if samples is None and available is None:
        raise InputError("Give samples=, such as 1000. The error of an index is about 1 / sqrt(samples).")
    count = _checks.integer("samples", (available or 0) // 2 if samples is None else samples, least=2)
    if available is not None and 2 * count > available:
        raise InputError(
            f"samples={count:,} needs {2 * count:,} realisations, but the ensemble holds only {available:,}."
        )
    return count


class _MixingStudy(Study):
    """A study whose samples are the mixed realisations of its field."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.mixed = PickFreeze(self.field)

    def evaluator(self, *arguments: Any, **options: Any) -> Evaluator:
        evaluator = super().evaluator(*arguments, **options)
        evaluator.field = self.mixed
        return evaluator

    def recipe(self, sample: int, xi: Array | None) -> str:
        return self.mixed.recipe(sample, self.seed)


class _IndexAccumulator:
    """Gathers solves into whole blocks, for the sums of the indices and the statistics of A and B."""

    def __init__(self, study: _MixingStudy, samples: int) -> None:
        self.block = study.mixed.block
        self.count = 0
        self.independent = SampleAccumulator(study, 0, 2 * samples)
        self.sums: dict[str, IndexSums] = {}
        self.waiting: dict[str, Array] = {}

    def add(self, answer: Answer) -> None:
        self.count += len(answer.samples)
        pairs = {}
        for name, rows in answer.values.items():
            rows = np.concatenate([self.waiting.get(name, rows[:0]), rows], dtype=np.float64)
            whole = len(rows) - len(rows) % self.block
            self.waiting[name] = rows[whole:].copy()
            if whole:
                blocks = rows[:whole].reshape(-1, self.block, *rows.shape[1:])
                pairs[name] = blocks[:, :2].reshape(-1, *rows.shape[1:])
                if name not in self.sums:
                    self.sums[name] = IndexSums(rows[0].flatten())
                self.sums[name].add(blocks.reshape(len(blocks), self.block, -1))
        self.independent.add(Answer(range(self.independent.count, 2 * (self.count // self.block)), pairs))

    def state(self) -> State:
        return {
            "count": self.count,
            "independent": self.independent.state(),
            "sums": {name: sums.state() for name, sums in self.sums.items()},
            "waiting": self.waiting,
        }

    def restore(self, state: State) -> None:
        self.count = state["count"]
        self.independent.restore(state["independent"])
        self.sums = {name: IndexSums.restored(sums) for name, sums in state["sums"].items()}
        self.waiting = state["waiting"]
