"""Transposes squares of 32 x 32 bits, sixteen side by side.

A square is one lane of 32 consecutive vectors. Transposing it swaps each binary digit of a bit's
vector with the same digit of its place in the word, which takes no move between lanes.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from gpustab._runtime.jit import subroutine
from gpustab._runtime.shuffles import REGISTER
from gpustab._runtime.simd import fill, store
from gpustab._runtime.vector import Vector, address_of

SIDE, LANES = 32, 16
_HALF = SIDE // 2


def _swap_digits(builder: Any, vectors: list[Any]) -> list[Any]:
    """The digits that number these vectors. Half by half, so that few must wait in memory."""
    if (step := len(vectors) // 2) == 0:
        return vectors
    low, high = _swap_digits(builder, vectors[:step]), _swap_digits(builder, vectors[step:])
    shift = low[0].type([step] * REGISTER)
    places_without_digit = low[0].type([(2**SIDE - 1) // (2**step + 1)] * REGISTER)
    for index, (first, second) in enumerate(zip(low, high, strict=True)):
        differ = builder.and_(builder.xor(builder.lshr(first, shift), second), places_without_digit)
        low[index] = builder.xor(first, builder.shl(differ, shift))
        high[index] = builder.xor(second, differ)
    return low + high


@intrinsic(prefer_literal=True)
def _transpose_lanes(typing: Any, squares: Any, lane: Any, n_read: Any) -> Any:
    """One register's width of squares, whose vectors past the first ``n_read`` count as zero."""
    if not isinstance(n_read, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = address_of(context, builder, signature.args, args, Vector(squares.dtype, REGISTER))
        places = [builder.gep(start, [args[1].type(at * LANES // REGISTER)]) for at in range(SIDE)]
        vectors = [builder.load(place, align=1) for place in places[: n_read.literal_value]]
        vectors += [vectors[0].type(None)] * (SIDE - len(vectors))
        for vector, place in zip(_swap_digits(builder, vectors), places, strict=True):
            builder.store(vector, place, align=1)

    return types.void(squares, types.intp, n_read), emit


@subroutine
def transpose_squares(squares: np.ndarray, n_used: int) -> None:
    """In place, in a flat array. Vectors from ``n_used`` on count as zero, whatever they hold."""
    for index in range(n_used * LANES, (_HALF if n_used <= _HALF else SIDE) * LANES, LANES):
        store(squares, index, fill(squares, 0, LANES))
    for lane in range(0, LANES, REGISTER):
        if n_used <= _HALF:
            _transpose_lanes(squares, lane, _HALF)
        else:
            _transpose_lanes(squares, lane, SIDE)
