"""The weighted sums of rows behind the centres, and a queue of rows that change cluster.

Which rows move is too random for the processor to predict. So they are queued without a branch,
and applied many at a time, when their rows can be fetched well ahead.
"""

from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.numba.kmeans.distances import CHUNK, TILE, Tiles
from gpustab._jit.decorators import inline, subroutine
from gpustab._jit.scalars import popcount, stop_requested
from gpustab._jit.shuffles import append
from gpustab._jit.simd import aligned_zeros, convert, fill, load, multiply_add, prefetch, store

QUEUE_LENGTH = 512
_AHEAD = 16
_PLACE, _OLD, _NEW = range(3)


class Clusters(NamedTuple):
    """Numbered restart by restart."""

    sums: np.ndarray  # (clusters, padded features)
    masses: np.ndarray  # (clusters,)
    queue: np.ndarray  # (3, moves): a place in the tiles, its old cluster, its new
    targets: np.ndarray  # (restarts,): where in the flattened sums one row belongs


def allocate_clusters(n_restarts: int, n_clusters: int, width: int) -> Clusters:
    return Clusters(
        aligned_zeros((n_restarts * n_clusters, width), np.float64),
        np.zeros(n_restarts * n_clusters),
        aligned_zeros((3, QUEUE_LENGTH + TILE + _AHEAD), np.int32),
        np.zeros(n_restarts, np.int64),
    )


@inline
def _prefetch_row(rows: np.ndarray, row: int) -> None:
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
    sums, masses, queue, _ = clusters
    places, olds, news = queue[_PLACE], queue[_OLD], queue[_NEW]
    for move in range(np.uint64(min(count, _AHEAD))):
        _prefetch_row(rows, tiles.rows[np.uint32(places[move])])
    for move in range(np.uint64(count)):
        _prefetch_row(rows, tiles.rows[np.uint32(places[move + np.uint64(_AHEAD)])])
        place = np.uint32(places[move])
        old = np.uint32(olds[move])
        new = np.uint32(news[move])
        row, weight = tiles.rows[place], np.float64(tiles.weights[place])
        masses[new] += weight
        masses[old] -= weight
        for first in range(0, rows.shape[1], CHUNK):
            values = load(rows, (row, first), CHUNK)
            _add(sums, (new, first), values, weight)
            _add(sums, (old, first), values, -weight)


@subroutine
def sum_rows(
    rows: np.ndarray,
    tiles: Tiles,
    n_tiles: int,
    labels: np.ndarray,
    clusters: Clusters,
    stop: np.ndarray,
) -> None:
    """Start the sums afresh, from ``labels`` of shape (restarts, places)."""
    sums, masses, _, targets = clusters
    n_clusters = len(masses) // len(targets)
    for cluster in range(len(masses)):
        masses[cluster] = 0
        for first in range(0, rows.shape[1], CHUNK):
            store(sums, (cluster, first), fill(sums, 0, CHUNK))
    for place in range(np.uint64(n_tiles * TILE)):
        if stop_requested(stop):
            return
        row, weight = tiles.rows[place], np.float64(tiles.weights[place])
        for restart in range(len(labels)):
            index_of_cluster = np.uint64(restart * n_clusters + labels[restart, place])
            masses[index_of_cluster] += weight
            targets[restart] = index_of_cluster * np.uint64(sums.shape[1])
        for first in range(0, rows.shape[1], CHUNK):
            values = convert(load(rows, (row, first), CHUNK), sums) * weight
            for restart in range(len(labels)):
                index = 0, targets[restart] + first
                store(sums, index, load(sums, index, CHUNK) + values)
