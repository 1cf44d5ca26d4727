"""Data that are no dense matrix of finite numbers, and that some clusterers take as they came."""

from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.blocks import gathered, is_finite, is_narrow
from gpustab._data.conversion import is_sparse


def as_irregular(X: Any) -> Any | None:
    """Sparse rows, or a frame or array with words or NaN. None for anything else."""
    if is_sparse(X):
        from scipy import sparse

        return (sparse.csr_matrix if sparse.isspmatrix(X) else sparse.csr_array)(X, dtype=float)
    if np.ma.isMaskedArray(X) and X.dtype.kind in "biuf":
        X = np.ma.filled(X.astype(float), np.nan)
    if isinstance(X, pd.DataFrame):
        has_words = any(kind.kind not in "biufc" for kind in X.dtypes)
        return X if has_words or X.isna().any(axis=None) else None
    if not isinstance(X, np.ndarray) or X.ndim != 2 or not X.size:
        return None
    has_nan = X.dtype.kind == "f" and not is_finite(X) and np.isnan(X.min())
    return X if X.dtype.kind in "OUS" or has_nan else None


def take_rows(X: Any, rows: np.ndarray) -> Any:
    if isinstance(X, np.ndarray):
        return gathered(X, np.asarray(rows))
    return X.iloc[rows] if isinstance(X, pd.DataFrame) else X[rows]


def stack_rows(first: Any, second: Any) -> Any:
    """In the form of ``first``."""
    if is_sparse(first):
        from scipy import sparse

        return sparse.vstack([first, type(first)(second)], format="csr")
    if isinstance(first, pd.DataFrame):
        return pd.concat([first, pd.DataFrame(second, columns=first.columns)])
    return np.r_[first, second.toarray() if is_sparse(second) else np.asarray(second)]


def size_in_bytes(X: Any) -> int:
    if is_sparse(X):
        return int(X.data.nbytes + X.indices.nbytes + X.indptr.nbytes)
    return X.nbytes if is_narrow(X) else 8 * int(np.prod(X.shape))
