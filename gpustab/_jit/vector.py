"""Fixed-width vectors for Numba code.

Numba's auto-vectoriser keeps no block of results in registers, which is where most of the speed
of our two hot loops comes from. A ``Vector`` is an LLVM vector: it may span several registers,
and LLVM splits it for whatever processor is the target. It supports
``+ - * & | ^ << >> < !=``, with a scalar on the right standing for a vector filled with it. For all
integers, ``<`` is signed and ``>>`` is not.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


def as_vector(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    if isinstance(source, Vector):
        return value
    empty = ir.Constant(context.get_value_type(target), ir.Undefined)
    lane = context.cast(builder, value, source, target.dtype)
    everywhere = ir.Constant(ir.VectorType(I32, target.lanes), None)
    return builder.shuffle_vector(builder.insert_element(empty, lane, I32(0)), empty, everywhere)


def address_of(context: Any, builder: Any, arg_types: Any, args: Any, vector: Vector) -> Any:
    """Where ``args[0][args[1]]`` lies; missing trailing indices are zero."""
    array_type, index_type = arg_types[:2]
    if isinstance(index_type, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True))
    else:
        pairs = [(args[1], index_type)]
    index = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    index += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(index))
    array = context.make_array(array_type)(context, builder, args[0])
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(pointer, context.get_value_type(vector).as_pointer())


def call(builder: Any, name: str, vector: Vector, result: Any, args: list[Any]) -> Any:
    kind = "f" if isinstance(vector.dtype, types.Float) else "i"
    full_name = f"llvm.{name}.v{vector.lanes}{kind}{vector.dtype.bitwidth}"
    return call_named(builder, full_name, result, args)


def call_named(builder: Any, name: str, result: Any, args: list[Any]) -> Any:
    prototype = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), args)


def lane_numbers(first: int, count: int) -> Any:
    return ir.Constant(ir.VectorType(I32, count), list(range(first, first + count)))


def halves(builder: Any, value: Any) -> list[Any]:
    half = value.type.count // 2
    return [builder.shuffle_vector(value, value, lane_numbers(at, half)) for at in (0, half)]


def joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        lanes = lane_numbers(0, 2 * parts[0].type.count)
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [builder.shuffle_vector(*pair, lanes) for pair in pairs]
    return parts[0]


def as_int16(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, ir.VectorType(ir.IntType(16), 2 * value.type.count))


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    compares = not instruction.strip("_").isalpha()

    @type_callable(symbol)
    def infer(typing: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            if isinstance(left, Vector) and (right == left or isinstance(right, types.Number)):
                return Vector(types.boolean, left.lanes) if compares else left
            return None

        return result

    @lower_builtin(symbol, Vector, Vector)
    @lower_builtin(symbol, Vector, types.Number)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = signature.args[0]
        floats = isinstance(vector.dtype, types.Float)
        right = as_vector(context, builder, args[1], signature.args[1], vector)
        if compares:
            compare = builder.fcmp_ordered if floats else builder.icmp_signed
            return compare(instruction, args[0], right)
        return getattr(builder, f"f{instruction}" if floats else instruction)(args[0], right)


for _name in ("add", "sub", "mul", "and_", "or_", "xor"):
    _define_operator(getattr(operator, _name), _name)
    _define_operator(getattr(operator, "i" + _name.strip("_")), _name)
for _name, _instruction in (("lshift", "shl"), ("rshift", "lshr"), ("lt", "<"), ("ne", "!=")):
    _define_operator(getattr(operator, _name), _instruction)
