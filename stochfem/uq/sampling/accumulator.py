"""All the quantities of a Monte Carlo study, as its batches arrive."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from stochfem import _checks
from stochfem._types import Array
from stochfem.uq.execution.worker import Answer
from stochfem.uq.sampling.streaming import Stream, summarise
from stochfem.uq.storage import State

LONGEST_KEPT = 64
"""Every sample is kept of a quantity with at most this many values, unless it is a field of the model."""

_SMALLEST_REDUCED = 8  # A summary of fewer samples is hardly smaller than they are.


@dataclass(frozen=True)
class Reducer:
    """Replaces the fields in an answer by their summaries, before it leaves the worker."""

    knots: dict[str, Array]
    replicates: int

    def __call__(self, answer: Answer) -> Answer:
        if answer.done < _SMALLEST_REDUCED:
            return answer
        summaries = {
            name: summarise(rows, self.knots[name], self.replicates)
            for name, rows in answer.values.items()
            if name in self.knots and rows[0].size == self.knots[name].shape[1]
        }
        return answer._replace(values=answer.values | summaries)


class Ensemble:
    """The ledger of ``monte_carlo``. ``replicates`` is 0 for independent samples."""

    def __init__(self, replicates: int, fields: Collection[str]) -> None:
        self.replicates, self.fields = replicates, fields
        self.count = 0
        self.streams: dict[str, Stream] = {}

    def add(self, answer: Answer) -> None:
        for name, batch in answer.values.items():
            if name not in self.streams:
                self.streams[name] = Stream(batch.shape[1:], self.replicates)
            self.streams[name].add(batch)
        self.count += answer.done

    def is_kept(self, name: str) -> bool:
        return name not in self.fields and self.streams[name].size <= LONGEST_KEPT

    def check_room(self, samples: int) -> None:
        size = sum(stream.size for name, stream in self.streams.items() if self.is_kept(name))
        _checks.fits_in_memory(f"Keeping {samples:,} samples", 16 * size * samples, "Ask for fewer.")

    def start_sketches(self) -> Reducer | None:
        """Once the pilot samples are in, stream the fields. Returns what workers need to reduce them."""
        streamed = {name: stream for name, stream in self.streams.items() if not self.is_kept(name)}
        for stream in streamed.values():
            if not stream.sketched:
                stream.start_sketch()
        knots = {name: stream.sketched["knots"] for name, stream in streamed.items()}
        return Reducer(knots, self.replicates) if knots else None

    def relative_errors(self) -> dict[str, float]:
        """Standard error over the size of the mean, for each scalar that has varied."""
        moments = {name: stream.moments() for name, stream in self.streams.items() if not stream.shape}
        with np.errstate(divide="ignore"):
            return {
                name: float(error[0] / abs(mean[0])) if error[0] else 0.0
                for name, (mean, variance, error) in moments.items()
                if variance[0]
            }

    def state(self) -> State:
        streams = {name: stream.state() for name, stream in self.streams.items()}
        return {"count": self.count, "quantities": streams}

    def restore(self, state: State) -> None:
        self.count = state["count"]
        self.streams = {
            name: Stream.restored(stream, self.replicates, self.count)
            for name, stream in state["quantities"].items()
        }
