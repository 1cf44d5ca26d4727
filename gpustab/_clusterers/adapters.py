"""Users' own clusterers: estimators in scikit-learn's style, and plain functions."""

import inspect
import random
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline, make_pipeline

from gpustab._backends.protocol import Parallelism
from gpustab._clusterers.distances import Kind, check_distance_matrix
from gpustab._clusterers.introspection import (
    is_own_kmeans,
    kind_taken,
    space_of,
    steps_of,
    weighs_rows,
)
from gpustab._clusterers.nearest import Space, label_by_nearest
from gpustab._clusterers.protocol import Footprint, Method, Problem, Sample, Samples
from gpustab._data.conversion import is_sparse
from gpustab._data.dataset import Dataset
from gpustab._data.irregular import size_in_bytes, take_rows
from gpustab._data.labels import NOISE, as_vector, encode_labels
from gpustab._utils.checks import check_count

Predictor = Callable[[np.ndarray], Any]
"""Labels the items with the given numbers."""

# A step's cost may grow with the square of its rows, and the replicates may have had far fewer.
_MAX_SPACE_ROWS = 2000
_MAX_TRIAL_ROWS = 1000


class Adapter(Method):
    parallelism: Parallelism = "processes"
    suits_bootstrap = False

    @property
    def runs_users_code(self) -> bool:
        return True

    @property
    def may_take_irregular(self) -> bool:
        return self.runs_users_code and self.takes == "features" and self.connectivity is None

    def accept(self, data: Dataset) -> Dataset:
        """Nothing but a trial can tell whether users' code takes sparse rows, words or NaN."""
        if not self.may_take_irregular or (own := data.irregular()) is None:
            return data.converted()
        if not (self.is_pipeline or is_sparse(own.values)):
            with suppress(ValueError, TypeError):  # Numbers that are merely stored as objects.
                return data.converted()
        if (failure := self._try(own)) is None:
            return own
        try:
            return data.converted()
        except (ValueError, TypeError) as error:
            if is_sparse(own.values):  # The fits will show the clusterer's own error.
                return own
            raise type(error)(
                f"{error} Given X as it is, the clusterer failed with {failure!r}."
            ) from failure

    def _try(self, data: Dataset) -> Exception | None:
        """On a sample that has the first row with a gap."""
        rows = np.random.default_rng(0).permutation(data.n_items)[:_MAX_TRIAL_ROWS]
        if not is_sparse(data.values):
            rows = np.append(rows, np.asarray(pd.isna(data.values)).any(axis=1).argmax())
        problem = Problem(data, "numba", len(rows := np.unique(rows)))
        try:
            with _seeded_globally(0), warnings.catch_warnings(action="ignore"):
                _as_labels(self.fit_rows(problem, rows, 0)[0], len(rows))
        except Exception as error:
            return error
        return None

    def fit_rows(
        self, problem: Problem, rows: np.ndarray, seed: int
    ) -> tuple[Any, Predictor | Space]:
        raise NotImplementedError

    def footprint(self, problem: Problem) -> Footprint:
        """A fit is assumed to take two copies of its sample."""
        n_items = problem.data.n_items
        return Footprint(
            0, 2 * problem.sample_size * size_in_bytes(problem.X) // n_items + 40 * n_items
        )

    def prepare(self, problem: Problem) -> "AdapterFitter":
        return AdapterFitter(self, problem)


