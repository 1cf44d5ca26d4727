"""Gower's (1971) distance, for rows of numbers, categories and missing values."""

from typing import Any

import numpy as np
import pandas as pd


def gower_rows(X: Any, n_typical: int | None = None) -> np.ndarray:
    """Numbers as shares of their range in the first ``n_typical`` rows, and categories as codes.

    Two codes then differ by 1 or more, and two numbers by at most 1. Ordered categories are ranks.
    """
    columns = []
    for name, column in pd.DataFrame(X).infer_objects().items():
        is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
        if column.dtype.kind in "biufmM" or is_ordered:
            numbers = column.cat.codes if is_ordered else pd.to_numeric(column)
            values = np.where(column.isna(), np.nan, numbers.to_numpy(float, na_value=np.nan))
            if np.isinf(values).any():
                raise ValueError(f"Column {name!r} of X holds infinity. Make it NaN, or a number.")
            low, high = np.fmin.reduce(values[:n_typical]), np.fmax.reduce(values[:n_typical])
            columns.append((values - low) / ((high - low) or 1))
        else:
            codes = pd.factorize(column)[0]
            columns.append(np.where(codes < 0, np.nan, codes))
    return np.column_stack(columns)


def gower_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean difference over the columns that both rows have; NaN if there is none."""
    sums = np.zeros((len(first), len(second)))
    for ours, theirs in zip(first.T, second.T, strict=True):
        differences = abs(np.subtract.outer(ours, theirs))
        sums += np.fmax(np.minimum(differences, 1, out=differences), 0, out=differences)
    shared = np.isfinite(first).astype(float) @ np.isfinite(second).T
    return sums / np.where(shared > 0, shared, np.nan)
