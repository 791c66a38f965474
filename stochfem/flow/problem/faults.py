"""How a fault in one sample of a block is reported: by an error that names the sample, or by a flag."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from stochfem._errors import InputError, SolverError
from stochfem._types import Array


class DryError(InputError, SolverError):
    """More water is withdrawn than can reach the place, so the problem has no solution."""


class Faults:
    """Samples count from ``first`` in messages. Without ``first`` there is one, and it is not named.

    If ``samples`` is given, nothing is raised, and ``failed`` flags those with a fault.
    """

    def __init__(self, first: int | None = None, samples: int | None = None) -> None:
        self._first = first
        self._raises = samples is None
        self.failed = np.zeros(samples or 0, bool)

    def report(
        self, bad: Array, message: Callable[[int, int], str], error: type[Exception] = InputError
    ) -> None:
        """Report where ``bad``, ``(rows, samples)``, holds.

        ``message(row, sample)`` gives the text, where ``{in}`` and ``{of}`` stand for " in sample 3".
        """
        if not bad.any():
            return
        samples = bad.any(axis=0)
        if not self._raises:
            self.failed |= samples
            return
        sample = int(samples.argmax())
        name = "" if self._first is None else f"sample {self._first + sample}"
        text = message(int(bad[:, sample].argmax()), sample)
        raise error(text.replace("{in}", name and f" in {name}").replace("{of}", name and f" of {name}"))


def entry(block: Array, row: int, sample: int) -> float:
    """One value of a block that may have a single row or a single column."""
    return float(block[min(row, len(block) - 1), min(sample, block.shape[1] - 1)])