class Estimator(Adapter):
    def __init__(self, estimator: Any, n_clusters: int | None) -> None:
        self.estimator = clone(estimator)
        steps = steps_of(self.estimator)
        self.last, self.n_clusters, self.is_pipeline = steps[-1], n_clusters, len(steps) > 1
        self._takes = kind_taken(steps[0])
        self.classifies = getattr(self.last, "_estimator_type", None) == "classifier" or (
            hasattr(self.last, "__sklearn_tags__") and is_classifier(self.last)
        )
        if n_clusters is not None:
            self._set_n_clusters(check_count("n_clusters", n_clusters))
        parameters = self.estimator.get_params()
        self.seeded = sorted(
            name for name in parameters if name.rpartition("__")[2] == "random_state"
        )
        # The replicates already fill the cores.
        nested_jobs = [name for name in parameters if name.endswith("n_jobs") and parameters[name]]
        self.estimator.set_params(**dict.fromkeys(nested_jobs, None))
        if any(
            type(part).__module__.startswith("cuml") for part in (self.last, *parameters.values())
        ):
            self.parallelism = "serial"
        self.connectivity = _graph_of(self.last)
        package, name = (
            type(self.estimator).__module__.partition(".")[0],
            type(self.estimator).__name__,
        )
        self.is_kmeans = name == "KMeans" and package in ("sklearn", "cuml")
        self.suits_bootstrap = self.classifies or weighs_rows(self.estimator)

    def _set_n_clusters(self, n_clusters: int) -> None:
        own = self.last.get_params(deep=False)
        if not (
            name := next((name for name in ("n_clusters", "n_components") if name in own), None)
        ):
            raise ValueError(
                f"{type(self.last).__name__} does not take a number of clusters; leave n_clusters out"
            )
        self.last.set_params(**{name: n_clusters})

    @property
    def takes(self) -> Kind:
        return self._takes

    @property
    def own_kmeans(self) -> Any:
        return self.last._as_method(None) if is_own_kmeans(self.last) else None

    @property
    def has_k(self) -> bool:
        return any(map(self.last.get_params(deep=False).get, ("n_clusters", "n_components")))

    @property
    def identity(self) -> Any:
        return self.estimator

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
        square = (problem.data.n_items,) * 2
        if self.takes == "similarities" and problem.X.shape != square:
            raise ValueError(
                f"Precomputed similarities must be a square matrix, got shape {problem.X.shape}"
            )
        if self.connectivity is not None and self.connectivity.shape != square:
            raise ValueError(
                f"connectivity must have shape {square}, got {self.connectivity.shape}"
            )

    def space(self, data: Dataset) -> Space:
        space = space_of(self._seeded(0), data.feature_names)
        if space.steps:
            sample = np.sort(np.random.default_rng(0).permutation(data.n_items)[:_MAX_SPACE_ROWS])
            classes = data.classes[sample] if self.classifies and data.classes is not None else None
            with _seeded_globally(0):
                rows = take_rows(data.values if data.is_irregular else data.matrix, sample)
                make_pipeline(*space.steps).fit(space.named(rows), classes)
        return space

    def _seeded(self, seed: int) -> Any:
        # Seeds stay under 2**31, which is all that some libraries accept.
        seeds = np.random.default_rng(seed).integers(2**31, size=len(self.seeded)).tolist()
        return clone(self.estimator).set_params(**dict(zip(self.seeded, seeds, strict=True)))

    def fit_rows(
        self, problem: Problem, rows: np.ndarray, seed: int
    ) -> tuple[Any, Predictor | Space]:
        def view(items: np.ndarray) -> Any:
            if self.takes != "features":
                return problem.X[np.ix_(items, rows)]
            if problem.data.is_irregular:
                return take_rows(problem.X, items)
            if isinstance(self.estimator, Pipeline) and problem.data.feature_names is not None:
                # Steps may name them.
                return pd.DataFrame(problem.X[items], columns=problem.data.feature_names)
            return problem.X[items]

        model = self._seeded(seed)
        if kmeans := self.own_kmeans:
            steps_of(model)[-1].set_params(init=kmeans.chosen_init(problem.init))
        if self.connectivity is not None and self.connectivity.shape[0] == len(
            problem.X
        ):  # Or it refuses.
            steps_of(model)[-1].set_params(connectivity=self.connectivity[rows][:, rows])
        if self.classifies and problem.data.classes is not None:
            labels = model.fit(view(rows), problem.data.classes[rows]).predict(view(rows))
        else:
            labels = model.fit_predict(view(rows))
        # AffinityPropagation has predict, but refuses it for a matrix.
        if hasattr(model, "predict") and (
            self.classifies or kind_taken(self.last) != "similarities"
        ):
            return labels, lambda items: model.predict(view(items))
        return labels, space_of(model, problem.data.feature_names)

    def __repr__(self) -> str:
        with config_context(print_changed_only=True):
            return " ".join(repr(self.estimator).split())


