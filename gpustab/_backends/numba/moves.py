"""The weighted sums of rows behind the centres, and a queue of rows that change cluster.

Which rows move is too random for the processor to predict. So they are queued without a branch,
and applied many at a time, when their rows can be fetched well ahead.
"""

from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.numba.distances import CHUNK, TILE, Tiles
from gpustab._runtime.jit import inline, subroutine
from gpustab._runtime.scalars import popcount
from gpustab._runtime.shuffles import append
from gpustab._runtime.simd import aligned_zeros, convert, load, multiply_add, prefetch, store

QUEUE_LENGTH = 512
_AHEAD = 16
_PLACE, _OLD, _NEW = range(3)


class Clusters(NamedTuple):
    """Numbered restart by restart."""

    sums: np.ndarray  # (clusters, padded features)
    masses: np.ndarray  # (clusters,)
    queue: np.ndarray  # (3, moves): a place in the tiles, its old cluster or less than 0, its new


def allocate_clusters(n_clusters: int, width: int) -> Clusters:
    return Clusters(
        aligned_zeros((n_clusters, width), np.float64),
        np.zeros(n_clusters),
        aligned_zeros((3, QUEUE_LENGTH + TILE + _AHEAD), np.int32),
    )


@inline
def prefetch_row(rows: np.ndarray, row: int) -> None:
    prefetch(rows, row)
    prefetch(rows, (row, rows.shape[1] - 1))


@inline
def queue_moves(queue: np.ndarray, count: int, places: Any, old: Any, new: Any, bits: Any) -> int:
    """Add the lanes whose bits are set to a queue of ``count`` moves, and return its length."""
    append(queue, (_PLACE, count), places, bits)
    append(queue, (_OLD, count), old, bits)
    append(queue, (_NEW, count), new, bits)
    return count + popcount(bits)


@inline
def _add(sums: np.ndarray, index: tuple, values: Any, weight: float) -> None:
    store(sums, index, multiply_add(convert(values, sums), weight, load(sums, index, CHUNK)))


@subroutine
def apply_moves(rows: np.ndarray, tiles: Tiles, clusters: Clusters, count: int) -> None:
    sums, masses, queue = clusters
    places, olds, news = queue[_PLACE], queue[_OLD], queue[_NEW]
    for move in range(np.uint64(min(count, _AHEAD))):
        prefetch_row(rows, tiles.rows[np.uint32(places[move])])
    for move in range(np.uint64(count)):
        prefetch_row(rows, tiles.rows[np.uint32(places[move + np.uint64(_AHEAD)])])
        place, old, new = np.uint32(places[move]), olds[move], np.uint32(news[move])
        row, weight = tiles.rows[place], np.float64(tiles.weights[place])
        masses[new] += weight
        if old < 0:
            for first in range(0, rows.shape[1], CHUNK):
                _add(sums, (new, first), load(rows, (row, first), CHUNK), weight)
        else:
            masses[np.uint32(old)] -= weight
            for first in range(0, rows.shape[1], CHUNK):
                values = load(rows, (row, first), CHUNK)
                _add(sums, (new, first), values, weight)
                _add(sums, (old, first), values, -weight)
