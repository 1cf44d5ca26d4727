"""Fixed-width vectors for Numba code.

Numba's auto-vectoriser keeps no block of results in registers, which is where most of the speed
of our two hot loops comes from. A ``Vector`` is an LLVM vector: it may span several registers,
and LLVM splits it for whatever processor is the target. It supports ``+ - * & | ^ < !=``,
with a scalar on the right standing for a vector filled with it.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_ALIGNMENT = 64
_I32 = ir.IntType(32)
_CARRY, _PARITY = 0xB2, 0x96  # Truth tables of three inputs, as AVX-512 takes them.

HAS_AVX512 = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line; a vector load that straddles two costs double."""
    n_bytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(n_bytes + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + n_bytes].view(dtype).reshape(shape)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


def _as_vector(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    if isinstance(source, Vector):
        return value
    empty = ir.Constant(context.get_value_type(target), ir.Undefined)
    lane = context.cast(builder, value, source, target.dtype)
    everywhere = ir.Constant(ir.VectorType(_I32, target.lanes), None)
    return builder.shuffle_vector(builder.insert_element(empty, lane, _I32(0)), empty, everywhere)


def _address(context: Any, builder: Any, arg_types: Any, args: Any, vector: Vector) -> Any:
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


def _call(builder: Any, name: str, vector: Vector, result: Any, args: list[Any]) -> Any:
    kind = "f" if isinstance(vector.dtype, types.Float) else "i"
    full_name = f"llvm.{name}.v{vector.lanes}{kind}{vector.dtype.bitwidth}"
    prototype = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, full_name), args)


def _lane_numbers(first: int, count: int) -> Any:
    return ir.Constant(ir.VectorType(_I32, count), list(range(first, first + count)))


def _halves(builder: Any, value: Any) -> list[Any]:
    half = value.type.count // 2
    return [builder.shuffle_vector(value, value, _lane_numbers(at, half)) for at in (0, half)]


def _vector_of(array: Any, lanes: Any) -> Vector | None:
    known = isinstance(lanes, types.IntegerLiteral) and array.layout == "C"
    return Vector(array.dtype, lanes.literal_value) if known else None


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """``lanes`` consecutive values of a C-ordered array, from ``index`` on."""
    if (vector := _vector_of(array, lanes)) is None:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, args, vector), align=1)

    return vector(array, index, lanes), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    if array.dtype != vector.dtype or array.layout != "C":
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature.args, args, vector), align=1)

    return types.void(array, index, vector), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start loading a cache line. Unlike a load, this may point past the end of the array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature.args, args, Vector(array.dtype, 1))
        operands = [builder.bitcast(address, cgutils.voidptr_t), _I32(0), _I32(3), _I32(1)]
        prototype = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(function, operands)

    return types.void(array, index), emit


@intrinsic
def stream(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write whole cache lines past the caches, which spares reading them first."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature.args, args, vector)
        written = builder.store(args[2], address, align=_ALIGNMENT)
        written.set_metadata("nontemporal", builder.module.add_metadata([_I32(1)]))

    return types.void(array, index, vector), emit


@intrinsic(prefer_literal=True)
def fill(typing: Any, like: Any, value: Any, lanes: Any) -> Any:
    """A vector of the array ``like``'s element type, with ``value`` in every lane."""
    if (vector := _vector_of(like, lanes)) is None:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[1], value, vector)

    return vector(like, value, lanes), emit


