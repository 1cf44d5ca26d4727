"""What the search starts from: an order of the vertices, and a greedy clique.

Both take vertices out one by one, and keep every other's *degree*: how many conflicts it has left.
The graph is symmetric, and no vertex conflicts with itself.
"""

import numpy as np

from gpustab._cores.clique.bitsets import bit_of, pack_rows
from gpustab._jit.decorators import inline, kernel
from gpustab._jit.scalars import lowest_bit, popcount, stop_requested
from gpustab._jit.simd import aligned_zeros, bit_mask, fill, load, mask_bits, store, where
from gpustab._utils.threads import end_if_stopped, stop_signal

_OUT = -(2**31)  # The rank of a vertex that is out.
_MOST, _FEWEST = 1, -1


def degeneracy_order(conflicts: np.ndarray) -> np.ndarray:
    """Fill the order from the end, always with the vertex that has most conflicts left."""
    return _taken(conflicts, _MOST)[::-1]


def greedy_clique(conflicts: np.ndarray) -> np.ndarray:
    """Keep taking the vertex that rules out fewest others."""
    return _taken(conflicts, _FEWEST)


def _taken(conflicts: np.ndarray, sign: int) -> np.ndarray:
    ranks = aligned_zeros((64 * conflicts.shape[1],), np.int32)
    taken = np.empty(len(conflicts), np.int64)
    ranks[len(conflicts) :] = _OUT
    open_ = pack_rows(np.ones(len(conflicts), bool))
    n_taken = _take_by_rank(conflicts, sign, ranks, open_, taken, stop_signal())
    end_if_stopped()
    return taken[:n_taken]


@inline
def _first_highest(ranks: np.ndarray) -> int:
    highest = np.int32(_OUT)
    for vertex in range(np.uint64(len(ranks))):
        highest = max(highest, ranks[vertex])
    for first in range(0, len(ranks), 64):
        found = ~mask_bits(load(ranks, first, 64) < highest)
        if found:
            return first + lowest_bit(found)
    return -1


@inline
def _take_out(
    conflicts: np.ndarray, vertex: int, sign: int, ranks: np.ndarray, open_: np.ndarray
) -> None:
    ranks[vertex] = _OUT
    open_[vertex >> 6] ^= bit_of(vertex)
    for word in range(len(open_)):
        rivals = conflicts[vertex, word] & open_[word]
        if rivals:
            lost = where(bit_mask(rivals, 64), sign, fill(ranks, 0, 64))
            store(ranks, 64 * word, load(ranks, 64 * word, 64) - lost)


@kernel
def _take_by_rank(
    conflicts: np.ndarray,
    sign: int,
    ranks: np.ndarray,
    open_: np.ndarray,
    taken: np.ndarray,
    stop: np.ndarray,
) -> int:
    """A vertex's rank is its degree times ``sign``. With `_FEWEST`, its rivals go out with it."""
    for vertex in range(len(conflicts)):
        degree = 0
        for word in range(np.uint64(len(open_))):
            degree += popcount(conflicts[vertex, word])
        ranks[vertex] = sign * degree
    n_taken = 0
    n_left = len(conflicts)
    while n_left and not stop_requested(stop):
        vertex = taken[n_taken] = _first_highest(ranks)
        _take_out(conflicts, vertex, sign, ranks, open_)
        n_taken += 1
        n_left -= 1
        for word in range(len(open_) if sign == _FEWEST else 0):
            while conflicts[vertex, word] & open_[word]:
                rival = 64 * word + lowest_bit(conflicts[vertex, word] & open_[word])
                _take_out(conflicts, rival, sign, ranks, open_)
                n_left -= 1
    return n_taken
