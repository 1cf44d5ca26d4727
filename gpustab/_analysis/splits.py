"""A second screen, pair by pair, for a cluster that a few replicates split.

A replicate that ends in a poor optimum may cut a cluster in two. Half of the items are then away
from home, and their slacks charge a pair for it even if they left together, or one was not drawn.
So the worst replicates are taken out of the slacks, and each pair's disagreements in them are
counted. That takes one popcount for 64 replicates, and none for the rest. The few pairs that still
fall short have their presences counted too, as the slacks assume far fewer than most pairs have.
"""

from typing import Any, NamedTuple

import numpy as np

from gpustab._runtime.jit import inline, kernel
from gpustab._runtime.scalars import ONE, lowest_bit, popcount
from gpustab._runtime.simd import (
    aligned_zeros,
    fill,
    lane_popcounts,
    lane_sum,
    load,
    mask_bits,
    store,
)
from gpustab._runtime.threads import map_threads, spans

UNIT = 2**11
"""The slack that one disagreement costs."""

_LANES = 16
_BLOCK = 512  # Columns that stay in cache.
# Of one row's pairs in a block. With more that fall short, the backend counts the row sooner.
_MAX_SHORT = _BLOCK // 4
_PAIRS_PER_TASK = 2**21


class Splits(NamedTuple):
    """Each bit stands for one of the worst replicates, and is set only if that drew the item."""

    off_first: np.ndarray  # (words, items): not in the cluster's largest part
    off_second: np.ndarray  # (words, items): not in its second largest
    slacks: np.ndarray  # (items,): had the item been at home in all of these replicates
    items: np.ndarray  # (items,): places in `Presences`

    def take(self, items: np.ndarray) -> "Splits":
        return Splits(*(part.take(items, -1) for part in self))


class Presences(NamedTuple):
    drawn: np.ndarray  # (items, words): a bit for every replicate
    n_strays: np.ndarray  # (items,): how often away from home, the worst replicates aside
    needed: np.ndarray


def find_doubtful(
    splits: Splits, presences: Presences, n_threads: int, rows: np.ndarray, cols: np.ndarray
) -> np.ndarray:
    """For each of ``rows``, whether its link to any of ``cols`` is left unproven."""
    down, across = splits.take(rows), splits.take(np.resize(cols, len(cols) + -len(cols) % _LANES))
    doubtful = np.zeros(len(rows), bool)

    def mark(span: range) -> None:
        apart = aligned_zeros((_BLOCK,), np.int64)
        _mark_doubtful(down, across, presences, span.start, span.stop, apart, doubtful)

    map_threads(mark, spans(len(rows), max(1, _PAIRS_PER_TASK // max(1, len(cols)))), n_threads)
    return doubtful


@inline
def _margins(down: Splits, across: Splits, row: int, col: int, apart: Any) -> Any:
    """Negative for the pairs that fall short."""
    return load(across.slacks, col, _LANES) + down.slacks[row] - apart * UNIT


@inline
def _count_apart(down: Splits, across: Splits, row: int, cols: range, apart: np.ndarray) -> int:
    """Fill ``apart`` for one row, and return how many of its pairs fall short."""
    n_short = fill(apart, 0, _LANES)
    for col in cols:
        total = fill(apart, 0, _LANES)
        for word in range(np.uint64(len(down.off_first))):
            # Two items in neither part count as apart, which can only leave them unproven.
            total += lane_popcounts(
                load(across.off_first, (word, col), _LANES) & down.off_second[word, row]
                | load(across.off_second, (word, col), _LANES) & down.off_first[word, row]
            )
        store(apart, col - cols.start, total)
        n_short += _margins(down, across, row, col, total) >> 63  # 1 where negative.
    return lane_sum(n_short)


@inline
def _is_proven(presences: Presences, first: int, second: int, apart: int) -> bool:
    drawn, n_strays, needed = presences
    present = 0
    for word in range(np.uint64(drawn.shape[1])):
        present += popcount(drawn[first, word] & drawn[second, word])
    return bool(present - apart - n_strays[first] - n_strays[second] >= needed[present])


@inline
def _are_proven(
    down: Splits, across: Splits, presences: Presences, row: int, cols: range, apart: np.ndarray
) -> bool:
    n_short = _count_apart(down, across, row, cols, apart)
    if n_short == 0 or n_short > _MAX_SHORT:
        return n_short == 0
    for col in cols:
        place = col - cols.start
        short = mask_bits(_margins(down, across, row, col, load(apart, place, _LANES)) < 0)
        while short:
            lane, short = lowest_bit(short), short & (short - ONE)
            other = across.items[np.uint64(col + lane)]
            if not _is_proven(presences, down.items[row], other, apart[np.uint64(place + lane)]):
                return False
    return True


@kernel
def _mark_doubtful(
    down: Splits,
    across: Splits,
    presences: Presences,
    top: int,
    bottom: int,
    apart: np.ndarray,
    doubtful: np.ndarray,
) -> None:
    for left in range(0, len(across.items), _BLOCK):
        cols = range(left, min(left + _BLOCK, len(across.items)), _LANES)
        for row in range(np.uint64(top), np.uint64(bottom)):
            if not doubtful[row]:
                doubtful[row] = not _are_proven(down, across, presences, row, cols, apart)
