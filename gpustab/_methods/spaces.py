"""What a user's estimator takes as input, and how it measures which rows are near."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from sklearn.neighbors import VALID_METRICS, NearestNeighbors
from sklearn.pipeline import Pipeline, make_pipeline

from gpustab._runtime.data import is_sparse

Pairs = Literal["distances", "similarities"]

_PAIR_SETTINGS: dict[tuple[str, str], Pairs] = {
    ("metric", "precomputed"): "distances",
    ("dissimilarity", "precomputed"): "distances",
    ("affinity", "precomputed_nearest_neighbors"): "distances",
    ("affinity", "precomputed"): "similarities",
    ("kernel", "precomputed"): "similarities",
}
# Some estimators work out the parameters of these from the data, and keep them to themselves.
_NEED_PARAMETERS = ("mahalanobis", "seuclidean")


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
    metric: dict[str, Any]
    columns: Any
    """The names under which the steps expect the features."""

    def fit(self, rows: np.ndarray, y: np.ndarray | None) -> None:
        if self.steps:
            make_pipeline(*self.steps).fit(self._named(rows), y)

    def nearest(self, new: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """For each new row, the position of the nearest fitted one."""
        # In one call, since a stateless step may scale or embed whatever rows it is given.
        rows, n_fitted = np.r_[fitted, new], len(fitted)
        try:
            table, metric = self._transformed(rows), self.metric
        except NotImplementedError:  # Some embeddings cannot place new rows.
            table, metric = rows, {}
        index = NearestNeighbors(n_neighbors=1, **metric).fit(table[:n_fitted])
        return index.kneighbors(table[n_fitted:], return_distance=False)[:, 0]

    def _named(self, rows: np.ndarray) -> Any:
        return rows if self.columns is None else pd.DataFrame(rows, columns=self.columns)

    def _transformed(self, rows: np.ndarray) -> Any:
        table = self._named(rows)
        for step in self.steps:
            table = step.transform(table)
        return table.tocsr() if is_sparse(table) else np.asarray(table)


def space_of(estimator: Any, columns: Any) -> Space | None:
    """None where Euclidean distance between the given rows is right, or is all that there is."""
    steps = steps_of(estimator)
    # Distances are measured by the last step that takes features.
    steps = steps[: next((at for at, step in enumerate(steps) if pairs_taken(step)), None)]
    if not steps or not all(hasattr(step, "transform") for step in steps[:-1]):
        return None
    metric = _metric_of(_settings(steps[-1]))
    if len(steps) == 1 and not metric:
        return None
    return Space(steps[:-1], metric, columns if isinstance(estimator, Pipeline) else None)


def _metric_of(settings: dict[str, Any]) -> dict[str, Any]:
    """Arguments for ``NearestNeighbors``; none for Euclidean distance or an unknown one."""
    own = {name: settings.get(name) for name in ("metric", "p", "metric_params")}
    name = own["metric"]
    is_known = callable(name) or (isinstance(name, str) and name in VALID_METRICS["brute"])
    if (
        not is_known
        or name == "euclidean"
        or (name in _NEED_PARAMETERS and not own["metric_params"])
    ):
        return {}
    return {key: value for key, value in own.items() if value is not None}
