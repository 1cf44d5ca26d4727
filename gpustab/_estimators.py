"""scikit-learn estimators for the analyses."""

import os
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClusterMixin, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from gpustab._clusterers import get_method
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
from gpustab._data.irregular import as_irregular
from gpustab._data.labels import NOISE
from gpustab._data.scanpy import Scanpy
from gpustab._fitting.ensembles import fit_job
from gpustab._fitting.job import Job
from gpustab._fitting.options import Execution, Resampling
from gpustab._model.making import Outcome, make_parts
from gpustab._model.model import STATUSES, Judged, Model
from gpustab._pairs.link_rule import check_rule
from gpustab._scores.coordinates import coordinates_of_job
from gpustab._scores.separation import record_gaps
from gpustab._selection.chosen_k import plan_choosing_k
from gpustab._utils.errors import portable
from gpustab._voting.streaming import fit_and_vote

_DEFAULT_CLUSTERS = 3


def _space_of(job: Job) -> Space | Exception:
    try:
        return job.method.space(job.data)
    except Exception as error:  # Only new rows need a pipeline's steps fitted so.
        return portable(error)


class _ModelToBe:
    """A model is made when it is first needed, since most fits never score a new row."""

    def __init__(self, job: Job, space: Space | Exception, outcome: Outcome) -> None:
        self._space, self._outcome = space, outcome
        self._state: Job | Model = job._replace(execution=Execution())
        if job.method.takes == "features":  # The user's own may change.
            data = job.data.with_values(job.problem.X.copy())
            self._state = self._state.with_problem(data=data)
        else:  # A matrix of all pairs is too large to keep.
            self.get()

    def __getstate__(self) -> dict[str, Any]:
        """The job holds the data and the user's clusterer, which a pickle does not need."""
        return vars(self) | {"_state": self.get() if isinstance(self._space, Space) else None}

    def get(self) -> Model:
        if isinstance(self._space, Exception):
            raise ValueError(
                f"New rows cannot be placed, as the pipeline's steps failed with {self._space!r}."
            )
        if isinstance(self._state, Job):
            self._state = Model(make_parts(self._state, self._outcome, self._space))
        return self._state


class _ResamplingEstimator(ClusterMixin, BaseEstimator):
    n_clusters: int | str | None
    clusterer: Any
    labels_: np.ndarray
    _model: _ModelToBe

    def fit_predict(self, X: Any, y: Any = None, **kwargs: Any) -> np.ndarray:
        return self.fit(X, y, **kwargs).labels_

    def assign(self, X: Any) -> pd.DataFrame:
        """Each new row's cluster, probability, runner-up and status, as in `Model.assign`."""
        return self._fitted_model().assign(X, n_jobs=self.n_jobs)

    def predict_proba(self, X: Any) -> np.ndarray:
        """For each new row, the share of the replicates that put it in each cluster."""
        return self._judge(X).votes

    def save(self, path: str | os.PathLike) -> None:
        """Write what `assign` needs to one file, which `load_model` reads. Nothing is pickled.

        Unless the clusterer is k-means or tclust, the file holds rows of the data.
        """
        self._fitted_model().save(path)

    def _fitted_model(self) -> Model:
        check_is_fitted(self, "labels_")
        return self._model.get()

    def _judge(self, X: Any) -> Judged:
        model = self._fitted_model()
        # The model matches a frame's columns by name, and checks an AnnData's components.
        if not (is_anndata(X) or (isinstance(X, pd.DataFrame) and model.columns)):
            if model._takes_irregular:
                validate_data(self, X, reset=False, skip_check_array=True)
            else:
                X = as_matrix_for(self, on_host(X), reset=False, accept_sparse="csr")
        return model._judge(model._read(Dataset.of(X)), self.n_jobs)

    def _plan(self, X: Any, known: tuple, execution: Execution, label_undrawn: bool = False) -> Job:
        """Check the data and what is ``known`` of its items."""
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
        return job

    def _keeps_irregular(self, X: Any) -> bool:
        if needs_k(self.clusterer) or as_irregular(X) is None:
            return False
        return get_method(self.clusterer, None).may_take_irregular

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
        self.ensemble_, space = fit_job(job), _space_of(job)
        if isinstance(space, Space):
            record_gaps(self.ensemble_, coordinates_of_job(job, space))
        self.cores_ = find_cores(self.ensemble_, *rule, **where)
        self.labels_ = self.cores_.labels
        self._model = _ModelToBe(job, space, Outcome.of_cores(self.cores_))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The cluster's number for a new row that `assign` calls core, and -1 if it is weak or novel."""
        judged = self._judge(X)
        return np.where(judged.status == STATUSES.index("core"), judged.clusters, NOISE)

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

    Memory is O(nk), but for the first replicates, which are kept to score new rows: 17 million labels,
    or 100 replicates if that is more. With small resamples, such as ``Subsample(size=500)``,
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
        self.votes_, replicates = fit_and_vote(job, self.matching, self.tol)
        self.labels_, self.probabilities_ = self.votes_.labels, self.votes_.probabilities
        self._model = _ModelToBe(job, _space_of(job), Outcome.of_votes(self.votes_, replicates))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """For each new row, the cluster with most votes; -1 if noise has more."""
        return self._judge(X).clusters
