"""k-means++, which each backend fits in its own way."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpustab._backends import get_backend, kmeans_backend
from gpustab._backends.protocol import Backend, KMeansSettings
from gpustab._backends.rows import distinct_rows, too_few_rows
from gpustab._methods.protocol import Footprint, Method, Problem, Samples
from gpustab._runtime.checks import check_count, check_number
from gpustab._runtime.data import is_on_device

# Multiply-adds of one pass over the data, summed over a batch. A fit makes tens of passes.
_BATCH_WORK = 2**27
# Drawing and labelling an item costs about this much too, which also bounds a batch's memory.
_ITEM_WORK = 64
# With smaller batches of the quickest fits, the threads would mostly wait for the GIL.
_MAX_THREAD_BATCH = 2048


def check_enough_rows(X: np.ndarray, n_clusters: int) -> None:
    # The first rows nearly always settle it.
    if len(distinct_rows(X[: 10 * n_clusters]).first_item) >= n_clusters:
        return
    if (n_distinct := len(distinct_rows(X).first_item)) < n_clusters:
        raise too_few_rows(n_clusters, n_distinct, len(X))


@dataclass(frozen=True)
class KMeans(Method):
    n_clusters: int
    n_init: int = 10
    tol: float = 1e-4

    always_labels_all = True

    def settings(self) -> KMeansSettings:
        return KMeansSettings(
            check_count("n_clusters", self.n_clusters),
            check_count("n_init", self.n_init),
            tol=check_number("tol", self.tol, minimum=0),
        )

    def backend(self, name: str, X: Any) -> Backend:
        return kmeans_backend(name, X, self.settings().n_clusters)

    def footprint(self, problem: Problem) -> Footprint:
        if problem.backend != "numba":
            return super().footprint(problem)
        # Rows are in float32 or int16, and up to ten starts each keep three numbers for a row.
        n_items, n_features = problem.X.shape
        return Footprint(6 * n_items * n_features, n_items * (4 * n_features + 160))

    def check(self, problem: Problem) -> None:
        n_clusters = self.settings().n_clusters
        if not is_on_device(problem.X):  # There, the backend counts the distinct rows.
            check_enough_rows(problem.X, n_clusters)

    def prepare(self, problem: Problem) -> "KMeansFitter":
        return KMeansFitter(problem, self.settings())


class KMeansFitter:
    def __init__(self, problem: Problem, settings: KMeansSettings) -> None:
        settings = settings._replace(
            for_ensemble=problem.preparation == "full", needs_centres=problem.preparation == "none"
        )
        self.engine = get_backend(problem.backend, problem.n_threads).kmeans(problem.X, settings)
        self.parallelism = self.engine.parallelism
        n_items, n_features = problem.X.shape
        work = n_items * (n_features * settings.n_clusters * settings.n_init + _ITEM_WORK)
        largest = _MAX_THREAD_BATCH if self.parallelism == "threads" else 4
        self.batch_size = min(max(_BATCH_WORK // work, 1), largest)

    def fit(self, samples: Samples) -> np.ndarray:
        return self.engine.fit(samples.counts, samples.seeds).labels
