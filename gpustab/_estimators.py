"""scikit-learn estimators for the analyses."""

import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClusterMixin, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from gpustab._clusterers import any_method
from gpustab._clusterers.leiden.given_graph import is_graph
from gpustab._clusterers.named import needs_k
from gpustab._comparing.following import Follower
from gpustab._cores.clique import DEFAULT_MAX_NODES
from gpustab._cores.clique.streamed import DEFAULT_MAX_MEMORY
from gpustab._cores.cores import find_cores
from gpustab._data import conversion
from gpustab._data.dataset import Dataset
from gpustab._data.irregular import as_irregular
from gpustab._data.labels import NOISE, given_names, scattered
from gpustab._fitting.ensembles import fit_job
from gpustab._fitting.intake import dataset_for
from gpustab._fitting.job import Job
from gpustab._fitting.options import Execution, Resampling
from gpustab._fitting.snapshot import Snapshot
from gpustab._model.drift import Drift
from gpustab._model.from_fit import Outcome, make_model
from gpustab._model.model import Model
from gpustab._pairs.link_rule import check_rule
from gpustab._selection.automatic import plan_choosing
from gpustab._utils.checks import check_budget
from gpustab._utils.errors import portable
from gpustab._voting.streaming import fit_and_vote
from gpustab._voting.votes import Votes

_DEFAULT_CLUSTERS = 3


class _ModelToBe:
    """A model is made when it is first needed, since most fits never score a new row."""

    def __init__(self, job: Job, outcome: Outcome) -> None:
        self._outcome = outcome
        self._state: Job | Model | Exception = job._replace(execution=Execution())
        # The user's own data may change, and a matrix of all pairs is too large to keep.
        if job.method.takes == "features" and (X := Snapshot().copy_of(job.data)) is not None:
            self._state = self._state.with_problem(data=job.data.with_values(X))
        else:
            self._settle()

    def _settle(self) -> None:
        try:
            self.get()
        except Exception as error:  # Only new rows need the model.
            self._state = portable(error)

    def __getstate__(self) -> dict[str, Any]:
        """The job holds the data and the user's clusterer, which a pickle seldom needs."""
        self._settle()
        return vars(self)

    def get(self) -> Model:
        if isinstance(self._state, Exception):
            raise self._state
        if isinstance(self._state, Job):
            self._state = make_model(self._state, self._outcome)
        return self._state


