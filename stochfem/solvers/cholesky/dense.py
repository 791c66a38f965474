"""Dense Cholesky kernels on lanes, blocked for the registers and the cache.

Matrices are row-major views with an explicit row stride. Only lower triangles are touched.
"""

from typing import Any

from stochfem._compile import inlined, subroutine
from stochfem.solvers.lanes import splat, sqrt

# Four rows of _DEPTH lanes stay in the first-level cache, and _SPAN rows of them in the second.
_DEPTH, _SPAN, _STRIP = 64, 96, 32


@inlined
def _load(view: Any, step: int) -> Any:
    return view[0], view[step], view[2 * step], view[3 * step]


@inlined
def _start(view: Any, fresh: bool) -> Any:
    zero = splat(0.0)
    return (zero, zero, zero, zero) if fresh else _load(view, 1)


@inlined
def _store(view: Any, four: Any) -> None:
    view[0], view[1], view[2], view[3] = four


@inlined
def _less(four: Any, a: Any, b: Any) -> Any:
    return four[0] - a * b[0], four[1] - a * b[1], four[2] - a * b[2], four[3] - a * b[3]


@inlined
def _square_tile(out: Any, pitch: int, a: Any, b: Any, stride: int, depth: int, fresh: bool) -> None:
    """Four rows by four columns: sixteen multiply-adds for eight loads."""
    c0, c1 = _start(out, fresh), _start(out + pitch, fresh)
    c2, c3 = _start(out + 2 * pitch, fresh), _start(out + 3 * pitch, fresh)
    for k in range(depth):
        x, y = _load(a + k, stride), _load(b + k, stride)
        c0, c1, c2, c3 = _less(c0, x[0], y), _less(c1, x[1], y), _less(c2, x[2], y), _less(c3, x[3], y)
    _store(out, c0)
    _store(out + pitch, c1)
    _store(out + 2 * pitch, c2)
    _store(out + 3 * pitch, c3)


@inlined
def _diagonal_tile(out: Any, pitch: int, a: Any, stride: int, depth: int, fresh: bool) -> None:
    """The lower triangle of a tile. The compiler drops the six sums that are never stored."""
    c0, c1 = _start(out, fresh), _start(out + pitch, fresh)
    c2, c3 = _start(out + 2 * pitch, fresh), _start(out + 3 * pitch, fresh)
    for k in range(depth):
        x = _load(a + k, stride)
        c0, c1, c2, c3 = _less(c0, x[0], x), _less(c1, x[1], x), _less(c2, x[2], x), _less(c3, x[3], x)
    out[0] = c0[0]
    out[pitch], out[pitch + 1] = c1[0], c1[1]
    out[2 * pitch], out[2 * pitch + 1], out[2 * pitch + 2] = c2[0], c2[1], c2[2]
    _store(out + 3 * pitch, c3)


@inlined
def _row_tile(out: Any, a: Any, b: Any, stride: int, depth: int, fresh: bool) -> None:
    sums = _start(out, fresh)
    for k in range(depth):
        sums = _less(sums, a[k], _load(b + k, stride))
    _store(out, sums)


@inlined
def less_dot(value: Any, a: Any, b: Any, count: int) -> Any:
    """``value - a . b``."""
    for k in range(count):
        value -= a[k] * b[k]
    return value


@subroutine
def _subtract_gram(
    out: Any, pitch: int, a: Any, stride: int, rows: int, columns: int, depth: int, fresh: bool
) -> None:
    """``out -= a a[:columns]^T`` on and below the diagonal, starting from zero if ``fresh``.

    ``columns`` is a multiple of four, or equals ``rows``.
    """
    whole = rows & ~3
    for left in range(0, columns, _SPAN):
        right = min(left + _SPAN, columns)
        for i in range(left, whole, 4):
            row, target = a + i * stride, out + i * pitch
            for j in range(left, min(i, right), 4):
                _square_tile(target + j, pitch, row, a + j * stride, stride, depth, fresh)
            if i < right:
                _diagonal_tile(target + i, pitch, row, stride, depth, fresh)
        for i in range(whole, rows):
            row, target = a + i * stride, out + i * pitch
            for j in range(left, min(whole, right), 4):
                _row_tile(target + j, row, a + j * stride, stride, depth, fresh)
            for j in range(whole, min(i + 1, right)):
                target[j] = less_dot(splat(0.0) if fresh else target[j], row, a + j * stride, depth)


@subroutine
def _factor_narrow(a: Any, stride: int, rows: int, columns: int) -> None:
    """Factor up to four columns whose earlier updates are done."""
    for i in range(columns):
        row = a + i * stride
        for j in range(i):
            row[j] = less_dot(row[j], row, a + j * stride, j) * a[j * stride + j]
        row[i] = 1.0 / sqrt(less_dot(row[i], row, row, i))
    l1, l2, l3 = a + stride, a + 2 * stride, a + 3 * stride
    for i in range(columns, rows):
        row = a + i * stride
        row[0] = x0 = row[0] * a[0]
        if columns > 1:
            row[1] = x1 = (row[1] - x0 * l1[0]) * l1[1]
            if columns > 2:
                row[2] = x2 = (row[2] - x0 * l2[0] - x1 * l2[1]) * l2[2]
                if columns > 3:
                    row[3] = (row[3] - x0 * l3[0] - x1 * l3[1] - x2 * l3[2]) * l3[3]


@subroutine
def factor_front(panel: Any, width: int, height: int, update: Any) -> None:
    """Factor a ``(width + height, width)`` panel in place, and set ``update`` to minus the Gram matrix of its
    last ``height`` rows. The diagonal holds reciprocals; a lane that is not positive definite turns to NaN.
    """
    rows, done = width + height, 0
    while done < width:
        # The first strip and its first block take the odd columns, so all later ones are whole.
        strip, corner = (width - done - 1) % _STRIP + 1, panel + done * (width + 1)
        j, block = 0, (strip - 1) % 4 + 1
        while j < strip:
            if j:
                _subtract_gram(
                    corner + j * (width + 1),
                    width,
                    corner + j * width,
                    width,
                    rows - done - j,
                    block,
                    j,
                    j < 0,
                )
            _factor_narrow(corner + j * (width + 1), width, rows - done - j, block)
            j, block = j + block, 4
        done += strip
        if done < width:
            rest = corner + strip * width
            _subtract_gram(rest + strip, width, rest, width, rows - done, width - done, strip, done < 0)
    for k in range(0, width, _DEPTH):
        _subtract_gram(
            update, height, panel + width * width + k, width, height, height, min(_DEPTH, width - k), k == 0
        )
