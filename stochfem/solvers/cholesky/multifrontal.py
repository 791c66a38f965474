"""Multifrontal Cholesky factorisation of eight matrices at once, on one analysis."""

from typing import Any

from stochfem._compile import inlined, without_allocation
from stochfem._types import Array
from stochfem.solvers.blocks import LANE_BYTES, LANES, empty_block
from stochfem.solvers.cholesky.dense import factor_front, less_dot
from stochfem.solvers.cholesky.symbolic import Analysis, Fronts
from stochfem.solvers.lanes import columns, lanes_of, prefetch


class Cholesky:
    """Solves ``A x = b``, where ``A`` has a given diagonal and minus the couplings beside it.

    The caller owns the memory: ``factor_size`` lanes of panels for each group of eight samples that
    is kept, and :meth:`scratch` during a call.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._fronts = analysis.fronts()
        self.factor_size = analysis.factor_size
        self._scratch_size = len(self._fronts.order) + analysis.scratch_size
        self.nbytes = LANE_BYTES * (self.factor_size + self._scratch_size)

    def scratch(self) -> Array:
        """Room for the reordered right-hand side, and then the Schur complements."""
        return empty_block(self._scratch_size)

    def factor_and_solve(
        self, panels: Array, scratch: Array, couplings: Array, diagonal: Array, x: Array, keep: bool = True
    ) -> None:
        """Overwrite the right-hand sides ``x``, a sample a column. A sample that is not definite gets NaN.

        Unless ``keep``, each group's factor overwrites the one before.
        """
        _solve(self._fronts, panels, self.factor_size if keep else 0, scratch, couplings, diagonal, x, True)

    def solve(self, panels: Array, scratch: Array, x: Array) -> None:
        """The same with the factors that were kept."""
        _solve(self._fronts, panels, self.factor_size, scratch, x, x, x, False)


@inlined
def _shape(fronts: Fronts, s: int) -> tuple[int, int]:
    return fronts.first[s + 1] - fronts.first[s], fronts.row_start[s + 1] - fronts.row_start[s]


@inlined
def _add_children(fronts: Fronts, s: int, stack: Any, target: Any, low: int, high: int) -> None:
    """Add the children's share of columns ``low ... high - 1``, which ``target`` holds from row ``low``."""
    child = fronts.child[s]
    while child >= 0:
        start, size, update = fronts.row_start[child], _shape(fronts, child)[1], stack + fronts.update[child]
        place = fronts.in_parent[start : start + size]
        begin = 0
        while begin < size and place[begin] < low:
            begin += 1
        end = begin
        while end < size and place[end] < high:
            end += 1
        for i in range(begin, size):
            source, row = update + i * size, target + ((place[i] - low) * (high - low) - low)
            for j in range(begin, min(i + 1, end)):
                row[place[j]] += source[j]
        child = fronts.sibling[child]


@inlined
def _factor(fronts: Fronts, s: int, panel: Any, stack: Any, couplings: Any, diagonal: Any) -> None:
    width, height = _shape(fronts, s)
    for i in range(width * (width + height)):
        panel[i] = 0.0
    for j in range(width):
        column = fronts.first[s] + j
        prefetch(diagonal + fronts.order[min(column + 16, len(fronts.order) - 1)])
        panel[j * (width + 1)] = diagonal[fronts.order[column]]
    for e in range(fronts.edge_start[s], fronts.edge_start[s + 1]):
        prefetch(couplings + fronts.edge[min(e + 32, len(fronts.edge) - 1)])
        panel[fronts.edge_slot[e]] = -couplings[fronts.edge[e]]
    update = stack + fronts.update[s]
    _add_children(fronts, s, stack, panel, 0, width)
    factor_front(panel, width, height, update)
    _add_children(fronts, s, stack, update, width, width + height)


@inlined
def _forward(fronts: Fronts, s: int, panel: Any, y: Any) -> None:
    (width, height), own = _shape(fronts, s), y + fronts.first[s]
    for j in range(width):
        own[j] = less_dot(own[j], panel + j * width, own, j) * panel[j * (width + 1)]
    for i in range(height):
        row = fronts.rows[fronts.row_start[s] + i]
        y[row] = less_dot(y[row], panel + (width + i) * width, own, width)


@inlined
def _subtract_multiple(target: Any, row: Any, factor: Any, count: int) -> None:
    for j in range(
        count - 1, -1, -1
    ):  # Downwards throughout, so that the factor is one stream for the prefetcher.
        target[j] -= row[j] * factor


@inlined
def _backward(fronts: Fronts, s: int, panel: Any, y: Any) -> None:
    (width, height), own = _shape(fronts, s), y + fronts.first[s]
    for i in range(height - 1, -1, -1):
        _subtract_multiple(own, panel + (width + i) * width, y[fronts.rows[fronts.row_start[s] + i]], width)
    for i in range(width - 1, -1, -1):
        own[i] *= panel[i * (width + 1)]
        _subtract_multiple(own, panel + i * width, own[i], i)


@without_allocation
def _solve(
    fronts: Fronts,
    factor: Array,
    group_stride: int,
    scratch: Array,
    couplings: Array,
    diagonal: Array,
    x: Array,
    refactor: bool,
) -> None:
    y = lanes_of(scratch)
    stack = y + len(x)
    count = len(fronts.child)
    for group in range(x.shape[1] // LANES):
        panels = lanes_of(factor) + group * group_stride
        b = columns(x, group)
        for i in range(len(x)):
            y[i] = b[fronts.order[i]]
        for s in range(count):
            panel = panels + fronts.panel[s]
            if refactor:
                _factor(fronts, s, panel, stack, columns(couplings, group), columns(diagonal, group))
            _forward(fronts, s, panel, y)  # While the panel is still in the cache.
        for s in range(count - 1, -1, -1):
            _backward(fronts, s, panels + fronts.panel[s], y)
        for i in range(len(x)):
            b[fronts.order[i]] = y[i]
