"""The one rule for what results reveal: no mean is written of fewer than three distinct rows.

The mean of one row is that row, and two can be worked out from their mean and spread. Such rows have
no part in other means either, since those could be told apart by subtraction.
"""

from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.conversion import is_sparse
from gpustab._data.irregular import take_rows
from gpustab._data.labels import members_of_clusters

FEWEST_ROWS = 3
_FIRST_LOOK = 32


def are_too_few(X: Any, groups: np.ndarray) -> np.ndarray:
    """For each group, numbered from 0, whether it has rows of X but too few distinct ones."""
    return np.array(
        [
            len(items) > 0 and not (_has_enough(X, items[:_FIRST_LOOK]) or _has_enough(X, items))
            for items in members_of_clusters(groups)
        ],
        bool,
    )


def _has_enough(X: Any, items: np.ndarray) -> bool:
    rows = take_rows(X, items)
    if is_sparse(rows):  # Two projections tell its rows apart.
        rows = rows @ np.random.default_rng(0).random((rows.shape[1], 2))
    cells = pd.DataFrame(rows).to_numpy()
    if cells.dtype.kind == "O":
        cells = cells.astype(str)
    for _ in range(FEWEST_ROWS - 1):
        is_same = (cells == cells[:1]) | ((cells != cells) & (cells[:1] != cells[:1]))
        cells = cells[~is_same.all(axis=1)]
    return len(cells) > 0
