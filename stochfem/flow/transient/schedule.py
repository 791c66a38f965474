"""Parameters that change in time, and the periods in which none does."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from stochfem._errors import InputError
from stochfem._model import Values
from stochfem._types import Array
from stochfem.fem.input_map import Gradients
from stochfem.fem.parameter import Value, input_names
from stochfem.flow.discrete.system import System
from stochfem.flow.transient import expressions
from stochfem.flow.transient.changes import Changes
from stochfem.flow.transient.expressions import Polynomial
from stochfem.mesh import Mesh

_SAME_TIME = 1e-12  # Times this near, relatively, differ by round-off, as 6 * 0.1 and 0.6 do.
_RANK_CUTOFF = 1e-12  # A period this near to a combination of others, relatively, is taken as that.


class Combination(NamedTuple):
    """The values of every period, as those of ``base`` plus multiples of their differences from a few."""

    base: int
    periods: list[int]
    weights: Array
    """``(len(periods), all periods)``."""


class Schedule:
    """Period 0 is all that precedes time 0, and period ``p`` starts at ``starts[p]``.

    A time at which a value changes belongs to the period that ends there.
    """

    def __init__(self, changes: Changes, mesh: Mesh, end: float) -> None:
        self.names = frozenset(changes)
        every_time = np.unique([0.0, *(time for entries in changes.values() for time in entries)])
        starts = every_time[(every_time >= 0) & (every_time * (1 + _SAME_TIME) < end)]
        is_new = np.diff(starts, prepend=-1.0) > _SAME_TIME * starts
        self.starts = np.concatenate([[-np.inf], starts[is_new]])
        self._values: dict[str, list[Polynomial]] = {}
        self._lengths: dict[str, int] = {}
        for name, entries in changes.items():
            times = np.array(list(entries))
            values = [_polynomial(f"schedule[{name!r}][{time:g}]", entries[time], mesh) for time in entries]
            latest = np.searchsorted(times, self.starts * (1 + _SAME_TIME), side="right") - 1
            latest[0] = np.searchsorted(times, 0.0) - 1
            self._values[name] = [values[i] for i in np.maximum(latest, 0)]
            lengths = {len(factor) for value in values for factor in value.values()} - {1}
            if len(lengths) > 1:
                raise InputError(f"schedule[{name!r}] holds arrays of different lengths: {sorted(lengths)}.")
            self._lengths[name] = max(lengths, default=1)
        self.inputs = frozenset(
            name for entries in changes.values() for value in entries.values() for name in input_names(value)
        )
        """The inputs that the scheduled values read."""

    def __len__(self) -> int:
        return len(self.starts)

    def snapped(self, times: Array) -> Array:
        """The times, where one that single precision has rounded up from a change is the change's own."""
        last = self.starts[np.searchsorted(self.starts, times) - 1]
        with np.errstate(over="ignore"):
            return np.where(times == last.astype(np.float32), last, times)

    def period_of(self, times: Array) -> Array:
        """The period that each time lies in, or ends."""
        return np.searchsorted(self.starts, self.snapped(times) * (1 - _SAME_TIME)) - 1

    def periods_of_change(self, names: Collection[str]) -> Array:
        """The first period after time 0, and each later one in which one of these parameters changes."""
        return np.array([p for p in range(1, len(self)) if p == 1 or self.differs(names, p, p - 1)], int)

    def values(self, period: int, inputs: Values) -> Values:
        """``inputs``, with the values that the scheduled parameters have in a period."""
        result = dict(inputs)
        for name, values in self._values.items():
            value = expressions.evaluate(values[period], inputs)
            value = np.broadcast_to(value, (len(inputs["k"]), value.shape[1]))
            result[name] = value[:, 0] if value.shape[1] == 1 else value
        return result

    def pull_back(self, period: int, inputs: Values, by_values: Gradients, gradients: Gradients) -> None:
        """Add a gradient by ``values(period, inputs)`` to one by ``inputs``."""
        for name, gradient in by_values.items():
            if name in self.names:
                weights = gradient.reshape(len(gradient), -1)
                expressions.pull_back(self._values[name][period], inputs, weights, gradients)
            else:
                expressions.add_gradient(gradients, name, gradient)

    def differs(self, names: Collection[str], period: int, other: int) -> bool:
        """Whether any of these parameters has a new value in one period, compared with another."""
        return any(
            self._values[name][period] is not self._values[name][other] for name in self.names & {*names}
        )

    def is_additive(self, system: System) -> bool:
        """Whether the changes leave the matrix alone, and their loads add up."""
        conditions = system.conditions
        changing = {name for name, values in self._values.items() if values[0] is not values[-1]}
        maps = [
            conditions.wells.rates,
            *(supply.loads for supply in conditions.supplies),
            *(fixed.heads for fixed in conditions.dirichlet),
            *(robin.outside for robin in conditions.robin),
        ]
        degrees = (sum(name in changing for name in names) for values in maps for names in values.weights)
        return not changing & conditions.matrix_inputs and max(degrees, default=0) <= 1

    def combination(self, base: int) -> Combination:
        """The fewest periods whose values, with those of ``base``, span the values in all from 1 on."""
        columns = [np.zeros((len(self), 0))]
        for name, values in self._values.items():
            for names in dict.fromkeys(names for value in values for names in value):
                length = self._lengths[name]
                columns.append(np.array([np.broadcast_to(value.get(names, 0.0), length) for value in values]))
        differences = np.hstack(columns)
        differences -= differences[base].copy()
        differences[0] = 0
        sizes = np.abs(differences).max(axis=0)
        if not sizes.any():
            return Combination(base, [], np.zeros((0, len(self))))
        triangle, order = qr((differences[:, sizes > 0] / sizes[sizes > 0]).T, mode="r", pivoting=True)
        rank = int(np.sum(np.abs(triangle.diagonal()) > _RANK_CUTOFF * abs(triangle[0, 0])))
        weights = np.empty((rank, len(self)))
        weights[:, order] = np.linalg.solve(triangle[:rank, :rank], triangle[:rank])
        return Combination(base, order[:rank].tolist(), weights)


def _polynomial(what: str, value: Value, mesh: Mesh) -> Polynomial:
    return expressions.polynomial(what, value, lambda factor: expressions.constant(what, factor, mesh, 0.0))
