"""A covariance factor with a sparse inverse (Vecchia's approximation).

Points are taken from coarse to fine, and each is drawn given the earlier points nearest to it.
How many it needs depends on their spacing, so the number is set for each level of the order.

The factor is ``A = (I - B)^-1 D``, with ``D = diag(scales)`` and ``B`` strictly lower triangular:
its row ``i`` has ``weights`` in the columns ``sources``, from ``bounds[i]`` to ``bounds[i + 1]``.
The compiled loops take eight problems at a time.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from stochfem import _checks
from stochfem._compile import compiled, inlined, without_allocation
from stochfem._types import Array
from stochfem.fields.gaussian.factor import CovarianceFactor
from stochfem.fields.gaussian.maximin import Maximin
from stochfem.solvers.blocks import LANES, as_block, empty_block
from stochfem.solvers.lanes import across, columns, lanes_of, splat, sqrt

Triangles = Callable[[Array], Array]
"""Maps sets of point numbers ``(m, sets)`` to the lower triangles of their correlation matrices, row by
row, as a new C-ordered array ``(m (m + 1) / 2, sets)``."""

_FIRST_LEVEL = 64  # Points that are drawn exactly, each given all before it.
_NEIGHBOR_COUNTS = (16, 22, 30, 40, 54, 72, 96, 128, 170)  # Numbers of neighbours to try, each a third more.
_PILOTS = 32  # Points of a level on which a number of neighbours is tried.
_ENTRIES_AT_ONCE = 2**15  # Of small correlation matrices, so that they stay in cache.
# Added to the diagonal. Smooth kernels need the first, and a kernel in single precision the last.
_JITTERS = (1e-11, 1e-8, 1e-5)


def _levels(count: int) -> list[Array]:
    """The places of the order, in runs that each double the number of points so far."""
    doublings = ((count - 1) // _FIRST_LEVEL).bit_length()
    edges = [0, *(_FIRST_LEVEL << level for level in range(doublings)), count]
    return [np.arange(*pair) for pair in pairwise(edges)]


def neighbor_counts(maximin: Maximin, triangles: Triangles, fixed: int | None, tolerance: float) -> list[int]:
    """For each level ``fixed``, or enough that the points left out barely correlate with the residual."""
    runs = _levels(len(maximin.order))
    if fixed is not None:
        return [fixed] * len(runs)
    counts = [_FIRST_LEVEL]
    for level in runs[1:]:
        pilots = level[np.linspace(0, len(level) - 1, _PILOTS).astype(int)]
        # Coarse levels have few points, so accuracy is cheap there.
        coarseness = min((len(maximin.order) / level[-1]) ** 0.25, 3.3)
        allowed = tolerance / coarseness
        candidates = (m for m in _NEIGHBOR_COUNTS[:-1] if m >= 13 * coarseness)
        enough = (m for m in candidates if _misfit(maximin, triangles, pilots, m) <= allowed)
        counts.append(next(enough, _NEIGHBOR_COUNTS[-1]))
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
        _regress_in_lanes(packed, jitter, empty_block(len(packed)), result)
        if np.isfinite(result).all():
            return result[:count]
    raise np.linalg.LinAlgError("A correlation matrix is not positive semidefinite.")


class SparseFactor(CovarianceFactor):
    """``A`` with ``A A^T`` close to a correlation matrix, given the number of neighbours in each level.

    A correlation matrix that proves indefinite raises ``numpy.linalg.LinAlgError``.
    """

    def __init__(self, maximin: Maximin, triangles: Triangles, neighbors: list[int]) -> None:
        count = len(maximin.order)
        runs = _levels(count)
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
        return self._swept(xi, slice(None), [_forward], self._places)

    def transposed(self, weights: Array) -> Array:
        return self._swept(weights, self._places, [_backward], np.arange(self.inputs))

    def combine(self, cells: Array, weights: Array) -> Array:
        return self._swept(weights, self._places[cells], [_backward, _forward], self._places)

    def variance(self) -> Array:
        """The diagonal of ``A A^T``: to 1e-10 on 10,000 points, and to 1e-4 on a million."""
        count = len(self._places)
        rows = np.pad(self._nearby, (0, -count % LANES), mode="edge").reshape(-1, LANES)
        block = empty_block(count)
        result = np.empty(count)
        block[:] = 0.0
        negligible = min((count / 1e7) ** 4, 1e-6)
        result[rows] = _squared_row_norms(*self._matrix, block, rows, negligible)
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
                _pack(as_block(lanes), block)
            else:
                block[:] = 0.0
                block[entries, : len(lanes)] = lanes.T
            for sweep in passes:
                sweep(*self._matrix, block)
            _unpack(block, read, result, group)
        return result[: len(rows)]


@without_allocation
def _regress_in_lanes(triangles: Array, jitter: float, work: Array, result: Array) -> None:
    """Regress the last point of each set on the others. It gives NaN for an indefinite matrix.

    A column of ``triangles`` is the lower triangle of a set's covariance, row by row. A row of ``result``
    becomes the weights and then the residual's deviation.
    """
    size = result.shape[1]
    factor = lanes_of(work)
    for group in range(len(result) // LANES):
        matrix = columns(triangles, group)
        out = across(result, group)
        # Cholesky, with reciprocals on the diagonal. Two sums keep two multipliers busy.
        for i in range(size):
            start = i * (i + 1) // 2
            row = factor + start
            for j in range(i + 1):
                other = factor + j * (j + 1) // 2
                even = matrix[start + j] * (1 + jitter * (i == j))
                odd = splat(0.0)
                for k in range(0, j - 1, 2):
                    even -= row[k] * other[k]
                    odd -= row[k + 1] * other[k + 1]
                if j % 2:
                    odd -= row[j - 1] * other[j - 1]
                row[j] = (even + odd) * other[j] if j < i else 1.0 / sqrt(even + odd)
        last = factor + (size - 1) * size // 2
        out[size - 1] = 1.0 / last[size - 1]
        for j in range(size - 2, -1, -1):
            other = factor + j * (j + 1) // 2
            out[j] = weight = last[j] * other[j]
            for k in range(j):
                last[k] -= weight * other[k]


@without_allocation
def _forward(bounds: Array, sources: Array, weights: Array, scales: Array, block: Array) -> None:
    """``block <- A block``."""
    vector = lanes_of(block)
    for row in range(len(scales)):
        even = vector[row] * scales[row]
        odd = splat(0.0)
        start = bounds[row]
        stop = bounds[row + 1]
        for term in range(start, stop - 1, 2):
            # Unsigned indices spare Numba a test for negative ones.
            even += vector[sources[np.uint64(term)]] * weights[np.uint64(term)]
            odd += vector[sources[np.uint64(term + 1)]] * weights[np.uint64(term + 1)]
        if (stop - start) % 2:
            odd += vector[sources[stop - 1]] * weights[stop - 1]
        vector[row] = even + odd


@without_allocation
def _backward(bounds: Array, sources: Array, weights: Array, scales: Array, block: Array) -> None:
    """``block <- A^T block``."""
    vector = lanes_of(block)
    for row in range(len(scales) - 1, -1, -1):
        value = vector[row]
        if _largest_lane(block, row) > 0:  # Few rows are reached from a few data.
            for term in range(bounds[row], bounds[row + 1]):
                vector[sources[term]] += value * weights[term]
            vector[row] = value * scales[row]


@inlined
def _largest_lane(block: Array, row: int) -> float:
    largest = 0.0
    for lane in range(LANES):
        largest = max(largest, abs(block[row, lane]))
    return largest


@compiled
def _squared_row_norms(
    bounds: Array, sources: Array, weights: Array, scales: Array, block: Array, rows: Array, negligible: float
) -> Array:
    """``diag(A A^T)[rows]``, in the shape ``(groups, 8)`` of ``rows``. ``block`` is zero on entry.

    A row of ``A`` is a backward sweep from a unit vector. This one visits only the rows that it reaches
    with more than ``negligible``, which are few if the group's points are close together.
    """
    result = np.empty(rows.shape)
    words = np.zeros(len(scales) // 8 + 1, np.uint64)
    reached = words.view(np.uint8)  # One flag a row. As words, eight empty ones are skipped at once.
    vector = lanes_of(block)
    norms = lanes_of(result)
    for group in range(len(rows)):
        for lane in range(LANES):
            block[rows[group, lane], lane] = 1.0
            reached[rows[group, lane]] = 1
        total = splat(0.0)
        for word in range(len(words) - 1, -1, -1):
            if not words[word]:
                continue
            for row in range(8 * word + 7, 8 * word - 1, -1):
                if not reached[row]:
                    continue
                value = vector[row]
                total += value * value * scales[row] ** 2
                if _largest_lane(block, row) > negligible:
                    for term in range(bounds[row], bounds[row + 1]):
                        vector[sources[term]] += value * weights[term]
                        reached[sources[term]] = 1
                vector[row] = 0.0
                reached[row] = 0
        norms[group] = total
    return result


@without_allocation
def _pack(rows: Array, block: Array) -> None:
    """``block`` becomes the transpose of eight ``rows``."""
    source = across(rows, 0)
    vector = lanes_of(block)
    for column in range(len(block)):
        vector[column] = source[column]


@without_allocation
def _unpack(block: Array, places: Array, rows: Array, group: int) -> None:
    """Rows ``8 group ... 8 group + 7`` of ``rows`` become ``block[places].T``."""
    vector = lanes_of(block)
    out = across(rows, group)
    for column in range(len(places)):
        out[column] = vector[places[column]]
