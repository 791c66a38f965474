"""The compiled loops that stream a field: each value costs a few vector instructions and one increment.

Sixteen values are summed and binned at once, by LLVM's portable vector instructions. A plain Numba loop takes
over twice as long: it cannot keep the knots in registers, bisect them without a branch, or prefetch.
"""

import math

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from stochfem._compile import without_allocation
from stochfem._frozen import read_only
from stochfem._types import Array
from stochfem.solvers.lanes import Intrinsic, IRArgs
from stochfem.uq.sampling.sketch import KNOTS, TAIL

_TILE = 64  # Values that are counted together: their histograms take 17 kB of the first cache.

_WIDTH = 16  # Single-precision numbers in the widest register.

_AHEAD = 48  # Columns fetched ahead. The processor's own prefetching cannot follow some forty rows at once.

_DOUBLES = ir.VectorType(ir.DoubleType(), _WIDTH)
_SINGLES = ir.VectorType(ir.FloatType(), _WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), _WIDTH)
_BYTES = ir.VectorType(ir.IntType(8), _WIDTH)


def summarise(rows: Array, anchors: Array, parts: int) -> tuple[Array, Array]:
    """Four numbers for each column, and the bin of each value.

    They are the sums of ``d`` and ``d**2``, with ``d`` the offset from the middle knot, and the extremes.
    """
    size = rows.shape[1]
    if size < _WIDTH:
        padding = [(0, 0), (0, _WIDTH - size)]
        sums, codes = summarise(np.pad(rows, padding), np.pad(anchors, padding), parts)
        return sums[:, :size].copy(), codes[:, :size].copy()
    sums = np.empty((4, size))
    codes = np.empty(rows.shape, np.uint8)
    # As read-only, whether or not they are, so that one compilation serves.
    _summarise(
        read_only(np.ascontiguousarray(rows)), read_only(np.ascontiguousarray(anchors)), parts, sums, codes
    )
    return sums, codes


@without_allocation
def _summarise(rows: Array, anchors: Array, parts: int, sums: Array, codes: Array) -> None:
    size = rows.shape[1]
    for first in range(0, size, _WIDTH):
        # The last columns overlap those before, and fill them in again.
        _summarise_columns(
            rows, anchors, parts, sums, codes, first if first + _WIDTH <= size else size - _WIDTH
        )


def tally(codes: Array, counts: Array) -> None:
    """Add one to ``counts[j, codes[i, j]]``, which is contiguous."""
    _tally(codes, counts.shape[1], counts.reshape(-1))


@without_allocation
def _tally(codes: Array, bins: int, counts: Array) -> None:
    count, size = codes.shape
    for first in range(0, size, _TILE):
        last = first + _TILE if first + _TILE < size else size
        for i in range(count):
            # An unsigned index needs no test for a negative one.
            for j in range(np.uint64(first), np.uint64(last)):
                counts[j * np.uint64(bins) + codes[i, j]] += 1


@without_allocation
def merge_sums(sums: Array, carry: Array, more: Array) -> None:
    """Add ``more`` to ``sums``, both as :func:`summarise` fills them, and their round-off to ``carry``.

    Nothing is then lost (Knuth's two-sum), so a total does not depend on how its parts were grouped.
    """
    for k in range(2):
        for j in range(sums.shape[1]):
            total = sums[k, j] + more[k, j]
            taken = total - sums[k, j]
            carry[k, j] += (sums[k, j] - (total - taken)) + (more[k, j] - taken)
            sums[k, j] = total
    for j in range(sums.shape[1]):
        sums[2, j] = min(sums[2, j], more[2, j])
        sums[3, j] = max(sums[3, j], more[3, j])


@intrinsic
def _summarise_columns(
    _: object,
    rows: types.Type,
    anchors: types.Type,
    parts: types.Type,
    sums: types.Type,
    codes: types.Type,
    first: types.Type,
) -> Intrinsic:
    """Fill ``sums`` and ``codes`` in ``_WIDTH`` columns from ``first`` on. See :func:`summarise`."""
    return types.none(rows, anchors, parts, sums, codes, first), _generate


