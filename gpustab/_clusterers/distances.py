"""Distances between items, and checks of those that users bring."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from gpustab._clusterers.gower import gower_distances, gower_rows
from gpustab._data.conversion import as_floats
from gpustab._utils.threads import slices

Kind = Literal["features", "distances", "similarities"]
"""What a clusterer takes X to hold. The last two are square matrices."""
Metric = str | Callable[[np.ndarray, np.ndarray], float]

_BLOCK_VALUES = 2**22
_KD_TREE_FEATURES = 12
_MIN_ITEMS_TO_RECOGNISE = 5
# One less a cosine may come to this much between identical rows.
_ROUNDED_ZERO = 1e-15
# Sums that should be equal, such as of proportions, differ by less than this share of their terms.
_ROUNDING = 32 * np.finfo(np.float64).eps
# Of the median deviation. A principal component beyond the data's rank can keep 1e-11 of it.
_NEGLIGIBLE_DEVIATION = 1e-9
# The metrics that take squares, each with the power of the data's unit that its distances have.
_DEGREES: dict[Metric, int] = {"euclidean": 1, "minkowski": 1, "sqeuclidean": 2}
_DEGREES |= dict.fromkeys(("seuclidean", "mahalanobis", "cosine", "correlation"), 0)
_SMALLEST_SAFE_TO_SQUARE = 1e-100

METRICS_FOR_MISSING = ("gower", "nan_euclidean")
SCALING_METRICS = ("gower", "seuclidean", "mahalanobis")
"""Their ranges or covariances come from all the rows."""
CORRELATIONS = ("correlation", "pearson", "spearman")
_SCIPY_NAMES: dict[str, str] = {"manhattan": "cityblock"} | dict.fromkeys(
    CORRELATIONS, "correlation"
)
_LISTED = (
    *("euclidean", "manhattan", "cityblock", "cosine", *CORRELATIONS, *METRICS_FOR_MISSING),
    *("braycurtis", "canberra", "chebyshev", "hamming", "jaccard", "mahalanobis", "seuclidean"),
    *("sqeuclidean", "precomputed"),
)


def check_distance_matrix(D: np.ndarray) -> None:
    if D.shape[0] != D.shape[1]:
        raise ValueError(f"Precomputed distances must be a square matrix, got shape {D.shape}")
    slack = 1e-6 * D.max()
    if D.min() < -slack or abs(D.diagonal()).max() > slack:
        raise ValueError(
            "Precomputed distances must be zero on the diagonal and never negative. "
            "For similarities S, pass S.max() - S."
        )
    for part in slices(len(D), max(1, _BLOCK_VALUES // len(D))):
        if abs(D[part] - D[:, part].T).max() > slack:
            raise ValueError("Precomputed distances must be symmetric; try (D + D.T) / 2")


def check_kind(takes: Kind, X: np.ndarray, was_sparse: bool) -> None:
    """Refuse a square matrix that the clusterer would take for something that it is not."""
    if X.shape[0] != X.shape[1]:
        return
    if takes == "features" and len(X) >= _MIN_ITEMS_TO_RECOGNISE:
        _check_is_no_distances(X)
    if takes == "distances" and was_sparse:
        # Only between items that coincide is an absent distance 0.
        slack = 1e-6 * X.max()
        if any(abs(row - X[row.argmin()]).max() > slack for row in X):
            raise ValueError(
                "The sparse matrix leaves out distances, which would count as 0. Pass all distances, "
                "or the features and a pipeline that begins with RadiusNeighborsTransformer."
            )


def is_distance_matrix(X: np.ndarray) -> bool:
    try:
        check_distance_matrix(X)
    except ValueError:
        return False
    return True


def _check_is_no_distances(X: np.ndarray) -> None:
    # Only 0s and 1s are more likely the edges of a graph.
    if not np.isin(X[:_MIN_ITEMS_TO_RECOGNISE], (0, 1)).all() and is_distance_matrix(X):
        raise ValueError(
            "X is a matrix of distances, but this clusterer would take its columns for features. Use "
            'one with metric="precomputed", such as gpustab.clusterers.PAM(metric="precomputed"), or '
            "--distances in the command. If they are meant as features, centre them first."
        )


def check_is_known(metric: Metric) -> None:
    if callable(metric) or metric in _LISTED:
        return
    from scipy.spatial.distance import cdist

    try:
        cdist(np.empty((0, 1)), np.empty((0, 1)), metric)
    except (ValueError, TypeError):
        raise ValueError(
            f"Unknown metric {metric!r}. Use one of {', '.join(_LISTED)}; another that SciPy's cdist "
            "knows; or a function."
        ) from None


def measured_rows(X: Any, metric: Metric, n_typical: int | None = None) -> np.ndarray:
    """The numbers between which ``metric`` is taken."""
    if metric == "gower":
        return gower_rows(X, n_typical)
    if metric == "spearman":
        from scipy.stats import rankdata

        return rankdata(X, axis=1)
    if metric == "nan_euclidean":
        if np.isinf(rows := as_floats(X)).any():
            raise ValueError("X holds infinity. Make it NaN, or a number.")
        # scikit-learn expands the squares, which cancels for data far from the origin.
        return rows - np.nan_to_num(np.fmin.reduce(rows))
    return X


def check_defined(metric: Metric, rows: np.ndarray, names: Any) -> None:
    if metric in CORRELATIONS:
        is_bad, fault = rows.min(axis=1) == rows.max(axis=1), "is constant"
    elif metric == "cosine":
        is_bad, fault = ~rows.any(axis=1), "is all zeros"
    elif metric in METRICS_FOR_MISSING:
        is_bad, fault = np.isnan(rows).all(axis=1), "has no value"
    else:
        return
    if is_bad.any():
        row = int(is_bad.argmax())
        raise ValueError(
            f"metric={metric!r} is undefined for row {row if names is None else repr(names[row])}, "
            f"which {fault}. Drop the {is_bad.sum():,} such row(s)."
        )


def check_metric(metric: Metric, X: np.ndarray) -> None:
    if metric == "dice" and not np.isin(X, (0, 1)).all():
        raise ValueError('metric="dice" is for 0s and 1s only. Pass X > 0, and do not jitter it.')
    if metric == "mahalanobis" and 2 < len(X) <= X.shape[1] + 1:
        standardised = (X - X[0]) / _deviations_to_whiten(X)
        if np.linalg.matrix_rank(standardised) == len(X) - 1:
            raise ValueError(
                f'With {X.shape[1]:,} features for {len(X):,} items, metric="mahalanobis" puts all '
                "pairs equally far apart. Reduce the features by PCA, or choose another metric."
            )


def _variances(X: np.ndarray) -> np.ndarray:
    """Infinite for a column that is constant but for rounding, which then counts for nothing."""
    with np.errstate(over="ignore", invalid="ignore"):
        lowest = X.min(axis=0)
        highest = X.max(axis=0)
        variances = X.var(axis=0, ddof=1)
        varies = highest - lowest > _ROUNDING * np.maximum(highest, -lowest)
    if not np.isfinite(variances[varies]).all():
        raise ValueError(
            "A feature's variance overflows. Divide X by a constant, or remove values that stand "
            "for missing data."
        )
    return np.where(varies & (variances > 0), variances, np.inf)


def _deviations_to_whiten(X: np.ndarray) -> np.ndarray:
    """Also infinite for mere rounding around 0, which only its smallness tells from a feature."""
    deviations = np.sqrt(_variances(X))
    if len(finite := deviations[np.isfinite(deviations)]):
        typical = np.quantile(finite, 0.5, method="higher")
        deviations[deviations < _NEGLIGIBLE_DEVIATION * typical] = np.inf
    return deviations


def _inverse_covariance(X: np.ndarray) -> np.ndarray:
    """Through the correlations, or pinv would take a feature in small units for rounding."""
    deviations = _deviations_to_whiten(X)
    scales = np.outer(deviations, deviations)
    return np.linalg.pinv(np.cov(X.T) / scales) / scales


def _doublings_needed(X: np.ndarray, metric: Metric) -> int:
    """So that tiny values do not square to 0. Huge ones are never shrunk, as the rest might."""
    if not (isinstance(metric, str) and metric in _DEGREES):
        return 0
    largest = max(X.max(), -X.min())
    return -math.frexp(largest)[1] if largest < _SMALLEST_SAFE_TO_SQUARE else 0


def _across_missing(
    metric: Metric, first: np.ndarray, second: np.ndarray, rows: np.ndarray, cols: np.ndarray
) -> np.ndarray:
    from sklearn.metrics.pairwise import nan_euclidean_distances

    measure = gower_distances if metric == "gower" else nan_euclidean_distances
    block = np.empty((len(rows), len(cols)))
    for part in slices(len(rows), max(1, _BLOCK_VALUES // 16 // len(cols))):
        block[part] = measure(first[part], second)
        block[part][rows[part, None] == cols] = 0
    if np.isnan(block.max()):
        row, col = np.unravel_index(block.argmax(), block.shape)
        raise ValueError(
            f"Rows {rows[row]} and {cols[col]} have no column in common, so their distance is "
            "undefined. Impute the missing values, or drop one of the two."
        )
    return block


class Ruler:
    """Measures blocks of distances, from some numbered rows to others."""

    def __init__(self, between: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        self._between = between

    def between(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._between(rows, cols), float)

    def nearest(self, rows: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """For each of ``rows``, the position of the nearest of ``candidates``."""
        nearest = np.empty(len(rows), np.intp)
        for part in slices(len(rows), max(1, _BLOCK_VALUES // len(candidates))):
            nearest[part] = self.between(rows[part], candidates).argmin(axis=1)
        return nearest


class Distances(Ruler):
    """The distances among items: computed once if ``keep_all``, and otherwise as needed.

    Those of tiny values are in a unit of their own, which `in_given_unit` undoes.
    """

    def __init__(
        self,
        X: np.ndarray,
        metric: Metric,
        keep_all: bool,
        n_typical: int | None = None,
        **options: Any,
    ) -> None:
        X = measured_rows(X, metric, n_typical)
        self._name = metric
        metric = _SCIPY_NAMES.get(metric, metric) if isinstance(metric, str) else metric
        self._doublings = _doublings_needed(X, metric)
        X = np.ldexp(X, self._doublings) if self._doublings else X
        self.X = X
        self.metric = metric
        # SciPy would estimate these from each block of rows, giving each block its own metric.
        # They come from the first ``n_typical`` rows.
        self.options = options
        if metric == "seuclidean" and not options:
            self.options["V"] = _variances(X[:n_typical])
        elif metric == "mahalanobis" and not options:
            self.options["VI"] = _inverse_covariance(X[:n_typical])
        self.matrix = X if metric == "precomputed" else None
        if self.matrix is None and keep_all:
            self.matrix = self.between(np.arange(len(X)), np.arange(len(X)))

    def between(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        if self.matrix is not None:
            return self.matrix[np.ix_(rows, cols)]
        first, second = self.X[rows], self.X[cols]
        if self.metric in METRICS_FOR_MISSING:
            return _across_missing(self.metric, first, second, rows, cols)
        block = cdist(first, second, self.metric, **self.options)
        if not np.isfinite(block.max()):
            raise ValueError(
                f"metric={self._name!r} is undefined for some rows, such as constant ones, or "
                "overflows. Drop such rows, or divide huge values by a constant."
            )
        if self.metric in ("cosine", "correlation"):
            block[block < _ROUNDED_ZERO] = 0
        return block

    def in_given_unit(self, distance: float) -> float:
        return math.ldexp(distance, self._doublings and -self._doublings * _DEGREES[self.metric])

    def among(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A matrix, and the positions of ``rows`` in it."""
        if self.matrix is not None:
            return self.matrix, rows.astype(np.uint64)
        distinct, positions = np.unique(rows, return_inverse=True)
        return self.between(distinct, distinct), positions.astype(np.uint64)

    def nearest(self, rows: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        is_plain = self.metric == "euclidean" and not self.options
        is_low_dimensional = is_plain and self.X.shape[1] <= _KD_TREE_FEATURES
        if self.matrix is None and is_low_dimensional and len(candidates) > 64:
            from scipy.spatial import KDTree

            return KDTree(self.X[candidates]).query(self.X[rows])[1]
        return super().nearest(rows, candidates)
