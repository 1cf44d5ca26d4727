"""The items as points, among which a gap between clusters can be looked for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpustab._clusterers.distances import CORRELATIONS, METRICS_FOR_MISSING, Distances, Metric
from gpustab._clusterers.nearest import Space
from gpustab._data.conversion import as_floats, is_on_device, is_sparse, on_host
from gpustab._data.irregular import take_rows
from gpustab._separation.graph import Graph

# More rows change no verdict on a cluster that has a thousandth of them.
_MAX_ROWS = 50_000
_MAX_VALUES = 2**25
SAMPLE_BYTES = 8 * _MAX_VALUES
_MIN_ROWS = 2_000
_LANDMARKS = 500
_SPARSE_AXES = 50


@dataclass(frozen=True, eq=False)
class Coordinates:
    items: np.ndarray
    """Which items are placed: all, or a random sample."""
    rows: np.ndarray
    spread_rows: np.ndarray
    """The same, but with repeated values spread out."""
    groups: np.ndarray | None = None
    """Of those items, if groups are the unit of evidence."""

    @cached_property
    def graph(self) -> Graph:
        return Graph.of(self.spread_rows, self.groups)


class Geometry:
    """A sample of the items, and the space in which the clusterer sees them. Similarities have none."""

    def __init__(self, X: Any, space: Space, groups: np.ndarray | None = None) -> None:
        n_items, n_features = X.shape
        size = min(n_items, _MAX_ROWS, max(_MIN_ROWS, _MAX_VALUES // n_features))
        self._space = space
        self._groups = groups
        self._generator = np.random.default_rng(0)
        self._items = items = np.sort(self._generator.choice(n_items, size, replace=False))
        if space.takes != "features":
            self._rows = (
                np.asarray(X[np.ix_(items, items)], float) if space.takes == "distances" else None
            )
        else:
            self._rows = X[items.tolist()] if is_on_device(X) else take_rows(X, items)

    @cached_property
    def coordinates(self) -> Coordinates | None:
        points = self._placed()
        if points is None or self._groups is None:
            return points
        return replace(points, groups=self._groups[points.items])

    def _placed(self) -> Coordinates | None:
        if self._space.takes != "features":
            return None if self._rows is None else _of_distances(self._items, self._rows)
        try:
            return self._of_features(self._space.transformed(on_host(self._rows)))
        except Exception:
            if self._space.steps:  # Some cannot transform. The verdicts then say "not checked".
                return None
            raise

    def _of_features(self, table: Any) -> Coordinates:
        size = len(self._items)
        if (metric := self._space.metric_for(table)) in (*METRICS_FOR_MISSING, "spearman"):
            chosen = np.sort(self._generator.permutation(size)[:_MIN_ROWS])
            distances = Distances(take_rows(table, chosen), metric, True)
            return _of_distances(self._items[chosen], distances.matrix)
        if is_sparse(table) and size * table.shape[1] > _MAX_VALUES:
            from sklearn.decomposition import TruncatedSVD

            table = TruncatedSVD(_SPARSE_AXES, random_state=0).fit_transform(table)
        rows = as_floats(table)
        both = rows, _with_ties_spread(rows, self._generator)
        return Coordinates(self._items, *(_standardised(_as_measured(one, metric)) for one in both))


def _of_distances(items: np.ndarray, D: Any) -> Coordinates:
    rows = _standardised(classical_scaling(D))
    return Coordinates(items, rows, rows)


def classical_scaling(D: np.ndarray, n_axes: int = _LANDMARKS) -> np.ndarray:
    """The principal axes of some landmarks, with every item placed by its distances to them."""
    landmarks = slice(None, None, 1 + len(D) // _LANDMARKS)
    unit = D[:, landmarks].max() or 1  # So that squares neither overflow nor vanish.
    squared = (D[:, landmarks] / unit) ** 2
    squared = squared - squared[landmarks].mean(axis=0)
    products = -(squared - squared.mean(axis=1, keepdims=True)) / 2
    values, vectors = np.linalg.eigh(products[landmarks])
    values, vectors = values[::-1][:n_axes], vectors[:, ::-1][:, :n_axes]
    is_real = values > 1e-12 * values[0]
    if not is_real.any():
        return np.zeros((len(D), 1))
    return products @ vectors[:, is_real] / np.sqrt(values[is_real]) * unit


def _with_ties_spread(rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Spread a repeated value evenly, halfway to the values on either side.

    Counts, ratings and flags have gaps between their values, which say nothing about clusters.
    """
    columns = rows.T.copy()
    for column in columns:
        values, counts = np.unique(column, return_counts=True)
        if 1 < len(values) < len(column):
            halves = np.pad(np.diff(values / 2), 1, "edge")
            # At equal steps, since random places would make chance valleys of their own.
            order = np.lexsort((generator.random(len(column)), column))
            at = np.repeat(np.arange(len(values)), counts)
            shares = (np.arange(len(column)) - (counts.cumsum() - counts)[at] + 0.5) / counts[at]
            moves = shares * halves[at + 1] - (1 - shares) * halves[at]
            column[order] += moves * (counts[at] > 1)
    return np.ascontiguousarray(columns.T)


def _as_measured(rows: np.ndarray, metric: Metric) -> np.ndarray:
    """Angles are measured between points on a sphere."""
    if metric not in ("cosine", *CORRELATIONS):
        return rows
    rows = rows - (rows.mean(axis=1, keepdims=True) if metric in CORRELATIONS else 0)
    rows /= abs(rows).max() or 1
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)


def _standardised(rows: np.ndarray) -> np.ndarray:
    """One shift and one scale, so that squares neither cancel, overflow nor vanish."""
    rows = rows / 2 - rows[0] / 2
    rows /= abs(rows).max() or 1
    return rows - rows.mean(axis=0)
