"""Vector operations that move values from one lane to another."""

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpustab._jit.simd import HAS_AVX2, HAS_AVX512, REGISTER, emit_multiply_add
from gpustab._jit.vector import (
    I32,
    Vector,
    address_of,
    as_int16,
    as_vector,
    call_named,
    joined,
    lane_numbers,
)


def _permuted(builder: Any, table: Any, offsets: Any) -> Any:
    if HAS_AVX2:
        name = "avx512.permvar.sf.512" if HAS_AVX512 else "avx2.permps"
        floats = builder.bitcast(table, ir.VectorType(ir.FloatType(), REGISTER))
        floats = call_named(builder, f"llvm.x86.{name}", floats.type, [floats, offsets])
        return builder.bitcast(floats, table.type)
    offsets = builder.and_(offsets, offsets.type([REGISTER - 1] * REGISTER))
    result = table
    for lane in map(I32, range(REGISTER)):
        value = builder.extract_element(table, builder.extract_element(offsets, lane))
        result = builder.insert_element(result, value, lane)
    return result


@intrinsic
def permute(typing: Any, table: Any, offsets: Any) -> Any:
    """``table[offsets % REGISTER]``, for a table of ``REGISTER`` float32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [lane_numbers(first, REGISTER) for first in range(0, offsets.lanes, REGISTER)]
        parts = [builder.shuffle_vector(args[1], args[1], lanes) for lanes in parts]
        return joined(builder, [_permuted(builder, args[0], part) for part in parts])

    return Vector(table.dtype, offsets.lanes)(table, offsets), emit


@intrinsic
def append(typing: Any, array: Any, index: Any, vector: Any, bits: Any) -> Any:
    """From ``index`` on, store those 32-bit lanes whose bits are set, with no branch to mispredict.

    It may overwrite as many places as the vector has lanes.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        part = Vector(types.int32, REGISTER)
        start = address_of(context, builder, signature.args, args, part)
        for first in range(0, vector.lanes, REGISTER):
            shifted = builder.lshr(args[3], args[3].type(first))
            chosen = builder.trunc(shifted, ir.IntType(REGISTER))
            values = builder.shuffle_vector(args[2], args[2], lane_numbers(first, REGISTER))
            builder.store(_compressed(builder, values, chosen), start, align=1)
            count = builder.ctpop(builder.zext(chosen, ir.IntType(64)))
            end = builder.gep(builder.bitcast(start, I32.as_pointer()), [count])
            start = builder.bitcast(end, start.type)

    return types.void(array, index, vector, types.uint64), emit


def _compressed(builder: Any, values: Any, bits: Any) -> Any:
    if HAS_AVX512:
        mask = builder.bitcast(bits, ir.VectorType(ir.IntType(1), REGISTER))
        name = "llvm.x86.avx512.mask.compress.v16i32"
        return call_named(builder, name, values.type, [values, values, mask])
    # For each byte, the places of its set bits and then the others, a byte each.
    orders = [sorted(range(8), key=lambda lane: ~byte >> lane & 1) for byte in range(256)]
    word = ir.IntType(64)
    words = ir.ArrayType(word, 256)([int.from_bytes(order, sys.byteorder) for order in orders])
    defined = builder.module.globals.get("set_bits")
    table = defined or cgutils.global_constant(builder, "set_bits", words)
    order = builder.load(builder.gep(table, [word(0), builder.zext(bits, word)]))
    order = builder.bitcast(order, ir.VectorType(ir.IntType(8), 8))
    return _permuted(builder, values, builder.zext(order, values.type))


def _transposed_fours(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose each square of four lanes by four vectors. Such short moves are the cheapest."""
    for pattern in ((0, 16, 1, 17), (0, 1, 16, 17)):
        low, high = (
            ir.VectorType(I32, 16)([first + lane for first in range(at, 16, 4) for lane in pattern])
            for at in (0, 2)
        )
        vectors = [
            builder.shuffle_vector(*pair, lanes)
            for lanes in (low, high)
            for pair in (vectors[:2], vectors[2:])
        ]
    return [vectors[index] for index in (0, 2, 1, 3)]


@intrinsic
def transpose_rows(typing: Any, rows: Any, chosen: Any, target: Any, lane: Any, factor: Any) -> Any:
    """Set ``target[:, lane + i] = rows[chosen[lane + i]] * factor`` for sixteen i.

    Returns their squared norms.

    Rows of int16 go into a target of int32, two to a column. The rows' width is a multiple of 4
    columns, and those that ``target`` has no room for are left out.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def address(position: int, index: list[Any], lanes: int) -> Any:
            kind = signature.args[position]
            index_type = types.UniTuple(types.intp, len(index))
            place = args[position], context.make_tuple(builder, index_type, index)
            vector = Vector(kind.dtype, lanes)
            return address_of(context, builder, (kind, index_type), place, vector)

        def scaled(vector: Any) -> Any:
            if not is_paired:
                return builder.fmul(vector, as_vector(context, builder, args[4], factor, result))
            factors = as_vector(context, builder, args[4], factor, Vector(rows.dtype, 32))
            return builder.bitcast(builder.mul(as_int16(builder, vector), factors), vector.type)

        lane = args[3]
        integer = lane.type
        numbers = (builder.load(address(1, [builder.add(lane, integer(i))], 1)) for i in range(16))
        numbers = (builder.zext(builder.extract_element(one, I32(0)), integer) for one in numbers)
        four_columns = context.get_value_type(Vector(target.dtype, 4)).as_pointer()
        starts = [builder.bitcast(address(0, [number], 1), four_columns) for number in numbers]
        shape = context.make_array(target)(context, builder, args[2]).shape
        last = builder.sub(builder.extract_value(shape, 0), integer(1))
        zeros = context.get_value_type(result)(None)
        norms = cgutils.alloca_once_value(builder, zeros)
        n_fours = builder.add(builder.lshr(last, integer(2)), integer(1))
        with cgutils.for_range(builder, n_fours) as loop:
            parts = [builder.load(builder.gep(start, [loop.index]), align=1) for start in starts]
            vectors = [joined(builder, parts[first::4]) for first in range(4)]
            vectors = _transposed_fours(builder, vectors)
            squares = zeros
            add = builder.add if is_paired else builder.fadd
            for vector in vectors:
                squares = emit_multiply_add(builder, result, vector, vector, squares)
            builder.store(add(builder.load(norms), squares), norms)
            # Backwards, so that the last column overwrites those that have no room.
            for offset, vector in reversed(list(enumerate(vectors))):
                column = builder.add(builder.shl(loop.index, integer(2)), integer(offset))
                column = builder.select(builder.icmp_signed("<", column, last), column, last)
                builder.store(scaled(vector), address(2, [column, lane], 16), align=1)
        return builder.load(norms)

    result = Vector(target.dtype, 16)
    is_paired = rows.dtype == types.int16
    return result(rows, chosen, target, types.intp, factor), emit
