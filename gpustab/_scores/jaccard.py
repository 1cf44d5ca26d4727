"""Crosses each replicate's labels with the reference, for the scores that need no pairs."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpustab._backends.protocol import LabelTable
from gpustab._jit.decorators import inline, kernel
from gpustab._jit.scalars import ONE
from gpustab._utils.threads import map_threads, spans

_CELLS_PER_BATCH = 2**19  # Bounds the tables that are held at once, however many threads there are.
_LABELS_PER_TASK = 2**22
_ITEMS_PER_TASK = 2**14  # Their sums stay in cache.


class _Placed(NamedTuple):
    """What decides each item's cell, in some replicates."""

    labels: np.ndarray
    drawn_bits: np.ndarray
    row_starts: np.ndarray  # (items,): in the flattened table


def jaccard_and_sums(
    table: LabelTable, reference: np.ndarray, pool: bool, n_threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Every Jaccard index, and if ``pool``, each item's together and present within its cluster."""
    n_replicates, n_items = table.labels.shape
    # Row 0 is the reference's noise. Columns are: undrawn, noise, then the replicate's clusters.
    shape = int(reference.max()) + 2, 2 + 2**table.n_label_planes
    row_starts = ((reference + 1) * shape[1]).astype(np.uint64)
    jaccard, sums = np.empty((n_replicates, shape[0] - 1)), np.zeros((n_items, 2), np.int64)
    batches = spans(n_replicates, max(1, _CELLS_PER_BATCH // math.prod(shape)))
    tables = np.empty((len(batches[0]), *shape), np.int64)
    for batch in batches:
        rows = slice(batch.start, batch.stop)
        placed = _Placed(table.labels[rows], table.drawn_bits[rows], row_starts)
        counts = tables[: len(batch)]
        counts.fill(0)
        count = partial(_count_cells, placed, counts.reshape(len(batch), -1))
        _share_out(count, len(batch), max(1, _LABELS_PER_TASK // n_items), n_threads)
        jaccard[rows] = _best_jaccard(counts)
        if pool:  # By items this time, so that no thread needs sums of its own.
            _share_out(
                partial(_add_cells, placed, _others(counts), sums),
                n_items,
                _ITEMS_PER_TASK,
                n_threads,
            )
    return jaccard, sums.T.astype(float)


def _share_out(work: Callable[[int, int], None], total: int, size: int, n_threads: int) -> None:
    map_threads(lambda span: work(span.start, span.stop), spans(total, size), n_threads)


def _best_jaccard(counts: np.ndarray) -> np.ndarray:
    """Only the cells that hold items are read again: with many clusters, they are few."""
    n_tables, n_rows, n_columns = counts.shape
    cells = np.flatnonzero(counts > 0)
    cells = cells[cells % n_columns > 0]
    shared, (rows, columns) = counts.take(cells), np.divmod(cells, n_columns)
    numbered = rows // n_rows * n_columns + columns  # Like the rows, through all tables.
    either = np.bincount(rows, shared)[rows] + np.bincount(numbered, shared)[numbered] - shared
    best = np.full(n_tables * n_rows, np.nan)
    np.fmax.at(best, rows, shared / either * (columns > 1))
    return best.reshape(n_tables, n_rows)[:, 1:]


def _others(counts: np.ndarray) -> np.ndarray:
    """For an item in each cell, how many others of its cluster are with it, and how many are drawn."""
    others = np.zeros((*counts.shape, 2), np.int64)
    others[:, 1:, 2:, 0] = counts[:, 1:, 2:] - 1
    others[:, 1:, 1:, 1] = counts[:, 1:, 1:].sum(axis=2, keepdims=True) - 1
    return others.reshape(len(counts), -1, 2)


@inline
def _cell(placed: _Placed, replicate: int, item: int) -> np.uint64:
    """An undrawn item falls in column 0 whatever its label, which may lie past the last column."""
    drawn = placed.drawn_bits[replicate, item >> np.uint64(3)] >> (item & np.uint64(7)) & ONE
    return placed.row_starts[item] + np.uint64(placed.labels[replicate, item] + 2) * drawn


@kernel
def _count_cells(placed: _Placed, counts: np.ndarray, start: int, stop: int) -> None:
    for replicate in range(np.uint64(start), np.uint64(stop)):
        for item in range(np.uint64(len(placed.row_starts))):
            counts[replicate, _cell(placed, replicate, item)] += 1


@kernel
def _add_cells(
    placed: _Placed, others: np.ndarray, sums: np.ndarray, start: int, stop: int
) -> None:
    for replicate in range(np.uint64(len(others))):
        for item in range(np.uint64(start), np.uint64(stop)):
            together, present = others[replicate, _cell(placed, replicate, item)]
            sums[item, 0] += together
            sums[item, 1] += present
