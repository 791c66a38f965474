"""The run of an inversion: its progress, its warnings, and the solves that all three methods need."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from stochfem import _streams
from stochfem._errors import SolverError, warn
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.uq.execution.pools import single_threaded_blas
from stochfem.uq.execution.run import Run
from stochfem.uq.execution.study import Study
from stochfem.uq.forward import ForwardMap
from stochfem.uq.inverse import diagnostics
from stochfem.uq.inverse.data import Data
from stochfem.uq.inverse.gauss_newton import Gram, Mode, find_mode
from stochfem.uq.inverse.residuals import Residuals, SolveCount, is_solved
from stochfem.uq.storage import State

Outcome = TypeVar("Outcome")

_SURVEYED = 64  # Prior draws that show the range of the predictions.


class Members(NamedTuple):
    """What a method found."""

    xi: Array
    residuals: Array
    diagnostics: State


class Inversion(Run):
    """The run of ``infer``.

    ``progress`` is the work so far. A method reads its own part on starting, and replaces it by
    :meth:`commit` after each task. Tasks are cut alike on any workers, so the members are the same too.
    """

    def __init__(self, study: Study, settings: State, forward: ForwardMap, data: Data) -> None:
        super().__init__(study, settings)
        self.forward = forward
        self.data = data
        self.seed = study.seed
        self.counted = SolveCount()
        self.warnings: list[str] = []
        self.progress: State = {}
        self._sound: State | None = None
        """The latest progress at which the model was not failing."""

    def prepare(self) -> None:
        self.pool.cleanup.enter_context(single_threaded_blas())  # Round-off must not depend on the workers.
        self.handles = (self.pool.share(self.forward), self.pool.share(self.data))

    def evidence(self) -> State:
        """Functions cannot be compared, so a study is known by its data and by what it predicts."""
        rows = _streams.normals(self.seed, 0, LANES if self.study.batched else 1, self.forward.dimension)
        (predicted,) = self.map(_predict, [rows])
        self.counted = SolveCount()  # That was no solve of the inversion itself.
        evidence = {"data": self.data.values, "std": self.data.std}
        for columns, factor, _ in self.data.factors:
            evidence[f"correlation from datum {columns.start}"] = factor
        return evidence | {"prediction": np.nan_to_num(predicted)}

    def state(self) -> State | None:
        return self._sound

    def restore(self, state: State) -> None:
        self.progress = state
        self.counted = SolveCount(state.get("solves", 0), state.get("failed", 0))

    def map(
        self, work: Callable[..., Outcome], tasks: Iterable[object], *shared: object
    ) -> Iterator[Outcome]:
        """``work(residuals, *shared, task)`` for each task, in order. ``shared`` are handles of the pool."""
        answers = self.pool.map(_work, ((work, task) for task in tasks), *self.handles, *shared)
        with closing(answers):
            for answer, counted in answers:
                self.counted.add(counted)
                yield answer

    def evaluate(self, xi: Array, first: int = 0) -> Iterator[Array]:
        """The residuals of the rows from ``first`` on, a batch at a time."""
        cells = 0 if self.study.mesh is None else len(self.study.mesh.cells)
        batches = self.study.batches(first, len(xi), xi.shape[1] + cells + len(self.data))
        return self.map(Residuals.__call__, (xi[batch.start : batch.stop] for batch in batches))

    def commit(self, done: int = 0, /, **parts: Any) -> None:
        """Note progress, whose arrays must not change afterwards, and add ``done`` to the bar.

        While the model is failing it is not saved, so that a second run tries those solves again.
        """
        self.progress = self.progress | parts | {"solves": self.counted.solves, "failed": self.counted.failed}
        if self.counted.failure:
            self.progress["reason"] = self.reason()
        with self.step(done):
            if not self.counted.failing:
                self._sound = self.progress

    @contextmanager
    def harmless_failures(self) -> Iterator[None]:
        """For the solves of a check. It goes far out, where a failure harms no member."""
        before = (self.counted.failed, self.counted.failure)
        yield
        self.counted.failed, self.counted.failure = before

    def warn(self, message: str | None) -> None:
        """Issue a warning at once, since a run may be long, and keep it for the posterior."""
        if message:
            self.warnings.append(message)
            warn(message)

    def warn_of_too_few(self, message: str | None) -> None:
        """For a method whose checkpoint serves one number of samples."""
        if message and self.checkpoint.path is not None:
            message += " That takes another checkpoint."
        self.warn(message)

    def survey(self) -> None:
        """Predict the data from some draws of the prior, unless the method has done so, and compare."""
        if "prior" not in self.progress:
            rows = _streams.normals(self.seed, 0, _SURVEYED, self.forward.dimension)
            residuals = np.concatenate(list(self.evaluate(rows)))
            if np.isnan(residuals).all():
                self.give_up(f"The model failed on each of {_SURVEYED} draws of the prior")
            self.commit(prior=residuals)
        self.warn(diagnostics.outside_prior(self.data, self.prior_predictions()))

    def prior_predictions(self) -> Array:
        """``(draws, data)``, without the draws that failed."""
        residuals = self.progress["prior"]
        return self.data.simulated(residuals[is_solved(residuals)])

    def mode(self) -> Mode:
        """The most probable inputs. Call :meth:`survey` first."""
        if "mode" not in self.progress:
            best = int(np.nanargmin(np.sum(self.progress["prior"] ** 2, axis=1)))
            start = _streams.normals(self.seed, best, 1, self.forward.dimension)[0]
            (found,) = self.map(find_mode, [start])
            self.commit(mode={"xi": found.xi, "residuals": found.residuals} | found.gram._asdict())
        stored = self.progress["mode"]
        if not self.warnings:
            self.warn(diagnostics.strained_prior(stored["xi"], len(self.data)))
        return Mode(stored["xi"], stored["residuals"], Gram(stored["vectors"], stored["values"]))

    def reason(self) -> str:
        """A sentence on why solves failed."""
        failure = self.counted.failure
        if failure is None:
            return str(self.progress.get("reason", "A value was out of range, or a solve did not converge."))
        return f"The first failure was: {failure.reason.rstrip('.')}."

    def check_alive(self, successes: int) -> None:
        """Stop if the model has only raised exceptions since it had so many ``successes``."""
        if self.counted.failing and self.counted.successes == successes:
            self.give_up("The model has begun to fail on every input")

    def give_up(self, what: str) -> NoReturn:
        """Stop, because too many solves have failed."""
        failure = self.counted.failure
        if failure is None and self.study.batched:  # An observer only gives NaN, where a full solve says why.
            xi = _streams.normals(self.seed, 0, 1, self.forward.dimension)
            failure = self.counted.failure = next(iter(self.forward.evaluator.at(xi).failures), None)
        message = f"{what}. {self.reason()}"
        raise failure.error(message) if failure else SolverError(message)


def _work(forward: ForwardMap, data: Data, *arguments: Any) -> tuple[object, SolveCount]:
    *shared, (work, task) = arguments
    residuals = Residuals(forward, data)
    return work(residuals, *shared, task), residuals.counted


def _predict(residuals: Residuals, xi: Array) -> Array:
    return residuals.forward.predict(xi).values
