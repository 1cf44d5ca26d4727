"""The clusterers that have names, and the command's flags for their settings.

It names its code in place of importing it, so that the command's help appears at once.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Entry(NamedTuple):
    maker: str
    """The class or function in ``_clusterers`` that makes its `Method` from settings."""
    grid: Mapping[str, Sequence[Any]] = {}
    """The values that `select` tries by default, if it takes no number of clusters."""
    classifies: bool = False
    highest: float | None = None
    """If higher values of its grid give more clusters, how far the grid may grow."""


CLUSTERERS = {
    "kmeans": Entry("kmeans.method:KMeans"),
    "hclust": Entry("hierarchical:Hierarchical"),
    "pam": Entry("pam:PAM"),
    "tkmeans": Entry("tclust.method:trimmed_kmeans"),
    "tclust": Entry("tclust.method:TClust"),
    "gmm": Entry("of_sklearn:gmm"),
    # The lowest resolutions keep large groups whole, which the usual ones cut up.
    "leiden": Entry(
        "leiden.method:Leiden",
        {"resolution": (0.01, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0)},
        highest=128.0,
    ),
    "hdbscan": Entry("of_sklearn:hdbscan", {"min_cluster_size": (5, 10, 20, 50, 100)}),
    "svm": Entry("of_sklearn:svm", classifies=True),
    "random_forest": Entry("of_sklearn:random_forest", classifies=True),
}

# By the names under which a model's file holds them.
VOTERS = {
    "centres": "voters.centres:Centres",
    "gaussians": "tclust.voters:TrimmedGaussians",
    "mixtures": "voters.mixtures:Mixtures",
    "medoids": "voters.items:Medoids",
    "drawn items": "voters.items:DrawnItems",
    "neighbours": "leiden.voters:WeightedNeighbours",
}


class Flag(NamedTuple):
    parameter: str
    kind: type | Sequence[str]
    help: str


CLUSTERER_FLAGS = {
    "init": Flag(
        "init",
        ("auto", "merged", "k-means++"),
        "For kmeans. auto (default) takes merged starts for over 10 clusters, or 50,000 rows.",
    ),
    "starts": Flag(
        "n_init", int, "Starts per fit of kmeans (10), gmm (3), tkmeans or tclust (50)."
    ),
    "linkage": Flag("linkage", str, "For hclust: complete (default), single, ward, ..."),
    "metric": Flag(
        "metric",
        str,
        "euclidean (default) or cosine. hclust, pam, leiden and hdbscan take others too.",
    ),
    "distances": Flag("metric", bool, "For those four: the file holds distances."),
    "trim": Flag("trim", float, "The share that tkmeans and tclust leave out (0.05)."),
    "restriction": Flag("restriction", float, "tclust's largest eigenvalue ratio (50)."),
    "equal_weights": Flag("equal_weights", bool, "For tclust."),
    "covariance": Flag("covariance_type", str, "For gmm: full (default), tied, diag, spherical."),
    "resolution": Flag("resolution", float, "For leiden (1). Higher gives more clusters."),
    "neighbors": Flag("n_neighbors", int, "For leiden (15, or what scanpy used)."),
    "search": Flag(
        "search",
        ("auto", "exact", "approximate"),
        "For leiden's neighbours. auto (default) is approximate on large, wide data.",
    ),
    "min_cluster_size": Flag("min_cluster_size", int, "For hdbscan (5)."),
    "trees": Flag("n_trees", int, "For random_forest (500)."),
}
