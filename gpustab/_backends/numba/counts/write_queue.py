"""Cache lines of counts on their way to a large matrix.

Memory takes a line about as slowly as a group of entries is added. A burst of writes stalls the
core, while a few after each group are nearly free; so finished lines wait here for the next sum.
"""

from typing import NamedTuple

import numpy as np

from gpustab._jit.decorators import inline
from gpustab._jit.shuffles import transpose
from gpustab._jit.simd import aligned_zeros, load, store, stream

LINE = 16
_FEW = 3


class Outbox(NamedTuple):
    lines: np.ndarray  # (capacity * LINE,)
    places: np.ndarray  # (capacity,): where in ``matrix`` each line belongs
    n_waiting: np.ndarray  # (1,)
    matrix: np.ndarray  # flat
    stride: int


def allocate_outbox(capacity: int, matrix: np.ndarray) -> Outbox:
    """``matrix`` is uint32, and each of its rows starts a cache line."""
    lines, places = aligned_zeros((capacity * LINE,), np.uint32), np.empty(capacity, np.int64)
    return Outbox(lines, places, np.zeros(1, np.int64), matrix.reshape(-1), matrix.shape[1])


@inline
def post_row(outbox: Outbox, counts: np.ndarray, width: int, row: int, left: int) -> None:
    line = outbox.n_waiting[0]
    for col in range(0, width, LINE):
        store(outbox.lines, line * LINE, load(counts, col, LINE))
        outbox.places[np.uint64(line)] = row * outbox.stride + left + col
        line += 1
    outbox.n_waiting[0] = line


@inline
def post_transposed(outbox: Outbox, square: np.ndarray, stride: int, top: int, left: int) -> None:
    """``square`` starts the first of ``LINE`` rows, which lie ``stride`` apart."""
    first = outbox.n_waiting[0]
    transpose(square, stride, outbox.lines, first * LINE)
    for row in range(LINE):
        outbox.places[np.uint64(first + row)] = (top + row) * outbox.stride + left
    outbox.n_waiting[0] = first + LINE


@inline
def _send(outbox: Outbox, line: int) -> None:
    stream(outbox.matrix, outbox.places[np.uint64(line)], load(outbox.lines, line * LINE, LINE))


@inline
def send_few(outbox: Outbox, n_sent: int) -> int:
    if n_sent + _FEW > outbox.n_waiting[0]:
        return n_sent
    for line in range(_FEW):
        _send(outbox, n_sent + line)
    return n_sent + _FEW


@inline
def send_rest(outbox: Outbox, n_sent: int) -> None:
    for line in range(n_sent, outbox.n_waiting[0]):
        _send(outbox, line)
    outbox.n_waiting[0] = 0
