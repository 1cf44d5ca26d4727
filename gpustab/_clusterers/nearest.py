"""Which fitted item an undrawn one is nearest to, by the clusterer's own measure."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from gpustab._clusterers.distances import METRICS_FOR_GAPS, Distances, Kind, Metric
from gpustab._data.conversion import as_matrix, is_sparse
from gpustab._data.irregular import as_irregular, take_rows


class Space(NamedTuple):
    takes: Kind = "features"
    metric: Metric = "euclidean"
    options: Mapping[str, Any] = {}
    steps: Sequence[Any] = ()
    """A pipeline's, which transform rows before distances are measured."""
    columns: Any = None
    """The names under which the steps expect the features."""
    measures_tables: bool = False
    """Whether a function as metric takes all rows at once, and not two."""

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
        table, n_fitted = self.transformed(take_rows(X, np.r_[candidates, items])), len(candidates)
        if self.measures_tables:
            return cast(Any, self.metric)(table)[n_fitted:, :n_fitted].argmin(axis=1)
        if is_sparse(table) or self.metric == "haversine":
            from sklearn.metrics import pairwise_distances_argmin

            rows = table.tocsr() if is_sparse(table) else np.asarray(table)
            options = {"metric": self.metric, "metric_kwargs": dict(self.options)}
            return pairwise_distances_argmin(rows[n_fitted:], rows[:n_fitted], **options)
        metric = self.metric_for(table)
        table = table if metric in METRICS_FOR_GAPS else as_matrix(table)
        distances = Distances(table, metric, False, n_fitted, **self.options)
        return distances.nearest(n_fitted + np.arange(len(items)), np.arange(n_fitted))

    def metric_for(self, table: Any) -> Metric:
        """Where a clusterer's own way with words and gaps is unknown, Gower's stands in."""
        is_mixed = not is_sparse(table) and as_irregular(table) is not None
        return (
            "gower" if is_mixed and self.metric == "euclidean" and not self.options else self.metric
        )

    def transformed(self, rows: Any) -> Any:
        table = self.named(rows)
        for step in self.steps:
            table = step.transform(table)
        return table

    def named(self, rows: Any) -> Any:
        is_named = self.columns is None or isinstance(rows, pd.DataFrame)
        return rows if is_named else pd.DataFrame(rows, columns=self.columns)


def label_by_nearest(
    labels: np.ndarray, drawn: np.ndarray, nearest: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> None:
    """Give every item that is not among the ``drawn`` ones the label of the nearest that is."""
    if len(undrawn := np.flatnonzero(np.bincount(drawn, minlength=len(labels)) == 0)):
        labels[undrawn] = labels[drawn[nearest(undrawn, drawn)]]
