"""Dense Cholesky kernels on lanes, blocked for the registers and the cache.

Matrices are row-major views with an explicit row stride. Only lower triangles are touched.
"""

from stochfem._compile import inlined, subroutine
from stochfem.solvers.cholesky.tiles import TILE, diagonal_tile, row_tile, square_tile
from stochfem.solvers.lanes import Lane, View, splat, sqrt

_DEPTH = 64  # A tile's four rows of so many lanes stay in the first-level cache.
_SPAN = 96  # So many such rows stay in the second.
_STRIP = 32  # Columns that are factored together before the rest of a wide panel is updated.
_AHEAD = 3072  # Lanes of the next panels that may wait in the second-level cache.


@inlined
def less_dot(value: Lane, a: View, b: View, count: int) -> Lane:
    """``value - a . b``."""
    for k in range(count):
        value -= a[k] * b[k]
    return value


@subroutine
def _subtract_product(
    out: View,
    pitch: int,
    a: View,
    b: View,
    stride: int,
    rows: int,
    columns: int,
    depth: int,
    fresh: bool,
    ahead: View,
) -> None:
    """``out -= a b[:columns]^T`` on and below the diagonal, starting from zero if ``fresh``.

    ``columns`` is a multiple of four, or equals ``rows``. The memory from ``ahead`` on is fetched meanwhile.
    """
    whole = rows & -TILE
    fetched = 0
    for left in range(0, columns, _SPAN):
        right = min(left + _SPAN, columns)
        for i in range(left, whole, TILE):
            row = a + i * stride
            target = out + i * pitch
            for j in range(left, min(i, right), TILE):
                square_tile(target + j, pitch, row, b + j * stride, stride, depth, fresh, ahead + fetched)
                fetched = min(fetched + 2 * depth, _AHEAD)
            if i < right:
                diagonal_tile(target + i, pitch, row, b + i * stride, stride, depth, fresh, ahead + fetched)
                fetched += 2 * depth
        for i in range(whole, rows):
            row = a + i * stride
            target = out + i * pitch
            for j in range(left, min(whole, right), TILE):
                row_tile(target + j, pitch, row, b + j * stride, stride, depth, fresh, ahead + fetched)
                fetched += depth // 2
            for j in range(whole, min(i + 1, right)):
                target[j] = less_dot(splat(0.0) if fresh else target[j], row, b + j * stride, depth)


@inlined
def _factor_corner(corner: View, twin: int, sides: int, stride: int, columns: int) -> None:
    """Factor a block of up to four rows and columns whose earlier updates are done."""
    for i in range(columns):
        for side in range(sides):
            row = corner + (side * twin + i * stride)
            other = corner + (twin - side * twin)
            for j in range(i):
                row[j] = less_dot(row[j], row, other + j * stride, j) * other[j * stride + j]
        row = corner + i * stride
        row[i] = row[twin + i] = 1.0 / sqrt(less_dot(row[i], row, row + twin, i))


@inlined
def _divide_by_corner(a: View, corner: View, stride: int, rows: int, columns: int) -> None:
    """Finish the rows of ``a`` below such a block."""
    second = corner + stride
    third = second + stride
    fourth = third + stride
    for i in range(columns, rows):
        row = a + i * stride
        row[0] = x0 = row[0] * corner[0]
        if columns > 1:
            row[1] = x1 = (row[1] - x0 * second[0]) * second[1]
            if columns > 2:
                row[2] = x2 = (row[2] - x0 * third[0] - x1 * third[1]) * third[2]
                if columns > 3:
                    row[3] = (row[3] - x0 * fourth[0] - x1 * fourth[1] - x2 * fourth[2]) * fourth[3]


@subroutine
def factor_panel(panel: View, twin: int, sides: int, width: int, rows: int) -> None:
    """Factor a ``(rows, width)`` panel in place, and with two ``sides`` the one ``twin`` lanes later.

    The diagonal holds reciprocals. A lane with a pivot that is not positive turns to NaN.
    """
    never = width < 0  # As a constant, it would have Numba compile the helper twice.
    strip = 0
    done = 0
    while done < width:
        # The first block and the first strip take the odd columns, so all later ones are whole.
        block = (width - done - 1) % TILE + 1
        corner = panel + done * (width + 1)
        if done:
            # A strip's blocks are updated one by one, and after its last, all the columns that follow.
            strip_ends = (width - done) % _STRIP == 0
            columns = width - done if strip_ends else block
            depth = done - strip
            for side in range(sides):
                out = corner + side * twin
                other = corner + (twin - side * twin - depth)
                ahead = panel + (side * twin + rows * width)
                _subtract_product(
                    out, width, out + -depth, other, width, rows - done, columns, depth, never, ahead
                )
            if strip_ends:
                strip = done
        _factor_corner(corner, twin, sides, width, block)
        for side in range(sides):
            _divide_by_corner(corner + side * twin, corner + (twin - side * twin), width, rows - done, block)
        done += block


@inlined
def schur_update(update: View, panel: View, other: View, width: int, height: int) -> None:
    """Set ``update`` to minus the last ``height`` rows of ``panel``, times the transpose of ``other``'s."""
    for k in range(0, width, _DEPTH):
        below = width * width + k
        depth = min(_DEPTH, width - k)
        ahead = panel + (width + height) * width
        _subtract_product(
            update, height, panel + below, other + below, width, height, height, depth, k == 0, ahead
        )
