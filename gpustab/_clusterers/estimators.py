"""Users' estimators and pipelines, in scikit-learn's style."""

from typing import Any

import numpy as np
import pandas as pd
from joblib import parallel_config
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline, make_pipeline

from gpustab._clusterers import introspection
from gpustab._clusterers.adapters import Adapter, RowsFit, first_of, seeded_globally
from gpustab._clusterers.distances import Kind, check_distance_matrix
from gpustab._clusterers.introspection import kind_taken, space_of, steps_of
from gpustab._clusterers.nearest import Space
from gpustab._clusterers.protocol import Problem, Sample
from gpustab._clusterers.voters.centres import Centres
from gpustab._clusterers.voters.items import DrawnItems
from gpustab._clusterers.voters.mixtures import Mixtures, parameters_of
from gpustab._clusterers.voters.protocol import Fitted, Voters
from gpustab._clusterers.voters.refitted import LEAST_AGREEMENT, Refitted, agreement_of
from gpustab._data.dataset import Dataset
from gpustab._data.irregular import take_rows
from gpustab._utils.checks import check_count

# A step's cost may grow with the square of its rows, and the replicates may have had far fewer.
_MAX_SPACE_ROWS = 2000
_LARGEST_VALUE = 1e150
_NAMES_OF_K = ("n_clusters", "n_components")
_MIXTURES = ("GaussianMixture", "BayesianGaussianMixture")


