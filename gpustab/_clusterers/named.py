"""The methods that have names, with the settings of Henelius et al. (2016) as defaults."""

from collections.abc import Callable
from typing import Any

from gpustab._clusterers.hierarchical import Hierarchical
from gpustab._clusterers.kmeans import KMeans
from gpustab._clusterers.pam import PAM
from gpustab._clusterers.protocol import Method
from gpustab._clusterers.tclust.method import TClust


def trimmed_kmeans(
    n_clusters: int, trim: float = 0.05, n_init: int = 50, n_steps: int = 20
) -> TClust:
    return TClust(n_clusters, trim, 1.0, True, n_init, n_steps)


def svm() -> Method:
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    from gpustab._clusterers.adapters import Classifier

    return Classifier(make_pipeline(StandardScaler(), SVC(C=1, gamma="auto")), None)


def random_forest(n_trees: int = 500) -> Method:
    from sklearn.ensemble import RandomForestClassifier

    from gpustab._clusterers.adapters import Classifier

    return Classifier(RandomForestClassifier(n_trees), None)


CLUSTERERS: dict[str, Callable[..., Method]] = {
    "kmeans": KMeans,
    "hclust": Hierarchical,
    "pam": PAM,
    "tkmeans": trimmed_kmeans,
    "tclust": TClust,
}
CLASSIFIERS: dict[str, Callable[..., Method]] = {"svm": svm, "random_forest": random_forest}


class Named:
    """A method's name, with settings other than the number of clusters."""

    def __init__(self, name: str, **settings: Any) -> None:
        self.name, self.settings = name, settings

    def _as_method(self, n_clusters: int | None) -> Method:
        if self.name in CLASSIFIERS:  # The classes decide the number of clusters.
            return CLASSIFIERS[self.name](**self.settings)
        if n_clusters is None:
            raise ValueError(
                f"clusterer={self.name!r} needs n_clusters, the number of clusters to form"
            )
        return CLUSTERERS[self.name](n_clusters, **self.settings)
