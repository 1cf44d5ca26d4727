"""Finds the few features in large units that would decide all distances."""

import numpy as np

_SHARE = 0.9
_FEW = 10
_TIMES_AS_WIDE = 10
_SAMPLED_VALUES = 2**18


def dominant_features(X: np.ndarray) -> np.ndarray:
    """Up to ten that have 90% of the variance, and are each ten times as wide as a typical other."""
    rows = X[:: max(1, min(X.size // _SAMPLED_VALUES, len(X) // 100))].astype(float)
    rows = rows / (np.fmax.reduce(abs(rows), axis=None) or 1)
    rows = np.nan_to_num(rows - np.fmin.reduce(rows))
    variances = rows.var(axis=0)
    order = np.argsort(-variances)[: np.count_nonzero(variances)]
    n_top = 1 + np.searchsorted(variances[order].cumsum(), _SHARE * variances.sum())
    if n_top > min(_FEW, len(order) - 1):
        return order[:0]
    rest = variances[order[n_top:]]
    typical = np.quantile(rest, 0.5, method="lower")
    return order[: n_top * (variances[order[n_top - 1]] >= _TIMES_AS_WIDE**2 * typical)]
