"""What a user's estimator takes as input, and how it measures which rows are near."""

import math
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline, make_pipeline

from gpustab._methods.distances import Distances
from gpustab._runtime.data import as_matrix, is_sparse

Pairs = Literal["distances", "similarities"]

_PAIR_SETTINGS: dict[tuple[str, str], Pairs] = {
    ("metric", "precomputed"): "distances",
    ("dissimilarity", "precomputed"): "distances",
    ("affinity", "precomputed_nearest_neighbors"): "distances",
    ("affinity", "precomputed"): "similarities",
    ("kernel", "precomputed"): "similarities",
}
_SCIPY_NAMES = {"l1": "cityblock", "l2": "euclidean", "minkowski": "euclidean"}
_MAX_DENSE_VALUES = 2**24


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
    metric: str
    columns: Any
    """The names under which the steps expect the features."""

    def fit(self, rows: np.ndarray, y: np.ndarray | None) -> None:
        if self.steps:
            make_pipeline(*self.steps).fit(self._named(rows), y)

    def nearest(self, new: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """For each new row, the position of the nearest fitted one."""
        # In one table, since a stateless step may scale or embed whatever rows it is given.
        rows, n_fitted = np.r_[fitted, new], len(fitted)
        places = np.arange(n_fitted, len(rows)), np.arange(n_fitted)
        # A step may reject new rows, as for an unseen category, and SciPy may not know the metric.
        with suppress(Exception):
            return Distances(self._transformed(rows), self.metric, False, n_fitted).nearest(*places)
        return Distances(rows, "euclidean", keep_all=False).nearest(*places)

    def _named(self, rows: np.ndarray) -> Any:
        return rows if self.columns is None else pd.DataFrame(rows, columns=self.columns)

    def _transformed(self, rows: np.ndarray) -> np.ndarray:
        table = self._named(rows)
        for step in self.steps:
            table = step.transform(table)
        if is_sparse(table) and math.prod(table.shape) > max(_MAX_DENSE_VALUES, 4 * rows.size):
            raise ValueError("The transformed rows are too large to be made dense")
        return as_matrix(table)


def space_of(estimator: Any, columns: Any) -> Space | None:
    """None where Euclidean distance between the given rows is right, or is all that there is."""
    steps = steps_of(estimator)
    # Distances are measured by the last step that takes features.
    steps = steps[: next((at for at, step in enumerate(steps) if pairs_taken(step)), None)]
    if not steps:
        return None
    # Estimators call a function in different ways, so only a name is of use.
    metric = _settings(steps[-1]).get("metric")
    metric = _SCIPY_NAMES.get(metric, metric) if isinstance(metric, str) else "euclidean"
    if len(steps) == 1 and metric == "euclidean":
        return None
    return Space(steps[:-1], metric, columns if isinstance(estimator, Pipeline) else None)
