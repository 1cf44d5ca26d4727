"""Rows of the first data that a model holds, and how far new rows lie from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._clusterers.distances import METRICS_FOR_GAPS, Distances
from gpustab._clusterers.nearest import Space
from gpustab._clusterers.neighbours import FAST_METRICS, Neighbours, Search
from gpustab._data.conversion import as_matrix, is_sparse
from gpustab._data.irregular import as_irregular, stack_rows
from gpustab._utils.threads import map_threads, slices

Array = np.ndarray

_BLOCK_DISTANCES = 2**21


class Held(NamedTuple):
    space: Space
    rows: Any
    """None if a new row comes as its distances or similarities to the first items."""
    candidates: Array
    """Which of the rows, or of those items, a new row is compared with."""
    categories: Array
    """The columns that hold codes of unordered categories."""

    def measure(self, new: Any) -> Callable[[slice], Array]:
        """For a part of the ``new`` rows, their distances to the candidates."""
        return self._measure(new if self.rows is None else self._table(new))

    def neighbours(self, new: Any, width: int, n_threads: int) -> Neighbours:
        """The nearest candidates of each new row, in order."""
        n_new, width, space = new.shape[0], min(width, len(self.candidates)), self.space
        table = new if self.rows is None else self._table(new)
        is_fast = self.rows is not None and space.metric in FAST_METRICS and not space.options
        if is_fast and as_irregular(table) is None:
            search, queries = Search(as_matrix(table), space.metric), np.arange(n_new)
            found = search.nearest(self.rows.shape[0] + queries, self.candidates, width, n_threads)
            items = np.searchsorted(self.candidates, found.items).astype(np.int32)
            return Neighbours(items, found.distances * search.unit)
        measure = self._measure(table)
        found = Neighbours(np.empty((n_new, width), np.int32), np.empty((n_new, width)))

        def search_part(part: slice) -> None:
            block = measure(part)
            near = np.sort(np.argpartition(block, width - 1, axis=1)[:, :width], axis=1)
            order = np.take_along_axis(block, near, 1).argsort(axis=1, kind="stable")
            found.items[part] = np.take_along_axis(near, order, 1)
            found.distances[part] = np.take_along_axis(block, found.items[part], 1)

        size = max(1, _BLOCK_DISTANCES // len(self.candidates))
        map_threads(search_part, slices(n_new, size), n_threads)
        return found

    def _table(self, new: Any) -> Any:
        """In one table, since a stateless step may scale or embed whatever rows it is given."""
        table = stack_rows(self.rows, new)
        if len(self.categories):
            table = pd.DataFrame(table).astype(dict.fromkeys(self.categories.tolist(), "category"))
        return self.space.transformed(table)

    def _measure(self, table: Any) -> Callable[[slice], Array]:
        space, candidates = self.space, self.candidates
        if self.rows is None:
            sign = -1 if space.takes == "similarities" else 1
            return lambda part: sign * table[part][:, candidates]
        n_held = self.rows.shape[0]
        new = np.arange(n_held, table.shape[0])
        if callable(space.metric) and space.measures_tables:
            whole = space.metric(table)  # type: ignore[call-arg]
            return lambda part: np.asarray(whole)[np.ix_(new[part], candidates)]
        if is_sparse(table) or space.metric == "haversine":
            from sklearn.metrics import pairwise_distances

            rows = table.tocsr() if is_sparse(table) else np.asarray(table)
            held = rows[candidates]
            return lambda part: pairwise_distances(
                rows[new[part]], held, space.metric, **space.options
            )
        metric = space.metric_for(table)
        table = table if metric in METRICS_FOR_GAPS else as_matrix(table)
        distances = Distances(table, metric, False, n_held, **space.options)
        return lambda part: distances.between(new[part], candidates)
