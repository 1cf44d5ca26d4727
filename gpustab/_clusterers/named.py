"""The methods that have names, with the settings of Henelius et al. (2016) as defaults."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from gpustab._clusterers.hierarchical import Hierarchical
from gpustab._clusterers.kmeans.method import KMeans
from gpustab._clusterers.leiden.method import Leiden
from gpustab._clusterers.pam import PAM
from gpustab._clusterers.protocol import Method
from gpustab._clusterers.tclust.method import TClust
from gpustab._utils.checks import check_choice, check_count
from gpustab._utils.limits import MAX_STARTS, check_limit


def trimmed_kmeans(
    n_clusters: int, trim: float = 0.05, n_init: int = 50, n_steps: int = 20
) -> TClust:
    return TClust(n_clusters, trim, 1.0, True, n_init, n_steps)


def hdbscan(
    min_cluster_size: int = 5, min_samples: int | None = None, metric: str = "euclidean"
) -> Method:
    from sklearn.cluster import HDBSCAN

    from gpustab._clusterers.adapters import NamedEstimator

    check_count("min_cluster_size", min_cluster_size, minimum=2)
    return NamedEstimator(HDBSCAN(min_cluster_size, min_samples, metric=metric, copy=True), None)


def gmm(n_clusters: int, covariance_type: str = "full", n_init: int = 3) -> Method:
    from sklearn.mixture import GaussianMixture

    from gpustab._clusterers.adapters import NamedEstimator

    check_choice("covariance_type", covariance_type, ("full", "tied", "diag", "spherical"))
    check_limit("The starts", check_count("n_init", n_init), MAX_STARTS)
    return NamedEstimator(
        GaussianMixture(covariance_type=covariance_type, n_init=n_init), n_clusters
    )


def svm() -> Method:
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    from gpustab._clusterers.adapters import NamedEstimator

    return NamedEstimator(make_pipeline(StandardScaler(), SVC(C=1, gamma="auto")), None)


def random_forest(n_trees: int = 500) -> Method:
    from sklearn.ensemble import RandomForestClassifier

    from gpustab._clusterers.adapters import NamedEstimator

    return NamedEstimator(RandomForestClassifier(n_trees), None)


CLUSTERERS: dict[str, Callable[..., Method]] = {
    "kmeans": KMeans,
    "hclust": Hierarchical,
    "pam": PAM,
    "tkmeans": trimmed_kmeans,
    "tclust": TClust,
    "gmm": gmm,
    "leiden": Leiden,
    "hdbscan": hdbscan,
}
CLASSIFIERS: dict[str, Callable[..., Method]] = {"svm": svm, "random_forest": random_forest}


class Named:
    """A method's name and settings."""

    def __init__(self, name: str, **settings: Any) -> None:
        self.name, self.settings = (
            check_choice("clusterer", name, CLUSTERERS | CLASSIFIERS),
            settings,
        )

    @property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature((CLUSTERERS | CLASSIFIERS)[self.name]).parameters

    def _as_method(self, n_clusters: int | None) -> Method:
        if self.name in CLASSIFIERS:  # The classes decide the number of clusters.
            return CLASSIFIERS[self.name](**self.settings)
        settings = self.settings | ({} if n_clusters is None else {"n_clusters": n_clusters})
        if needs_k(Named(self.name, **settings)):
            raise ValueError(
                f"clusterer={self.name!r} needs n_clusters, the number of clusters to form"
            )
        if n_clusters is not None and "n_clusters" not in self.parameters:
            raise ValueError(
                f"{self.name} finds its own number of clusters, so leave out n_clusters or -k. To choose "
                f"its {next(iter(self.parameters))}, use gpustab.select, or the command select."
            )
        return CLUSTERERS[self.name](**settings)

    def __repr__(self) -> str:
        return (
            f"{self.name}({', '.join(f'{key}={value!r}' for key, value in self.settings.items())})"
        )


def as_named(clusterer: Any) -> Any:
    """None and a name become `Named`. Any other clusterer stays as it is."""
    if clusterer is None:
        return Named("kmeans")
    return Named(clusterer) if isinstance(clusterer, str) else clusterer


def needs_k(clusterer: Any) -> bool:
    """Whether it is given by name, and still lacks its number of clusters."""
    own = as_named(clusterer)
    return isinstance(own, Named) and "n_clusters" in own.parameters.keys() - own.settings
