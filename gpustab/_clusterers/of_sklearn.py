"""scikit-learn's methods that have names here, with the settings of Henelius et al. (2016)."""

from typing import Any

from sklearn.cluster import HDBSCAN
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline

from gpustab._clusterers.estimators import Estimator
from gpustab._clusterers.nearest import Space
from gpustab._utils.checks import check_choice, check_count
from gpustab._utils.limits import MAX_STARTS, check_limit


class NamedEstimator(Estimator):
    """It does only what its settings say."""

    runs_users_code = False

    def __init__(self, name: str, estimator: Any, n_clusters: int | None = None) -> None:
        super().__init__(estimator, n_clusters)
        self.name = name


def hdbscan(
    min_cluster_size: int = 5, min_samples: int | None = None, metric: str = "euclidean"
) -> Estimator:
    check_count("min_cluster_size", min_cluster_size, minimum=2)
    return NamedEstimator(
        "hdbscan", HDBSCAN(min_cluster_size, min_samples, metric=metric, copy=True)
    )


def gmm(n_clusters: int, covariance_type: str = "full", n_init: int = 3) -> Estimator:
    check_choice("covariance_type", covariance_type, ("full", "tied", "diag", "spherical"))
    check_limit("The starts", check_count("n_init", n_init), MAX_STARTS)
    mixture = GaussianMixture(covariance_type=covariance_type, n_init=n_init)
    return NamedEstimator("gmm", mixture, n_clusters)


def svm() -> Estimator:
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    method = NamedEstimator("svm", make_pipeline(StandardScaler(), SVC(C=1, gamma="auto")))
    method.stored_space = Space(metric="seuclidean")
    return method


def random_forest(n_trees: int = 500) -> Estimator:
    from sklearn.ensemble import RandomForestClassifier

    return NamedEstimator("random_forest", RandomForestClassifier(n_trees))
