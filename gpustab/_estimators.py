"""scikit-learn estimators for the analyses."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClusterMixin, clone
from sklearn.utils.validation import check_is_fitted

from gpustab._clusterers import get_method
from gpustab._clusterers.distances import Distances, check_no_gaps
from gpustab._cores.cores import find_cores
from gpustab._data.conversion import (
    as_matrix,
    as_matrix_for,
    column_names,
    is_on_device,
    item_names,
)
from gpustab._data.labels import aligned
from gpustab._fitting.ensembles import fit_ensemble
from gpustab._fitting.job import plan_job
from gpustab._pairs.link_rule import check_rule
from gpustab._utils.errors import portable
from gpustab._voting.streaming import fit_and_vote

_DEFAULT_CLUSTERS = 3
_SHARED_PARAMETERS = ("clusterer", "resampler", "backend", "n_jobs", "random_state")


class _ResamplingEstimator(ClusterMixin, BaseEstimator):
    n_clusters: int | None
    clusterer: Any
    labels_: np.ndarray
    _space: Any = None
    _takes_similarities = False

    def fit_predict(self, X: Any, y: Any = None, **kwargs: Any) -> np.ndarray:
        return self.fit(X, y, **kwargs).labels_

    def predict(self, X: Any) -> np.ndarray:
        """Give each new row the label of the nearest fitted item, by the clusterer's own measure."""
        nearest = self._nearest_items(X)
        return self.labels_[nearest]

    def _fitting_arguments(self, X: Any, y: Any, has_reference: bool = False) -> dict[str, Any]:
        """Check the data, and keep what `predict` will need."""
        if is_on_device(X):  # scikit-learn's checks would copy it to the host.
            matrix, self.n_features_in_ = X, X.shape[-1]
        else:
            matrix = self._check_data(X, reset=True)
        by_name = self.n_clusters is None and isinstance(self.clusterer, str | None)
        n_clusters = _DEFAULT_CLUSTERS if by_name else self.n_clusters
        method = get_method(self.clusterer, n_clusters)
        check_no_gaps(method, X, matrix)
        self._takes_similarities = method.takes_similarities
        self._metric = getattr(method, "metric", "euclidean")
        self._fitted_rows = None if method.takes_distances else matrix.copy()
        shared = {name: getattr(self, name) for name in _SHARED_PARAMETERS}
        return {
            "X": X if item_names(X) is not None else matrix,
            "n_clusters": self.n_clusters if has_reference else n_clusters,
            "y": aligned("y", y, item_names(X)),
            **shared,
        }

    def _fit_space(self, arguments: dict[str, Any]) -> None:
        """Fit the steps that a user's pipeline takes before it measures distances."""
        X, self._space = arguments["X"], None
        if hasattr(self.clusterer, "get_params"):
            fit = getattr(get_method(self.clusterer, arguments["n_clusters"]), "fitted_space", None)
            try:
                self._space = fit and fit(X, column_names(X), arguments["y"])
            except Exception as error:  # Only `predict` needs it, and the replicates are not lost.
                self._space = portable(error)

    def _nearest_items(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "labels_")
        new = self._check_data(as_matrix(X) if is_on_device(X) else X, reset=False)
        if self._fitted_rows is None:  # Each new row holds its distances to the fitted items.
            return new.argmax(axis=1) if self._takes_similarities else new.argmin(axis=1)
        if isinstance(self._space, Exception):
            raise ValueError(
                f"New rows cannot be placed, as the pipeline's steps failed with {self._space!r}."
            )
        if self._space:
            return self._space.nearest(new, as_matrix(self._fitted_rows))
        rows, n_fitted = np.r_[as_matrix(self._fitted_rows), new], len(self.labels_)
        distances = Distances(rows, self._metric, keep_all=False, n_typical=n_fitted)
        return distances.nearest(np.arange(n_fitted, len(rows)), np.arange(n_fitted))

    def _check_data(self, X: Any, reset: bool) -> np.ndarray:
        return as_matrix_for(self, X, reset=reset, accept_sparse="csr")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = getattr(self.clusterer, "metric", None) == "precomputed"
        return tags


