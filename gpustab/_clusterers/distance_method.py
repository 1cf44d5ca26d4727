"""What the methods that take any metric do alike."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from gpustab._clusterers.distances import (
    METRICS_FOR_MISSING,
    Distances,
    Kind,
    Metric,
    check_defined,
    check_distance_matrix,
    check_is_known,
    check_metric,
    measured_rows,
)
from gpustab._clusterers.kmeans.method import check_enough_rows
from gpustab._clusterers.protocol import Footprint, Method, Problem
from gpustab._data.conversion import is_sparse
from gpustab._data.dataset import Dataset
from gpustab._utils.checks import check_count
from gpustab._utils.memory import require_memory

# Above this many items, resamples of at most half of them get their own distances. A fixed size,
# not free memory, decides, so that the result is the same on every machine.
MAX_ITEMS_FOR_FULL_MATRIX = 10_000


class MetricMethod(Method):
    @property
    def runs_users_code(self) -> bool:  # type: ignore[override]
        return callable(self.metric)

    @property
    def takes(self) -> Kind:
        return "distances" if self.metric == "precomputed" else "features"

    @property
    def may_take_irregular(self) -> bool:
        return self.metric in METRICS_FOR_MISSING

    def accept(self, data: Dataset) -> Dataset:
        is_kept = self.may_take_irregular and not is_sparse(data.values)
        return (data.irregular() if is_kept else None) or data.converted()

    def check_rows(self, problem: Problem) -> np.ndarray:
        """Return the numbers between which the metric is taken."""
        if self.takes == "distances":
            check_distance_matrix(problem.X)
        check_is_known(self.metric)
        rows = measured_rows(problem.X, self.metric)
        check_metric(self.metric, rows)
        check_defined(self.metric, rows, problem.data.item_names)
        return rows


@dataclass(frozen=True)
class DistanceMethod(MetricMethod):
    """One that reads a matrix of all distances."""

    n_clusters: int
    metric: Metric = "euclidean"

    @property
    def family(self) -> Hashable:
        return type(self).__name__, self.metric

    def fits_full_data(self, problem: Problem) -> bool:
        n_items = problem.data.n_items
        return n_items <= MAX_ITEMS_FOR_FULL_MATRIX or 2 * problem.sample_size > n_items

    def _largest_fit(self, problem: Problem) -> int:
        return max(len(problem.X) * self.fits_full_data(problem), problem.sample_size)

    def footprint(self, problem: Problem) -> Footprint:
        """One shared matrix, and for each fit as much again, or twice with none shared."""
        n_bytes = 8 * self._largest_fit(problem) ** 2
        if not self.fits_full_data(problem):
            return Footprint(0, 2 * n_bytes)
        return Footprint(0 if self.takes == "distances" else 8 * len(problem.X) ** 2, n_bytes)

    def check(self, problem: Problem) -> None:
        n_clusters = check_count("n_clusters", self.n_clusters)
        rows = self.check_rows(problem)
        is_whole = not problem.data.is_irregular
        check_enough_rows(problem.X if is_whole else np.nan_to_num(rows, nan=-1), n_clusters)
        require_memory(
            self.footprint(problem).total,
            f"The distances for {type(self).__name__} on {self._largest_fit(problem):,} items",
            "Cluster subsamples: resampler=gpustab.resamplers.Subsample(size=2000), or "
            "--resampler subsample --size 2000 in the command.",
        )

    def distances(self, problem: Problem) -> Distances:
        if problem.precomputation == "none":  # The values may have been altered since `check`.
            check_metric(self.metric, problem.X)
        return Distances(problem.X, self.metric, self.fits_full_data(problem))
