"""Eight samples as one number, for compiled loops.

Numba does not vectorise a loop over samples, so this module gives it LLVM's portable
``<8 x double>`` as a type. LLVM maps it to whatever vector registers the processor has.
Lanes never mix, so a sample's result does not depend on its neighbours.

Inside a compiled function a lane takes ``+ - * /`` with another lane or a float, unary minus,
``abs``, :func:`sqrt`, :func:`maximum` and :func:`minimum`. A view made by :func:`lanes_of`,
:func:`columns` or :func:`across` is indexed like a vector of lanes, and ``view + n`` starts ``n`` lanes
later. A view checks no bounds and does not keep its array alive: make it from an argument of the function.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from stochfem.solvers.blocks import LANES

Lane: TypeAlias = float
"""For annotations: a lane behaves as a float does."""


class View(Protocol):
    """For annotations: a pointer to lanes."""

    def __getitem__(self, index: int) -> Lane: ...
    def __setitem__(self, index: int, value: Lane) -> None: ...
    def __add__(self, offset: int) -> "View": ...


IRArgs: TypeAlias = Sequence[ir.Value]
Intrinsic: TypeAlias = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, IRArgs], ir.Value]]
"""An operation's types, and the function that writes its instructions."""

_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LaneType(types.Type):
    pass


class _ViewType(types.Type):
    """A pointer and a stride in doubles. The stride is between lanes, or between samples if ``across``."""


_LANE = _LaneType("Lane")
_PACKED = _ViewType("PackedLanes")
_COLUMNS = _ViewType("LaneColumns")
_ACROSS = _ViewType("LanesAcross")
_VIEW_MEMBERS = [("data", types.CPointer(types.float64)), ("stride", types.intp)]

register_model(_LaneType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_ViewType)(lambda manager, kind: models.StructModel(manager, kind, _VIEW_MEMBERS))


def _as_lane(context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type) -> ir.Value:
    if kind == _LANE:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


def _on_lanes(instruction: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    """Write ``instruction(builder, *lanes)``, with any number among the arguments made a lane."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: IRArgs) -> ir.Value:
        lanes = (_as_lane(context, builder, *pair) for pair in zip(args, signature.args, strict=True))
        return instruction(builder, *lanes)

    return generate


def _llvm_function(name: str) -> Callable[..., ir.Value]:
    def call(builder: ir.IRBuilder, lane: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), [lane]
        )

    return _on_lanes(call)


@intrinsic
def splat(_: object, value: types.Type) -> Intrinsic:
    """The same number in every lane."""
    return _LANE(value), _on_lanes(lambda _, lane: lane)


@intrinsic
def sqrt(_: object, lane: types.Type) -> Intrinsic:
    """The square root in every lane."""
    return _LANE(_LANE), _llvm_function("sqrt")


@intrinsic
def maximum(_: object, a: types.Type, b: types.Type) -> Intrinsic:
    """The larger of two lanes or numbers. It is ``a`` if either is NaN."""
    return _LANE(a, b), _on_lanes(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))


@intrinsic
def minimum(_: object, a: types.Type, b: types.Type) -> Intrinsic:
    """The smaller of two lanes or numbers. It is ``a`` if either is NaN."""
    return _LANE(a, b), _on_lanes(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))


def _define_unary(function: object, generate: Callable[..., ir.Value]) -> None:
    type_callable(function)(lambda _: lambda lane: _LANE if lane == _LANE else None)
    lower_builtin(function, _LaneType)(generate)


def _define_binary(instruction: str, *functions: object) -> None:
    # "contract" allows fused multiply-add.
    generate = _on_lanes(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))
    for function in functions:
        type_callable(function)(lambda _: lambda a, b: _LANE if _LANE in (a, b) else None)
        for operands in ((_LaneType, _LaneType), (_LaneType, types.Number), (types.Number, _LaneType)):
            lower_builtin(function, *operands)(generate)


_define_unary(abs, _llvm_function("fabs"))
_define_unary(operator.neg, _on_lanes(lambda builder, lane: builder.fneg(lane)))
_define_binary("fadd", operator.add, operator.iadd)
_define_binary("fsub", operator.sub, operator.isub)
_define_binary("fmul", operator.mul, operator.imul)
_define_binary("fdiv", operator.truediv, operator.itruediv)


def _view_of(kind: _ViewType, array: types.Type, *group: types.Type) -> Intrinsic | None:
    if not (
        isinstance(array, types.Array)
        and array.is_c_contig
        and array.ndim == 2
        and array.dtype == types.float64
    ):
        return None

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: IRArgs) -> ir.Value:
        source = context.make_array(array)(context, builder, args[0])
        view = cgutils.create_struct_proxy(kind)(context, builder)
        view.stride = stride = builder.extract_value(source.shape, 1)
        first = builder.mul(args[1], stride.type(LANES)) if group else stride.type(0)
        view.data = builder.gep(source.data, [builder.mul(first, stride) if kind == _ACROSS else first])
        return view._getvalue()

    return kind(array, *group), generate


@intrinsic
def lanes_of(_: object, array: types.Type) -> Intrinsic | None:
    """A C-ordered ``(n, 8)`` array as ``n`` lanes."""
    return _view_of(_PACKED, array)


@intrinsic
def columns(_: object, array: types.Type, group: types.Type) -> Intrinsic | None:
    """Columns ``8 group ... 8 group + 7`` of a C-ordered ``(n, samples)`` array as ``n`` lanes."""
    return _view_of(_COLUMNS, array, types.intp)


@intrinsic
def across(_: object, array: types.Type, group: types.Type) -> Intrinsic | None:
    """Rows ``8 group ... 8 group + 7`` of a C-ordered ``(samples, n)`` array as ``n`` lanes."""
    return _view_of(_ACROSS, array, types.intp)


def prefetch_address(builder: ir.IRBuilder, address: ir.Value, level: int) -> None:
    """Write the instruction that starts to fetch data into the first or second level of cache."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(
        function, [builder.bitcast(address, cgutils.voidptr_t), _INDEX(0), _INDEX(4 - level), _INDEX(1)]
    )


