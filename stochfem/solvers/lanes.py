"""Eight samples as one number, for compiled loops.

Numba does not vectorise a loop over samples, so this module gives it LLVM's portable
``<8 x double>`` as a type. LLVM maps it to whatever vector registers the processor has.
Lanes never mix, so a sample's result does not depend on its neighbours.

Inside a compiled function a lane takes ``+ - * /`` with another lane or a float, unary minus,
``abs`` and :func:`sqrt`. A view made by :func:`lanes_of`, :func:`columns` or
:func:`across` is indexed like a vector of lanes, and ``view + n`` starts ``n`` lanes later. A view
checks no bounds and does not keep its array alive: make it from an argument of the function.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from stochfem.solvers.blocks import LANES

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)


class _Lane(types.Type):
    def __init__(self) -> None:
        super().__init__("Lane")


class _View(types.Type):
    """A pointer and a stride in doubles. The stride is between lanes, or between samples if ``across``."""

    def __init__(self, layout: str) -> None:
        self.layout = layout
        super().__init__(f"LaneView({layout})")


_LANE = _Lane()
_PACKED, _COLUMNS, _ACROSS = _View("packed"), _View("columns"), _View("across")


@register_model(_Lane)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@register_model(_View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        members = [("data", types.CPointer(types.float64)), ("stride", types.intp)]
        super().__init__(manager, numba_type, members)


def _as_lane(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANE:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _LANE(value), lambda context, builder, _, args: _as_lane(context, builder, args[0], value)


def _call_llvm(builder: Any, name: str, lane: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), [lane]
    )


@intrinsic
def sqrt(_: Any, lane: Any) -> Any:
    """The square root in every lane."""
    return _LANE(_LANE), lambda _, builder, __, args: _call_llvm(builder, "sqrt", args[0])


def _define_unary(function: Any, generate: Callable[[Any, Any], Any]) -> None:
    type_callable(function)(lambda _: lambda lane: _LANE if lane == _LANE else None)
    lower_builtin(function, _Lane)(lambda _, builder, __, args: generate(builder, args[0]))


def _define_binary(instruction: str, *functions: Any) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (_as_lane(context, builder, *pair) for pair in zip(args, signature.args, strict=True))
        return getattr(builder, instruction)(a, b, flags=("contract",))  # Allows fused multiply-add.

    for function in functions:
        type_callable(function)(lambda _: lambda a, b: _LANE if _LANE in (a, b) else None)
        for operands in ((_Lane, _Lane), (_Lane, types.Number), (types.Number, _Lane)):
            lower_builtin(function, *operands)(generate)


_define_unary(abs, lambda builder, lane: _call_llvm(builder, "fabs", lane))
_define_unary(operator.neg, lambda builder, lane: builder.fneg(lane))
_define_binary("fadd", operator.add, operator.iadd)
_define_binary("fsub", operator.sub, operator.isub)
_define_binary("fmul", operator.mul, operator.imul)
_define_binary("fdiv", operator.truediv, operator.itruediv)


def _view_of(kind: _View, array: Any, group: Any) -> Any:
    if not (
        isinstance(array, types.Array) and (array.dtype, array.ndim, array.layout) == (types.float64, 2, "C")
    ):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        view = cgutils.create_struct_proxy(kind)(context, builder)
        view.stride = stride = builder.extract_value(source.shape, 1)
        first = stride.type(0) if group is None else builder.mul(args[1], stride.type(LANES))
        view.data = builder.gep(source.data, [builder.mul(first, stride) if kind == _ACROSS else first])
        return view._getvalue()

    return (kind(array) if group is None else kind(array, types.intp)), generate


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """A C-ordered ``(n, 8)`` array as ``n`` lanes."""
    return _view_of(_PACKED, array, None)


@intrinsic
def columns(_: Any, array: Any, group: Any) -> Any:
    """Columns ``8 group ... 8 group + 7`` of a C-ordered ``(n, samples)`` array as ``n`` lanes."""
    return _view_of(_COLUMNS, array, group)


@intrinsic
def across(_: Any, array: Any, group: Any) -> Any:
    """Rows ``8 group ... 8 group + 7`` of a C-ordered ``(samples, n)`` array as ``n`` lanes."""
    return _view_of(_ACROSS, array, group)


@intrinsic
def prefetch(_: Any, view: Any) -> Any:
    """Start fetching a view's first lane into the cache. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(builder.extract_value(args[0], 0), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])
        return context.get_dummy_value()

    return types.none(view), generate


def _moved(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, index = signature.args[0], context.cast(builder, args[1], signature.args[1], types.intp)
    view = cgutils.create_struct_proxy(kind)(context, builder, value=args[0])
    step = {_PACKED: index.type(LANES), _COLUMNS: view.stride, _ACROSS: index.type(1)}[kind]
    view.data = builder.gep(view.data, [builder.mul(index, step)])
    return view


def _sample_addresses(builder: Any, view: Any) -> list[Any]:
    return [builder.gep(view.data, [builder.mul(view.stride, view.stride.type(s))]) for s in range(LANES)]


type_callable(operator.add)(lambda _: lambda view, index: view if isinstance(view, _View) else None)
type_callable(operator.getitem)(lambda _: lambda view, index: _LANE if isinstance(view, _View) else None)
type_callable(operator.setitem)(
    lambda _: lambda view, index, value: types.none if isinstance(view, _View) else None
)


@lower_builtin(operator.add, _View, types.Integer)
def _advance(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _moved(context, builder, signature, args)._getvalue()


@lower_builtin(operator.getitem, _View, types.Integer)
def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    at = _moved(context, builder, signature, args)
    if signature.args[0] != _ACROSS:
        return builder.load(builder.bitcast(at.data, _VECTOR.as_pointer()), align=8)
    lane = _VECTOR(ir.Undefined)
    for sample, address in enumerate(_sample_addresses(builder, at)):
        lane = builder.insert_element(lane, builder.load(address), _INDEX(sample))
    return lane


@lower_builtin(operator.setitem, _View, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    at, lane = (
        _moved(context, builder, signature, args),
        _as_lane(context, builder, args[2], signature.args[2]),
    )
    if signature.args[0] != _ACROSS:
        builder.store(lane, builder.bitcast(at.data, _VECTOR.as_pointer()), align=8)
    else:
        for sample, address in enumerate(_sample_addresses(builder, at)):
            builder.store(builder.extract_element(lane, _INDEX(sample)), address)
    return context.get_dummy_value()
