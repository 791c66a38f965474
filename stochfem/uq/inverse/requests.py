"""What a driver asks of a model, as a linear combination of the model's probes: sums, and drawdowns."""

from __future__ import annotations

import math
import reprlib
from typing import NamedTuple

import numpy as np

from stochfem._errors import InputError
from stochfem._model import Probe
from stochfem._types import Array
from stochfem.uq.execution import Study


class Request(NamedTuple):
    """The sum of some quantities, at ``points`` and ``times`` as in a ``Probe``."""

    names: tuple[str, ...]
    points: Array | None
    times: Array | None
    shape: tuple[int, ...]
    """Of the values that are expected."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Term(NamedTuple):
    """A probe, and how it enters a request."""

    probe: Probe
    sign: int
    request: Request
    is_own: bool
    """Whether the model's observer reads it, and not a user's function."""


def summed_names(quantity: object, wanted: str) -> tuple[str, ...]:
    """One name, or those in a list."""
    names = tuple(quantity) if isinstance(quantity, list | tuple) else (quantity,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"quantity must be {wanted}, or a list of names to sum, got {reprlib.repr(quantity)}."
        )
    if len(set(names)) < len(names):
        raise InputError(f"quantity lists a name twice, which would count double: {quantity}. Give it once.")
    return names


def is_own(study: Study, name: str) -> bool:
    """Whether a quantity is read by the model's observer."""
    return study.batched and study.quantities.get(name) is None


def terms(study: Study, request: Request) -> list[Term]:
    """The probes whose signed sum is the request."""
    found = []
    for name in request.names:
        probe = Probe(name, request.points, request.times)
        if name != "drawdown" or not is_own(study, name):
            found.append(Term(probe, 1, request, is_own(study, name)))
            continue
        if study.description.times is None:
            raise InputError(
                "'drawdown' is the initial head less the head, so it needs a Transient. For a steady model, "
                "use 'head', or define it in quantities={'drawdown': function}."
            )
        head = probe._replace(quantity="head")
        initial = head._replace(times=np.zeros(request.size))
        found += [Term(head, -1, request, True), Term(initial, 1, request, True)]
    return found


def check_shape(term: Term, reported: tuple[int, ...], *, has_times: bool = False) -> None:
    """Refuse values that are not the ``reported`` ones, row by row. Axes may be merged, but not swapped."""
    probe = term.probe
    expected = term.request
    name = " + ".join(expected.names)
    found = math.prod(reported)
    if found != expected.size:
        hint = f"If it is a field{', or has a value for each well' * term.is_own}, say where with at=."
        if has_times and probe.times is None:
            hint = f"Say when each was measured with times=. {hint}"
        if probe.points is not None and probe.times is None and found > len(probe.points) == expected.size:
            hint = "It has several at each point. Pick one by a function in quantities, and leave out at=."
        elif probe.points is not None:
            hint = f"The lengths differ: at has length {len(probe.points):,}. Give one point for each value."
        raise InputError(
            f"The model gives {found:,} values of {name!r}, but {expected.size:,} are expected. {hint}"
        )
    ours, theirs = (set(np.cumprod((1, *shape))) for shape in (expected.shape, reported))
    if not (ours <= theirs or theirs <= ours):
        raise InputError(
            f"The values of {name!r} have shape {expected.shape}, but the model's have shape {reported}. "
            "If the table is transposed, give values.T. If it is meant row by row, give np.ravel(values)."
        )


def observed_shape(study: Study, probe: Probe, size: int) -> tuple[int, ...]:
    """The shape of the ``size`` values that an observer reads: by point, time or cell, and then the rest."""
    description = study.description
    rows = size
    if probe.times is None and probe.points is not None:
        rows = len(probe.points)
    elif probe.times is None and description.times is not None:
        rows = len(description.times)
    elif probe.times is None and probe.quantity in description.locations:
        rows = len(getattr(study.mesh, description.locations[probe.quantity]))
    return (size,) if size % rows else (rows, size // rows)