class _ResamplingEstimator(ClusterMixin, BaseEstimator):
    labels_: np.ndarray
    _model: _ModelToBe

    def fit_predict(self, X: Any, y: Any = None, **kwargs: Any) -> np.ndarray:
        """Return ``labels_``, after ``fit``."""
        return self.fit(X, y, **kwargs).labels_

    def assign(self, X: Any, **options: Any) -> pd.DataFrame:
        """Return each new row's cluster, probability, runner-up and status, as `Model.assign` does."""
        return self.fitted_model().assign(X, **self._options(X) | options)

    def predict(self, X: Any, **options: Any) -> np.ndarray:
        """Return each new row's cluster or -1, as `Model.predict` does."""
        return self.fitted_model().predict(self._checked(X), **self._options(X) | options)

    def predict_proba(self, X: Any, **options: Any) -> np.ndarray:
        """Return, for each new row, the share of the replicates that put it in each cluster."""
        return self.fitted_model().predict_proba(self._checked(X), **self._options(X) | options)

    def save(self, path: str | os.PathLike) -> None:
        """Write what `assign` needs to one file, which `load_model` reads. Nothing is pickled.

        Unless the clusterer is k-means, tclust or a mixture, the file holds rows of the data.
        """
        self.fitted_model().save(path)

    def drift(self, X: Any, **options: Any) -> Drift:
        """Return whether new rows differ from the first, as `Model.drift` does."""
        return self.fitted_model().drift(X, **self._options(X) | options)

    def rename(self, names: Mapping[Any, str]) -> Self:
        """Name some clusters, as in ``{0: "Students"}``, in results and model. Return the estimator."""
        check_is_fitted(self, "labels_")
        (self.cores_ if isinstance(self, CoreClustering) else self.votes_).rename(names)
        return self

    def fitted_model(self) -> Model:
        """Return the `Model` that `save` writes."""
        check_is_fitted(self, "labels_")
        model = self._model.get()
        named = self.ensemble_ if isinstance(self, CoreClustering) else self.votes_
        if named.cluster_names is not None and given_names(named.cluster_names) is not None:
            names = (
                self.votes_.shown_names
                if isinstance(named, Votes)
                else pd.Series(named.cluster_names).tolist()
            )
            model.contents = model.contents._replace(cluster_names=names)
        return model

    def _options(self, X: Any) -> dict[str, Any]:
        return {
            "n_jobs": self.n_jobs,
            "use_rep": self.use_rep if conversion.is_anndata(X) else None,
        }

    def _checked(self, X: Any, is_first: bool = False) -> Any:
        """A bare matrix, after the checks that scikit-learn's users expect. Other data are ours to read."""
        X = X if conversion.is_anndata(X) else conversion.features_of(X, None)
        is_table = isinstance(X, pd.DataFrame | pd.Series) or conversion.is_anndata(X)
        takes_cells = as_irregular(X) is not None and any_method(self.clusterer).may_take_irregular
        takes_cells |= is_graph(X) and any_method(self.clusterer).takes == "distances"
        if self.prepare is not None or is_table or takes_cells or conversion.is_on_device(X):
            if is_first and isinstance(X, pd.DataFrame):
                validate_data(self, X, skip_check_array=True)
            return X
        matrix = conversion.as_matrix_for(self, X, True, reset=is_first, accept_sparse="csr")
        return X if conversion.is_sparse(X) else matrix

    def _dataset(self, X: Any, use_rep: str | None, **known: Any) -> Dataset:
        X = self._checked(X, is_first=True)
        data = dataset_for(X, [self.clusterer], self.prepare, use_rep or self.use_rep, **known)
        is_as_given = len(getattr(X, "shape", ())) == 2 and not conversion.is_anndata(X)
        self.n_features_in_ = (X if is_as_given else data.values).shape[1]
        return data

    def _plan(self, data: Dataset, execution: Execution) -> Job:
        n_clusters = self.n_clusters
        is_named = self.clusterer is not None and needs_k(self.clusterer)
        if n_clusters is None and data.reference is None and is_named:
            n_clusters = _DEFAULT_CLUSTERS
        options = self.resampler, self.n_replicates, self.random_state, self.label_undrawn
        job, self.selection_ = plan_choosing(
            data, Resampling(self.clusterer, n_clusters, *options), execution
        )
        return job

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = getattr(self.clusterer, "metric", None) == "precomputed"
        return tags


