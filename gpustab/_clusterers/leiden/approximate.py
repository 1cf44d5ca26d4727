"""Approximate neighbours, from faiss's hierarchical graph (HNSW; Malkov and Yashunin 2018).

One thread builds it, since its links depend on the order of insertion. Each search depends on its own
row alone, so those run on any number of threads.
"""

import importlib.util
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gpustab._backends.rows import centred_frame
from gpustab._clusterers.distances import CORRELATIONS, Metric
from gpustab._clusterers.neighbours import Neighbours, Search
from gpustab._data.blocks import unit_rows
from gpustab._utils.extras import require_extra
from gpustab._utils.progress import progress_bar
from gpustab._utils.threads import map_threads, slices

Array = np.ndarray

METRICS = "euclidean", "cosine", "pearson", "correlation"
_LINKS = 24
_EFFORT = 60
_BLOCK_ROWS = 2048


def is_at_hand() -> bool:
    return importlib.util.find_spec("faiss") is not None


def bytes_of_index(n_items: int, n_features: int) -> int:
    """Its table of rows may double while it grows."""
    return n_items * (8 * n_features + 10 * _LINKS)


class ApproximateSearch:
    """As `Search`, among some ``items`` of X. Distances are in a unit of their own."""

    def __init__(self, X: Array, items: Array, metric: Metric) -> None:
        self._faiss: Any = require_extra("faiss", "faiss", "An approximate search", "faiss-cpu")
        self._X = X
        self._items = items
        self._metric = metric
        self._frame = centred_frame(X) if metric == "euclidean" else None
        self._index = self._faiss.IndexHNSWFlat(self._rows(np.arange(1)).shape[1], _LINKS)
        self._index.hnsw.efConstruction = _EFFORT
        # In a random order, since rows that are sorted by kind would be linked poorly.
        self._item_of_entry = np.random.default_rng(0).permutation(len(items))
        bar = progress_bar(len(items), "Indexing the items", None)
        with threadpool_limits(1), bar as advance:
            for part in slices(len(items), _BLOCK_ROWS):
                self._index.add(self._rows(self._item_of_entry[part]))
                advance(part.stop - part.start)

    def _rows(self, positions: Array) -> Array:
        items = self._items[positions]
        if self._frame:
            out = np.empty((len(items), len(self._frame.varying)), np.float32)
            return self._frame.enter(self._X, items, out)
        rows = self._X[items].astype(float)
        rows -= rows.mean(axis=1, keepdims=True) if self._metric in CORRELATIONS else 0
        return unit_rows(rows).astype(np.float32)

    @cached_property
    def _exact(self) -> Search:
        return Search(self._X[self._items], self._metric)

    def nearest(
        self, queries: Array, candidates: Array, width: int, n_threads: int = 1
    ) -> Neighbours:
        shape = len(queries), width
        found = Neighbours(np.full(shape, -1, np.int32), np.full(shape, np.inf))
        is_candidate = np.isin(self._item_of_entry, candidates)
        allowed = np.packbits(is_candidate, bitorder="little")
        effort = int(max(_EFFORT, width + 1) / is_candidate.mean())
        options = self._faiss.SearchParametersHNSW(efSearch=effort)
        selector = self._faiss.IDSelectorBitmap(allowed)
        if not is_candidate.all():
            options.sel = selector

        def search(part: slice) -> None:
            self._faiss.omp_set_num_threads(1)
            squares, entries = self._index.search(
                self._rows(queries[part]), width + 1, params=options
            )
            items = np.where(entries < 0, -1, self._item_of_entry[entries])
            others = np.argsort(items == queries[part, None], axis=1, kind="stable")[:, :width]
            found.items[part] = np.take_along_axis(items, others, axis=1)
            squares = np.take_along_axis(squares, others, axis=1)
            found.distances[part] = np.sqrt(squares) if self._frame else squares

        with threadpool_limits(1):
            map_threads(search, slices(len(queries), _BLOCK_ROWS), n_threads)
        # A part of the graph may be cut off from the rest. Its rows are then searched exactly.
        if len(short := np.flatnonzero((found.items < 0).any(axis=1))):
            items, distances = self._exact.nearest(queries[short], candidates, width, n_threads)
            found.items[short] = items
            found.distances[short] = distances * (
                self._exact.unit / self._frame.scale if self._frame else 1
            )
        return found
