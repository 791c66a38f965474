"""The sensitivity driver and its result: which of the uncertain inputs matter."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._protocols import RandomField, sample_limit
from stochfem._types import Array, PathLike
from stochfem.uq.execution.evaluator import Evaluator, Model, Quantities
from stochfem.uq.execution.outputs import Answer, Failure, skips, warn_of_skipped
from stochfem.uq.execution.pools import ExecutorLike
from stochfem.uq.execution.scheduler import Scheduler
from stochfem.uq.execution.study import Study
from stochfem.uq.result import Result, stored_arguments, table_lines
from stochfem.uq.sampling.accumulator import SampleAccumulator, bytes_per_value
from stochfem.uq.sampling.assumptions import warn_of_heavy_tails
from stochfem.uq.sampling.pick_freeze import BYTES_PER_INPUT, IndexSums, PickFreeze
from stochfem.uq.sampling.sample_statistics import SampledStatistics
from stochfem.uq.sampling.streaming import Stream
from stochfem.uq.statistics import Statistic, range_text, varies_beyond_round_off
from stochfem.uq.storage import State, stored_failures
from stochfem.uq.tolerance import MOST_SOLVES

_KINDS = ("sobol", "sobol_error", "total_sobol", "total_sobol_error")

_MOST_PRINTED = 8  # Quantities whose indices are listed, at a line for each input.


def sensitivity(
    model: Model,
    inputs: RandomField,
    *,
    samples: int | None = None,
    seed: int | None = None,
    on_failure: str = "stop",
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
    on_failure : {"stop", "skip"}
        As for ``monte_carlo``. ``result.failed`` has the numbers of the failed solves, which count m + 2 to
        a base sample. The indices leave out each base sample that has one.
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
    skip = skips(on_failure)
    study.mixed.warn_of_dependence(study.seed)
    names = study.mixed.names
    study.make_room(bytes_per_value(study.field_values(), 2 * samples, 0) + BYTES_PER_INPUT * len(names))
    settings = {"driver": "sensitivity", "inputs": ", ".join(names)}
    accumulator = _IndexAccumulator(study, samples)
    total = samples * study.mixed.block

    with Scheduler(study, accumulator, settings, total, skip=skip) as scheduler:
        scheduler.run(total)
    failed = accumulator.failed
    _report_failures(scheduler, failed, study.mixed.block)
    warn_of_heavy_tails(accumulator.independent)
    statistics = {}
    for name, stream in accumulator.independent.streams.items():
        least, most = stream.extremes()
        varies = varies_beyond_round_off(least, most, name in study.description.locations)
        indices = accumulator.sums.pop(name).indices(varies)
        statistics[name] = SensitivityStatistics(
            stream, accumulator.independent.is_kept(name), names, indices
        )
    layout = study.layout(scheduler.shapes)
    return SensitivityResult(statistics, layout, settings, total - len(failed), study.seed, failed)


def restore(state: State) -> Result:
    """The result in a stored file."""
    names = sorted(state["inputs"], key=state["inputs"].get)
    block = len(names) + 2
    failed = stored_failures(state)
    skipped = _among_independent(failed, block)
    independent = 2 * (state["solves"] + len(failed)) // block - len(skipped)
    statistics = {}
    for name, item in state["quantities"].items():
        indices = {kind: np.array([item[f"{kind}_{each}"] for each in names]) for kind in _KINDS}
        stream = Stream.restored(item, 0, independent, skipped)
        statistics[name] = SensitivityStatistics(stream, bool(item["kept"]), names, indices)
    return SensitivityResult(statistics, *stored_arguments(state))


def _among_independent(solves: Sequence[int], block: int) -> list[int]:
    """The numbers that these solves have among the A and B of all blocks, if they are such."""
    return [2 * (solve // block) + solve % block for solve in solves if solve % block < 2]


def _report_failures(scheduler: Scheduler, failed: Sequence[int], block: int) -> None:
    samples = scheduler.total // block
    whole = samples - len({solve // block for solve in failed})
    example = scheduler.first_failure
    if whole < 2:
        remark = f" Only {whole} of {samples:,} base samples had no failed solve, and the indices need 2."
        raise scheduler.error(example or Failure(failed[0], "it failed before the checkpoint"), remark)
    remark = f" The indices rest on the {whole:,} of {samples:,} base samples in which no solve failed."
    warn_of_skipped(len(failed), scheduler.total, example, remark)


def _base_samples(samples: int | None, inputs: RandomField) -> int:
    available = sample_limit(inputs)
    if samples is None and available is None:
        raise InputError("Give samples=, such as 1000. The error of an index is about 1 / sqrt(samples).")
    if available is not None and available < 4:
        raise InputError(f"The ensemble holds {available} realisations, and indices need at least 4.")
    count = _checks.integer("samples", (available or 0) // 2 if samples is None else samples, least=2)
    if available is not None and 2 * count > available:
        raise InputError(
            f"samples={count:,} needs {2 * count:,} realisations, but the ensemble holds only {available:,}. "
            "Leave samples out to use them all."
        )
    if count > MOST_SOLVES:
        raise InputError(f"samples is over {MOST_SOLVES:.0e}, which would never finish. Ask for fewer.")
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
        """The solves of the unfinished block that did not fail."""
        self.failed: list[int] = []

    def add(self, answer: Answer) -> None:
        start = self.count - self.count % self.block
        self.count += len(answer.samples)
        stop = self.count - self.count % self.block
        self.failed += [failure.sample for failure in answer.failures]
        failed = self.failed[bisect_left(self.failed, start) : bisect_left(self.failed, stop)]
        solved = np.ones(((stop - start) // self.block, self.block), bool)
        solved.flat[np.array(failed, int) - start] = False
        is_independent = np.broadcast_to(np.arange(self.block) < 2, solved.shape)[solved]
        is_whole = np.broadcast_to(solved.all(axis=1, keepdims=True), solved.shape)[solved]
        pairs = {}
        for name in answer.values or self.waiting:
            parts = [source[name] for source in (self.waiting, answer.values) if name in source]
            rows, waiting = np.split(np.concatenate(parts, dtype=np.float64), [solved.sum()])
            self.waiting[name] = waiting.copy()
            if is_independent.any():
                pairs[name] = rows[is_independent]
            if is_whole.any():
                blocks = (rows[is_whole] if failed else rows).reshape(-1, self.block, rows[0].size)
                if name not in self.sums:
                    self.sums[name] = IndexSums(blocks[0, 0].copy())
                self.sums[name].add(blocks)
        skipped = tuple(Failure(number, "") for number in _among_independent(failed, self.block))
        self.independent.add(Answer(range(self.independent.count, 2 * stop // self.block), pairs, skipped))

    def state(self) -> State:
        return {
            "count": self.count,
            "failed": np.array(self.failed) if self.failed else None,
            "independent": self.independent.state(),
            "sums": {name: sums.state() for name, sums in self.sums.items()},
            "waiting": self.waiting,
        }

    def restore(self, state: State) -> None:
        self.count = state["count"]
        self.failed = stored_failures(state)
        self.independent.restore(state["independent"])
        self.sums = {name: IndexSums.restored(sums) for name, sums in state["sums"].items()}
        self.waiting = state["waiting"]


class Indices(dict[str, Statistic]):
    """Input name -> its Sobol index, in the shape of the quantity.

    Attributes
    ----------
    error : dict
        Input name -> the standard error of that index.
    """

    def __init__(self, indices: Mapping[str, Statistic], error: Mapping[str, Statistic]) -> None:
        super().__init__(indices)
        self.error = dict(error)

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{name!r}: {_index_text(self, name)}" for name in self) + "}"


class SensitivityStatistics(SampledStatistics):
    """The Sobol indices of one quantity, and its statistics over the ``2 * samples`` independent solves."""

    def __init__(
        self, stream: Stream, kept: bool, inputs: Sequence[str], indices: Mapping[str, Array]
    ) -> None:
        super().__init__(stream, kept)
        self._indices = {
            kind: {name: self._shaped(row) for name, row in zip(inputs, indices[kind], strict=True)}
            for kind in _KINDS
        }

    def sobol(self, *, grouped: bool = True) -> Indices:
        """The share of the variance due to each input alone, ``Var(E[Q | input]) / Var(Q)``.

        It is the share that would go, on average, if that input were known. An estimate may fall
        outside [0, 1] by a few of its errors.

        Parameters
        ----------
        grouped : bool
            It has no effect: these indices are always by name, as collocation's are with ``grouped=True``.

        Returns
        -------
        dict of input name -> index
            An index has the quantity's shape, and is 0 where that does not vary. The attribute
            ``error`` holds the standard errors, by name.

        Examples
        --------
        >>> import scipy.stats
        >>> inputs = sf.Inputs(a=scipy.stats.norm(0, 2), b=scipy.stats.norm(0, 1))
        >>> sf.sensitivity(lambda x: x["a"] + x["b"], inputs, samples=500, seed=1)["value"].sobol()
        {'a': 0.829 +- 0.059, 'b': 0.168 +- 0.027}
        """
        return Indices(self._indices["sobol"], self._indices["sobol_error"])

    def total_sobol(self, *, grouped: bool = True) -> Indices:
        """The share due to each input with its interactions, ``E[Var(Q | all other inputs)] / Var(Q)``.

        An input whose total index is near 0 can be fixed at any value.

        Parameters
        ----------
        grouped : bool
            It has no effect, as for ``sobol``.

        Returns
        -------
        dict of input name -> index
            As for ``sobol``, with ``error``.

        Examples
        --------
        >>> import scipy.stats
        >>> inputs = sf.Inputs(a=scipy.stats.norm(), b=scipy.stats.norm())
        >>> print(sf.sensitivity(lambda x: x["a"], inputs, samples=50)["value"].total_sobol()["b"])
        0.0
        """
        return Indices(self._indices["total_sobol"], self._indices["total_sobol_error"])

    def _maps(self) -> dict[str, Statistic]:
        indices = {f"{kind}_{name}": row for kind in _KINDS for name, row in self._indices[kind].items()}
        return super()._maps() | indices


class SensitivityResult(Result):
    """A result whose quantities have Sobol indices. See ``Result``."""

    def __repr__(self) -> str:
        rows = [("quantity", "input", "alone", "with interactions")]
        numbers_first = sorted(self, key=lambda name: np.ndim(self[name].mean) > 0)
        for name in numbers_first[:_MOST_PRINTED]:
            first = self[name].sobol()
            total = self[name].total_sobol()
            rows += [(name, each, _index_text(first, each), _index_text(total, each)) for each in first]
        return "\n".join([super().__repr__(), "", *table_lines(rows)])

    def _title(self) -> str:
        return "Sensitivity"

    def _state(self) -> State:
        inputs = next(iter(self.values())).sobol()
        return super()._state() | {"inputs": {name: place for place, name in enumerate(inputs)}}


def _index_text(indices: Indices, name: str) -> str:
    if np.ndim(indices[name]):
        return range_text(np.round(indices[name], 2) + 0.0)
    return f"{indices[name]:.3f} +- {indices.error[name]:.3f}"
