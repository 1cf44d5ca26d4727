"""scikit-learn estimators for the analyses."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClusterMixin, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from gpustab._clusterers import get_method
from gpustab._clusterers.distances import METRICS_FOR_GAPS
from gpustab._clusterers.named import needs_k
from gpustab._clusterers.nearest import Space
from gpustab._cores.cores import find_cores
from gpustab._data.conversion import (
    as_matrix_for,
    column_names,
    is_anndata,
    is_on_device,
    is_sparse,
    item_names,
    on_host,
)
from gpustab._data.dataset import Dataset
from gpustab._data.irregular import as_irregular, stack_rows
from gpustab._data.scanpy import Scanpy
from gpustab._fitting.ensembles import fit_job
from gpustab._fitting.job import Job
from gpustab._fitting.options import Execution, Resampling
from gpustab._pairs.link_rule import check_rule
from gpustab._scores.coordinates import coordinates_of_job
from gpustab._scores.separation import record_gaps
from gpustab._selection.chosen_k import plan_choosing_k
from gpustab._utils.errors import portable
from gpustab._voting.streaming import fit_and_vote

_DEFAULT_CLUSTERS = 3


class _ResamplingEstimator(ClusterMixin, BaseEstimator):
    n_clusters: int | str | None
    clusterer: Any
    labels_: np.ndarray

    def fit_predict(self, X: Any, y: Any = None, **kwargs: Any) -> np.ndarray:
        return self.fit(X, y, **kwargs).labels_

    def predict(self, X: Any) -> np.ndarray:
        """Give each new row the label of the nearest fitted item, by the clusterer's own measure."""
        nearest = self._nearest_items(X)
        return self.labels_[nearest]

    def _plan(self, X: Any, known: tuple, execution: Execution, label_undrawn: bool = False) -> Job:
        """Check the data and what is ``known`` of its items, and keep what `predict` will need."""
        if is_on_device(X):  # scikit-learn's checks would copy it to the host.
            data, self.n_features_in_ = Dataset.of(X), X.shape[-1]
        elif self._keeps_irregular(X):
            data = Dataset.of(validate_data(self, X, skip_check_array=True))
        else:
            matrix = as_matrix_for(self, X, accept_sparse="csr")
            data = Dataset(
                matrix, item_names(X), column_names(X), was_sparse=is_sparse(X), is_checked=True
            )
        if is_anndata(X):
            data = replace(data, scanpy=Scanpy.of(X).for_reference(dict(enumerate(known)).get(2)))
        data, n_clusters = data.labelled(*known), self.n_clusters
        if n_clusters is None and data.reference is None and needs_k(self.clusterer):
            n_clusters = _DEFAULT_CLUSTERS
        options = self.resampler, self.n_replicates, self.random_state, label_undrawn
        resampling = Resampling(self.clusterer, n_clusters, *options)
        job, self.selection_ = plan_choosing_k(data, resampling, execution)
        self._fitted_rows = job.problem.X.copy() if job.method.takes == "features" else None
        self._space: Space | Exception
        try:
            self._space = job.method.space(job.data)
        except Exception as error:  # Only `predict` needs a pipeline's steps fitted so.
            self._space = portable(error)
        return job

    def _keeps_irregular(self, X: Any) -> bool:
        if needs_k(self.clusterer) or as_irregular(X) is None:
            return False
        return get_method(self.clusterer, None).may_take_irregular

    def _nearest_items(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "labels_")
        if isinstance(self._space, Exception):
            raise ValueError(
                f"New rows cannot be placed, as the pipeline's steps failed with {self._space!r}."
            )
        if as_irregular(self._fitted_rows) is None and self._space.metric not in METRICS_FOR_GAPS:
            new = as_matrix_for(self, on_host(X), reset=False, accept_sparse="csr")
        else:
            new = Dataset.of(validate_data(self, X, reset=False, skip_check_array=True)).values
        items, fitted = np.arange(new.shape[0]), np.arange(len(self.labels_))
        if self._fitted_rows is None:  # Each new row holds its distances to the fitted items.
            return self._space.nearest(new, items, fitted)
        rows = stack_rows(on_host(self._fitted_rows), new)
        return self._space.nearest(rows, len(fitted) + items, fitted)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = getattr(self.clusterer, "metric", None) == "precomputed"
        return tags


class CoreClustering(_ResamplingEstimator):
    """Cluster the data, and keep of each cluster only the items that reliably stay together.

    Parameters
    ----------
    n_clusters : int or "auto", optional
        By default the clusterer's own. For one given by name, that of the reference, or else 3.
        "auto" is the answer of `select_k`, which is 1 if there is no evidence of clusters.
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
    selection_ : Selection or None
        Why "auto" chose its k.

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
        n_clusters: int | str | None = None,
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
        where = {name: getattr(self, name) for name in ("backend", "n_jobs", "progress", "client")}
        execution = Execution(**where, checkpoint=self.checkpoint, run_name=self.run_name)
        job = self._plan(X, (y, groups, reference), execution)
        self.ensemble_ = fit_job(job)
        if isinstance(self._space, Space):
            record_gaps(self.ensemble_, coordinates_of_job(job, self._space))
        self.cores_ = find_cores(self.ensemble_, *rule, **where)
        self.labels_ = self.cores_.labels
        return self

    def summary(self, y: Any = None) -> pd.DataFrame:
        """A row per cluster, with its verdict. Given known classes ``y``, it includes both purities."""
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
    n_clusters : int or "auto", optional
        By default the clusterer's own, which is 3 for one given by name. "auto" asks `select_k`.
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
        n_clusters: int | str | None = None,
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
        execution = Execution(self.backend, self.n_jobs, self.progress)
        job = self._plan(X, (y, groups), execution, self.label_undrawn)
        self.votes_, _ = fit_and_vote(job, self.matching, self.tol)
        self.labels_, self.probabilities_ = self.votes_.labels, self.votes_.probabilities
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give each new row the membership probabilities of the nearest fitted item."""
        nearest = self._nearest_items(X)
        return self.probabilities_[nearest]
