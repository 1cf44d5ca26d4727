"""A user's own clustering must be judged by the method that made it."""

from typing import Any

import numpy as np

from gpustab._clusterers import get_method
from gpustab._clusterers.leiden.given_graph import GraphLeiden, is_graph
from gpustab._clusterers.leiden.method import Leiden
from gpustab._clusterers.named import Named, as_named, needs_k
from gpustab._clusterers.protocol import Method
from gpustab._data.dataset import Dataset
from gpustab._data.labels import Reference, centred_clusters
from gpustab._utils.threads import slices

# Of the items, nearest their own cluster's mean. k-means stops a little short of all.
_KMEANS_SHARE = 0.99
_BLOCK_ROWS = 2**14


def method_for(clusterer: Any, n_clusters: int | None, data: Dataset) -> Method:
    """With no ``clusterer``, k-means, unless scanpy's Leiden made the reference.

    One given by name takes a missing k from the reference, and Leiden's settings from scanpy.
    """
    if clusterer is None and data.scanpy and data.scanpy.made_reference:
        clusterer = "leiden"
    if data.reference is not None and needs_k(clusterer):
        if clusterer is None:
            check_is_kmeans(data.reference, n_clusters, data.floats)
        n_clusters = len(data.reference.cluster_names) if n_clusters is None else n_clusters
    clusterer = as_named(clusterer)
    if data.scanpy and isinstance(clusterer, Named) and clusterer.name == "leiden":
        names = data.reference.cluster_names if data.reference else ()
        settings = data.scanpy.leiden_settings(clusterer.settings, names)
        if data.scanpy.own_graph is not None and clusterer.settings.keys() <= {"resolution"}:
            get_method(clusterer, n_clusters)  # It refuses a number of clusters.
            return GraphLeiden(settings.get("resolution", 1.0))
        clusterer = Named("leiden", **settings)
    method = get_method(clusterer, n_clusters)
    if isinstance(method, Leiden) and method.takes == "distances" and is_graph(data.values):
        return GraphLeiden(method.resolution)
    return method


def check_is_kmeans(reference: Reference, n_clusters: int | None, X: np.ndarray) -> None:
    share = _n_nearest_their_mean(X, reference.labels) / max(len(X) - reference.n_missing, 1)
    if share < _KMEANS_SHARE:
        raise ValueError(
            f"The reference is no k-means solution: only {share:.1%} of the items lie nearest their "
            "own cluster's mean. Say which method made it, with clusterer= (a name, an estimator "
            "or a function), or --clusterer in the command."
        )
    if n_clusters not in (None, len(reference.cluster_names)):
        raise ValueError(
            f"The reference has {len(reference.cluster_names)} cluster(s), not {n_clusters}. Leave "
            "out n_clusters or -k, or say which method made it with clusterer= or --clusterer."
        )


def _n_nearest_their_mean(X: np.ndarray, labels: np.ndarray) -> int:
    from scipy.spatial.distance import cdist

    means = np.array([mean for mean, _ in centred_clusters(X, labels)])
    n_nearest = 0
    for block in slices(len(X), _BLOCK_ROWS) if len(means) else ():
        distances = cdist(X[block], means)
        is_nearest = distances[np.arange(len(distances)), labels[block]] <= distances.min(axis=1)
        n_nearest += int(np.count_nonzero(is_nearest & (labels[block] >= 0)))
    return n_nearest
