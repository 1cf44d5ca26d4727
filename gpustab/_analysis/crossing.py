"""Crosses each replicate's labels with the reference, for the scores that need no pairs."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gpustab._backends.protocol import LabelTable
from gpustab._runtime.jit import inline, kernel
from gpustab._runtime.scalars import ONE
from gpustab._runtime.simd import load, store
from gpustab._runtime.threads import map_threads, spans

_LABELS_PER_TASK = 2**24
_CELLS_PER_TASK = 2**18
_MAX_CELLS_AT_ONCE = (
    2**22
)  # With thousands of clusters, a table for each thread would fill the memory.
_TASKS_PER_THREAD = 4  # In one batch, whose tables are all held at once.
_ITEMS_PER_TASK = 2**14  # Their sums stay in cache.


class _Placed(NamedTuple):
    """What decides each item's cell, in some replicates."""

    labels: np.ndarray
    drawn_bits: np.ndarray
    row_starts: np.ndarray  # (items,): in the flattened table


_Crossed = tuple[_Placed, np.ndarray]


def jaccard_and_sums(
    table: LabelTable, reference: np.ndarray, pool: bool, n_threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Every Jaccard index, and if ``pool``, each item's together and present within its cluster."""
    n_replicates, n_items = table.labels.shape
    # Row 0 is the reference's noise. Columns are: undrawn, noise, then the replicate's clusters.
    shape = int(reference.max()) + 2, 2 + 2**table.n_label_planes
    row_starts = ((reference + 1) * shape[1]).astype(np.uint64)
    jaccard, sums = np.empty((n_replicates, shape[0] - 1)), np.zeros((n_items, 2), np.int64)

    def cross(rows: slice) -> _Crossed:
        placed = _Placed(table.labels[rows], table.drawn_bits[rows], row_starts)
        counts = np.zeros((len(placed.labels), *shape), np.int64)
        _count_cells(placed, counts.reshape(len(counts), -1))
        jaccard[rows] = _best_jaccard(counts)
        return placed, _others(counts) if pool else np.empty(0)

    def add(crossed: list[_Crossed], items: range) -> None:
        for placed, others in crossed:
            _add_cells(placed, others, items.start, items.stop, sums)

    n_cells = math.prod(shape)
    size = max(1, min(_LABELS_PER_TASK // n_items, _CELLS_PER_TASK // n_cells))
    n_at_once = max(1, min(n_threads, _MAX_CELLS_AT_ONCE // n_cells))
    for batch in spans(n_replicates, size * _TASKS_PER_THREAD * n_at_once):
        crossed = list[_Crossed]()
        tasks = (slice(span.start, span.stop) for span in spans(batch.stop, size, batch.start))
        map_threads(cross, tasks, n_at_once, crossed.append)
        if pool:  # Threads now share out the items, so that none needs sums of its own.
            map_threads(partial(add, crossed), spans(n_items, _ITEMS_PER_TASK), n_threads)
    return jaccard, sums.T.astype(float)


def _best_jaccard(counts: np.ndarray) -> np.ndarray:
    n_drawn, shared = counts[:, :, 1:].sum(axis=2, keepdims=True), counts[:, :, 2:]
    either = n_drawn + shared.sum(axis=1, keepdims=True) - shared
    best = (shared / np.maximum(either, 1)).max(axis=2)
    return np.where(n_drawn[:, 1:, 0] > 0, best[:, 1:], np.nan)


def _others(counts: np.ndarray) -> np.ndarray:
    """For an item in each cell, how many others of its cluster are with it, and how many are drawn."""
    others = np.zeros((*counts.shape, 2), np.int64)
    others[:, 1:, 2:, 0] = counts[:, 1:, 2:] - 1
    others[:, 1:, 1:, 1] = counts[:, 1:, 1:].sum(axis=2, keepdims=True) - 1
    return others.reshape(len(counts), -1, 2)


@inline
def _cell(placed: _Placed, replicate: int, item: int) -> np.uint64:
    drawn = placed.drawn_bits[replicate, item >> np.uint64(3)] >> (item & np.uint64(7)) & ONE
    return placed.row_starts[item] + np.uint64(placed.labels[replicate, item] + 2) * drawn


@kernel
def _count_cells(placed: _Placed, counts: np.ndarray) -> None:
    for replicate in range(np.uint64(len(counts))):
        for item in range(np.uint64(len(placed.row_starts))):
            counts[replicate, _cell(placed, replicate, item)] += 1


@kernel
def _add_cells(
    placed: _Placed, others: np.ndarray, start: int, stop: int, sums: np.ndarray
) -> None:
    for replicate in range(np.uint64(len(others))):
        for item in range(np.uint64(start), np.uint64(stop)):
            found = load(others, (replicate, _cell(placed, replicate, item)), 2)
            store(sums, item, load(sums, item, 2) + found)
