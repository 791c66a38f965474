"""The loop that both drivers share: hand out batches, take answers in order, save progress."""

import math
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing, contextmanager
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from stochfem._errors import InputError, SolverError
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.uq.execution.batches import Batches
from stochfem.uq.execution.checkpoint import mesh_digest
from stochfem.uq.execution.study import Study
from stochfem.uq.execution.worker import Answer, Evaluator, Failure, Shapes, Task, changed_shapes, draw
from stochfem.uq.storage import State

Reducer = Callable[[Answer], Answer]

# The probe is the latest of these samples. Not the first: in a grid that is the origin, which says little.
_PROBE_AMONG = 32
_PRINTED_INPUTS = 100


class Ledger(Protocol):
    """Where a driver gathers answers."""

    count: int

    def add(self, answer: Answer) -> None: ...

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


class Plan(NamedTuple):
    """What a driver wants solved."""

    settings: State
    """The options that a checkpoint must share."""
    total: int
    typical: Task
    """The one realisation to which the solver is tuned."""
    inputs: Callable[[int, int], Array] | None
    """The inputs of samples ``start ... stop - 1``, or ``None`` for the field's own stream."""
    checked: bool = False


class Run:
    """A context that resumes from the checkpoint on entry, and saves to it however it is left."""

    def __init__(self, study: Study, plan: Plan, ledger: Ledger) -> None:
        self.study, self.plan, self.ledger, self.checkpoint = study, plan, ledger, study.checkpoint
        self.probe: State = {}
        self.shapes: Shapes = {}
        self.unsaved = False
        if self.checkpoint:
            self.settings = plan.settings | {"mesh": mesh_digest(study.mesh), "seed": str(study.seed)}
            self.realisation = draw(study.field, Task(0, 1, None), study.seed)[0]
            if self.checkpoint.stored:
                self.checkpoint.check_study(self.settings, self.realisation)
        typical = draw(study.field, plan.typical, study.seed)[0]
        self.input_size = max(np.size(typical), getattr(study.field, "dimension", None) or 1)
        quantities = study.options.quantities or {}
        self.evaluator = Evaluator(study.model, study.field, quantities, study.seed, typical)
        batched = self.evaluator.batched
        python = bool(quantities) or not batched
        self.batches = Batches(plan.total, LANES if batched else 1, python, plan.checked)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self.pool = self.study.open_pool()
            stack.enter_context(self.pool.cleanup)
            self.handle = self.pool.share(self.evaluator)
            self._resume()
            self.bar = _progress_bar(self.study.options.progress, self.ledger.count, self.plan.total)
            if self.bar is not None:
                stack.enter_context(self.bar)
            stack.callback(self._save)
            self.stack = stack.pop_all()
        return self

    def __exit__(self, *_: Any) -> None:
        self.stack.close()

    def until(
        self, stop: int, reducer: Reducer | None = None, enough: Callable[[], bool] | None = None
    ) -> None:
        """Solve the samples before ``stop``, or until ``enough()``. Workers apply ``reducer`` to answers."""
        handles = [self.handle] if reducer is None else [self.handle, self.pool.share(reducer)]
        # Until a sample is in, assume that it gives a head and a flux.
        size = self.input_size + (sum(map(math.prod, self.shapes.values())) or 3 * self.input_size)
        tasks = (self._task(*batch) for batch in self.batches.between(self.ledger.count, stop, size))
        try:
            with closing(self.pool.map(_solve, tasks, handles)) as answers:
                for answer in answers:
                    self._take(answer)
                    if enough and enough():
                        return
        except BrokenExecutor as error:
            raise SolverError(
                f"A worker died while solving sample {self.ledger.count} or one soon after it. The model "
                f"may have crashed or run out of memory: try workers=1.{self._kept()}"
            ) from error

    @contextmanager
    def changing_ledger(self) -> Iterator[None]:
        """A ledger that is interrupted in the middle of a change is not saved."""
        self.unsaved = False
        yield
        self.unsaved = True

    def _task(self, start: int, stop: int) -> Task:
        return Task(start, stop, None if self.plan.inputs is None else self.plan.inputs(start, stop))

    def _take(self, answer: Answer) -> None:
        if answer.done:
            shapes = {name: value.shape[1:] for name, value in answer.values.items()}
            if self.shapes and shapes != self.shapes:
                raise self._error(answer.start, Failure(changed_shapes(shapes, self.shapes), bad_input=True))
            self.shapes = self.shapes or shapes
            with self.changing_ledger():
                self.ledger.add(answer)
                if self.checkpoint and answer.start < _PROBE_AMONG:
                    last = {name: np.array(rows[-1], float) for name, rows in answer.values.items()}
                    self.probe = {"sample": self.ledger.count - 1, "values": last}
            if self.bar is not None:
                self.bar.update(answer.done)
        if answer.failure:
            raise self._error(self.ledger.count, answer.failure) from answer.failure.cause
        if self.checkpoint and self.checkpoint.due():
            self._save()

    def _resume(self) -> None:
        if not (self.checkpoint and self.checkpoint.stored):
            return
        self.probe = self.checkpoint.stored["probe"]
        sample = self.probe["sample"]
        (answer,) = self.pool.map(_solve, [self._task(sample, sample + 1)], [self.handle])
        if answer.failure:
            raise self._error(sample, answer.failure) from answer.failure.cause
        self.checkpoint.check_model({name: rows[0] for name, rows in answer.values.items()})
        self.shapes = {name: value.shape for name, value in self.probe["values"].items()}
        progress = self.checkpoint.stored.pop("progress")
        if progress["count"] > self.plan.total:
            raise InputError(
                f"The checkpoint holds {progress['count']:,} samples, more than the {self.plan.total:,} "
                "asked for. Ask for at least as many, or give another path."
            )
        self.ledger.restore(progress)

    def _save(self) -> None:
        if self.checkpoint and self.unsaved:
            known_by = {"settings": self.settings, "realisation": self.realisation, "probe": self.probe}
            self.unsaved = False  # So that a full disk is reported once.
            self.checkpoint.save(known_by | {"progress": self.ledger.state()})

    def _kept(self) -> str:
        if not (self.checkpoint and self.ledger.count):
            return ""
        return f" The checkpoint holds the {self.ledger.count:,} finished samples."

    def _error(self, sample: int, failure: Failure) -> Exception:
        xi = self._task(sample, sample + 1).xi
        if xi is None:
            recipe = f"field.sample(1, seed={self.study.seed}, start={sample})[0]"
        elif xi.size <= _PRINTED_INPUTS:
            recipe = f"field.realize(np.array({xi.tolist()}))[0]"
        else:
            recipe = f"field.realize(error.xi)[0], where error is this exception (seed={self.study.seed})"
        error: Any = (InputError if failure.bad_input else SolverError)(
            f"The model failed on sample {sample}: {failure.reason.rstrip('.')}. "
            f"Its input is {recipe}.{self._kept()}"
        )
        error.sample, error.xi = sample, xi
        if failure.trace and failure.cause is None:
            error.add_note(f"On the worker:\n{failure.trace}")
        return error


def _solve(task: Task, evaluator: Evaluator, reducer: Reducer | None = None) -> Answer:
    answer = evaluator(task)
    return answer if reducer is None else reducer(answer)


def _progress_bar(wanted: bool | None, done: int, total: int) -> Any:
    """By default there is a bar on a terminal or in a notebook, once a study has taken a moment."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (watched if wanted is None else wanted):
        return None
    from tqdm import tqdm

    return tqdm(total=total, initial=done, unit=" solves", delay=0 if wanted else 0.5)