class NamedEstimator(Estimator):
    """One that has a name here, and so does only what its settings say."""

    @property
    def runs_users_code(self) -> bool:
        return False


def _graph_of(step: Any) -> Any:
    """A matrix given as ``connectivity``, with each item also joined to its own copies."""
    graph = step.get_params(deep=False).get("connectivity")
    if graph is None or callable(graph) or np.ndim(graph) != 2:
        return None
    graph = sparse.csr_array(graph, dtype=bool)
    return graph + sparse.eye_array(*graph.shape, dtype=bool)


class Function(Adapter):
    """Also gets the number of clusters and a seed, if it has parameters for them."""

    labels_undrawn_by_distance = True

    def __init__(self, function: Callable[..., Any], n_clusters: int | None) -> None:
        self.function, self.n_clusters = function, n_clusters
        parameters = inspect.signature(function).parameters
        self.seed_name = next(
            (name for name in ("random_state", "seed") if name in parameters), None
        )
        k_name = next((name for name in ("n_clusters", "k") if name in parameters), None)
        if k_name is None and n_clusters is not None:
            raise ValueError(
                "The clusterer function has no parameter n_clusters or k; add one, or leave n_clusters out"
            )
        self.options = {} if k_name is None or n_clusters is None else {k_name: n_clusters}

    def fit_rows(
        self, problem: Problem, rows: np.ndarray, seed: int
    ) -> tuple[Any, Predictor | Space]:
        seeding = {self.seed_name: seed} if self.seed_name else {}
        return self.function(take_rows(problem.X, rows), **self.options, **seeding), Space()

    @property
    def identity(self) -> Any:
        return object(), self.options  # Nothing of the function itself can be compared.

    def __repr__(self) -> str:
        function, options = self.function, dict[str, Any](self.options)
        if isinstance(function, partial):
            plain = {key: own for key, own in function.keywords.items() if np.isscalar(own)}
            function, options = function.func, plain | options
        name = getattr(function, "__qualname__", type(function).__name__)
        return f"{name}({', '.join(f'{key}={value}' for key, value in options.items())})"


class AdapterFitter:
    batch_size = 1

    def __init__(self, adapter: Adapter, problem: Problem) -> None:
        self.adapter, self.problem, self.parallelism = adapter, problem, adapter.parallelism

    def fit(self, samples: Samples) -> list[np.ndarray | Exception]:
        fits: list[np.ndarray | Exception] = []
        for sample in samples:
            try:
                with _seeded_globally(sample.seed):
                    fits.append(self._fit_one(sample))
            except MemoryError:
                raise
            except Exception as error:  # The paper's rule retries a fit however it failed.
                fits.append(error)
        return fits

    def _fit_one(self, sample: Sample) -> np.ndarray:
        rows, undrawn = sample.rows, np.flatnonzero(sample.counts == 0)
        found, predict = self.adapter.fit_rows(self.problem, rows, sample.seed)
        found = _as_labels(found, len(rows))
        if sample.label_all and not isinstance(predict, Space) and len(undrawn):
            rows = np.append(rows, undrawn)
            found = np.append(found, _as_labels(predict(undrawn), len(undrawn)))
        labels = np.full(len(sample.counts), NOISE)
        is_small = found.dtype.kind in "iu" and found.max() < len(labels)
        labels[rows] = (
            np.maximum(found.astype(np.int64), NOISE) if is_small else encode_labels(found)[0]
        )
        if sample.label_all and isinstance(predict, Space):
            # Steps and metrics that look at all the rows see them as the fit did, with their copies.
            drawn = np.flatnonzero(sample.counts) if predict.is_plain else rows
            label_by_nearest(labels, drawn, partial(predict.nearest, self.problem.X))
        return labels


def _as_labels(labels: Any, n_rows: int) -> np.ndarray:
    return as_vector("The clusterer's result", labels, n_rows)


@contextmanager
def _seeded_globally(seed: int) -> Iterator[None]:
    """Code that takes no seed draws from these two streams. The user's own states come back."""
    states = np.random.get_state(), random.getstate()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(states[0])  # noqa: NPY002
        random.setstate(states[1])
