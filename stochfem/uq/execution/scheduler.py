"""A run over numbered samples, which hands out batches and takes their answers in order."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from typing import Protocol, TypeAlias

import numpy as np

from stochfem._errors import InputError, SolverError
from stochfem._types import Array
from stochfem.uq.execution import outputs
from stochfem.uq.execution.batches import check_interval
from stochfem.uq.execution.checkpoint import agree
from stochfem.uq.execution.evaluator import Evaluator, SampleInputs
from stochfem.uq.execution.outputs import Answer, ChangedShapes, Failure
from stochfem.uq.execution.pools import WorkerDied
from stochfem.uq.execution.run import Run
from stochfem.uq.execution.study import Study, warn_of_unused
from stochfem.uq.layout import Shapes, layout_state
from stochfem.uq.storage import State

Reducer: TypeAlias = Callable[[Iterable[Answer]], list[Answer]]
"""Runs on a worker, and shrinks the answers of consecutive batches."""

_PROBE_AMONG = 32  # The latest of these samples identifies the model. In a grid the first says little.
_OUTPUTS_PER_INPUT = 3  # Until a sample is in: a head and a flux are about so many values for each cell.
_SECONDS_PER_LONG_TASK = 8.0  # Taking in a merged answer costs the calling process about 0.2% of this.
_LONGEST_TASK = 2**15  # Samples. Its histogram counts then fit in 16 bits.


class Accumulator(Protocol):
    """Where a driver gathers answers."""

    count: int
    """The samples tried so far."""

    def add(self, answer: Answer) -> None: ...

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


class Scheduler(Run):
    """The run of ``monte_carlo``, ``collocation`` and ``sensitivity``, whose state is an accumulator.

    Args:
        total: The most samples that will be solved.
        typical: The inputs to which the solver is tuned, or the number of a sample of the stream.
        design: The inputs of each sample, if they are not the field's own stream.
        checked: Whether a tolerance is checked.
        skip: Whether to go on after a failed sample.
        remedy: What to advise when a failed sample stops the study.
    """

    def __init__(
        self,
        study: Study,
        accumulator: Accumulator,
        settings: State,
        total: int,
        *,
        typical: Array | int = 0,
        design: SampleInputs | None = None,
        checked: bool = False,
        skip: bool = False,
        remedy: str = outputs.SKIP_REMEDY,
    ) -> None:
        super().__init__(study, settings)
        self.accumulator = accumulator
        self.total = total
        self.typical = typical
        self.design = design
        self.checked = checked
        self.skip = skip
        self.remedy = remedy
        self.first_failure: Failure | None = None
        self.shapes: Shapes = {}
        self.integers: frozenset[str] = frozenset()
        """The quantities that every sample so far gave as booleans or integers."""
        self._probe: State = {}
        self._seconds_per_sample = math.inf

    def prepare(self) -> None:
        self._share_evaluator()
        self._check_inputs_are_used()

    def state(self) -> State | None:
        return self.accumulator.state() if self._probe else None

    def header(self) -> State:
        return {"probe": self._probe} | layout_state(self.study.layout(self.shapes))

    def restore(self, state: State) -> None:
        self._check_probe()
        if "failed" in state and not self.skip:
            self.checkpoint.refuse(outputs.NEEDS_SKIP)
        if state["count"] > self.total:
            raise InputError(
                f"The checkpoint holds {state['count']:,} samples, more than the {self.total:,} "
                "asked for. Ask for at least as many as the call that wrote it, or give another path."
            )
        self.accumulator.restore(state)

    def run(self, stop: int, reducer: Reducer = list, enough: Callable[[], bool] = lambda: False) -> None:
        """Solve the samples before ``stop``, or until ``enough()``."""
        self.show_progress(self.total, self.accumulator.count)
        output_size = sum(map(math.prod, self.shapes.values())) or _OUTPUTS_PER_INPUT * self._input_size
        batches = self.study.batches(
            self.accumulator.count,
            stop,
            self._input_size + output_size,
            total=self.total,
            checked=self.checked,
        )
        handles = [self._handle, self.pool.share(reducer)]
        merged = reducer is not list and self.pool.wants_long_tasks
        tasks = self._long_tasks(batches, stop) if merged else ([batch] for batch in batches)
        try:
            with closing(self.pool.map(_solve, tasks, *handles)) as replies:
                for answers, seconds_per_sample in replies:
                    self._seconds_per_sample = min(self._seconds_per_sample, seconds_per_sample)
                    while answers:
                        self._take(answers.pop(0))
                        if enough():
                            return
        except WorkerDied as error:
            raise SolverError(
                f"A worker died while solving sample {self.accumulator.count} or one soon after it. The "
                f"model may have crashed or run out of memory: try workers=1, with no executor.{self._kept()}"
            ) from error.__cause__

    def preview(self, samples: list[int]) -> list[Answer]:
        """The answers of those of these samples that can be solved. They are not accumulated."""
        tasks = [range(sample, sample + 1) for sample in samples]
        answers = self.pool.map(Evaluator.__call__, tasks, self._handle)
        return [answer for answer in answers if answer.shapes == self.shapes]

    def solve_at(self, xi: Array) -> list[Answer]:
        """An answer for each row of inputs. They are not accumulated, and may be failures."""
        return list(self.pool.map(Evaluator.at, xi[:, None], self._handle))

    def error(self, failure: Failure, remark: str = "") -> Exception:
        """The exception that names a failed sample."""
        xi = self.design(failure.sample, failure.sample + 1) if self.design else None
        remedy = self.remedy if failure.skippable and not self.skip else ""
        return self.study.error(failure, xi, remark + self._kept(), remedy=remedy)

    def _share_evaluator(self) -> None:
        """If samples may fail, the solver is tuned to the first that does not."""
        for sample in range(min(self.total, outputs.MOST_FAILURES_AT_START) if self.skip else 0):
            with suppress(Exception):
                self._share(self.study.evaluator(sample, design=self.design, skip=True))
                if not self.study.batched or self._solves_typical():
                    return
        self._share(self.study.evaluator(self.typical, design=self.design, skip=self.skip))

    def _share(self, evaluator: Evaluator) -> None:
        self._input_names = list(evaluator.typical)
        values = sum(array.size for array in evaluator.typical.values())
        self._input_size = max(values, getattr(self.study.field, "dimension", None) or 1)
        self._handle = self.pool.share(evaluator)

    def _solves_typical(self) -> bool:
        return all(self.pool.map(Evaluator.solves_typical, [None], self._handle))

    def _check_inputs_are_used(self) -> None:
        doubtful = self.study.unused_inputs(self._input_names)
        if doubtful and self.study.adds_quantities():
            (unread,) = self.pool.map(Evaluator.unread, [doubtful], self._handle)
            warn_of_unused(self.study.unused_inputs(doubtful, set(doubtful) - unread))

    def _long_tasks(self, batches: Iterator[range], stop: int) -> Iterator[list[range]]:
        """Runs of batches that take some seconds each, in rounds that give every worker an equal share."""
        start = self.accumulator.count
        while start < stop:
            width = self.pool.width()
            longest = min(_SECONDS_PER_LONG_TASK / self._seconds_per_sample, _LONGEST_TASK)
            rounds = math.ceil((stop - start) / (width * max(longest, 1)))
            length = (stop - start) / (rounds * width)
            for _ in range(width):
                task = []
                for batch in batches:
                    task.append(batch)
                    at_check = self.checked and batch.stop % check_interval(batch.stop) == 0
                    if at_check or batch.stop - start >= length:
                        break
                if not task:
                    return
                start = task[-1].stop
                yield task

    def _take(self, answer: Answer) -> None:
        fatal = None
        if answer.failures:
            self.first_failure = self.first_failure or answer.failures[0]
            if not (self.skip and answer.failures[-1].skippable):
                fatal = answer.failures[-1]  # An answer ends at such a failure.
                answer = answer._replace(samples=answer.samples[:-1], failures=answer.failures[:-1])
        solved = answer.solved
        if len(solved):
            if self.shapes and answer.shapes != self.shapes:
                changed = ChangedShapes.between(answer.shapes, self.shapes)
                raise self.error(Failure(int(solved[0]), str(changed), bad_input=True, skippable=False))
            self.integers = self.integers & answer.integers if self.shapes else answer.integers
            self.shapes = self.shapes or answer.shapes
        with self.step(len(answer.samples)):
            self.accumulator.add(answer)
            if self.checkpoint.path and len(solved) and (solved[0] < _PROBE_AMONG or not self._probe):
                last = {name: np.array(rows[-1], float) for name, rows in answer.values.items()}
                self._probe = {"sample": int(solved[-1]), "values": last}
        if fatal:
            raise self.error(fatal)
        if self.first_failure and not self.shapes and answer.samples.stop >= outputs.MOST_FAILURES_AT_START:
            raise self.error(self.first_failure, f" The next {answer.samples.stop - 1} samples failed too.")

    def _check_probe(self) -> None:
        """Solve the sample that the checkpoint holds, and refuse a model that now gives other values."""
        self._probe = self.checkpoint.stored["probe"]
        sample = self._probe["sample"]
        stored = self._probe["values"]
        (answer,) = self.pool.map(Evaluator.__call__, [range(sample, sample + 1)], self._handle)
        if answer.failures:
            raise self.error(answer.failures[0])
        added = answer.values.keys() - stored.keys() - self.study.quantities.keys()
        if added and self.study.batched and self.checkpoint.is_older():
            # Begun by stochfem 0.1, whose models reported less. The study goes on without the rest.
            self.study.quantities = {**self.study.quantities, **dict.fromkeys(added)}
            self._share_evaluator()
            answer = answer._replace(values={k: v for k, v in answer.values.items() if k not in added})
        if stored.keys() != answer.values.keys():
            self.checkpoint.refuse(f"its quantities are {list(stored)}, not {list(answer.values)}")
        for name, rows in answer.values.items():
            if not agree(stored[name], rows[0], self.checkpoint.tolerance):
                self.checkpoint.refuse(
                    f"its model gave another {name!r} for sample {sample}, "
                    "so the conditions or the model have changed, or the model is not repeatable"
                )
        self.shapes = {name: value.shape for name, value in stored.items()}
        self.integers = answer.integers

    def _kept(self) -> str:
        if not (self._probe and self.accumulator.count):
            return ""
        return f" The checkpoint holds the {self.accumulator.count:,} finished samples."


def _solve(evaluator: Evaluator, reducer: Reducer, batches: list[range]) -> tuple[list[Answer], float]:
    """The reduced answers, and the seconds that a sample took."""

    def answers() -> Iterator[Answer]:
        for batch in batches:
            answer = evaluator(batch)
            yield answer
            if any(map(evaluator.ends_at, answer.failures)):
                return

    started = time.perf_counter()
    reduced = reducer(answers())
    return reduced, (time.perf_counter() - started) / sum(map(len, batches))
