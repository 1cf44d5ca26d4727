"""Whether the data narrow between two clusters, by the edges of a neighbour graph.

The neck of a pair is the number of edges between the two, over the number that cross the middle of
the thinner one. It is about 1 along a curve or in a cloud, and 0 across a gap of any shape.
"""

import numpy as np
import pandas as pd

from gpustab._clusterers.neighbours import Search
from gpustab._data.contingency import contingency
from gpustab._data.labels import members_of_clusters
from gpustab._separation.graph import N_NEIGHBOURS, Graph

# The rows of a smaller cluster must look outside it for neighbours, however far it lies.
_MIN_ROWS = 2 * N_NEIGHBOURS
_MIN_HANDFUL = 3
_FEW_ROWS = 1000
_LONG = 4
_POWER_STEPS = 20


def necks(graph: Graph, labels: np.ndarray, k: int) -> np.ndarray:
    """A k by k table. NaN for a cluster that is too small, or that is itself in fragments."""
    labels = labels[graph.positions]
    if (labels < 0).all():
        return np.full((k, k), np.nan)
    labels = _without_noise(graph.rows, labels)
    # On a line, one chance step cuts the graph, and the valley sees all that there is.
    table = _by_edges(graph, labels, k) if graph.rows.shape[1] > 1 else np.full((k, k), np.nan)
    table[_far_handfuls(graph, labels, k)] = 0
    return table


def _far_handfuls(graph: Graph, labels: np.ndarray, k: int) -> np.ndarray:
    """Which pairs of small clusters lie further apart than twice the width of either."""
    from scipy.spatial.distance import cdist

    sizes = np.bincount(labels, minlength=k)
    small = np.flatnonzero((sizes >= _MIN_HANDFUL) & (sizes < _MIN_ROWS))
    are_far = np.zeros((k, k), bool)
    if len(small) < 2 or len(labels) > _FEW_ROWS or graph.has_groups:
        return are_far
    order = np.concatenate([np.flatnonzero(labels == cluster) for cluster in small])
    starts = np.cumsum(sizes[small]) - sizes[small]
    distances = cdist(graph.rows[order], graph.rows[order])
    nearest, farthest = (
        extreme.reduceat(extreme.reduceat(distances, starts), starts, axis=1)
        for extreme in (np.minimum, np.maximum)
    )
    widths = farthest.diagonal()
    are_far[np.ix_(small, small)] = nearest > 2 * np.maximum.outer(widths, widths)
    return are_far


def _by_edges(graph: Graph, labels: np.ndarray, k: int) -> np.ndarray:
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
    # Stragglers find neighbours across any gap, but by edges far longer than is usual on either side.
    usual = pd.Series(graph.lengths).groupby(of_sources).median().reindex(range(k)).to_numpy()
    is_short = graph.lengths <= _LONG * np.fmax(usual[of_sources], usual[of_targets])
    between = contingency(of_sources[is_short], of_targets[is_short], (k, k))[1:, 1:]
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
