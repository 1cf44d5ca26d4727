"""Which fitted item an undrawn one is nearest to, by the clusterer's own measure."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from gpustab._clusterers.distances import METRICS_FOR_MISSING, Distances, Kind, Metric, Ruler
from gpustab._data.conversion import as_matrix, is_sparse
from gpustab._data.irregular import as_irregular, take_rows


class Space(NamedTuple):
    takes: Kind = "features"
    metric: Metric = "euclidean"
    options: Mapping[str, Any] = {}
    steps: Sequence[Any] = ()
    """A pipeline's, which transform rows before distances are measured."""
    measures_tables: bool = False
    """Whether a function as metric takes all rows at once, and not two."""
    columns: Any = None
    """The names under which the steps expect the features."""
    whole_types: Mapping[Any, Any] = {}
    is_one_column: bool = False
    """These two are as in `Dataset`."""

    @property
    def is_plain(self) -> bool:
        return self.metric == "euclidean" and not (self.steps or self.options)

    def nearest(self, X: np.ndarray, items: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """For each of ``items``, the position of the nearest of ``candidates``."""
        if self.takes == "similarities":
            return X[np.ix_(items, candidates)].argmax(axis=1)
        is_regular = isinstance(X, np.ndarray) and as_irregular(X) is None
        if self.takes == "distances" or (self.is_plain and is_regular):
            name = "precomputed" if self.takes == "distances" else "euclidean"
            return Distances(X, name, keep_all=False).nearest(items, candidates)
        # In one table, since a stateless step may scale or embed whatever rows it is given.
        table = self.transformed(take_rows(X, np.r_[candidates, items]))
        n_fitted = len(candidates)
        return self.ruler(table, n_fitted).nearest(
            n_fitted + np.arange(len(items)), np.arange(n_fitted)
        )

    def ruler(self, table: Any, n_fitted: int) -> Ruler:
        """For rows that are `transformed`. Only the first ``n_fitted`` decide a metric's parameters."""
        if self.measures_tables:
            whole = np.asarray(cast(Any, self.metric)(table))
            return Ruler(lambda rows, cols: whole[np.ix_(rows, cols)])
        if is_sparse(table) or self.metric == "haversine":
            from sklearn.metrics import pairwise_distances

            X = table.tocsr() if is_sparse(table) else np.asarray(table)
            measure = partial(pairwise_distances, metric=self.metric, **self.options)
            return Ruler(lambda rows, cols: measure(X[rows], X[cols]))
        metric = self.metric_for(table)
        table = table if metric in METRICS_FOR_MISSING else as_matrix(table)
        return Distances(table, metric, False, n_fitted, **self.options)

    def metric_for(self, table: Any) -> Metric:
        """Where a clusterer's own way with words and missing values is unknown, Gower's stands in."""
        is_mixed = not is_sparse(table) and as_irregular(table) is not None
        is_default = self.metric == "euclidean" and not self.options
        return "gower" if is_mixed and is_default else self.metric

    def transformed(self, rows: Any) -> Any:
        table = self.as_given(rows)
        for step in self.steps:
            table = step.transform(table)
        return table.to_frame() if isinstance(table, pd.Series) else table

    def as_given(self, rows: Any) -> Any:
        """In the form in which the user gave them."""
        if self.is_one_column:
            return rows.iloc[:, 0]
        if self.columns is None or not isinstance(rows, np.ndarray):
            return rows
        frame = pd.DataFrame(rows, columns=self.columns)
        types = {name: kind for name, kind in self.whole_types.items() if name in frame}
        # Jitter, or a new row, may have brought other values.
        restored = frame.astype(types) if types and np.isfinite(rows).all() else frame
        return restored if restored is frame or np.array_equal(restored, rows) else frame


def label_by_nearest(
    labels: np.ndarray, drawn: np.ndarray, nearest: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> None:
    """Give every item that is not among the ``drawn`` ones the label of the nearest that is."""
    if len(undrawn := np.flatnonzero(np.bincount(drawn, minlength=len(labels)) == 0)):
        labels[undrawn] = labels[drawn[nearest(undrawn, drawn)]]