@intrinsic
def convert(typing: Any, vector: Any, like: Any) -> Any:
    """A vector in the precision of the array ``like``. Integers may only widen."""
    result = Vector(like.dtype, vector.lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        change = builder.fpext if like.dtype.bitwidth > vector.dtype.bitwidth else builder.fptrunc
        if isinstance(like.dtype, types.Integer):
            change = builder.sext
        return change(args[0], context.get_value_type(result))

    return result(vector, like), emit


@intrinsic
def is_float32(typing: Any, array: Any) -> Any:
    """A constant at compile time, so the branch not taken costs nothing."""
    answer = array.dtype == types.float32
    return types.boolean(array), lambda context, *_: context.get_constant(types.boolean, answer)


@intrinsic
def multiply_add(typing: Any, vector: Any, factor: Any, addend: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factors = _as_vector(context, builder, args[1], factor, vector)
        return _call(builder, "fmuladd", vector, args[0].type, [args[0], factors, args[2]])

    return vector(vector, factor, vector), emit


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = _as_vector(context, builder, args[1], chosen, otherwise)
        return builder.select(args[0], values, args[2])

    return otherwise(mask, chosen, otherwise), emit


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    """The sum of a float vector, folded in halves: an order that never varies."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        while value.type.count > 1:
            value = builder.fadd(*_halves(builder, value))
        return builder.extract_element(value, _I32(0))

    return vector.dtype(vector), emit


@intrinsic
def carry_save(typing: Any, first: Any, second: Any, third: Any) -> Any:
    """Add three vectors of sixteen 32-bit words bit by bit, into carries and sums."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if HAS_AVX512:
            # Left to itself, LLVM shares a term between the two and needs four instructions.
            # Carries come from the sums, so that each instruction may overwrite a dead input.
            sums = _ternary_logic(builder, [args[1], args[0], args[2]], _PARITY)
            parts = [_ternary_logic(builder, [args[0], sums, args[2]], _CARRY), sums]
        else:
            either = builder.xor(args[0], args[1])
            carries = builder.or_(builder.and_(args[0], args[1]), builder.and_(either, args[2]))
            parts = [carries, builder.xor(either, args[2])]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(first, 2)(first, second, third), emit


def _ternary_logic(builder: Any, vectors: Any, truth_table: int) -> Any:
    register = vectors[0].type
    prototype = ir.FunctionType(register, [register, register, register, _I32])
    name = "llvm.x86.avx512.pternlog.d.512"
    function = cgutils.get_or_insert_function(builder.module, prototype, name)
    return builder.call(function, [*vectors, _I32(truth_table)])


@intrinsic
def compress(typing: Any, vector: Any, bits: Any) -> Any:
    """Move to the front those of sixteen 32-bit lanes whose bits are set. Needs AVX-512."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.bitcast(
            builder.trunc(args[1], ir.IntType(16)), ir.VectorType(ir.IntType(1), 16)
        )
        operands = [args[0], args[0], mask]
        return _call(builder, "x86.avx512.mask.compress", vector, args[0].type, operands)

    return vector(vector, bits), emit


@intrinsic
def mask_bits(typing: Any, mask: Any) -> Any:
    """A comparison's lanes as the bits of an integer, lane 0 lowest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.lanes)), ir.IntType(64))

    return types.uint64(mask), emit


@intrinsic(prefer_literal=True)
def bit_mask(typing: Any, bits: Any, lanes: Any) -> Any:
    """The inverse of ``mask_bits``, for an integer of exactly ``lanes`` bits."""
    if not isinstance(lanes, types.IntegerLiteral) or lanes.literal_value != bits.bitwidth:
        return None
    mask = Vector(types.boolean, lanes.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(mask))

    return mask(bits, lanes), emit


@intrinsic
def transpose(typing: Any, source: Any, stride: Any, target: Any, place: Any) -> Any:
    """Copy sixteen rows of sixteen numbers between flat arrays, turning rows into columns.

    The rows lie ``stride`` apart, and the columns follow one another from ``place``.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def lines(kind: Any, array: Any, start: Any, step: Any) -> Any:
            for _ in range(16):
                yield _address(
                    context, builder, (kind, types.intp), (array, start), Vector(kind.dtype, 16)
                )
                start = builder.add(start, step)

        rows = [
            builder.load(line, align=1) for line in lines(source, args[0], args[1].type(0), args[1])
        ]
        if source.dtype != target.dtype:
            rows = [builder.sext(row, ir.VectorType(_I32, 16)) for row in rows]
        zips = [
            ir.Constant(ir.VectorType(_I32, 16), [half + i // 2 + i % 2 * 16 for i in range(16)])
            for half in (0, 8)
        ]
        for _ in range(4):  # Four perfect shuffles swap the two halves of an 8-bit position.
            rows = [builder.shuffle_vector(rows[i], rows[i + 8], z) for i in range(8) for z in zips]
        for row, line in zip(rows, lines(target, args[2], args[3], args[1].type(16)), strict=True):
            builder.store(row, line, align=1)

    return types.void(source, types.intp, target, types.intp), emit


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
        right = _as_vector(context, builder, args[1], signature.args[1], vector)
        if compares:
            compare = builder.fcmp_ordered if floats else builder.icmp_signed
            return compare(instruction, args[0], right)
        return getattr(builder, "f" * floats + instruction)(args[0], right)


for _name in ("add", "sub", "mul", "and_", "or_", "xor"):
    _define_operator(getattr(operator, _name), _name)
    _define_operator(getattr(operator, "i" + _name.strip("_")), _name)
for _symbol, _comparison in ((operator.lt, "<"), (operator.ne, "!=")):
    _define_operator(_symbol, _comparison)
