"""Whether the data narrow between two clusters, by the edges of a neighbour graph.

The neck of a pair is the number of edges between the two, over the number that cross the middle of
the thinner one. It is about 1 along a curve or in a cloud, and 0 across a gap of any shape.
"""

import numpy as np

from gpustab._clusterers.neighbours import Search
from gpustab._data.contingency import contingency
from gpustab._data.labels import members_of_clusters
from gpustab._separation.graph import N_NEIGHBOURS, Graph

# The rows of a smaller cluster must look outside it for neighbours, however far it lies.
_MIN_ROWS = 2 * N_NEIGHBOURS
_POWER_STEPS = 20


def necks(graph: Graph, labels: np.ndarray, k: int) -> np.ndarray:
    """A k by k table. NaN for a cluster that is too small, or that is itself in fragments."""
    labels = labels[graph.positions]
    if (labels < 0).all():
        return np.full((k, k), np.nan)
    labels = _without_noise(graph.rows, labels)
    of_sources, of_targets = labels[graph.sources], labels[graph.targets]
    is_inside = of_sources == of_targets
    components = _components(graph, is_inside)
    is_upper = np.zeros(len(labels), bool)
    is_measured = np.zeros(k, bool)
    for cluster, members in enumerate(members_of_clusters(labels)):
        if len(members) >= _MIN_ROWS:
            is_upper[members] = _upper_half(graph.rows[members])
            is_measured[cluster] = 2 * np.bincount(components[members]).max() > len(members)
    crosses = is_inside & (is_upper[graph.sources] != is_upper[graph.targets])
    widths = np.bincount(of_sources[crosses], minlength=k)
    widths = np.where(is_measured & (widths > 0), widths, np.nan)
    between = contingency(of_sources, of_targets, (k, k))[1:, 1:]
    return (between + between.T) / np.minimum.outer(widths, widths)


def _without_noise(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Noise joins its nearest cluster. Or a band of it between two would pass for a gap."""
    noise = np.flatnonzero(labels < 0)
    if len(noise):
        nearest = Search(rows, "euclidean").nearest(noise, np.flatnonzero(labels >= 0), 1)
        labels = labels.copy()
        labels[noise] = labels[nearest.items[:, 0]]
    return labels


def _components(graph: Graph, is_kept: np.ndarray) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    edges = graph.sources[is_kept], graph.targets[is_kept]
    matrix = coo_array((np.ones(len(edges[0])), edges), 2 * graph.rows.shape[:1])
    return csgraph.connected_components(matrix, directed=False)[1]


def _upper_half(rows: np.ndarray) -> np.ndarray:
    """Which rows lie past the median of the first principal axis. A rough axis does as well."""
    rows = rows - rows.mean(axis=0)
    along = rows @ rows[np.square(rows).sum(axis=1).argmax()]
    for _ in range(_POWER_STEPS):
        along = rows @ (along / (abs(along).max() or 1) @ rows)
    return along > np.median(along)
