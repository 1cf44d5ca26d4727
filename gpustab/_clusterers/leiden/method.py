"""Leiden as a method. All resolutions share a replicate's graph, and all graphs one table."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpustab._backends.protocol import Parallelism
from gpustab._backends.rows import DistinctRows, count_distinct_rows, distinct_rows
from gpustab._clusterers.distance_method import MetricMethod
from gpustab._clusterers.distances import Distances, Metric, Ruler, measured_rows
from gpustab._clusterers.leiden import approximate
from gpustab._clusterers.leiden.communities import communities
from gpustab._clusterers.leiden.graph import NeighbourTable, table_width
from gpustab._clusterers.leiden.voters import WeightedNeighbours
from gpustab._clusterers.nearest import Space
from gpustab._clusterers.neighbours import FAST_METRICS, Search
from gpustab._clusterers.protocol import (
    APPROXIMATE,
    Delay,
    Fitter,
    Footprint,
    OnlyMember,
    Problem,
    Sample,
    Samples,
)
from gpustab._clusterers.voters.items import DrawnItems
from gpustab._clusterers.voters.protocol import Fitted, Voters
from gpustab._data.dataset import Dataset
from gpustab._utils.checks import check_choice, check_count, check_number
from gpustab._utils.memory import require_memory

_BYTES_PER_TABLE_ENTRY = 12
_BYTES_PER_TIE = 64
# In fewer features, exact search passes over most rows.
_MANY_FEATURES = 24
_SLOW_PRODUCTS = 10**12
# On one core, as measured for embeddings.
_SECONDS_PER_PRODUCT = 2e-11
_SECONDS_PER_INDEXED_VALUE = 3e-7


@dataclass(frozen=True)
class Leiden(MetricMethod):
    resolution: float = 1.0
    n_neighbors: int = 15
    metric: Metric = "euclidean"
    metric_params: Mapping[str, Any] | None = None
    search: str = "auto"

    name = "leiden"
    always_labels_all = True
    suits_bootstrap = False

    @property
    def family(self) -> Hashable:
        return Leiden, self.metric, str(self.metric_params), self.search

    @property
    def geometry(self) -> Space:
        return Space(self.takes, self.metric, self.metric_params or {})

    def footprint(self, problem: Problem) -> Footprint:
        n_items, n_features = problem.X.shape
        table = _BYTES_PER_TABLE_ENTRY * _width(self.n_neighbors, problem)
        n_ties = min(self.n_neighbors, n_items)
        search = 20 * n_items * n_features
        if problem.shortcut == APPROXIMATE:
            search = approximate.bytes_of_index(n_items, n_features)
        return Footprint(n_items * table + search, n_items * n_ties * _BYTES_PER_TIE)

    def accept(self, data: Dataset) -> Dataset:
        return data.converted(keeps_narrow=True) if self._may_approximate else super().accept(data)

    @property
    def _may_approximate(self) -> bool:
        return self.metric in approximate.METRICS and not self.metric_params

    def shortcut(self, problem: Problem) -> str | None:
        if check_choice("search", self.search, ("auto", "exact", APPROXIMATE)) == "auto":
            return APPROXIMATE if self._is_slow(problem) and approximate.is_at_hand() else None
        if self.search == APPROXIMATE and not self._may_approximate:
            raise ValueError(
                f"An approximate search takes the metrics {', '.join(approximate.METRICS)}."
            )
        return APPROXIMATE if self.search == APPROXIMATE else None

    def _is_slow(self, problem: Problem) -> bool:
        """Whether an exact table of neighbours would be, and an approximate one not."""
        n_items, n_features = problem.X.shape
        is_large = n_features >= _MANY_FEATURES and n_items**2 * n_features >= _SLOW_PRODUCTS
        return is_large and self._may_approximate and _width(self.n_neighbors, problem) > 0

    def searches(self, problem: Problem) -> str:
        return problem.shortcut or "exact"

    def delay(self, problem: Problem) -> Delay | None:
        n_items, n_features = problem.X.shape
        if problem.shortcut == APPROXIMATE:
            seconds = n_items * (n_features + 200) * _SECONDS_PER_INDEXED_VALUE
            return Delay(
                seconds * (1 + 1 / problem.n_threads), "Finding the approximate neighbours", ""
            )
        if not self._is_slow(problem):
            return None
        seconds = n_items**2 * n_features * _SECONDS_PER_PRODUCT / problem.n_threads
        cure = (
            "An approximate search is far quicker, and is the default after: pip install faiss-cpu"
        )
        return Delay(seconds, "Finding the exact neighbours", cure)

    def check(self, problem: Problem) -> None:
        if not check_number("resolution", self.resolution) > 0:
            raise ValueError(f"resolution must be above 0, got {self.resolution}")
        if check_count("n_neighbors", self.n_neighbors, minimum=2) > problem.sample_size:
            raise ValueError(
                f"n_neighbors={self.n_neighbors} is more than the n_samples={problem.sample_size} "
                "items of a fit. Lower it."
            )
        rows = self.check_rows(problem)
        if not problem.data.is_irregular and (
            (n_distinct := count_distinct_rows(rows, self.n_neighbors)) < self.n_neighbors
        ):
            raise ValueError(
                f"n_neighbors={self.n_neighbors} is more than the {n_distinct} distinct rows, so each would "
                "be a neighbour of all the others. Lower it, or use another clusterer."
            )
        require_memory(
            self.footprint(problem).total,
            f"The {self.n_neighbors:,} neighbours of {problem.data.n_items:,} items",
            "Lower n_neighbors, or reduce the features by PCA.",
        )

    def prepare(self, problem: Problem) -> Fitter:
        return OnlyMember(self.prepare_family([self], problem))

    def prepare_family(self, members: Sequence["Leiden"], problem: Problem) -> Fitter:
        return LeidenFitter(members, problem)

    def voters(self, fitted: Fitted) -> Voters:
        first_item, row_of_item = self.distinct(fitted.problem)
        items = DrawnItems.of(fitted.hold(items=first_item), fitted)
        labels = items.labels
        if len(first_item) < len(labels):  # A row is drawn if any copy of it is.
            labels = labels[first_item]
            np.maximum.at(labels, row_of_item, items.labels)
        return WeightedNeighbours(items.held, labels, np.array([self.n_neighbors]))

    def distinct(self, problem: Problem) -> DistinctRows:
        """A node stands for all copies of a row, which would otherwise be its only neighbours."""
        X = measured_rows(problem.X, self.metric) if problem.data.is_irregular else problem.X
        return distinct_rows(np.nan_to_num(X, nan=np.inf) if problem.data.is_irregular else X)

    def revision(self, problem: Problem) -> int:
        return int(len(self.distinct(problem).first_item) < problem.data.n_items)

    def __repr__(self) -> str:
        options = f", metric_params={self.metric_params!r}" if self.metric_params else ""
        options += "" if self.search == "auto" else f", search={self.search!r}"
        settings = f"resolution={self.resolution!r}, n_neighbors={self.n_neighbors!r}"
        return f"Leiden({settings}, metric={self.metric!r}{options})"


def _width(n_neighbors: int, problem: Problem) -> int:
    if problem.precomputation == "none":
        return 0
    n_items = problem.data.n_items
    share = problem.sample_size / n_items
    # A resample that is as large as the data may be a bootstrap.
    return table_width(n_neighbors - 1, share if share < 1 else 1 - math.exp(-1), n_items)


class LeidenFitter:
    parallelism: Parallelism = "threads"
    batch_size = 1

    def __init__(self, members: Sequence[Leiden], problem: Problem) -> None:
        self.members = members
        method = members[0]
        self.distinct = method.distinct(problem)
        self.nodes = self.distinct.first_item
        X = problem.X
        self.has_copies = len(self.nodes) < problem.data.n_items
        search: Search | approximate.ApproximateSearch
        if problem.shortcut == APPROXIMATE:
            search = approximate.ApproximateSearch(X, self.nodes, method.metric)
        elif method.metric in FAST_METRICS and not method.metric_params:
            search = Search(X[self.nodes] if self.has_copies else X, method.metric)
        else:  # All the copies have a part in a metric's own parameters.
            between = Distances(X, method.metric, False, **method.geometry.options).between
            ruler = Ruler(lambda rows, cols: between(self.nodes[rows], self.nodes[cols]))
            search = Search(X, method.metric, ruler)
        width = max(_width(member.n_neighbors, problem) for member in members)
        width = min(width, len(self.nodes) - 1)
        self.table = NeighbourTable(search, len(self.nodes), width, problem.n_threads)

    def fit(self, samples: Samples) -> np.ndarray:
        return np.array([self._fit_one(sample) for sample in samples])

    def _fit_one(self, sample: Sample) -> np.ndarray:
        """An item that is drawn twice counts once."""
        copies = self.distinct.weights(sample.counts > 0) if self.has_copies else None
        drawn = (sample.counts if copies is None else copies) > 0
        labels = np.zeros((len(self.members), len(drawn)), np.int32)
        if np.count_nonzero(drawn) < 2:
            return labels[:, self.distinct.row_of_item]
        of_nodes = None if copies is None else copies[drawn]
        for n_neighbors in {member.n_neighbors for member in self.members}:
            ties = self.table.ties(drawn, n_neighbors)
            graph = ties.graph(drawn)
            for row, member in enumerate(self.members):
                if member.n_neighbors == n_neighbors:
                    found = communities(graph, member.resolution, sample.seed, of_nodes)
                    labels[row] = ties.extended(found, drawn)
        return labels[:, self.distinct.row_of_item] if self.has_copies else labels
