"""Raw counts, as of genes in cells: how they are recognised, and how depth is taken out of them."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.blocks import blocks
from gpustab._data.conversion import is_sparse
from gpustab._utils.threads import end_if_stopped, slices

Array = np.ndarray

N_GENES = 2000
N_COMPONENTS = 50
_WIDE = 100
_N_BINS = 20
_BLOCK_VALUES = 2**20
_JUDGED_VALUES = 2**22
_BRIGHTEST_PIXEL = 255
_MOST_STRAYS = 0.05
# The reads that HTSeq and STAR could give to no gene.
_UNCOUNTED = re.compile(r"__[a-z_Q]+|N_(unmapped|multimapping|noFeature|ambiguous)")


def _sparse_blocks(X: Any) -> Iterator[Any]:
    """Sparse copies of a few rows at a time, in float64."""
    from scipy.sparse import csr_array

    X = X.tocsr() if is_sparse(X) else X
    per_row = max(1, X.size // max(X.shape[0], 1))  # The size of a sparse matrix is its entries.
    for part in slices(X.shape[0], max(1, _BLOCK_VALUES // per_row)):
        end_if_stopped()
        block = csr_array(X[part].astype(float))
        block.sum_duplicates()
        block.data[np.isnan(block.data)] = 0
        yield block


def are_whole(X: Any) -> bool:
    """Whether all values are whole numbers, and none is negative. NaN is passed over."""
    values = X.data[:, None] if is_sparse(X) else X
    return not any((block < 0).any() or (block > np.floor(block)).any() for block in blocks(values))


def totals_of(X: Any) -> Array:
    return np.concatenate(
        [np.empty(0), *(np.ravel(block.sum(axis=1)) for block in _sparse_blocks(X))]
    )


def look_like_counts(X: Any, is_of_cells: bool) -> bool:
    """Pixels, ratings and tables of 0 and 1 have a top value that many columns reach."""
    if not (is_of_cells or X.shape[1] >= _WIDE) or not X.size or not are_whole(X):
        return False
    sample = X[:: 1 + X.shape[0] * X.shape[1] // _JUDGED_VALUES]
    rows = np.nan_to_num(sample.toarray() if is_sparse(sample) else sample.astype(float), posinf=0)
    rows = rows[:, rows.any(axis=0)]
    if not rows.size:
        return False
    tops = rows.max(axis=0)
    middle_top, usual_top = np.quantile(tops, [0.5, 0.9], method="lower")
    is_near_top = usual_top >= (0.9 if tops.max() <= _BRIGHTEST_PIXEL else 1) * tops.max()
    if is_of_cells:
        return bool(
            middle_top < tops.max() and not (is_near_top and tops.max() > _BRIGHTEST_PIXEL / 2)
        )
    # A column of ages beside ratings hides their ceiling, but they still share a top, or often reach it.
    is_bounded = ((rows == tops).sum(axis=0) > max(2, len(rows) / 50)) & (tops > 1)
    has_ceiling = (
        is_near_top or usual_top == 1 or middle_top == usual_top >= 10 or is_bounded.mean() > 0.5
    )
    totals = rows.sum(axis=1)
    have_depths = totals.var() > 2 * totals.mean()  # Twice what counting alone would give.
    # Readings in whole units are all large, and of one size. Some kinds that are counted are rare.
    rare, common = np.quantile(rows.mean(axis=0), [0.1, 0.9])
    has_rare = common >= (4 if rows.min() <= 10 else 20) * rare or np.mean(rows <= 2) >= 0.01
    return bool(have_depths and has_rare and not has_ceiling)


def strays_among(X: Any, names: Sequence[str]) -> Array:
    """Which columns of a dense table would be no counts, if the others are: a few beside very many."""
    if is_sparse(X) or X.shape[1] < _WIDE:
        return np.zeros(X.shape[1], bool)
    rows = np.nan_to_num(X[:: 1 + X.size // _JUDGED_VALUES].astype(float), posinf=0, neginf=0)
    with np.errstate(over="ignore"):
        means = rows.mean(axis=0)
        is_steady = (rows.var(axis=0) < means / 10) & (means > 10)  # As years are.
    is_stray = ((rows != np.floor(rows)) | (rows < 0)).any(axis=0)
    is_stray |= is_steady & (len(rows) >= 30)
    is_stray |= [bool(_UNCOUNTED.fullmatch(name)) for name in names]
    return is_stray & (is_stray.mean() <= _MOST_STRAYS)


def _scaled_blocks(X: Any, total: float) -> Iterator[Any]:
    for block in _sparse_blocks(X):
        totals = np.ravel(block.sum(axis=1))
        block.data *= np.repeat(total / np.where(totals, totals, 1), np.diff(block.indptr))
        yield block


def logged(X: Any, total: float, columns: Array | None = None) -> Any:
    """Each row scaled to the ``total``, and then log(1 + x). It is sparse, and has just those ``columns``."""
    from scipy.sparse import vstack

    scaled = _scaled_blocks(X, total)
    return vstack(
        [(rows if columns is None else rows[:, columns]).log1p() for rows in scaled], "csr"
    )


def moments(X: Any, total: float) -> tuple[Array, Array]:
    """Each column's mean and variance, once the rows are scaled to the ``total``."""
    n_rows, n_columns = X.shape
    sums, squares = np.zeros((2, n_columns))
    for block in _scaled_blocks(X, total):
        sums += np.bincount(block.indices, block.data, n_columns)
        squares += np.bincount(block.indices, np.square(block.data), n_columns)
    means = sums / n_rows
    return means, (squares - n_rows * np.square(means)) / max(n_rows - 1, 1)


def most_variable(means: Array, variances: Array, n_wanted: int) -> Array:
    """Those whose dispersion stands out most among genes of like mean (Satija and colleagues 2015)."""
    varies = variances > 0
    dispersions = pd.Series(np.full(len(means), np.nan))
    dispersions[varies] = np.log(variances[varies] / means[varies])
    alike = dispersions.groupby(pd.cut(np.log1p(means), _N_BINS, labels=False))
    scores = (dispersions - alike.transform("mean")) / alike.transform("std")
    scores[varies & (alike.transform("count") == 1)] = 1  # It has no others to stand out from.
    order = np.argsort(-scores.fillna(-np.inf).to_numpy(), kind="stable")
    return np.sort(order[:n_wanted])
