"""Compiled loops of the sparse inverse factor, each on eight problems at a time.

The factor is ``A = (I - B)^-1 D``, with ``D = diag(scales)`` and ``B`` strictly lower triangular:
its row ``i`` has ``weights`` in the columns ``sources``, from ``bounds[i]`` to ``bounds[i + 1]``.
"""

import numpy as np

from stochfem._compile import compiled, inlined, without_allocation
from stochfem._types import Array
from stochfem.solvers.blocks import LANES
from stochfem.solvers.lanes import across, columns, lanes_of, splat, sqrt


@without_allocation
def regress(triangles: Array, jitter: float, work: Array, result: Array) -> None:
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
def forward(bounds: Array, sources: Array, weights: Array, scales: Array, block: Array) -> None:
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
def backward(bounds: Array, sources: Array, weights: Array, scales: Array, block: Array) -> None:
    """``block <- A^T block``."""
    vector = lanes_of(block)
    for row in range(len(scales) - 1, -1, -1):
        value = vector[row]
        if _largest(block, row) > 0:  # Few rows are reached from a few data.
            for term in range(bounds[row], bounds[row + 1]):
                vector[sources[term]] += value * weights[term]
            vector[row] = value * scales[row]


@inlined
def _largest(block: Array, row: int) -> float:
    largest = 0.0
    for lane in range(LANES):
        largest = max(largest, abs(block[row, lane]))
    return largest


@compiled
def squared_row_norms(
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
                if _largest(block, row) > negligible:
                    for term in range(bounds[row], bounds[row + 1]):
                        vector[sources[term]] += value * weights[term]
                        reached[sources[term]] = 1
                vector[row] = 0.0
                reached[row] = 0
        norms[group] = total
    return result


@without_allocation
def pack(rows: Array, block: Array) -> None:
    """``block`` becomes the transpose of eight ``rows``."""
    source = across(rows, 0)
    vector = lanes_of(block)
    for column in range(len(block)):
        vector[column] = source[column]


@without_allocation
def unpack(block: Array, places: Array, rows: Array, group: int) -> None:
    """Rows ``8 group ... 8 group + 7`` of ``rows`` become ``block[places].T``."""
    vector = lanes_of(block)
    out = across(rows, group)
    for column in range(len(places)):
        out[column] = vector[places[column]]
