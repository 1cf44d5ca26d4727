"""The means of clusters."""

import numpy as np

from gpustab._data.blocks import gathered, in_float64, is_narrow, parts_of, unit_rows
from gpustab._jit.decorators import kernel

Array = np.ndarray


def cluster_means(
    rows: Array,
    labels: Array,
    n_clusters: int,
    counts: Array | None = None,
    on_sphere: bool = False,
) -> Array:
    """Each row counts once, or ``counts`` times. NaN for a cluster with no rows."""
    sums = np.zeros((n_clusters, rows.shape[1]))
    sizes = np.zeros(n_clusters, np.int64)
    counts = np.ones(len(rows), np.int32) if counts is None else counts
    if n_clusters and (is_narrow(rows) or on_sphere):
        drawn = np.flatnonzero(counts)
        for items in (drawn[part] for part in parts_of(rows, len(drawn))):
            block = gathered(rows, items)
            block = in_float64(unit_rows(block) if on_sphere else block)
            _add_rows(block, counts[items], labels[items].astype(np.int32), sums, sizes)
    elif n_clusters:
        _add_rows(in_float64(rows), counts, labels.astype(np.int32), sums, sizes)
    return sums / np.where(sizes > 0, sizes, np.nan)[:, None]


@kernel
def _add_rows(rows: Array, counts: Array, labels: Array, sums: Array, sizes: Array) -> None:
    for item in range(np.uint64(len(rows))):
        label = np.uint32(max(labels[item], 0))
        count = counts[item] * (labels[item] >= 0)
        sizes[label] += count
        for feature in range(np.uint64(rows.shape[1])):
            sums[label, feature] += count * rows[item, feature]