@intrinsic
def prefetch(_: object, view: types.Type) -> Intrinsic:
    """Start fetching a view's first lane into the cache. Any address is safe."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: IRArgs) -> ir.Value:
        prefetch_address(builder, builder.extract_value(args[0], 0), level=1)
        return context.get_dummy_value()

    return types.none(view), generate


type_callable(operator.add)(lambda _: lambda view, index: view if isinstance(view, _ViewType) else None)
type_callable(operator.getitem)(lambda _: lambda view, index: _LANE if isinstance(view, _ViewType) else None)
type_callable(operator.setitem)(
    lambda _: lambda view, index, value: types.none if isinstance(view, _ViewType) else None
)


@lower_builtin(operator.add, _ViewType, types.Integer)
def _moved(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: IRArgs) -> ir.Value:
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    if signature.args[0] != _ACROSS:
        step = index.type(LANES) if signature.args[0] == _PACKED else builder.extract_value(args[0], 1)
        index = builder.mul(index, step)
    return builder.insert_value(args[0], builder.gep(builder.extract_value(args[0], 0), [index]), 0)


def _lane_address(builder: ir.IRBuilder, view: ir.Value) -> ir.Value:
    return builder.bitcast(builder.extract_value(view, 0), _VECTOR.as_pointer())


def _sample_addresses(builder: ir.IRBuilder, view: ir.Value) -> list[ir.Value]:
    data = builder.extract_value(view, 0)
    stride = builder.extract_value(view, 1)
    return [builder.gep(data, [builder.mul(stride, stride.type(sample))]) for sample in range(LANES)]


@lower_builtin(operator.getitem, _ViewType, types.Integer)
def _load(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: IRArgs) -> ir.Value:
    at = _moved(context, builder, signature, args)
    if signature.args[0] != _ACROSS:
        return builder.load(_lane_address(builder, at), align=8)
    lane = _VECTOR(ir.Undefined)
    for sample, address in enumerate(_sample_addresses(builder, at)):
        lane = builder.insert_element(lane, builder.load(address), _INDEX(sample))
    return lane


@lower_builtin(operator.setitem, _ViewType, types.Integer, types.Any)
def _store(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: IRArgs) -> ir.Value:
    at = _moved(context, builder, signature, args)
    lane = _as_lane(context, builder, args[2], signature.args[2])
    if signature.args[0] != _ACROSS:
        builder.store(lane, _lane_address(builder, at), align=8)
    else:
        for sample, address in enumerate(_sample_addresses(builder, at)):
            builder.store(builder.extract_element(lane, _INDEX(sample)), address)
    return context.get_dummy_value()
