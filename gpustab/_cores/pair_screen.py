"""A second screen, pair by pair, which counts only the parts of a pair that its slacks guess badly.

A replicate that ends in a poor optimum may cut a cluster in two. Half of the items are then away
from home, and their slacks charge a pair for it even if they left together, or one was not drawn.
So the worst replicates are taken out of the slacks, and each pair's disagreements in them are
counted. That takes one popcount for 64 replicates, and none for the rest.

The slacks also assume that no replicate left both items undrawn. Each that did is one presence
more, so for a pair that still falls short they are counted, but only until it has enough.
"""

from typing import Any, NamedTuple

import numpy as np

from gpustab._jit.decorators import inline, kernel
from gpustab._jit.scalars import ONE, lowest_bit
from gpustab._jit.simd import fill, lane_popcounts, load, mask_bits, store
from gpustab._utils.threads import map_threads, spans

UNIT = 2**11
"""The slack that one disagreement costs."""

_LANES = 16
_BLOCK = 256  # Columns that stay in cache.
# A row may count all presences for this many vectors of a block. Beyond that, the backend is quicker.
_MAX_FULL_COUNTS = _BLOCK // _LANES * 7 // 8
_PAIRS_PER_TASK = 2**21


class Splits(NamedTuple):
    """In the first two, a bit stands for one of the worst replicates, if that drew the item."""

    off_first: np.ndarray  # (words, items): not in the cluster's largest part
    off_second: np.ndarray  # (words, items): not in its second largest
    undrawn: np.ndarray  # (words, items): a bit for every replicate
    slacks: np.ndarray  # (items,): had the item been at home in all of the worst replicates
    n_drawn: np.ndarray  # (items,)
    n_strays: np.ndarray  # (items,): how often away from home, the worst replicates aside

    def take(self, items: np.ndarray) -> "Splits":
        return Splits(*(part.take(items, -1) for part in self))


class Allowance(NamedTuple):
    needed: np.ndarray
    per_presence: np.uint32  # The slack that one more presence gives a pair.


def find_doubtful(
    splits: Splits, allowance: Allowance, n_threads: int, rows: np.ndarray, cols: np.ndarray
) -> np.ndarray:
    """For each of ``rows``, whether its link to any of ``cols`` is left unproven."""
    down, across = splits.take(_padded(rows)), splits.take(_padded(cols))
    doubtful = np.zeros(len(rows), bool)

    def mark(span: range) -> None:
        scratch = np.empty((2, _LANES), np.int64)
        _mark_doubtful(down, across, allowance, span.start, span.stop, scratch, doubtful)

    map_threads(mark, spans(len(rows), max(1, _PAIRS_PER_TASK // max(1, len(cols)))), n_threads)
    return doubtful


def _padded(items: np.ndarray) -> np.ndarray:
    """Repeated to fill an odd number of vectors: words a power of two apart evict each other."""
    return np.resize(items, (-(-len(items) // _LANES) | 1) * _LANES if len(items) else 0)


@inline
def _count_apart(down: Splits, across: Splits, row: int, col: int) -> Any:
    apart = fill(down.slacks, 0, _LANES)
    for word in range(np.uint64(len(down.off_first))):
        # Two items in neither part count as apart, which can only leave them unproven.
        apart += lane_popcounts(
            load(across.off_first, (word, col), _LANES) & down.off_second[word, row]
            | load(across.off_second, (word, col), _LANES) & down.off_first[word, row]
        )
    return apart


@inline
def _words_to_prove(
    down: Splits, across: Splits, allowance: Allowance, row: int, col: int, scratch: np.ndarray
) -> int:
    """How many words of presences prove one row linked to a vector of columns; -1 if all do not."""
    needed, per_presence = allowance
    apart = _count_apart(down, across, row, col)
    n_neither = fill(scratch, 0, _LANES)
    margins = load(across.slacks, col, _LANES) + down.slacks[row] - apart * UNIT
    for word in range(np.uint64(len(down.undrawn))):
        if not mask_bits(margins < 0):
            return int(np.int64(word))
        neither = load(across.undrawn, (word, col), _LANES) & down.undrawn[word, row]
        more = lane_popcounts(neither)
        n_neither += more
        margins += more * per_presence
    # Now the presences are known, and the table may allow more than the slacks' straight line.
    store(scratch, 0, load(across.n_drawn, col, _LANES) + n_neither)
    store(scratch, 1, load(across.n_strays, col, _LANES) + apart)
    short = mask_bits(margins < 0)
    while short:
        lane = lowest_bit(short)
        short &= short - ONE
        present = scratch[0, lane] + down.n_drawn[row] - (len(needed) - 1)
        if present - scratch[1, lane] - down.n_strays[row] < needed[present]:
            return -1
    return len(down.undrawn)


@kernel
def _mark_doubtful(
    down: Splits,
    across: Splits,
    allowance: Allowance,
    top: int,
    bottom: int,
    scratch: np.ndarray,
    doubtful: np.ndarray,
) -> None:
    for left in range(0, len(across.slacks), _BLOCK):
        for row in range(np.uint64(top), np.uint64(bottom)):
            n_words_left = len(down.undrawn) * _MAX_FULL_COUNTS
            for col in range(left, min(left + _BLOCK, len(across.slacks)), _LANES):
                if doubtful[row]:
                    break
                n_words = _words_to_prove(down, across, allowance, row, col, scratch)
                n_words_left -= n_words
                doubtful[row] = n_words < 0 or n_words_left < 0