class Estimator(Adapter):
    stored_space: Space | None = None
    """One that a file can hold, and that is as good as the pipeline's own."""

    def __init__(self, estimator: Any, n_clusters: int | None) -> None:
        self.estimator = clone(estimator)
        self.last = steps_of(self.estimator)[-1]
        self.n_clusters = n_clusters
        self.is_pipeline = len(steps_of(self.estimator)) > 1
        self.classifies = getattr(self.last, "_estimator_type", None) == "classifier" or (
            hasattr(self.last, "__sklearn_tags__") and is_classifier(self.last)
        )
        if n_clusters is not None:
            self._set_n_clusters(check_count("n_clusters", n_clusters))
        parameters = self.estimator.get_params()
        self.seeded = sorted(name for name in parameters if name.split("__")[-1] == "random_state")
        parts = self.last, *parameters.values()
        if any(type(part).__module__.startswith("cuml") for part in parts):
            self.parallelism = "serial"
        self.connectivity = _graph_of(self.last)
        self.suits_bootstrap = self.classifies or introspection.weighs_rows(self.estimator)
        self._takes = kind_taken(steps_of(self.estimator)[0])

    def _set_n_clusters(self, n_clusters: int) -> None:
        if not (name := first_of(_NAMES_OF_K, self.last.get_params(deep=False))):
            raise ValueError(
                f"{type(self.last).__name__} does not take a number of clusters; leave n_clusters out"
            )
        self.last.set_params(**{name: n_clusters})

    @property
    def takes(self) -> Kind:
        return self._takes

    @property
    def our_kmeans(self) -> Any:
        return self.last.as_method(None) if introspection.is_our_kmeans(self.last) else None

    @property
    def predicts(self) -> bool:
        """AffinityPropagation has predict, but refuses it for a matrix."""
        takes_rows = self.classifies or kind_taken(self.last) != "similarities"
        return takes_rows and hasattr(self.estimator, "predict")

    @property
    def has_k(self) -> bool:
        return any(map(self.last.get_params(deep=False).get, _NAMES_OF_K))

    @property
    def identity(self) -> Any:
        """The number of cores changes no label."""
        given = self.estimator.get_params()
        jobs = [name for name in given if name.endswith("n_jobs") and given[name]]
        return clone(self.estimator).set_params(**dict.fromkeys(jobs))

    def check(self, problem: Problem) -> None:
        if self.classifies and problem.data.classes is None:
            raise ValueError(
                f"{type(self.last).__name__} is a classifier, so it needs the known classes: "
                "pass y, or --label in the command"
            )
        if not self.classifies and not hasattr(self.estimator, "fit_predict"):
            raise TypeError(f"clusterer {self!r} is no classifier, and has no fit_predict")
        if self.takes == "distances":
            check_distance_matrix(problem.X)
        if self.takes == "features":
            _check_squares(problem.X)
        square = (problem.data.n_items,) * 2
        if self.takes == "similarities" and problem.X.shape != square:
            raise ValueError(
                f"Precomputed similarities must be a square matrix, got shape {problem.X.shape}"
            )
        if self.connectivity is not None and self.connectivity.shape != square:
            raise ValueError(
                f"connectivity must have shape {square}, got {self.connectivity.shape}"
            )

    @property
    def geometry(self) -> Space:
        return space_of(self.estimator)

    def _space_of(self, estimator: Any, data: Dataset) -> Space:
        """A pipeline's steps may know the features by their names and types."""
        has_steps = self.runs_users_code and isinstance(estimator, Pipeline)
        columns = data.feature_names if has_steps and data.was_frame else None
        return space_of(estimator)._replace(
            columns=columns, whole_types=data.whole_types, is_one_column=data.is_one_column
        )

    def fitted_geometry(self, data: Dataset) -> Space:
        space = self._space_of(self._seeded(0), data)
        if space.steps:
            sample = np.sort(np.random.default_rng(0).permutation(data.n_items)[:_MAX_SPACE_ROWS])
            classes = data.classes[sample] if self.classifies and data.classes is not None else None
            with seeded_globally(0), parallel_config("sequential"):
                rows = take_rows(data.values if data.is_irregular else data.matrix, sample)
                make_pipeline(*space.steps).fit(space.as_given(rows), classes)
        return space

    def _seeded(self, seed: int) -> Any:
        # Seeds stay under 2**31, which is all that some libraries accept.
        seeds = np.random.default_rng(seed).integers(2**31, size=len(self.seeded)).tolist()
        return clone(self.estimator).set_params(**dict(zip(self.seeded, seeds, strict=True)))

    def fit_rows(self, problem: Problem, rows: np.ndarray, seed: int) -> RowsFit:
        model = self._seeded(seed)
        space = self._space_of(model, problem.data)

        def view(items: np.ndarray) -> Any:
            if self.takes != "features":
                return problem.X[np.ix_(items, rows)]
            return space.as_given(take_rows(problem.X, items))

        if kmeans := self.our_kmeans:
            steps_of(model)[-1].set_params(init=kmeans.chosen_init(problem.init))
        # On other data, the estimator refuses the matrix itself.
        if self.connectivity is not None and self.connectivity.shape[0] == len(problem.X):
            steps_of(model)[-1].set_params(connectivity=self.connectivity[rows][:, rows])
        if self.classifies and problem.data.classes is not None:
            labels = model.fit(view(rows), problem.data.classes[rows]).predict(view(rows))
        else:
            labels = model.fit_predict(view(rows))
        if self.predicts:
            return RowsFit(labels, lambda items: model.predict(view(items)), model)
        return RowsFit(labels, space, model)

    def has_parameters(self, data: Dataset, alters_values: bool) -> bool:
        kind = type(self.estimator)
        is_known = kind.__module__.startswith(("sklearn.", "cuml")) and not data.is_irregular
        return is_known and kind.__name__ in ("KMeans", *_MIXTURES)

    def voters(self, fitted: Fitted) -> Voters:
        if self.has_parameters(fitted.problem.data, fitted.alters_values):
            if type(self.estimator).__name__ not in _MIXTURES:
                return Centres.of(fitted)
            is_diagonal = self.last.covariance_type in ("diag", "spherical")
            return Mixtures.of(self._fit_for_parameters, is_diagonal, fitted)
        imitation = DrawnItems.of(fitted.hold(space=self.stored_space), fitted)
        if not self.predicts:
            return imitation
        agreement = agreement_of(imitation, self._fit_for_labels, fitted)
        if agreement >= LEAST_AGREEMENT:
            return imitation
        held = fitted.hold(space=self.stored_space, as_given=True)
        return Refitted(held, self._fit_for_labels, fitted, agreement)

    def _fit_for_labels(self, problem: Problem, sample: Sample) -> tuple[np.ndarray, None]:
        return self.fit_sample(problem, sample)[0], None

    def _fit_for_parameters(self, problem: Problem, sample: Sample) -> tuple[np.ndarray, Any]:
        labels, mixture = self.fit_sample(problem, sample)
        return labels, parameters_of(mixture)

    def __repr__(self) -> str:
        with config_context(print_changed_only=True):
            return " ".join(repr(self.estimator).split())


def _check_squares(X: Any) -> None:
    """Estimators take squares unguarded, and on infinite distances some never end."""
    values = X.data if sparse.issparse(X) else X
    if isinstance(X, pd.DataFrame):
        values = X.select_dtypes("number").to_numpy(float, na_value=np.nan)
    if values.dtype.kind != "f" or not values.size:
        return
    largest = max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None))
    if _LARGEST_VALUE < largest < np.inf:
        raise ValueError(
            f"X holds a value of size {largest:.3g}, whose square this clusterer cannot take. Divide X "
            "by a constant, or remove values that stand for missing data."
        )
    if 0 < largest < 1 / _LARGEST_VALUE:
        raise ValueError(
            f"X holds no value above {largest:.3g}, whose square this clusterer cannot take. Multiply X "
            "by a constant."
        )


def _graph_of(step: Any) -> Any:
    """A matrix given as ``connectivity``, with each item also joined to its own copies."""
    graph = step.get_params(deep=False).get("connectivity")
    if graph is None or callable(graph) or np.ndim(graph) != 2:
        return None
    graph = sparse.csr_array(graph, dtype=bool)
    return graph + sparse.eye_array(*graph.shape, dtype=bool)
