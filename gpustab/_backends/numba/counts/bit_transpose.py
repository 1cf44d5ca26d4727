"""Transposes squares of 32 x 32 bits, sixteen side by side.

A square is one lane of 32 consecutive vectors. Transposing it swaps each binary digit of a bit's
vector with the same digit of its place in the word, which takes no move between lanes.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from gpustab._jit.decorators import subroutine
from gpustab._jit.simd import REGISTER, fill, load, store
from gpustab._jit.vector import Vector, address_of

SIDE = 32
LANES = 16
_HALF = SIDE // 2
_LOW_PLACES = 2**_HALF - 1


def _swap_digits(builder: Any, vectors: list[Any]) -> list[Any]:
    """The digits that number these vectors. Half by half, so that few must wait in memory."""
    if len(vectors) == 1:
        return vectors
    step = len(vectors) // 2
    low, high = _swap_digits(builder, vectors[:step]), _swap_digits(builder, vectors[step:])
    shift = low[0].type([step] * REGISTER)
    places_without_digit = low[0].type([(2**SIDE - 1) // (2**step + 1)] * REGISTER)
    for index, (first, second) in enumerate(zip(low, high, strict=True)):
        differ = builder.and_(builder.xor(builder.lshr(first, shift), second), places_without_digit)
        low[index] = builder.xor(first, builder.shl(differ, shift))
        high[index] = builder.xor(second, differ)
    return low + high


@intrinsic
def transpose_halves(typing: Any, squares: Any, index: Any, stride: Any) -> Any:
    """Transpose the squares of 16 x 16 bits in sixteen registers that lie ``stride`` lanes apart.

    The stride must be a whole number of registers.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = address_of(context, builder, signature.args, args, Vector(squares.dtype, REGISTER))
        step = builder.udiv(args[2], args[2].type(REGISTER))
        places = [builder.gep(start, [builder.mul(step, step.type(at))]) for at in range(_HALF)]
        vectors = _swap_digits(builder, [builder.load(place, align=1) for place in places])
        for vector, place in zip(vectors, places, strict=True):
            builder.store(vector, place, align=1)

    return types.void(squares, types.intp, types.intp), emit


@subroutine
def transpose_squares(squares: np.ndarray, n_used: int) -> None:
    """In place, in a flat array. Vectors from ``n_used`` on count as zero, whatever they hold."""
    n_halves = 1 + (n_used > _HALF)
    middle = _HALF * LANES
    for index in range(n_used * LANES, n_halves * middle, LANES):
        store(squares, index, fill(squares, 0, LANES))
    n_parts = LANES // REGISTER
    for part in range(n_halves * n_parts):
        transpose_halves(squares, part // n_parts * middle + part % n_parts * REGISTER, LANES)
    # The highest digit is swapped in memory: all 32 vectors at once take far longer to compile.
    for index in range(0, middle, LANES):
        first = load(squares, index, LANES)
        second = load(squares, middle + index, LANES) & (-1 if n_halves == 2 else 0)
        store(squares, index, (first & _LOW_PLACES) | (second << _HALF))
        store(squares, middle + index, (first >> _HALF) | (second & ~_LOW_PLACES))
