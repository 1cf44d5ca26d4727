"""Lets any processor run the kernels' AVX-512 branches, with plain code for each instruction."""

from functools import reduce

from llvmlite import ir

from gpustab._jit import vector
from gpustab._jit.vector import I32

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


INSTRUCTIONS = {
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
    from gpustab._jit import simd

    simd.HAS_AVX2 = simd.HAS_AVX512 = True
    simd.REGISTER = len(LANES)