class CoreClustering(_ResamplingEstimator):
    """Cluster the data, and keep of each cluster only the items that reliably stay together.

    Parameters
    ----------
    n_clusters : int, optional
        By default the clusterer's own. For one given by name, that of the reference, or else 3.
    clusterer, resampler, n_replicates, backend, n_jobs, progress, checkpoint, run_name, client, random_state
        See `fit_ensemble`.
    alpha, confidence
        See `find_cores`.

    Attributes
    ----------
    labels_ : (n,) integer array
        The cluster's number inside a core, and -1 outside.
    cores_ : Cores
    ensemble_ : Ensemble
        Pass it to `find_cores` to try another ``alpha`` without refitting.

    Examples
    --------
    >>> import gpustab as gs
    >>> from sklearn.datasets import load_iris
    >>> model = gs.CoreClustering(n_clusters=3, random_state=0).fit(load_iris().data)
    >>> model.summary()["size"].tolist()
    [50, 62, 38]
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        clusterer: Any = None,
        resampler: Any = "auto",
        alpha: float = 0.1,
        confidence: float | None = None,
        n_replicates: int = 1000,
        backend: str = "auto",
        n_jobs: int | None = -1,
        progress: bool | None = None,
        checkpoint: Any = None,
        run_name: str | None = None,
        client: Any = None,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.clusterer = clusterer
        self.resampler = resampler
        self.alpha = alpha
        self.confidence = confidence
        self.n_replicates = n_replicates
        self.backend = backend
        self.n_jobs = n_jobs
        self.progress = progress
        self.checkpoint = checkpoint
        self.run_name = run_name
        self.client = client
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, groups: Any = None, reference: Any = None) -> Self:
        """Find the cores. ``y``, ``groups`` and ``reference`` are as in `fit_ensemble`."""
        rule = check_rule(self.alpha, self.confidence)
        where = {"progress": self.progress, "client": self.client}
        arguments = self._fitting_arguments(X, y, reference is not None)
        self.ensemble_ = fit_ensemble(
            **arguments,
            groups=groups,
            reference=reference,
            n_replicates=self.n_replicates,
            checkpoint=self.checkpoint,
            run_name=self.run_name,
            **where,
        )
        self.cores_ = find_cores(
            self.ensemble_, *rule, backend=self.backend, n_jobs=self.n_jobs, **where
        )
        self._fit_space(arguments)
        self.labels_ = self.cores_.labels
        return self

    def summary(self, y: Any = None) -> pd.DataFrame:
        """A row per cluster. Given known classes ``y``, it includes both purities."""
        check_is_fitted(self, "labels_")
        return self.cores_.summary(y)

    def __sklearn_clone__(self) -> Self:
        # A client can be neither copied nor pickled, so clones share it and pickles lose it.
        settings = self.get_params(deep=False)
        del settings["client"]
        copies = {name: clone(value, safe=False) for name, value in settings.items()}
        return type(self)(**copies, client=self.client)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "client": None}


class TrueCluster(_ResamplingEstimator):
    """Cluster by the votes of many resamples, with a membership probability for every item.

    No replicate is kept, so memory is O(nk). With small resamples, such as ``Subsample(size=500)``,
    PAM or hierarchical clustering can label far more items than they could cluster at once.

    Parameters
    ----------
    n_clusters : int, optional
        By default the clusterer's own, which is 3 for one given by name.
    clusterer, resampler, n_replicates, backend, n_jobs, progress, random_state
        See `fit_ensemble`.
    matching, tol
        See `vote`.
    label_undrawn : bool
        Whether a replicate also votes on the items that it did not draw.

    Attributes
    ----------
    labels_ : (n,) integer array
    probabilities_ : (n, k) array
    votes_ : Votes
        With GSD, CIC and the convergence trace.
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        clusterer: Any = "kmeans",
        resampler: Any = "auto",
        matching: str = "overlap",
        label_undrawn: bool = True,
        tol: float | None = None,
        n_replicates: int = 1000,
        backend: str = "auto",
        n_jobs: int | None = -1,
        progress: bool | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.clusterer = clusterer
        self.resampler = resampler
        self.matching = matching
        self.label_undrawn = label_undrawn
        self.tol = tol
        self.n_replicates = n_replicates
        self.backend = backend
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Vote. ``y`` and ``groups`` are as in `fit_ensemble`."""
        arguments = self._fitting_arguments(X, y)
        job = plan_job(
            **arguments,
            groups=groups,
            n_replicates=self.n_replicates,
            label_undrawn=self.label_undrawn,
        )
        self.votes_, _ = fit_and_vote(
            job,
            matching=self.matching,
            predict=self.label_undrawn,
            tol=self.tol,
            progress=self.progress,
            item_names=item_names(X),
        )
        self._fit_space(arguments)
        self.labels_, self.probabilities_ = self.votes_.labels, self.votes_.probabilities
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give each new row the membership probabilities of the nearest fitted item."""
        nearest = self._nearest_items(X)
        return self.probabilities_[nearest]
