"""What a report knows beside the result."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpustab._drawing.projections import Plane
from gpustab._explaining.features import Features


class Known(NamedTuple):
    plane: Plane | None = None
    features: Features | None = None
    words: Features | None = None
    """Known classes and other categories of the items, which were not clustered."""
    classes: Any = None
    item_names: Any = None
    feature_rows: np.ndarray | slice = slice(None)
    """The items that ``features`` has."""


def has_k(settings: Mapping[str, Any]) -> bool:
    """Whether the clusterer was told how many clusters to form."""
    is_told = re.search(r"\b(n_clusters|n_components|k)=", settings.get("clusterer", ""))
    return bool(is_told) and not settings.get("classifies")


def grid_name(settings: Mapping[str, Any]) -> str | None:
    """The clusterer's name, if it finds its own k and has a default grid."""
    name = settings.get("clusterer", "").partition("(")[0].lower()
    return name if name in ("leiden", "hdbscan") else None


def same_clusterer(settings: Mapping[str, Any]) -> str:
    """The argument that a Python call needs in order to use it again."""
    return "" if settings.get("clusterer", "").startswith("KMeans(") else ", clusterer=clusterer"