@dataclass(eq=False, repr=False)
class CoreClustering(_ResamplingEstimator):
    """Cluster the data, and keep of each cluster only the items that reliably stay together.

    Parameters
    ----------
    n_clusters : int, "auto" or "segments", optional
        With no clusterer or reference either, Leiden finds the clusters at a resolution that is chosen
        for it. Otherwise the default is the clusterer's own; for one given by name, that of the
        reference, or else 3. "auto" is the answer of `select_k`, which is 1 if there is no evidence of
        clusters. "segments" is its best reproducible cut, even through one cloud.
    clusterer, prepare, use_rep, resampler, n_replicates, label_undrawn, random_state
    backend, n_jobs, progress, checkpoint, run_name, client
        See `fit_ensemble`.
    alpha, confidence, max_nodes, max_memory
        See `find_cores`.
    follow : Model or fitted estimator, optional
        Clusters that match its own keep their numbers and names, and the others get fresh numbers.

    Attributes
    ----------
    labels_ : (n,) integer array
        The cluster's number inside a core, and -1 outside, or where ``prepare`` dropped the row.
    cores_ : Cores
    ensemble_ : Ensemble
        Pass it to `find_cores` to try another ``alpha`` without refitting.
    selection_ : Selection or None
        Why that k or resolution was chosen.

    Examples
    --------
    >>> import gpustab as gs
    >>> from sklearn.datasets import load_iris
    >>> model = gs.CoreClustering(n_clusters=3, random_state=0).fit(load_iris().data)
    >>> model.summary()["size"].tolist()
    [50, 62, 38]
    """

    n_clusters: int | str | None = None
    _: KW_ONLY
    clusterer: Any = None
    prepare: Any = None
    use_rep: str | None = None
    resampler: Any = "auto"
    alpha: float = 0.1
    confidence: float | None = None
    follow: Any = None
    max_nodes: int = DEFAULT_MAX_NODES
    max_memory: int = DEFAULT_MAX_MEMORY
    n_replicates: int | None = None
    label_undrawn: bool = False
    backend: str = "auto"
    n_jobs: int | None = -1
    progress: bool | None = None
    checkpoint: Any = None
    run_name: str | None = None
    client: Any = None
    random_state: Any = None

    def fit(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        reference: Any = None,
        use_rep: str | None = None,
    ) -> Self:
        """Find the cores, and return the estimator. The arguments are as in `fit_ensemble`."""
        rule = check_rule(self.alpha, self.confidence)
        budget: Any = {
            name: check_budget(name, getattr(self, name)) for name in ("max_nodes", "max_memory")
        }
        execution = Execution(*(getattr(self, field.name) for field in fields(Execution)))
        data = self._dataset(X, use_rep, y=y, groups=groups, reference=reference)
        follower = None
        if self.follow is not None:
            follower = Follower(self.follow, X, data, self.n_jobs, use_rep=use_rep or self.use_rep)
        job = self._plan(data, execution)
        self.ensemble_ = fit_job(job)
        if follower:
            self.ensemble_, _ = follower.renumbered(self.ensemble_)
        self.cores_ = find_cores(self.ensemble_, *rule, **budget | execution.where)
        self.labels_ = scattered(
            self.ensemble_.origin.numbering.of(self.cores_.labels), job.data.origin.kept, NOISE
        )
        self._model = _ModelToBe(job, Outcome.of_cores(self.cores_))
        return self

    def summary(self, y: Any = None) -> pd.DataFrame:
        """Return a row per cluster, with its verdict. Given known classes ``y``, also its purity."""
        check_is_fitted(self, "labels_")
        return self.cores_.summary(y)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the settings, without those of an estimator that it follows."""
        settings = super().get_params(deep)
        return {name: value for name, value in settings.items() if not name.startswith("follow__")}

    def __sklearn_clone__(self) -> Self:
        # A client can be neither copied nor pickled, so clones share it and pickles lose it.
        settings = self.get_params(deep=False)
        del settings["client"], settings["follow"]  # A clone of that would not be fitted.
        copies = {name: clone(value, safe=False) for name, value in settings.items()}
        return type(self)(**copies, client=self.client, follow=self.follow)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "client": None}


@dataclass(eq=False, repr=False)
class TrueCluster(_ResamplingEstimator):
    """Cluster by the votes of many resamples, with a membership probability for every item.

    Memory is O(nk), but for the first replicates, which are kept to score new rows: 17 million labels,
    or 100 replicates if that is more. With small resamples, such as ``Subsample(size=500)``,
    PAM or hierarchical clustering can label far more items than they could cluster at once.

    Parameters
    ----------
    n_clusters : int, "auto" or "segments", optional
        As in `CoreClustering`.
    clusterer, prepare, use_rep, resampler, n_replicates, backend, n_jobs, progress, random_state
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

    n_clusters: int | str | None = None
    _: KW_ONLY
    clusterer: Any = "kmeans"
    prepare: Any = None
    use_rep: str | None = None
    resampler: Any = "auto"
    matching: str = "overlap"
    label_undrawn: bool = True
    tol: float | None = None
    n_replicates: int | None = None
    backend: str = "auto"
    n_jobs: int | None = -1
    progress: bool | None = None
    random_state: Any = None

    def fit(self, X: Any, y: Any = None, groups: Any = None, use_rep: str | None = None) -> Self:
        """Vote, and return the estimator. The arguments are as in `fit_ensemble`."""
        execution = Execution(self.backend, self.n_jobs, self.progress)
        job = self._plan(self._dataset(X, use_rep, y=y, groups=groups), execution)
        self.votes_, replicates = fit_and_vote(job, self.matching, self.tol)
        self.labels_ = scattered(self.votes_.labels, job.data.origin.kept, NOISE)
        self.probabilities_ = scattered(self.votes_.probabilities, job.data.origin.kept, 0)
        self._model = _ModelToBe(job, Outcome.of_votes(self.votes_, replicates))
        return self
