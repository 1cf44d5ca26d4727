"""What a user's estimator takes as input, and how it measures which rows are near."""

from typing import Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd
from sklearn.metrics import pairwise_distances_argmin
from sklearn.pipeline import Pipeline, make_pipeline

from gpustab._clusterers.distances import Distances, Metric
from gpustab._data.conversion import as_matrix, is_sparse

Pairs = Literal["distances", "similarities"]

_PAIR_SETTINGS: dict[tuple[str, str], Pairs] = {
    ("metric", "precomputed"): "distances",
    ("dissimilarity", "precomputed"): "distances",
    ("affinity", "precomputed_nearest_neighbors"): "distances",
    ("affinity", "precomputed"): "similarities",
    ("kernel", "precomputed"): "similarities",
}
_SCIPY_NAMES = {"l1": "cityblock", "l2": "euclidean", "infinity": "chebyshev"}
_NOT_IN_SCIPY = ("haversine", "nan_euclidean")


def steps_of(estimator: Any) -> list[Any]:
    """The steps of a pipeline, however it is nested; or the estimator alone."""
    if not isinstance(estimator, Pipeline):
        return [] if estimator is None or isinstance(estimator, str) else [estimator]
    return [step for _, part in estimator.steps for step in steps_of(part)]


def _settings(step: Any) -> dict[str, Any]:
    return step.get_params(deep=False) if hasattr(step, "get_params") else {}


def pairs_taken(step: Any) -> Pairs | None:
    """What the step's square matrix holds. None if it takes features."""
    named = (item for item in _settings(step).items() if isinstance(item[1], str))
    return next((_PAIR_SETTINGS[item] for item in named if item in _PAIR_SETTINGS), None)


class Space(NamedTuple):
    steps: list[Any]
    """They transform rows before distances are measured."""
    metric: Metric
    options: dict[str, Any]
    """Of the metric."""
    columns: Any
    """The names under which the steps expect the features."""
    measures_tables: bool = False
    """Whether a function as metric takes all rows at once, and not two."""

    def fit(self, rows: np.ndarray, y: np.ndarray | None) -> None:
        if self.steps:
            make_pipeline(*self.steps).fit(self._named(rows), y)

    def nearest(self, new: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """For each new row, the position of the nearest fitted one."""
        # In one table, since a stateless step may scale or embed whatever rows it is given.
        table, n_fitted = self._named(np.r_[fitted, new]), len(fitted)
        for step in self.steps:
            table = step.transform(table)
        if self.measures_tables:
            return cast(Any, self.metric)(table)[n_fitted:, :n_fitted].argmin(axis=1)
        if is_sparse(table) or self.metric in _NOT_IN_SCIPY:
            rows = table.tocsr() if is_sparse(table) else np.asarray(table)
            options = {"metric": self.metric, "metric_kwargs": self.options}
            return pairwise_distances_argmin(rows[n_fitted:], rows[:n_fitted], **options)
        distances = Distances(as_matrix(table), self.metric, False, n_fitted, **self.options)
        return distances.nearest(np.arange(n_fitted, n_fitted + len(new)), np.arange(n_fitted))

    def _named(self, rows: np.ndarray) -> Any:
        return rows if self.columns is None else pd.DataFrame(rows, columns=self.columns)


def space_of(estimator: Any, columns: Any) -> Space | None:
    """None where Euclidean distance between the given rows is right, or is all that there is."""
    steps = steps_of(estimator)
    # Distances are measured by the last step that takes features.
    steps = steps[: next((at for at, step in enumerate(steps) if pairs_taken(step)), None)]
    if not steps:
        return None
    metric, options = _metric_of(_settings(steps[-1]))
    if len(steps) == 1 and metric == "euclidean" and not options:
        return None
    measures_tables = callable(metric) and "linkage" in _settings(steps[-1])
    columns = columns if isinstance(estimator, Pipeline) else None
    return Space(steps[:-1], metric, options, columns, measures_tables)


def _metric_of(settings: dict[str, Any]) -> tuple[Metric, dict[str, Any]]:
    metric, options = (
        settings.get("metric") or "euclidean",
        dict(settings.get("metric_params") or {}),
    )
    if metric in ("minkowski", "p"):
        power = options.pop("p", None) or settings.get("p") or 2
        return ("euclidean", options) if power == 2 else ("minkowski", options | {"p": power})
    return _SCIPY_NAMES.get(metric, metric) if isinstance(metric, str) else metric, options
