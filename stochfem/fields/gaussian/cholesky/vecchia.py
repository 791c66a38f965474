"""A covariance factor with a sparse inverse (Vecchia's approximation).

Points are taken from coarse to fine, and each is drawn given the earlier points nearest to it.
How many it needs depends on their spacing, so the number is set for each level of the order.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from stochfem import _checks
from stochfem._types import Array
from stochfem.fields.gaussian.cholesky import sweeps
from stochfem.fields.gaussian.cholesky.maximin import Maximin
from stochfem.fields.gaussian.factor import Factor
from stochfem.solvers.blocks import LANES, as_block, empty_block

Triangles = Callable[[Array], Array]
"""Maps sets of point numbers ``(m, sets)`` to the lower triangles of their correlation matrices, row by
row, as a new C-ordered array ``(m (m + 1) / 2, sets)``."""

_FIRST_LEVEL = 64  # Points that are drawn exactly, each given all before it.
_LADDER = (16, 22, 30, 40, 54, 72, 96, 128, 170)  # Numbers of neighbours to try, each a third more.
_PILOTS = 32  # Points of a level on which a number of neighbours is tried.
_ENTRIES_AT_ONCE = 2**15  # Of small correlation matrices, so that they stay in cache.
# Added to the diagonal. Smooth kernels need the first, and a kernel in single precision the last.
_JITTERS = (1e-11, 1e-8, 1e-5)


def levels(count: int) -> list[Array]:
    """The places of the order, in runs that each double the number of points so far."""
    doublings = ((count - 1) // _FIRST_LEVEL).bit_length()
    edges = [0, *(_FIRST_LEVEL << level for level in range(doublings)), count]
    return [np.arange(*pair) for pair in pairwise(edges)]


def neighbor_counts(maximin: Maximin, triangles: Triangles, fixed: int | None, tolerance: float) -> list[int]:
    """For each level ``fixed``, or enough that the points left out barely correlate with the residual."""
    runs = levels(len(maximin.order))
    if fixed is not None:
        return [fixed] * len(runs)
    counts = [_FIRST_LEVEL]
    for level in runs[1:]:
        pilots = level[np.linspace(0, len(level) - 1, _PILOTS).astype(int)]
        # Coarse levels have few points, so accuracy is cheap there.
        coarseness = min((len(maximin.order) / level[-1]) ** 0.25, 3.3)
        allowed = tolerance / coarseness
        ladder = (m for m in _LADDER[:-1] if m >= 13 * coarseness)
        enough = (m for m in ladder if _misfit(maximin, triangles, pilots, m) <= allowed)
        counts.append(next(enough, _LADDER[-1]))
    return counts


def _misfit(maximin: Maximin, triangles: Triangles, places: Array, neighbors: int) -> float:
    """The largest correlation that a regression gets wrong, as a root mean square over ``places``."""
    wider = np.empty((len(places), min(2 * neighbors, places[0])), np.int32)
    maximin.predecessors(places, wider)
    weights = _regress(maximin, triangles, places, wider[:, :neighbors])[:, :-1]
    packed = triangles(maximin.order[np.vstack([wider.T, places])])
    rows, columns = np.ogrid[neighbors : wider.shape[1], :neighbors]
    if not rows.size:
        return 0.0
    implied = np.einsum("ijp,pj->ip", packed[rows * (rows + 1) // 2 + columns], weights)
    misfit = packed[-1 - len(implied) : -1] - implied
    return float(np.sqrt(np.mean(np.square(misfit).max(axis=0))))


def _regress(maximin: Maximin, triangles: Triangles, places: Array, neighbors: Array) -> Array:
    """For each place, the weights of its neighbours and then the deviation of the residual."""
    count = len(places)
    size = neighbors.shape[1] + 1
    whole_lanes = np.arange(count + -count % LANES) % count
    sets = np.vstack([neighbors.T, places])[:, whole_lanes]
    packed = triangles(maximin.order[sets])
    if (missing := sets < 0).any():  # Independent stand-ins get a weight of zero.
        rows, columns = np.tril_indices(size)
        packed[(missing[rows] | missing[columns]) & (rows != columns)[:, None]] = 0.0
    result = np.empty((len(whole_lanes), size))
    for jitter in _JITTERS:
        sweeps.regress(packed, jitter, empty_block(len(packed)), result)
        if np.isfinite(result).all():
            return result[:count]
    raise np.linalg.LinAlgError("A correlation matrix is not positive semidefinite.")


class SparseFactor(Factor):
    """``A`` with ``A A^T`` close to a correlation matrix, given the number of neighbours in each level.

    A correlation matrix that proves indefinite raises ``numpy.linalg.LinAlgError``.
    """

    def __init__(self, maximin: Maximin, triangles: Triangles, neighbors: list[int]) -> None:
        count = len(maximin.order)
        runs = levels(count)
        widths = [min(wanted, int(run[-1])) for wanted, run in zip(neighbors, runs, strict=True)]
        bounds = np.r_[0, np.cumsum(np.repeat(widths, [len(run) for run in runs]))]
        _checks.fits_in_memory(
            f"The sparse factor of {count:,} cells",
            12 * bounds[-1] + 400 * max(widths) ** 2,
            "Give fewer neighbors, or use Circulant or KarhunenLoeve.",
        )
        sources = np.empty(bounds[-1], np.int32)
        weights = np.empty(bounds[-1])
        scales = np.empty(count)
        for run, width in zip(runs, widths, strict=True):
            terms = slice(bounds[run[0]], bounds[run[-1] + 1])
            nearest, coefficients = (array[terms].reshape(len(run), width) for array in (sources, weights))
            maximin.predecessors(run, nearest)
            step = max(2 * _ENTRIES_AT_ONCE // (width + 1) ** 2 // LANES, 4) * LANES
            for start in range(0, len(run), step):
                part = slice(start, start + step)
                fit = _regress(maximin, triangles, run[part], nearest[part])
                coefficients[part] = fit[:, :-1]
                scales[run[part]] = fit[:, -1]
        np.maximum(sources, 0, out=sources)
        self.inputs = self.cells = count
        self.neighbors = float(bounds[-1] / count)
        self._matrix = bounds, sources, weights, scales
        self._places = np.argsort(maximin.order)
        self._nearby = maximin.nearby

    def times(self, xi: Array) -> Array:
        return self._swept(xi, slice(None), [sweeps.forward], self._places)

    def transposed(self, weights: Array) -> Array:
        return self._swept(weights, self._places, [sweeps.backward], np.arange(self.inputs))

    def combine(self, cells: Array, weights: Array) -> Array:
        return self._swept(weights, self._places[cells], [sweeps.backward, sweeps.forward], self._places)

    def variance(self) -> Array:
        """The diagonal of ``A A^T``: to 1e-10 on 10,000 points, and to 1e-4 on a million."""
        count = len(self._places)
        rows = np.pad(self._nearby, (0, -count % LANES), mode="edge").reshape(-1, LANES)
        block = empty_block(count)
        result = np.empty(count)
        block[:] = 0.0
        negligible = min((count / 1e7) ** 4, 1e-6)
        result[rows] = sweeps.squared_row_norms(*self._matrix, block, rows, negligible)
        return result[self._places]

    def _swept(
        self, rows: Array, entries: Array | slice, passes: list[Callable[..., None]], read: Array
    ) -> Array:
        block = empty_block(len(self._places))
        groups = -(-len(rows) // LANES)
        result = np.empty((groups * LANES, len(block)))
        for group in range(groups):
            lanes = rows[group * LANES : (group + 1) * LANES]
            if isinstance(entries, slice) and len(lanes) == LANES:
                sweeps.pack(as_block(lanes), block)
            else:
                block[:] = 0.0
                block[entries, : len(lanes)] = lanes.T
            for sweep in passes:
                sweep(*self._matrix, block)
            sweeps.unpack(block, read, result, group)
        return result[: len(rows)]