def _generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: IRArgs) -> ir.Value:
    rows, anchors, sums, codes = (
        context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1, 3, 4)
    )
    count, size = cgutils.unpack_tuple(builder, rows.shape)

    def address(array: cgutils.Structure, row: int | ir.Value, kind: ir.Type) -> ir.Value:
        start = builder.mul(size, size.type(row) if isinstance(row, int) else row)
        here = builder.gep(array.data, [builder.add(start, args[5])])
        for column in range(_AHEAD, _AHEAD + _WIDTH, 8 if kind is _DOUBLES else _WIDTH):  # Lines of 64 bytes.
            _prefetch(builder, builder.gep(here, [size.type(column)]))
        return builder.bitcast(here, kind.as_pointer())

    count_of_anchors = KNOTS - 2 * len(TAIL) + 1
    edges = _knots(
        builder, [builder.load(address(anchors, k, _DOUBLES), align=8) for k in range(count_of_anchors)]
    )
    centre = edges[KNOTS // 2]
    width = _most(builder, builder.fsub(edges[-1], edges[0]), _all(_DOUBLES, 1e-300))
    scale = builder.fdiv(_all(_DOUBLES, 1), width)

    def scaled(offset: ir.Value) -> ir.Value:
        """About the middle knot and in units of the knots' range, single precision is enough."""
        return builder.fptrunc(builder.fmul(offset, scale), _SINGLES)

    edges = _parted(builder, [scaled(builder.fsub(edge, centre)) for edge in edges])
    parts = builder.insert_element(
        _SINGLES(ir.Undefined), builder.sitofp(args[2], ir.FloatType()), size.type(0)
    )
    parts = builder.shuffle_vector(parts, parts, _all(_INTEGERS, 0))
    totals = [cgutils.alloca_once_value(builder, _all(_DOUBLES, x)) for x in (0, 0, math.inf, -math.inf)]
    with cgutils.for_range(builder, count) as loop:
        value = builder.load(address(rows, loop.index, _DOUBLES), align=8)
        offset = builder.fsub(value, centre)
        first, second, least, most = map(builder.load, totals)
        builder.store(builder.fadd(first, offset), totals[0])
        builder.store(builder.fadd(second, builder.fmul(offset, offset)), totals[1])
        builder.store(_least(builder, least, value), totals[2])
        builder.store(_most(builder, most, value), totals[3])
        builder.store(
            _bin(builder, scaled(offset), edges, parts), address(codes, loop.index, _BYTES), align=1
        )
    for row, total in enumerate(totals):
        builder.store(builder.load(total), address(sums, row, _DOUBLES), align=8)
    return context.get_dummy_value()


def _knots(builder: ir.IRBuilder, anchors: list[ir.Value]) -> list[ir.Value]:
    """As ``sketch.knots_of``."""
    *inner, whole_range = anchors

    def tail(high: ir.Value, low: ir.Value) -> list[ir.Value]:
        width = builder.fsub(high, low)
        scale = builder.select(builder.fcmp_ordered(">", width, _all(_DOUBLES, 0)), width, whole_range)
        return [builder.fmul(_all(_DOUBLES, step), scale) for step in TAIL]

    below = [builder.fsub(inner[0], distance) for distance in tail(inner[2], inner[0])]
    above = [builder.fadd(inner[-1], distance) for distance in tail(inner[-1], inner[-3])]
    return [*reversed(below), *inner, *above]


def _parted(builder: ir.IRBuilder, edges: list[ir.Value]) -> list[ir.Value]:
    """Equal knots are moved apart by a rounding step, which gives a repeated value a bin to itself."""
    parted = edges[:1]
    for edge in edges[1:]:
        size = _most(builder, parted[-1], builder.fneg(parted[-1]))
        step = builder.fadd(builder.fmul(size, _all(_SINGLES, 2.0**-23)), _all(_SINGLES, 1e-30))
        parted.append(_most(builder, edge, builder.fadd(parted[-1], step)))
    return parted


def _bin(builder: ir.IRBuilder, point: ir.Value, edges: list[ir.Value], parts: ir.Value) -> ir.Value:
    """The bin of each point. Its span is found by bisection: each step selects half of the knots."""
    span = _all(_SINGLES, 0)
    while half := (len(edges) - 1) // 2:
        above = builder.fcmp_ordered(">=", point, edges[half])
        edges = [builder.select(above, edges[half + k], edges[k]) for k in range(half + 1)]
        span = builder.select(above, builder.fadd(span, _all(_SINGLES, half)), span)
    low, high = edges
    within = builder.fdiv(builder.fsub(point, low), builder.fsub(high, low))
    position = builder.fadd(builder.fmul(builder.fadd(span, within), parts), _all(_SINGLES, 1))
    last = builder.fadd(builder.fmul(_all(_SINGLES, KNOTS - 1), parts), _all(_SINGLES, 1))
    position = _least(builder, last, _most(builder, _all(_SINGLES, 0), position))
    return builder.trunc(builder.fptosi(position, _INTEGERS), _BYTES)


def _prefetch(builder: ir.IRBuilder, address: ir.Value) -> None:
    """Start reading into every level of the cache. Any address is safe."""
    flags = [_INTEGERS.element(flag) for flag in (0, 3, 1)]
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *(flag.type for flag in flags)])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *flags])


def _all(kind: ir.VectorType, number: float) -> ir.Value:
    return kind([kind.element(number)] * _WIDTH)


def _most(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """It is ``a`` if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


def _least(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", b, a), b, a)
