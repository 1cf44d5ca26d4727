"""The settings of k-means, and the rule by which ``init="auto"`` chooses its starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpustab._backends import GPU_BACKENDS, kmeans_backend
from gpustab._backends.auto import KMeansWork
from gpustab._backends.numba.kmeans.rounding import may_round
from gpustab._backends.protocol import (
    MAX_DEVICE_BATCH_LABELS,
    Backend,
    KMeansSettings,
    cpu_bytes_per_fit,
)
from gpustab._backends.rows import count_distinct_rows
from gpustab._clusterers.distances import check_defined
from gpustab._clusterers.kmeans.drawn_rows import DrawnRowsFitter
from gpustab._clusterers.kmeans.fitters import DeviceKMeansFitter, KMeansFitter, pays_to_rotate
from gpustab._clusterers.kmeans.starts import FEW_CLUSTERS, bytes_per_start, work_of_start
from gpustab._clusterers.protocol import (
    DRAWN_ROWS,
    MERGED,
    PLAIN,
    Demand,
    Fitter,
    Footprint,
    Method,
    Problem,
)
from gpustab._clusterers.voters.centres import Centres
from gpustab._clusterers.voters.protocol import Fitted, Voters
from gpustab._data.blocks import parts_of, unit_rows
from gpustab._data.conversion import is_on_device
from gpustab._data.dataset import Dataset
from gpustab._utils.checks import check_choice, check_count, check_number
from gpustab._utils.limits import MAX_STARTS, check_limit

# From about so many rows on, more starts on a sample cost no more than ten on all the rows.
MANY_ROWS = 50_000
_MANY_VALUES = 2**27
_SMALL_PART = 4


def check_enough_rows(X: Any, n_clusters: int) -> None:
    if (n_distinct := count_distinct_rows(X, n_clusters)) < n_clusters:
        raise ValueError(
            f"Cannot form {n_clusters} clusters from {n_distinct} distinct rows "
            f"(n_samples={len(X)}). Ask for at most {n_distinct} clusters."
        )


def _on_sphere(X: np.ndarray) -> np.ndarray:
    """Large data take float32, in which k-means compares rows anyway."""
    rows = np.empty(X.shape, np.float32 if X.size >= _MANY_VALUES // 16 else float)
    for part in parts_of(X):
        rows[part] = unit_rows(X[part])
    return rows


@dataclass(frozen=True)
class KMeans(Method):
    n_clusters: int
    n_init: int = 10
    tol: float = 1e-4
    init: str = "auto"
    metric: str = "euclidean"

    name = "kmeans"
    always_labels_all = True

    @property
    def our_kmeans(self) -> Self:
        return self

    @property
    def identity(self) -> Self:
        """A checkpoint keeps the kind of start apart, so that "auto" can follow it."""
        return replace(self, init="auto")

    def settings(self) -> KMeansSettings:
        if self.metric not in ("euclidean", "cosine"):
            raise ValueError(
                f"k-means takes the metric euclidean or cosine, not {self.metric!r}. For others, use "
                "pam, hclust or leiden."
            )
        check_choice("init", self.init, ("auto", MERGED, PLAIN))
        return KMeansSettings(
            check_count("n_clusters", self.n_clusters),
            check_limit("The starts", check_count("n_init", self.n_init), MAX_STARTS),
            tol=check_number("tol", self.tol, minimum=0),
        )

    def init_that_pays(self, n_rows: int, ks: Sequence[int] = ()) -> str:
        """One kind for all the ``ks`` of a choice, or the better kind would win by that alone."""
        has_many_clusters = max(ks, default=self.settings().n_clusters) > FEW_CLUSTERS
        return MERGED if has_many_clusters or n_rows >= MANY_ROWS else PLAIN

    def chosen_init(self, automatic: str) -> str:
        return automatic if self.init == "auto" else self.init

    def backend(self, name: str, X: Any, demand: Demand) -> Backend:
        return kmeans_backend(name, self.work(X.shape, demand, is_on_device(X)), demand.n_cores)

    def work(self, shape: Sequence[int], demand: Demand, is_on_device: bool = False) -> KMeansWork:
        settings = self.settings()
        ks = demand.ks or [settings.n_clusters]
        is_merged = self.chosen_init(demand.init) == MERGED
        on_samples = [fit for k in ks if is_merged for fit in work_of_start(shape, k, self.n_init)]
        return KMeansWork(
            shape[0],
            shape[-1],
            ks,
            settings.n_init,
            demand.n_replicates,
            not demand.is_plain_bootstrap,
            demand.alters_values,
            is_on_device,
            on_samples,
        )

    def footprint(self, problem: Problem) -> Footprint:
        n_items, n_features = problem.X.shape
        if problem.shortcut == DRAWN_ROWS:
            # The drawn rows as they came, as prepared, and in tiles; and a count and a label for each item.
            per_fit = 16 * problem.sample_size * n_features + 24 * n_items
            return Footprint(0, per_fit + bytes_per_start(n_items, n_features, self.n_clusters))
        least = None
        if problem.backend in GPU_BACKENDS:
            # The counts of one batch as drawn and as uploaded, its labels, and the next one's counts.
            batch_labels = max(n_items, min(1000 * n_items, MAX_DEVICE_BATCH_LABELS))
            prepared = 16 * batch_labels
            per_fit = 0
        elif problem.backend == "numba":
            # Rows are in float32 or int16.
            prepared = 6 * n_items * n_features
            per_fit = cpu_bytes_per_fit(n_items, n_features)
            if n_items * n_features >= _MANY_VALUES:
                least = n_items * n_features * (4 if may_round(n_features, self.tol) else 8)
        else:
            prepared, per_fit, _ = super().footprint(problem)
        if self.chosen_init(problem.init) == MERGED:
            per_fit += bytes_per_start(n_items, n_features, self.n_clusters)
            if pays_to_rotate(problem):  # NumPy copies the rows twice to factorise them.
                prepared += 24 * n_items * n_features
        on_sphere = 4 * n_items * n_features * (self.metric == "cosine")
        return Footprint(prepared + on_sphere, per_fit, least and least + on_sphere)

    def accept(self, data: Dataset) -> Dataset:
        return data.converted(keeps_narrow=True)

    def shortcut(self, problem: Problem) -> str | None:
        is_small_part = _SMALL_PART * problem.sample_size <= problem.data.n_items
        is_large = problem.X.size >= _MANY_VALUES and not problem.data.is_on_device
        return (
            DRAWN_ROWS if is_small_part and is_large and problem.precomputation == "full" else None
        )

    def fits_full_data(self, problem: Problem) -> bool:
        return problem.shortcut != DRAWN_ROWS

    def __repr__(self) -> str:
        metric = "" if self.metric == "euclidean" else f", metric={self.metric!r}"
        settings = f"n_clusters={self.n_clusters!r}, n_init={self.n_init!r}, tol={self.tol!r}"
        return f"KMeans({settings}, init={self.init!r}{metric})"

    def check(self, problem: Problem) -> None:
        self.settings()
        check_defined(self.metric, problem.X, problem.data.item_names)
        check_enough_rows(problem.X, self.settings().n_clusters)

    def has_parameters(self, data: Dataset, alters_values: bool) -> bool:
        return True

    def voters(self, fitted: Fitted) -> Voters:
        return Centres.of(fitted, self.metric == "cosine")

    def prepare(self, problem: Problem) -> Fitter:
        if problem.shortcut == DRAWN_ROWS:
            return DrawnRowsFitter(self, problem)
        if self.metric == "cosine":
            problem = problem._replace(data=problem.data.with_values(_on_sphere(problem.X)))
        settings = self.settings()._replace(
            for_ensemble=problem.precomputation == "full",
            needs_centres=problem.precomputation == "none",
        )
        fitter = DeviceKMeansFitter if problem.backend in GPU_BACKENDS else KMeansFitter
        return fitter(problem._replace(init=self.chosen_init(problem.init)), settings)
