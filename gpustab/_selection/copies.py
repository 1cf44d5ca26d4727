"""Rows that a join or an export has repeated. Drawn one by one, they would make any cut look stable."""

from dataclasses import replace

import numpy as np

from gpustab._backends.rows import distinct_rows
from gpustab._data.dataset import Dataset
from gpustab._fitting.checkpoints.folder import began_without_groups
from gpustab._fitting.options import Execution

_FEWEST_DISTINCT = 30
_COLUMNS_LOOKED_AT = 50


def with_copies_as_groups(data: Dataset, execution: Execution) -> Dataset:
    """Only where two features are too fine for rows to be equal by chance, as counts and ratings are."""
    if data.groups is not None or data.is_on_device or data.flattened().irregular():
        return data
    X = data.flattened().floats
    if X.shape[0] == X.shape[1]:  # These may be distances.
        return data
    first_item, row_of_item = distinct_rows(X)
    if not _FEWEST_DISTINCT <= len(first_item) <= len(X) / 2:
        return data
    columns = X[first_item, :_COLUMNS_LOOKED_AT].T
    n_fine = sum(2 * len(np.unique(column)) > len(column) for column in columns)
    if n_fine < 2 or began_without_groups(execution.checkpoint):
        return data
    return replace(data, groups=row_of_item, are_groups_copies=True)
