"""Crosses each replicate's labels with the reference, for the scores that need no pairs."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpustab._backends.protocol import LabelTable
from gpustab._data.contingency import cell_of, count_cells
from gpustab._data.labels import NOISE, label_dtype
from gpustab._jit.decorators import kernel
from gpustab._utils.threads import map_threads, slices, spans

Array = np.ndarray

_CELLS_PER_BATCH = 2**19  # Bounds the tables that are held at once, however many threads there are.
_N_FOR_WANDER = 200
_LABELS_PER_TASK = 2**22
_ITEMS_PER_TASK = 2**14  # Their sums stay in cache.


class Crossed(NamedTuple):
    jaccard: np.ndarray
    sums: np.ndarray
    """If they are pooled, each item's together and present within its cluster."""
    homes: np.ndarray
    """In each replicate, the label that most of a cluster's drawn items have, or -1."""
    stands_for: np.ndarray
    """In each replicate, for noise and then each label, the cluster of most of its items, or -1."""


def jaccard_and_sums(
    table: LabelTable, reference: np.ndarray, pool: bool, n_threads: int
) -> Crossed:
    n_replicates, n_items = table.labels.shape
    shape = int(reference.max()) + 2, 2**table.n_label_planes + 1
    jaccard = np.empty((n_replicates, shape[0] - 1))
    sums = np.zeros((n_items, 2), np.int64)
    batches = slices(n_replicates, max(1, _CELLS_PER_BATCH // math.prod(shape)))
    homes = np.empty(jaccard.shape, np.int32)
    stands_for = np.full((n_replicates, shape[1]), NOISE, label_dtype(shape[0]))
    tables = np.empty((batches[0].stop, *shape), np.int64)
    for batch in batches:
        labels = reference, table.labels[batch], table.drawn_bits[batch]
        counts = tables[: batch.stop - batch.start]
        counts.fill(0)
        count = partial(_count_tables, *labels, counts)
        _share_out(count, len(counts), max(1, _LABELS_PER_TASK // n_items), n_threads)
        jaccard[batch] = _best_jaccard(counts)
        homes[batch] = counts.argmax(axis=2)[:, 1:] - 1
        stands_for[batch, 1:] = counts.argmax(axis=1)[:, 1:] - 1
        if pool:  # By items this time, so that no thread needs sums of its own.
            add = partial(_add_cells, *labels, _others(counts), sums)
            _share_out(add, n_items, _ITEMS_PER_TASK, n_threads)
            del add  # Or two batches' tables would be held at once.
    return Crossed(jaccard, sums.T.astype(float), homes, stands_for)


def wander_of(table: LabelTable, clusters: np.ndarray, n_threads: int) -> np.ndarray:
    """For each cluster, the Jaccard distance from its best match that 95% of the replicates keep within."""
    first = table._replace(
        labels=table.labels[:_N_FOR_WANDER], drawn_bits=table.drawn_bits[:_N_FOR_WANDER]
    )
    jaccard = jaccard_and_sums(first, clusters, False, n_threads).jaccard
    return 1 - pd.DataFrame(jaccard).quantile(0.05).fillna(0).to_numpy()


def _share_out(work: Callable[[int, int], None], total: int, size: int, n_threads: int) -> None:
    map_threads(lambda span: work(span.start, span.stop), spans(total, size), n_threads)


def _best_jaccard(counts: np.ndarray) -> np.ndarray:
    """Only the cells that hold items are read again: with many clusters, they are few."""
    n_tables, n_rows, n_columns = counts.shape
    cells = np.flatnonzero(counts > 0)
    shared = counts.take(cells)
    rows, columns = np.divmod(cells, n_columns)
    numbered = rows // n_rows * n_columns + columns  # Like the rows, through all tables.
    either = np.bincount(rows, shared)[rows] + np.bincount(numbered, shared)[numbered] - shared
    best = np.full(n_tables * n_rows, np.nan)
    np.fmax.at(best, rows, shared / either * (columns > 0))
    return best.reshape(n_tables, n_rows)[:, 1:]


def _others(counts: np.ndarray) -> np.ndarray:
    """For an item in each cell, how many others of its cluster are with it, and how many are drawn."""
    others = np.zeros((*counts.shape, 2), np.int64)
    others[:, 1:, 1:, 0] = counts[:, 1:, 1:] - 1
    others[:, 1:, :, 1] = counts[:, 1:].sum(axis=2, keepdims=True) - 1
    return others


@kernel
def _count_tables(
    reference: Array, labels: Array, drawn_bits: Array, counts: Array, start: int, stop: int
) -> None:
    for replicate in range(start, stop):
        count_cells(reference, labels[replicate], drawn_bits[replicate], counts[replicate])


@kernel
def _add_cells(
    reference: Array, labels: Array, bits: Array, others: Array, sums: Array, start: int, stop: int
) -> None:
    for replicate in range(len(others)):
        fitted = labels[replicate]
        drawn = bits[replicate]
        cells = others[replicate]
        for item in range(np.uint64(start), np.uint64(stop)):
            row, column, _ = cell_of(reference, fitted, drawn, item)
            sums[item, 0] += cells[row, column, 0]
            sums[item, 1] += cells[row, column, 1]
