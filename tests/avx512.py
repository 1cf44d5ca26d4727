"""Lets any processor run the kernels' AVX-512 branches, with plain code for each instruction."""

from functools import reduce

from llvmlite import ir

from gpustab._runtime import vector
from gpustab._runtime.vector import I32

LANES = [I32(lane) for lane in range(16)]
used = set()


def permute(builder, table, offsets):
    result = table
    for lane in LANES:
        offset = builder.and_(builder.extract_element(offsets, lane), I32(15))
        result = builder.insert_element(result, builder.extract_element(table, offset), lane)
    return result


def compress(builder, values, result, mask):
    place = I32(0)
    for lane in LANES:
        is_set = builder.extract_element(mask, lane)
        longer = builder.insert_element(result, builder.extract_element(values, lane), place)
        result = builder.select(is_set, longer, result)
        place = builder.add(place, builder.zext(is_set, I32))
    return result


def ternary_logic(builder, first, second, third, truth_table):
    def matches(row):
        inputs = {4: first, 2: second, 1: third}
        terms = [value if row & bit else builder.not_(value) for bit, value in inputs.items()]
        return reduce(builder.and_, terms)

    return reduce(
        builder.or_, [matches(row) for row in range(8) if truth_table.constant >> row & 1]
    )


def products_of_pairs(builder, left, right):
    products = builder.mul(*(builder.sext(side, ir.VectorType(I32, 32)) for side in (left, right)))
    even, odd = (ir.VectorType(I32, 16)(list(range(first, 32, 2))) for first in (0, 1))
    return builder.add(
        *(builder.shuffle_vector(products, products, lanes) for lanes in (even, odd))
    )


def byte_products(builder, octets, words, constant):
    """Intel's GF2P8AFFINEQB."""
    result = octets.type([constant.constant] * 64)
    for bit in range(8):
        order = ir.VectorType(I32, 64)([lane // 8 * 8 + 7 - bit for lane in range(64)])
        shared = builder.and_(octets, builder.shuffle_vector(words, words, order))
        counts = vector.call_named(builder, "llvm.ctpop.v64i8", octets.type, [shared])
        is_odd = builder.and_(counts, octets.type([1] * 64))
        result = builder.xor(result, builder.shl(is_odd, octets.type([bit] * 64)))
    return result


def look_up(builder, low, offsets, high):
    table, result = vector.joined(builder, [low, high]), low
    for lane in map(I32, range(32)):
        offset = builder.and_(builder.extract_element(offsets, lane), low.type.element(63))
        result = builder.insert_element(result, builder.extract_element(table, offset), lane)
    return result


INSTRUCTIONS = {
    "llvm.x86.vgf2p8affineqb.512": byte_products,
    "llvm.x86.avx512.vpermi2var.hi.512": look_up,
    "llvm.x86.avx512.pmaddw.d.512": products_of_pairs,
    "llvm.x86.avx512.permvar.sf.512": permute,
    "llvm.x86.avx512.mask.compress.v16i32": compress,
    "llvm.x86.avx512.pternlog.d.512": ternary_logic,
}


def pretend():
    """Call before any kernel is imported."""
    native = vector.call_named

    def call_named(builder, name, result, args):
        if name not in INSTRUCTIONS:
            return native(builder, name, result, args)
        used.add(name)
        return INSTRUCTIONS[name](builder, *args)

    vector.call_named = call_named
    from gpustab._runtime import simd

    simd.HAS_AVX2 = simd.HAS_AVX512 = simd.HAS_GFNI = True
    simd.REGISTER = len(LANES)
