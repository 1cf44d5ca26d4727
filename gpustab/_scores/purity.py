"""Agreement of clusters with known classes."""

import numpy as np

from gpustab._data.contingency import contingency


def majority_counts(labels: np.ndarray, classes: np.ndarray, n_clusters: int) -> np.ndarray:
    """For each cluster, the size of its largest class."""
    return contingency(labels, classes, (n_clusters, int(classes.max()) + 1))[1:].max(axis=1)


def purity(labels: np.ndarray, classes: np.ndarray) -> float:
    """The share of clustered items in their cluster's largest class; NaN if there are none."""
    n_clustered = np.count_nonzero(labels >= 0)
    if not n_clustered:
        return float("nan")
    return float(majority_counts(labels, classes, int(labels.max()) + 1).sum() / n_clustered)
