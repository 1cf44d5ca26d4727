"""Loads, stores and lane-by-lane arithmetic on the vectors of `gpustab._jit.vector`.

An AVX-512 instruction needs a plain equivalent in tests/jit/avx512.py, so that it is tested on any
processor.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from gpustab._jit.vector import (
    I32,
    Vector,
    address_of,
    as_int16,
    as_vector,
    call,
    call_named,
    halves,
    joined,
)

_ALIGNMENT = 64
_CARRY, _PARITY = 0xB2, 0x96  # Truth tables of three inputs, as AVX-512 takes them.

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
HAS_AVX2 = "+avx2" in _FEATURES
HAS_AVX512 = "+avx512bw" in _FEATURES
REGISTER = 16 if HAS_AVX512 else 8  # Lanes of 32 bits.


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line; a vector load that straddles two costs double."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(n_bytes + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + n_bytes].view(dtype).reshape(shape)


def _vector_of(array: Any, lanes: Any) -> Vector | None:
    known = isinstance(lanes, types.IntegerLiteral) and array.layout == "C"
    return Vector(array.dtype, lanes.literal_value) if known else None


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """``lanes`` consecutive values of a C-ordered array, from ``index`` on."""
    if (vector := _vector_of(array, lanes)) is None:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address_of(context, builder, signature.args, args, vector), align=1)

    return vector(array, index, lanes), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    if array.dtype != vector.dtype or array.layout != "C":
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], address_of(context, builder, signature.args, args, vector), align=1)

    return types.void(array, index, vector), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start loading a cache line. Unlike a load, this may point past the end of the array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = address_of(context, builder, signature.args, args, Vector(array.dtype, 1))
        operands = [builder.bitcast(address, cgutils.voidptr_t), I32(0), I32(3), I32(1)]
        call_named(builder, "llvm.prefetch.p0", ir.VoidType(), operands)

    return types.void(array, index), emit


@intrinsic
def stream(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write whole cache lines past the caches, which spares reading them first."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = address_of(context, builder, signature.args, args, vector)
        written = builder.store(args[2], address, align=_ALIGNMENT)
        written.set_metadata("nontemporal", builder.module.add_metadata([I32(1)]))

    return types.void(array, index, vector), emit


@intrinsic(prefer_literal=True)
def fill(typing: Any, like: Any, value: Any, lanes: Any) -> Any:
    """A vector of the array ``like``'s element type, with ``value`` in every lane."""
    if (vector := _vector_of(like, lanes)) is None:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return as_vector(context, builder, args[1], value, vector)

    return vector(like, value, lanes), emit


@intrinsic
def convert(typing: Any, vector: Any, like: Any) -> Any:
    """A vector of the array ``like``'s element type. Floats are rounded, and integers wrap."""
    result = Vector(like.dtype, vector.lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        to_integers = isinstance(like.dtype, types.Integer)
        widens = like.dtype.bitwidth > vector.dtype.bitwidth
        if isinstance(vector.dtype, types.Integer):
            change = (builder.sext if widens else builder.trunc) if to_integers else builder.sitofp
        elif to_integers:
            value = call(builder, "rint", vector, value.type, [value])
            change = builder.fptosi
        else:
            change = builder.fpext if widens else builder.fptrunc
        return change(value, context.get_value_type(result))

    return result(vector, like), emit


@intrinsic
def is_float64(typing: Any, array: Any) -> Any:
    """A constant at compile time, so the branch not taken costs nothing."""
    answer = array.dtype == types.float64
    return types.boolean(array), lambda context, *_: context.get_constant(types.boolean, answer)


@intrinsic
def multiply_add(typing: Any, vector: Any, factor: Any, addend: Any) -> Any:
    """In int32, which needs AVX2, a lane of each factor holds two int16, and both products are added."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factors = as_vector(context, builder, args[1], factor, vector)
        return emit_multiply_add(builder, vector, args[0], factors, args[2])

    return vector(vector, factor, vector), emit


def emit_multiply_add(builder: Any, vector: Vector, values: Any, factors: Any, addend: Any) -> Any:
    if vector.dtype == types.int32:
        return builder.add(addend, _products_of_pairs(builder, values, factors))
    return call(builder, "fmuladd", vector, values.type, [values, factors, addend])


def _products_of_pairs(builder: Any, left: Any, right: Any) -> Any:
    if left.type.count > REGISTER:
        parts = zip(halves(builder, left), halves(builder, right), strict=True)
        return joined(builder, [_products_of_pairs(builder, *part) for part in parts])
    name = "llvm.x86.avx512.pmaddw.d.512" if HAS_AVX512 else "llvm.x86.avx2.pmadd.wd"
    return call_named(builder, name, left.type, [as_int16(builder, left), as_int16(builder, right)])


@intrinsic
def square_root(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return call(builder, "sqrt", vector, args[0].type, args)

    return vector(vector), emit


@intrinsic
def lane_popcounts(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return call(builder, "ctpop", vector, args[0].type, args)

    return vector(vector), emit


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = as_vector(context, builder, args[1], chosen, otherwise)
        return builder.select(args[0], values, args[2])

    return otherwise(mask, chosen, otherwise), emit


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    """The sum of a vector, folded in halves: an order that never varies."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        add = builder.fadd if isinstance(vector.dtype, types.Float) else builder.add
        while value.type.count > 1:
            value = add(*halves(builder, value))
        return builder.extract_element(value, I32(0))

    return vector.dtype(vector), emit


@intrinsic
def carry_save(typing: Any, first: Any, second: Any, third: Any) -> Any:
    """Add three vectors of 32-bit words bit by bit, into carries and sums."""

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
    if vectors[0].type.count > REGISTER:
        parts = zip(*(halves(builder, vector) for vector in vectors), strict=True)
        return joined(builder, [_ternary_logic(builder, part, truth_table) for part in parts])
    name = "llvm.x86.avx512.pternlog.d.512"
    return call_named(builder, name, vectors[0].type, [*vectors, I32(truth_table)])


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
