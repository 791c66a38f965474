"""Multifrontal Cholesky factorisation of eight matrices at once, on one analysis."""

from typing import Any

from stochfem._compile import inlined, without_allocation
from stochfem._types import Array
from stochfem.solvers.blocks import LANE_BYTES, LANES, empty_block
from stochfem.solvers.cholesky.dense import factor_front, less_dot
from stochfem.solvers.cholesky.symbolic import Analysis, Fronts
from stochfem.solvers.lanes import columns, lanes_of, prefetch


class Cholesky:
    """Solves ``A x = b``, where ``A`` has a given diagonal and minus the conductances beside it."""

    def __init__(self, analysis: Analysis) -> None:
        self._fronts = analysis.fronts()
        self._sizes = analysis.factor_size, analysis.scratch_size, len(self._fronts.order)
        self.workspace_bytes = LANE_BYTES * sum(self._sizes)

    def workspace(self) -> tuple[Array, ...]:
        """Memory for one thread."""
        return tuple(empty_block(size) for size in self._sizes)

    def solve(self, workspace: tuple[Array, ...], conductances: Array, diagonal: Array, x: Array) -> None:
        """Overwrite the right-hand sides ``x``, a sample a column. A sample that is not definite gets NaN."""
        _solve(self._fronts, *workspace, conductances, diagonal, x, True)

    def solve_again(self, workspace: tuple[Array, ...], x: Array) -> None:
        """The same for eight samples whose factor the last :meth:`solve` left in the workspace."""
        _solve(self._fronts, *workspace, x, x, x, False)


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
def _factor(fronts: Fronts, s: int, panel: Any, stack: Any, conductances: Any, diagonal: Any) -> None:
    width, height = _shape(fronts, s)
    for i in range(width * (width + height)):
        panel[i] = 0.0
    for j in range(width):
        column = fronts.first[s] + j
        prefetch(diagonal + fronts.order[min(column + 16, len(fronts.order) - 1)])
        panel[j * (width + 1)] = diagonal[fronts.order[column]]
    for e in range(fronts.edge_start[s], fronts.edge_start[s + 1]):
        prefetch(conductances + fronts.edge[min(e + 32, len(fronts.edge) - 1)])
        panel[fronts.edge_slot[e]] = -conductances[fronts.edge[e]]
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
    scratch: Array,
    work: Array,
    conductances: Array,
    diagonal: Array,
    x: Array,
    refactor: bool,
) -> None:
    panels, stack, y, count = lanes_of(factor), lanes_of(scratch), lanes_of(work), len(fronts.child)
    for group in range(x.shape[1] // LANES):
        b = columns(x, group)
        for i in range(len(work)):
            y[i] = b[fronts.order[i]]
        for s in range(count):
            panel = panels + fronts.panel[s]
            if refactor:
                _factor(fronts, s, panel, stack, columns(conductances, group), columns(diagonal, group))
            _forward(fronts, s, panel, y)  # While the panel is still in the cache.
        for s in range(count - 1, -1, -1):
            _backward(fronts, s, panels + fronts.panel[s], y)
        for i in range(len(work)):
            b[fronts.order[i]] = y[i]
