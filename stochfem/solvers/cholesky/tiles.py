"""The innermost loop of the factorisation, written for the registers that the processor has."""

from collections.abc import Callable
from itertools import product

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from stochfem.solvers.blocks import LANES
from stochfem.solvers.lanes import Intrinsic, Values, prefetch_address

TILE = 4  # Rows and columns: sixteen multiply-adds for eight loads.


def register_blocking(triple: str, features: str) -> tuple[int, int]:
    """The doubles in a vector register, and how many columns of a tile have room for their sums."""
    if "+avx512f" in features:
        return 8, 4  # 32 registers.
    if triple.startswith(("aarch64", "arm64")):
        return 2, 4  # 32 as well.
    return 4, 2  # AVX2 has 16.


def _subtract_products(
    builder: ir.IRBuilder, args: Values, entries: list[tuple[int, int]], width: int, first: int, fetch: bool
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

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        triple, _, features = context.codegen().magic_tuple()
        width, columns = register_blocking(triple, features)
        if len(entries) < TILE * TILE:  # A triangle's sums always fit.
            columns = TILE
        if len(entries) <= TILE:  # One row needs every sample at once, to hide the latency of its sums.
            width = LANES
        for left, first in product(range(0, TILE, columns), range(0, LANES, width)):
            part = [(i, j) for i, j in entries if left <= j < left + columns]
            _subtract_products(builder, args, part, width, first, fetch=left == first == 0)
        return context.get_dummy_value()

    def tile(_, out, pitch, a, b, stride, depth, fresh, ahead) -> Intrinsic:  # type: ignore[no-untyped-def]
        return types.none(out, types.intp, a, b, types.intp, types.intp, types.boolean, ahead), generate

    return intrinsic(tile)


square_tile = _tile([(i, j) for i in range(TILE) for j in range(TILE)])
diagonal_tile = _tile([(i, j) for i in range(TILE) for j in range(i + 1)])
row_tile = _tile([(0, j) for j in range(TILE)])
