"""Multifrontal Cholesky factorisation of eight matrices at once, on one analysis."""

from functools import partial

import numpy as np

from stochfem._compile import inlined, without_allocation
from stochfem._types import Array
from stochfem.solvers.blocks import LANE_BYTES, LANES, empty_block
from stochfem.solvers.cholesky.dense import factor_panel, less_dot, schur_update
from stochfem.solvers.cholesky.symbolic import Analysis, Fronts
from stochfem.solvers.lanes import Lane, View, columns, lanes_of, prefetch
from stochfem.solvers.memory import Spares

# How early memory is asked for, so that it has come when it is needed: about two small fronts.
_COLUMNS_AHEAD = 16
_EDGES_AHEAD = 32
_LANES_AHEAD = 64


class Cholesky:
    """Solves ``A x = b``, where ``A`` has a given diagonal and minus the couplings beside it.

    With two ``sides`` the triangles differ, and ``A = L U`` without pivoting: each panel has a twin that
    holds ``U^T``, and each is updated with the other. The caller holds the memory: ``panels`` of
    ``factor_size`` lanes for each group of eight samples that is kept, and during a call ``scratch``, for the
    reordered right-hand side and then the Schur complements.
    """

    def __init__(self, analysis: Analysis, sides: int = 1) -> None:
        self._fronts = analysis.fronts()
        self._sides = sides
        self.factor_size = sides * analysis.factor_size
        scratch_size = len(self._fronts.order) + sides * analysis.scratch_size
        self.nbytes = LANE_BYTES * (self.factor_size + scratch_size)
        self.panels = Spares(partial(empty_block, self.factor_size))
        self.scratch = Spares(partial(empty_block, scratch_size))

    def solve(
        self,
        panels: Array,
        scratch: Array,
        x: Array,
        values: tuple[Array, Array, Array] | None = None,
        *,
        keep: bool = True,
        transposed: bool = False,
    ) -> None:
        """Overwrite the right-hand sides ``x``, a sample a column. A sample that is not definite gets NaN.

        ``values`` are factored first: the couplings below and above the diagonal, and the diagonal.
        Unless ``keep``, each group's factor overwrites the one before.
        """
        stride = self.factor_size if keep else 0
        lower, upper, diagonal = values or (x, x, x)
        _solve(
            self._fronts,
            self._sides,
            panels,
            stride,
            scratch,
            lower,
            upper,
            diagonal,
            x,
            bool(values),
            transposed,
        )


@inlined
def _add_children(fronts: Fronts, s: int, stack: View, target: View, low: int, high: int) -> None:
    """Add the children's share of columns ``low ... high - 1``, which ``target`` holds from row ``low``.

    Those are either the front's own columns, from 0, or all the others.
    """
    child = fronts.child[s]
    while child >= 0:
        start = fronts.row_start[child]
        size = fronts.row_start[child + 1] - start
        place = fronts.in_parent[start:]
        begin = fronts.eliminated[child] if low else 0
        end = size if low else fronts.eliminated[child]
        for i in range(begin, size):
            source = stack + (fronts.update[child] + i * size)
            row = target + ((place[np.uintp(i)] - low) * (high - low) - low)
            for j in range(begin, min(i + 1, end)):
                row[place[np.uintp(j)]] += source[j]
        child = fronts.sibling[child]


@inlined
def _assemble(
    fronts: Fronts, s: int, panel: View, width: int, height: int, lower: View, upper: View, diagonal: View
) -> None:
    """Fill a panel with the matrix's own entries."""
    for i in range(width):
        column = fronts.first[s] + i
        prefetch(diagonal + fronts.order[min(column + _COLUMNS_AHEAD, len(fronts.order) - 1)])
        for j in range(i):
            panel[i * width + j] = 0.0
        panel[i * (width + 1)] = diagonal[fronts.order[column]]
    for i in range(width * width, width * (width + height)):
        panel[i] = 0.0
    for e in range(fronts.edge_start[s], fronts.edge_start[s + 1]):
        later = fronts.edge[min(e + _EDGES_AHEAD, len(fronts.edge) - 1)]
        prefetch(lower + later)
        prefetch(upper + later)
        couplings = upper if fronts.edge_flipped[e] else lower
        panel[fronts.edge_slot[e]] = -couplings[fronts.edge[e]]


@inlined
def _forward(panel: View, width: int, rows: Array, own: View, y: View) -> None:
    """Forward substitution of a front's ``own`` unknowns, and its effect on the ``rows`` below."""
    for j in range(width):
        own[j] = less_dot(own[j], panel + j * width, own, j) * panel[j * (width + 1)]
    for i in range(len(rows)):
        prefetch(panel + ((width + i) * width + _LANES_AHEAD))
        y[rows[i]] = less_dot(y[rows[i]], panel + (width + i) * width, own, width)


@inlined
def _subtract_multiple(target: View, row: View, factor: Lane, count: int) -> None:
    # Downwards throughout, so that the factor is one stream for the prefetcher.
    for j in range(count - 1, -1, -1):
        prefetch(row + (j - _LANES_AHEAD))
        target[j] -= row[j] * factor


@inlined
def _backward(panel: View, width: int, rows: Array, own: View, y: View) -> None:
    for i in range(len(rows) - 1, -1, -1):
        _subtract_multiple(own, panel + (width + i) * width, y[rows[i]], width)
    for i in range(width - 1, -1, -1):
        own[i] *= panel[i * (width + 1)]
        _subtract_multiple(own, panel + i * width, own[i], i)


@without_allocation
def _solve(
    fronts: Fronts,
    sides: int,
    factor: Array,
    group_stride: int,
    scratch: Array,
    lower: Array,
    upper: Array,
    diagonal: Array,
    x: Array,
    refactor: bool,
    transposed: bool,
) -> None:
    y = lanes_of(scratch)
    twin = (sides - 1) * fronts.panel[-1]
    stack_size = (len(scratch) - len(x)) // sides
    for group in range(x.shape[1] // LANES):
        panels = lanes_of(factor) + group * group_stride
        b = columns(x, group)
        for i in range(len(x)):
            y[i] = b[fronts.order[i]]
        for s in range(len(fronts.child)):
            panel = panels + fronts.panel[s]
            width = fronts.first[s + 1] - fronts.first[s]
            rows = fronts.rows[fronts.row_start[s] : fronts.row_start[s + 1]]
            if refactor:
                for side in range(sides):
                    below = columns(upper, group) if side else columns(lower, group)
                    above = columns(lower, group) if side else columns(upper, group)
                    own = panel + side * twin
                    _assemble(fronts, s, own, width, len(rows), below, above, columns(diagonal, group))
                    _add_children(fronts, s, y + (len(x) + side * stack_size), own, np.intp(0), width)
                factor_panel(panel, twin, sides, width, width + len(rows))
                for side in range(sides):
                    stack = y + (len(x) + side * stack_size)
                    update = stack + fronts.update[s]
                    schur_update(update, panel + side * twin, panel + (twin - side * twin), width, len(rows))
                    _add_children(fronts, s, stack, update, width, width + len(rows))
            # This is done while the panel is still in the cache.
            _forward(panel + transposed * twin, width, rows, y + fronts.first[s], y)
        for s in range(len(fronts.child) - 1, -1, -1):
            panel = panels + (fronts.panel[s] + twin - transposed * twin)
            width = fronts.first[s + 1] - fronts.first[s]
            rows = fronts.rows[fronts.row_start[s] : fronts.row_start[s + 1]]
            _backward(panel, width, rows, y + fronts.first[s], y)
        for i in range(len(x)):
            b[fronts.order[i]] = y[i]
