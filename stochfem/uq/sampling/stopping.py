"""When Monte Carlo has reached its tolerance, and what it says if it has not."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stochfem import _checks
from stochfem._errors import warn
from stochfem._protocols import sample_limit
from stochfem._types import Array
from stochfem.uq import tolerance as rules
from stochfem.uq.execution.scheduler import Scheduler
from stochfem.uq.sampling.accumulator import SampleAccumulator
from stochfem.uq.statistics import varies_beyond_round_off

_LEAST_SAMPLES = 64  # An error estimated from fewer is too often small by chance.
_WAIT_FOR_EVENT = 10_000  # Samples. A rarer event is work for rare_event.


class Gap(NamedTuple):
    """How far one quantity is from the tolerance, by its worst value."""

    what: str
    relative_error: float
    needed: float
    """The samples that it takes at least. It is 0 if the quantity is not worth waiting for."""


class Stop:
    """The test of ``error <= tolerance * abs(mean)``, value by value."""

    def __init__(self, tolerance: float, scheduler: Scheduler, accumulator: SampleAccumulator) -> None:
        self.tolerance = tolerance
        self.scheduler = scheduler
        self.accumulator = accumulator

    def is_due(self) -> bool:
        """Whether to stop. It refuses a tolerance that is out of reach."""
        solved = self.accumulator.solved
        if solved < _LEAST_SAMPLES:
            return False
        gaps = list(self._gaps())
        # While nothing has varied, an event of probability up to 3 / count may merely not have happened yet.
        gaps = gaps or [Gap("a quantity that has not varied", 3 / solved, 3 / self.tolerance)]
        missed = [gap for gap in gaps if gap.relative_error > self.tolerance and gap.needed]
        for gap in missed:
            self._refuse_if_hopeless(gap)
        return not missed and not (self._unseen_events() and solved < _WAIT_FOR_EVENT)

    def warn_of_misses(self) -> None:
        solved = self.accumulator.solved
        worst = max(self._gaps(), key=lambda gap: gap.relative_error, default=None)
        if worst and worst.relative_error > self.tolerance:
            is_used_up = self.scheduler.total == sample_limit(self.scheduler.study.field)
            more = "Give the ensemble more members" if is_used_up else "Allow more samples"
            warn(
                f"tolerance={self.tolerance:g} was not reached in {solved:,} samples: the relative standard "
                f"error of {worst.what} is {worst.relative_error:.2g}. {more}, unless its mean "
                "is zero: then leave out tolerance, and read its error."
            )
        for what in self._unseen_events():
            warn(
                f"{what} was zero in all {solved:,} samples, so its error of zero says little: it may "
                f"happen with a probability of up to {min(3 / solved, 1):.1g}. "
                "For a smaller one, give rare_event the quantity behind it."
            )

    def _fields(self) -> set[str]:
        return self.scheduler.study.fields(self.scheduler.shapes)

    def _gaps(self) -> Iterator[Gap]:
        """Those of the numbers and short arrays that vary, and of the fields that vary far more."""
        fields = sorted(self._fields())
        gaps = [self._gap(name, False) for name in self.scheduler.shapes if name not in fields]
        if not any(gaps):
            return filter(None, (self._gap(name, True) for name in fields))
        worst = max(gap.relative_error for gap in gaps if gap)
        return filter(None, [*gaps, *(self._gap_at_peak(name, worst) for name in fields)])

    def _gap_at_peak(self, name: str, of_numbers: float) -> Gap | None:
        """A field's largest error beside its largest mean, if that counts."""
        stream = self.accumulator.streams[name]
        mean, variance, error = stream.moments()
        least, most = stream.extremes()
        # A value that changes sign may have a mean of zero, which no relative error can be asked of.
        scale = max(np.abs(mean).max(), np.sqrt(variance.max(where=(least < 0) & (most > 0), initial=0)))
        relative = error.max() / scale if scale else 0.0
        if not rules.field_counts(name, relative, of_numbers):
            return None
        what = rules.entry_text(name, stream.shape, int(error.argmax()))
        return Gap(what, float(relative), float(self._needed(np.asarray(relative))))

    def _gap(self, name: str, is_field: bool) -> Gap | None:
        stream = self.accumulator.streams[name]
        mean, variance, error = stream.moments()
        least, most = stream.extremes()
        size = np.abs(mean)
        std = np.sqrt(variance)
        # A tiny value beside large ones may have other units, but if it changes sign it is round-off.
        changes_sign = (least < 0) & (most > 0)
        varies = np.where(
            changes_sign,
            varies_beyond_round_off(least, most, one_scale=True),
            varies_beyond_round_off(least, most, one_scale=False),
        )
        if not varies.any():
            return None
        timed = name in self.scheduler.study.layout(self.scheduler.shapes).timed
        scale = np.maximum(size.reshape(stream.shape), rules.least_scales(mean.reshape(stream.shape), timed))
        scale = np.ravel(scale)
        if is_field:  # Somewhere in a field, such as a flux, the mean passes through zero.
            scale = np.maximum(scale, np.where(changes_sign, np.maximum(std, size.mean()), 0))
        with np.errstate(all="ignore"):
            relative = np.where(varies, error / scale, 0)
            needed = self._needed(np.where(varies, error / (scale + rules.ZERO_WITHIN * error), 0))
        is_zero = changes_sign & (size < rules.ZERO_WITHIN * error) & (error <= self.tolerance * std)
        is_awaited = (relative > self.tolerance) & ~(is_zero & (needed > self._patience(stream.size)))
        worst = int(np.argmax(relative))
        what = rules.entry_text(name, stream.shape, worst)
        return Gap(what, float(relative[worst]), float(needed.max(where=is_awaited, initial=0)))

    def _needed(self, relative_errors: Array) -> Array:
        """An error falls as the root of the count, or with Sobol points at best about as the count."""
        power = 1 if self.accumulator.replicates else 2
        return self.accumulator.solved * np.maximum(relative_errors / self.tolerance, 1) ** power

    def _patience(self, size: int) -> float:
        """The most samples to wait for a mean that may be zero. A number gets all of a modest cap."""
        cap = self.scheduler.total
        if cap >= rules.LARGE_CAP:
            return rules.LARGE_CAP / 100
        return cap if size > 1 else np.inf

    def _unseen_events(self) -> list[str]:
        """The values that were always zero, unless they may be plain constants of the model."""
        streams = self.accumulator.streams
        fields = self._fields()
        is_zero = {
            name: ~np.any(stream.extremes(), axis=0).reshape(stream.shape)
            for name, stream in streams.items()
            if name not in fields
        }
        study = self.scheduler.study
        if not study.batched and not any(self._gaps()):
            return [repr(name) for name, own in is_zero.items() if own.all()]
        unseen = (
            study.unseen_event(name, own, name in self.scheduler.integers) for name, own in is_zero.items()
        )
        return list(filter(None, unseen))

    def _refuse_if_hopeless(self, gap: Gap) -> None:
        cap = self.scheduler.total
        if rules.is_out_of_reach(gap.needed, cap):
            raise rules.unreachable(self.tolerance, gap.what, gap.needed, "samples")
        if self.accumulator.lasting_bytes() * min(gap.needed, cap) > _checks.memory_limit():
            reason = ", whose samples would not fit in memory"
            raise rules.unreachable(self.tolerance, gap.what, gap.needed, "samples", reason)
