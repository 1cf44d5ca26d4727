"""Clustering methods, and the choice of one from whatever a user passes as ``clusterer``.

The scikit-learn estimators of ``gpustab.clusterers`` wrap these, and not the other way round, so
that the main job never waits for scikit-learn to import.
"""

from typing import Any

from gpustab._clusterers.named import as_named, needs_k
from gpustab._clusterers.protocol import Method


def any_method(clusterer: Any) -> Method:
    """For what does not depend on the number of clusters."""
    return get_method(clusterer, 2 if needs_k(clusterer) else None)


def get_method(clusterer: Any, n_clusters: int | None) -> Method:
    clusterer = as_named(clusterer)
    if isinstance(clusterer, type):
        raise TypeError(f"clusterer must be an instance, not a class: pass {clusterer.__name__}()")
    if hasattr(clusterer, "as_method"):
        return clusterer.as_method(n_clusters)
    from gpustab._clusterers.adapters import Function
    from gpustab._clusterers.estimators import Estimator

    if hasattr(clusterer, "get_params"):
        return Estimator(clusterer, n_clusters)
    if callable(clusterer):
        return Function(clusterer, n_clusters)
    raise TypeError(f"clusterer must be a name, an estimator or a function, got {clusterer!r}")
