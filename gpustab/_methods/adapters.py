"""Users' own clusterers: estimators in scikit-learn's style, and plain functions."""

import inspect
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline

from gpustab._backends.protocol import Parallelism
from gpustab._methods.distances import Distances, check_distance_matrix
from gpustab._methods.protocol import Method, Problem, Sample, Samples
from gpustab._runtime.checks import check_count
from gpustab._runtime.data import is_on_device
from gpustab._runtime.labels import NOISE, as_vector, encode_labels

Predictor = Callable[[np.ndarray], Any]
"""Labels the items with the given numbers."""


class Adapter(Method):
    parallelism: Parallelism = "processes"

    def fit_rows(
        self, problem: Problem, rows: np.ndarray, seed: int
    ) -> tuple[Any, Predictor | None]:
        raise NotImplementedError

    def prepare(self, problem: Problem) -> "AdapterFitter":
        return AdapterFitter(self, problem)


class Estimator(Adapter):
    def __init__(self, estimator: Any, n_clusters: int | None) -> None:
        self.estimator = clone(estimator)
        self.last = self.estimator
        while isinstance(self.last, Pipeline):
            self.last = self.last[-1]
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
    def takes_distances(self) -> bool:
        own = self.estimator.get_params(deep=False)
        return isinstance(metric := own.get("metric"), str) and metric == "precomputed"

    def check(self, problem: Problem) -> None:
        if self.classifies and problem.classes is None:
            raise ValueError(
                f"{type(self.last).__name__} is a classifier, so it needs the known classes: "
                "pass y, or --label in the command"
            )
        if not self.classifies and not hasattr(self.estimator, "fit_predict"):
            raise TypeError(f"clusterer {self!r} is no classifier, and has no fit_predict")
        if self.takes_distances:
            check_distance_matrix(problem.X)

    def fit_rows(
        self, problem: Problem, rows: np.ndarray, seed: int
    ) -> tuple[Any, Predictor | None]:
        def view(items: np.ndarray) -> Any:
            if self.takes_distances:
                return problem.X[np.ix_(items, rows)]
            if isinstance(self.estimator, Pipeline) and problem.columns is not None:
                return pd.DataFrame(
                    problem.X[items], columns=problem.columns
                )  # Steps may name them.
            return problem.X[items]

        # Seeds stay under 2**31, which is all that some libraries accept.
        seeds = np.random.default_rng(seed).integers(2**31, size=len(self.seeded)).tolist()
        model = clone(self.estimator).set_params(**dict(zip(self.seeded, seeds, strict=True)))
        if self.classifies and problem.classes is not None:
            labels = model.fit(view(rows), problem.classes[rows]).predict(view(rows))
        else:
            labels = model.fit_predict(view(rows))
        return labels, (lambda items: model.predict(view(items))) if hasattr(
            model, "predict"
        ) else None

    def __repr__(self) -> str:
        with config_context(print_changed_only=True):
            return " ".join(repr(self.estimator).split())


class Function(Adapter):
    """Also gets the number of clusters and a seed, if it has parameters for them."""

    def __init__(self, function: Callable[..., Any], n_clusters: int | None) -> None:
        self.function = function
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
    ) -> tuple[Any, Predictor | None]:
        seeding = {self.seed_name: seed} if self.seed_name else {}
        return self.function(problem.X[rows], **self.options, **seeding), None

    def __repr__(self) -> str:
        name = getattr(self.function, "__qualname__", type(self.function).__name__)
        return f"{name}({', '.join(f'{key}={value}' for key, value in self.options.items())})"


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
        found = _on_host(found, len(rows))
        if sample.label_all and predict and len(undrawn):
            rows = np.append(rows, undrawn)
            found = np.append(found, _on_host(predict(undrawn), len(undrawn)))
        labels = np.full(len(sample.counts), NOISE)
        is_small = found.dtype.kind in "iu" and found.max() < len(labels)
        labels[rows] = (
            np.maximum(found.astype(np.int64), NOISE) if is_small else encode_labels(found)[0]
        )
        if sample.label_all and not predict:
            metric = "precomputed" if self.adapter.takes_distances else "euclidean"
            Distances(self.problem.X, metric, keep_all=False).fill_undrawn(labels, sample.counts)
        return labels


def _on_host(labels: Any, n_rows: int) -> np.ndarray:
    if is_on_device(labels):
        labels = labels.to_pandas() if hasattr(labels, "to_pandas") else labels.get()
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
