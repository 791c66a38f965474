"""Dense Cholesky kernels on lanes, blocked for the cache and for the registers that the processor has.

Matrices are row-major views with an explicit row stride. Only lower triangles are touched.
"""

from collections.abc import Callable
from itertools import product

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from stochfem._compile import inlined, subroutine
from stochfem.solvers.blocks import LANES
from stochfem.solvers.lanes import Intrinsic, IRArgs, Lane, View, prefetch_address, splat, sqrt

_TILE = 4  # Rows and columns: sixteen multiply-adds for eight loads.

_DEPTH = 64  # A tile's four rows of so many lanes stay in the first-level cache.
_SPAN = 96  # So many such rows stay in the second.
_STRIP = 32  # Columns that are factored together before the rest of a wide panel is updated.
_AHEAD = 3072  # Lanes of the next panels that may wait in the second-level cache.


def register_blocking(triple: str, features: str) -> tuple[int, int]:
    """The doubles in a vector register, and how many columns of a tile have room for their sums."""
    if "+avx512f" in features:
        return 8, 4  # 32 registers.
    if triple.startswith(("aarch64", "arm64")):
        return 2, 4  # 32 as well.
    return 4, 2  # AVX2 has 16.


def _write_tile_pass(
    builder: ir.IRBuilder, args: IRArgs, entries: list[tuple[int, int]], width: int, first: int, fetch: bool
) -> None:
    """One pass over ``k``, for some entries of a tile, and for ``width`` samples from ``first`` on."""
    out, pitch, a, b, stride, depth, fresh, ahead = args
    vector = ir.VectorType(ir.DoubleType(), width)
    index = depth.type

    def address(view: ir.Value, row: int, step: ir.Value, column: ir.Value) -> ir.Value:
        lane = builder.add(builder.mul(index(row), step), column)
        double = builder.add(builder.mul(lane, index(LANES)), index(first))
        return builder.bitcast(builder.gep(builder.extract_value(view, 0), [double]), vector.as_pointer())

    targets = {(i, j): address(out, i, pitch, index(j)) for i, j in entries}
    sums = {entry: cgutils.alloca_once_value(builder, vector(None)) for entry in entries}
    with builder.if_then(builder.not_(fresh)):
        for entry, target in targets.items():
            builder.store(builder.load(target, align=8), sums[entry])
    with cgutils.for_range(builder, depth) as loop:
        for row in range(2 * fetch):
            prefetch_address(builder, address(ahead, row, depth, loop.index), level=2)
        right = {
            j: builder.load(address(b, j, stride, loop.index), align=8)
            for j in sorted({j for _, j in entries})
        }
        for i in sorted({i for i, _ in entries}):
            left = builder.load(address(a, i, stride, loop.index), align=8)
            for j in (j for j in right if (i, j) in sums):
                term = builder.fmul(left, right[j], flags=("contract",))
                builder.store(builder.fsub(builder.load(sums[i, j]), term, flags=("contract",)), sums[i, j])
    for entry, target in targets.items():
        builder.store(builder.load(sums[entry]), target, align=8)


def _tile(entries: list[tuple[int, int]]) -> Callable[..., None]:
    """``out[i pitch + j] -= sum over k < depth of a[i stride + k] b[j stride + k]``, for each ``(i, j)``.

    The result is called as ``tile(out, pitch, a, b, stride, depth, fresh, ahead)``. It starts from zero if
    ``fresh``. While it computes, it has ``2 depth`` lanes from ``ahead`` on brought from memory.
    """

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: IRArgs) -> ir.Value:
        triple, _, features = context.codegen().magic_tuple()
        width, columns = register_blocking(triple, features)
        if len(entries) < _TILE * _TILE:  # A triangle's sums always fit.
            columns = _TILE
        if len(entries) <= _TILE:  # One row needs every sample at once, to hide the latency of its sums.
            width = LANES
        for left, first in product(range(0, _TILE, columns), range(0, LANES, width)):
            part = [(i, j) for i, j in entries if left <= j < left + columns]
            _write_tile_pass(builder, args, part, width, first, fetch=left == first == 0)
        return context.get_dummy_value()

    def tile(_, out, pitch, a, b, stride, depth, fresh, ahead) -> Intrinsic:  # type: ignore[no-untyped-def]
        return types.none(out, types.intp, a, b, types.intp, types.intp, types.boolean, ahead), generate

    return intrinsic(tile)


square_tile = _tile([(i, j) for i in range(_TILE) for j in range(_TILE)])
diagonal_tile = _tile([(i, j) for i in range(_TILE) for j in range(i + 1)])
row_tile = _tile([(0, j) for j in range(_TILE)])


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
    whole = rows & -_TILE
    fetched = 0
    for left in range(0, columns, _SPAN):
        right = min(left + _SPAN, columns)
        for i in range(left, whole, _TILE):
            row = a + i * stride
            target = out + i * pitch
            for j in range(left, min(i, right), _TILE):
                square_tile(target + j, pitch, row, b + j * stride, stride, depth, fresh, ahead + fetched)
                fetched = min(fetched + 2 * depth, _AHEAD)
            if i < right:
                diagonal_tile(target + i, pitch, row, b + i * stride, stride, depth, fresh, ahead + fetched)
                fetched += 2 * depth
        for i in range(whole, rows):
            row = a + i * stride
            target = out + i * pitch
            for j in range(left, min(whole, right), _TILE):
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
        block = (width - done - 1) % _TILE + 1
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
