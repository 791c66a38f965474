"""All the quantities of a Monte Carlo study, as its batches arrive."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochfem import _checks
from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.uq.execution.outputs import Answer
from stochfem.uq.execution.study import Study
from stochfem.uq.sampling import sketch
from stochfem.uq.sampling.streaming import Stream, Summary, summarise
from stochfem.uq.storage import State, stored_failures
from stochfem.uq.tolerance import LONGEST_SHORT, MOST_SOLVES

KEPT_BYTES = 256_000_000  # The budget for the samples of each longer quantity that is no field of the model.

_SMALLEST_REDUCED = 8  # A summary of fewer samples is hardly smaller than they are.


class SampleAccumulator:
    """A stream for each quantity. ``replicates`` is 0 for independent samples.

    ``expected`` is the number of samples that will surely come, if that is known.
    """

    def __init__(self, study: Study, replicates: int, expected: int) -> None:
        self.study = study
        self.replicates = replicates
        self.expected = expected
        self.count = 0
        self.failed: list[int] = []
        self.streams: dict[str, Stream] = {}

    @property
    def solved(self) -> int:
        """The number of samples that did not fail."""
        return self.count - len(self.failed)

    def add(self, answer: Answer) -> None:
        if answer.values and not self.streams:
            self.streams = {
                name: Stream(shape, self.replicates, self.failed) for name, shape in answer.shapes.items()
            }
            self._check_room()
        numbers = answer.solved
        self.failed += [failure.sample for failure in answer.failures]
        self.count += len(answer.samples)
        for name, batch in answer.values.items():
            self.streams[name].add(batch, numbers)
        if self.solved > sketch.PILOT:
            self.start_sketches()

    def is_kept(self, name: str) -> bool:
        """Whether every sample of a quantity is kept."""
        stream = self.streams[name]
        is_added = self.study.quantities.get(name) is not None
        if stream.summary is not None or (name in self.study.description.locations and not is_added):
            return False
        if stream.size <= LONGEST_SHORT:
            return True
        within_budget = 8 * stream.size * max(self.expected, self.count) <= KEPT_BYTES
        return within_budget and (is_added or self.study.batched)

    def awaits_sketch(self, name: str) -> bool:
        """Whether a quantity is to be streamed, and its bins are yet to be placed."""
        return self.streams[name].summary is None and not self.is_kept(name)

    def start_sketches(self, pilot: Sequence[Answer] = ()) -> "Summariser":
        """Once the pilot samples are in, stream what is not kept. Returns what workers need to reduce it."""
        for name, stream in sorted(self.streams.items(), key=lambda item: item[1].size):
            if self.awaits_sketch(name):
                stream.start_sketch([answer.values[name] for answer in pilot])
        anchors = {name: stream.anchors for name, stream in self.streams.items() if stream.summary}
        return Summariser(anchors, self.replicates)

    def lasting_bytes(self) -> int:
        """The memory that each further sample takes, however many there are."""
        kept = [stream.size for name, stream in self.streams.items() if self.is_kept(name)]
        return 16 * sum(size for size in kept if size <= LONGEST_SHORT)

    def state(self) -> State:
        streams = {
            name: stream.state() | {"kept": int(self.is_kept(name))} for name, stream in self.streams.items()
        }
        failed = np.array(self.failed) if self.failed else None
        return {"count": self.count, "failed": failed, "quantities": streams}

    def restore(self, state: State) -> None:
        self.count = state["count"]
        self.failed = stored_failures(state)
        self.streams = {
            name: Stream.restored(stream, self.replicates, self.solved, self.failed)
            for name, stream in state["quantities"].items()
        }
        self._check_room()

    def _check_room(self) -> None:
        kept = sum(stream.size for name, stream in self.streams.items() if self.is_kept(name))
        streamed = sum(stream.size for stream in self.streams.values()) - kept
        _checks.fits_in_memory(
            f"Keeping {self.expected:,} samples", 16 * kept * self.expected, "Ask for fewer."
        )
        _checks.fits_in_memory(
            f"Keeping statistics of {streamed:,} values",
            streamed * bytes_per_value(streamed, self.expected, self.replicates),
            "Report fewer: quantities={name: None} leaves out a quantity that the model reports.",
        )
        if self.expected > MOST_SOLVES:
            raise InputError(f"{self.expected:,} samples would never finish. Ask for fewer.")


def bytes_per_value(size: int, samples: int, replicates: int) -> int:
    """The memory that each of ``size`` streamed values takes. ``samples`` is 0 if it is not known."""
    if 0 < samples <= sketch.PILOT:
        return 8 * (samples + 3)
    fixed = 8 * (16 + replicates)  # Anchors and sums.
    return fixed + max(2 * sketch.bin_count(size), 8 * sketch.PILOT)


@dataclass(frozen=True)
class Summariser:
    """Joins consecutive answers on a worker, with a summary in place of the samples of each field."""

    anchors: Mapping[str, Array]
    replicates: int

    def __call__(self, answers: Iterable[Answer]) -> list[Answer]:
        runs: list[list[Answer]] = []
        for answer in answers:
            if runs and answer.values and answer.shapes == runs[-1][0].shapes:
                first = runs[-1][0] = self._reduced(runs[-1][0])
                answer = self._reduced(answer)
                for name, summary in first.values.items():
                    if isinstance(summary, Summary):
                        summary.merge(answer.values.pop(name))
                runs[-1].append(answer)
            else:
                runs.append([self._reduced(answer) if len(answer.samples) >= _SMALLEST_REDUCED else answer])
            del answer  # Its samples would otherwise stay in memory while the next are solved.
        return [_joined(run) for run in runs]

    def _reduced(self, answer: Answer) -> Answer:
        summaries = {
            name: summarise(rows, answer.solved, self.anchors[name], self.replicates)
            for name, rows in answer.values.items()
            if name in self.anchors and isinstance(rows, np.ndarray)
            if len(rows) and rows[0].size == self.anchors[name].shape[1]
        }
        return answer._replace(values=answer.values | summaries)


def _joined(run: list[Answer]) -> Answer:
    """One answer for several, of which the first holds the summaries of all."""
    if len(run) == 1:
        return run[0]
    values = {
        name: first if isinstance(first, Summary) else np.concatenate([part.values[name] for part in run])
        for name, first in run[0].values.items()
    }
    failures = tuple(failure for part in run for failure in part.failures)
    integers = frozenset.intersection(*(part.integers for part in run))
    return Answer(range(run[0].samples.start, run[-1].samples.stop), values, failures, integers)
