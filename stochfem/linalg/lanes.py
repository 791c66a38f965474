"""Eight samples as one number, for compiled loops.

Numba does not vectorise a loop over samples, so this module gives it LLVM's portable
``<8 x double>`` as a type. LLVM maps it to whatever vector registers the processor has.
Lanes never mix, so a sample's result does not depend on its neighbours.

Inside a compiled function a lane takes ``+ - * /`` with another lane or a float, unary minus,
``abs`` and :func:`sqrt`. A view made by :func:`lanes_of` or :func:`across` is indexed like a
vector of lanes, and ``view + n`` starts ``n`` lanes later. A view checks no bounds and does
not keep its array alive: make it from an argument of the function.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from stochfem.linalg.blocks import LANES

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


def _llvm_function(name: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, args)

    return intrinsic(lambda _, value: (_LANE(_LANE), generate))


sqrt, _absolute = _llvm_function("sqrt"), _llvm_function("fabs")


@overload(abs)
def _abs(value: Any) -> Any:
    return (lambda value: _absolute(value)) if value == _LANE else None


@overload(operator.neg)
def _negate(value: Any) -> Any:
    return (lambda value: value * -1.0) if value == _LANE else None


def _define_arithmetic(instruction: str, *operators: Callable[..., Any]) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (_as_lane(context, builder, *pair) for pair in zip(args, signature.args, strict=True))
        return getattr(builder, instruction)(a, b, flags=("contract",))  # Allows fused multiply-add.

    operation = intrinsic(lambda _, a, b: (_LANE(a, b), generate))
    for python_operator in operators:
        overload(python_operator)(lambda a, b: (lambda a, b: operation(a, b)) if _LANE in (a, b) else None)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv, operator.itruediv)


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


def _moved(context: Any, builder: Any, kind: _View, view: Any, index: Any) -> Any:
    proxy = cgutils.create_struct_proxy(kind)(context, builder, value=view)
    step = {_PACKED: index.type(LANES), _COLUMNS: proxy.stride, _ACROSS: index.type(1)}[kind]
    proxy.data = builder.gep(proxy.data, [builder.mul(index, step)])
    return proxy


def _sample_addresses(builder: Any, view: Any) -> list[Any]:
    return [builder.gep(view.data, [builder.mul(view.stride, view.stride.type(s))]) for s in range(LANES)]


@intrinsic
def _advance(_: Any, view: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _moved(context, builder, view, *args)._getvalue()

    return view(view, types.intp), generate


@intrinsic
def _load(_: Any, view: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at = _moved(context, builder, view, *args)
        if view != _ACROSS:
            return builder.load(builder.bitcast(at.data, _VECTOR.as_pointer()), align=8)
        lane = _VECTOR(ir.Undefined)
        for sample, address in enumerate(_sample_addresses(builder, at)):
            lane = builder.insert_element(lane, builder.load(address), _INDEX(sample))
        return lane

    return _LANE(view, types.intp), generate


@intrinsic
def _store(_: Any, view: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at, lane = _moved(context, builder, view, *args[:2]), _as_lane(context, builder, args[2], value)
        if view != _ACROSS:
            builder.store(lane, builder.bitcast(at.data, _VECTOR.as_pointer()), align=8)
        else:
            for sample, address in enumerate(_sample_addresses(builder, at)):
                builder.store(builder.extract_element(lane, _INDEX(sample)), address)
        return context.get_dummy_value()

    return types.none(view, types.intp, value), generate


@overload(operator.add)
def _add_to_view(view: Any, index: Any) -> Any:
    return (lambda view, index: _advance(view, index)) if isinstance(view, _View) else None


@overload(operator.getitem)
def _getitem(view: Any, index: Any) -> Any:
    return (lambda view, index: _load(view, index)) if isinstance(view, _View) else None


@overload(operator.setitem)
def _setitem(view: Any, index: Any, value: Any) -> Any:
    return (lambda view, index, value: _store(view, index, value)) if isinstance(view, _View) else None
