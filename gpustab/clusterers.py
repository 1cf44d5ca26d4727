"""The built-in clusterers, with all their settings.

Pass one as ``clusterer=``, or use it alone like any scikit-learn clusterer. When it is resampled,
each replicate gets its own seed, and an ``n_clusters`` given to the caller overrides its own.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from gpustab._clusterers.leiden.given_graph import GraphLeiden, is_graph
from gpustab._clusterers.named import Named
from gpustab._clusterers.protocol import PLAIN, Method, Problem, Sample, Samples
from gpustab._data.blocks import unit_rows
from gpustab._data.conversion import as_matrix_for
from gpustab._data.dataset import Dataset
from gpustab._data.labels import number_by_first_item, within_sum_of_squares
from gpustab._utils.checks import check_seed
from gpustab._utils.threads import run_interruptibly

__all__ = ["PAM", "Hierarchical", "KMeans", "Leiden", "TClust", "TrimmedKMeans"]


class _Clusterer(ClusterMixin, BaseEstimator):
    method_name: str

    def as_method(self, n_clusters: int | None) -> Method:
        settings = self.get_params(deep=False)
        settings.pop("random_state", None)
        return Named(self.method_name, **settings).as_method(n_clusters)

    def fit(self, X: Any, y: Any = None) -> Self:
        method = self.as_method(None)
        if method.name == "leiden" and method.takes == "distances" and is_graph(X):
            method = GraphLeiden(self.get_params()["resolution"])
            data = method.accept(Dataset(validate_data(self, X, skip_check_array=True)))
        elif method.may_take_irregular:
            data = method.accept(Dataset.of(validate_data(self, X, skip_check_array=True)))
        else:
            data = Dataset(as_matrix_for(self, X), is_checked=True)
        X = data.values
        n_items = data.n_items
        init = method.our_kmeans.init_that_pays(n_items) if method.our_kmeans else PLAIN
        problem = Problem(data, "numba", n_items, precomputation="none", init=init)
        problem = problem._replace(shortcut=method.shortcut(problem))
        method.check(problem)
        seed = check_seed(getattr(self, "random_state", 0)) % 2**64
        everything = Sample(np.ones(n_items, np.int64), seed, False)
        run_interruptibly(lambda: self._fit(X, method.prepare(problem), everything))
        return self

    def _fit(self, X: np.ndarray, fitter: Any, sample: Sample) -> None:
        self.labels_ = number_by_first_item(
            fitter.fit(Samples([sample.counts], [sample.seed], False))[0]
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = getattr(self, "metric", None) == "precomputed"
        return tags


@dataclass(eq=False, repr=False)
class KMeans(_Clusterer):
    """k-means, from the best of several starts.

    Parameters
    ----------
    n_clusters : int
    metric : {"euclidean", "cosine"}
        With "cosine", each row is first scaled to length 1. Centres and inertia are of those rows.
    init : {"auto", "merged", "k-means++"}
        A merged start fits three times as many centres to a sample, and joins them by Ward's
        rule. "auto" takes that for over ten clusters or from 50,000 rows on, and otherwise
        greedy k-means++ on all the rows.
    n_init : int
        Starts per fit. Poor optima read as instability, so lower this only for very large data.
        With merged starts, it scales the number of tries on the sample.
    tol : float
        A start ends when its centres' squared movement is below this share of the variance.
    random_state : int, Generator, RandomState or None
        Used only when the clusterer is fitted alone.

    Attributes
    ----------
    labels_, cluster_centers_, inertia_
        As in scikit-learn.

    Examples
    --------
    >>> from gpustab.clusterers import KMeans
    >>> round(KMeans(2, random_state=0).fit([[0], [1], [10], [11]]).inertia_, 6)
    1.0
    """

    method_name = "kmeans"

    n_clusters: int = 3
    _: KW_ONLY
    init: str = "auto"
    n_init: int = 10
    tol: float = 0.0001
    metric: str = "euclidean"
    random_state: Any = None

    def _fit(self, X: np.ndarray, fitter: Any, sample: Sample) -> None:
        fits = fitter.fit_with_centres(Samples([sample.counts], [sample.seed], True))
        self.labels_ = fits.labels[0]
        self.cluster_centers_ = fits.centres[0]
        rows = unit_rows(X) if self.metric == "cosine" else X
        self.inertia_ = float(np.square(rows - self.cluster_centers_[self.labels_]).sum())

    def predict(self, X: Any) -> np.ndarray:
        """Return the nearest centre of each row."""
        check_is_fitted(self)
        rows = as_matrix_for(self, X, reset=False)
        rows = unit_rows(rows) if self.metric == "cosine" else rows
        centres = self.cluster_centers_
        distances = cdist(rows, centres, "sqeuclidean")
        least = distances.min(axis=1)
        # hypot is slower, but takes no square that might leave the range of float64.
        unsure = np.flatnonzero((least < np.finfo(float).tiny) | np.isinf(least))
        for cluster, centre in enumerate(centres):
            distances[unsure, cluster] = np.hypot.reduce(rows[unsure] - centre, axis=1, initial=0)
        return distances.argmin(axis=1)


@dataclass(eq=False, repr=False)
class Hierarchical(_Clusterer):
    """Agglomerative clustering, cut into ``n_clusters``.

    Parameters
    ----------
    n_clusters : int
    linkage : {"complete", "single", "average", "weighted", "ward", "centroid", "median"}
        As in SciPy. "ward" is R's ward.D2, and "weighted" its mcquitty.
    metric : str or function
        Any that ``scipy.spatial.distance.cdist`` takes; "pearson" or "spearman"; "gower" for words
        and NaN; "nan_euclidean" for NaN; or "precomputed" if X holds distances.
    """

    method_name = "hclust"

    n_clusters: int = 3
    _: KW_ONLY
    linkage: str = "complete"
    metric: Any = "euclidean"


@dataclass(eq=False, repr=False)
class PAM(_Clusterer):
    """Partitioning around medoids: k-means with items as centres, under any distance.

    Parameters
    ----------
    n_clusters : int
    metric : str or function
        As for `Hierarchical`.

    Attributes
    ----------
    labels_ : (n,) integer array
    medoid_indices_ : (k,) integer array
    inertia_ : float
        The sum of distances from each item to its medoid.
    """

    method_name = "pam"

    n_clusters: int = 3
    _: KW_ONLY
    metric: Any = "euclidean"

    def _fit(self, X: np.ndarray, fitter: Any, sample: Sample) -> None:
        self.medoid_indices_ = fitter.medoids(sample.counts)
        distances = fitter.distances.between(np.arange(len(X)), self.medoid_indices_)
        self.labels_ = distances.argmin(axis=1)
        self.inertia_ = fitter.distances.in_given_unit(distances.min(axis=1).sum())


@dataclass(eq=False, repr=False)
class Leiden(_Clusterer):
    """Communities of a neighbour graph, as scanpy's ``pp.neighbors`` and ``tl.leiden`` find them.

    Parameters
    ----------
    resolution : float
        Higher values give more clusters.
    n_neighbors : int
        It counts the item itself.
    metric : str or function
        As for `Hierarchical`. "euclidean", "cosine" and the correlations are by far the quickest.
        With "precomputed", X may also be a sparse neighbour graph, whose entries are weights.
    search : {"auto", "exact", "approximate"}
        "auto" is approximate where exact neighbours would be slow, and faiss is installed.
    metric_params : dict, optional
        Further arguments of the metric for SciPy's ``cdist``, such as ``{"p": 3}`` for "minkowski".
    random_state : int, Generator, RandomState or None
        Used only when the clusterer is fitted alone.

    Examples
    --------
    >>> from gpustab.clusterers import Leiden
    >>> Leiden(n_neighbors=3).fit_predict([[0], [1], [2], [10], [11], [12]]).tolist()
    [0, 0, 0, 1, 1, 1]
    """

    method_name = "leiden"

    resolution: float = 1.0
    n_neighbors: int = 15
    metric: Any = "euclidean"
    _: KW_ONLY
    metric_params: Any = None
    search: str = "auto"
    random_state: Any = None


@dataclass(eq=False, repr=False)
class TClust(_Clusterer):
    """Gaussian clusters of any shape, fitted while the least likely rows are trimmed.

    Parameters
    ----------
    n_clusters : int
    trim : float
        The share of rows to label -1. Rows that tie with the last kept one are kept too.
    restriction : float
        The largest ratio between any two eigenvalues of the clusters' covariances.
    equal_weights : bool
        Whether to assume that the clusters are equally large.
    n_init, n_steps : int
        Random starts, and the most steps for each. A fifth as many more start far apart.
    random_state : int, Generator, RandomState or None
        Used only when the clusterer is fitted alone.

    Attributes
    ----------
    labels_ : (n,) integer array
    objective_ : float
        The log-likelihood of the kept rows, with the clusters' log weights unless they are equal.
        It is infinite if every kept row lies on its cluster's centre.
    """

    method_name = "tclust"

    n_clusters: int = 3
    _: KW_ONLY
    trim: float = 0.05
    restriction: float = 50.0
    equal_weights: bool = False
    n_init: int = 50
    n_steps: int = 20
    random_state: Any = None

    def _fit(self, X: np.ndarray, fitter: Any, sample: Sample) -> None:
        self.labels_, self.objective_ = _fit_trimmed(fitter, sample)


@dataclass(eq=False, repr=False)
class TrimmedKMeans(_Clusterer):
    """k-means that leaves out the rows farthest from every centre. Parameters are as for `TClust`.

    Attributes
    ----------
    labels_ : (n,) integer array
    inertia_ : float
        The sum of squared distances from the kept rows to their cluster's mean.
    """

    method_name = "tkmeans"

    n_clusters: int = 3
    _: KW_ONLY
    trim: float = 0.05
    n_init: int = 50
    n_steps: int = 20
    random_state: Any = None

    def _fit(self, X: np.ndarray, fitter: Any, sample: Sample) -> None:
        self.labels_, _ = _fit_trimmed(fitter, sample)
        self.inertia_ = within_sum_of_squares(X, self.labels_)


def _fit_trimmed(fitter: Any, sample: Sample) -> tuple[np.ndarray, float]:
    fit = fitter.fit_one(sample.counts, sample.seed)
    if isinstance(fit, Exception):
        raise fit
    return number_by_first_item(fit.labels), fit.objective
