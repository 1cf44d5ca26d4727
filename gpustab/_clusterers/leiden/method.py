"""Leiden as a method. All resolutions share a replicate's graph, and all graphs one table."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from gpustab._backends.protocol import Parallelism
from gpustab._clusterers.distance_method import MetricMethod
from gpustab._clusterers.distances import Metric
from gpustab._clusterers.leiden.communities import communities
from gpustab._clusterers.leiden.graph import NeighbourTable, table_width
from gpustab._clusterers.leiden.voters import WeightedNeighbours
from gpustab._clusterers.neighbours import Search
from gpustab._clusterers.protocol import Fitter, Footprint, OnlyMember, Problem, Sample, Samples
from gpustab._clusterers.voters.items import DrawnItems
from gpustab._clusterers.voters.protocol import Fitted, Voters
from gpustab._utils.checks import check_count, check_number
from gpustab._utils.memory import require_memory

_BYTES_PER_TABLE_ENTRY = 12
_BYTES_PER_TIE = 64


@dataclass(frozen=True)
class Leiden(MetricMethod):
    resolution: float = 1.0
    n_neighbors: int = 15
    metric: Metric = "euclidean"

    name = "leiden"
    always_labels_all = True
    suits_bootstrap = False

    @property
    def family(self) -> Hashable:
        return Leiden, self.metric

    def footprint(self, problem: Problem) -> Footprint:
        n_items, n_features = problem.X.shape
        table = _BYTES_PER_TABLE_ENTRY * _width(self.n_neighbors, problem)
        n_ties = min(self.n_neighbors, n_items)
        return Footprint(n_items * (table + 20 * n_features), n_items * n_ties * _BYTES_PER_TIE)

    def check(self, problem: Problem) -> None:
        if not check_number("resolution", self.resolution) > 0:
            raise ValueError(f"resolution must be above 0, got {self.resolution}")
        if check_count("n_neighbors", self.n_neighbors, minimum=2) > problem.sample_size:
            raise ValueError(
                f"n_neighbors={self.n_neighbors} is more than the n_samples={problem.sample_size} "
                "items of a fit. Lower it."
            )
        self.check_rows(problem)
        require_memory(
            sum(self.footprint(problem)),
            f"The {self.n_neighbors:,} neighbours of {problem.data.n_items:,} items",
            "Lower n_neighbors.",
        )

    def prepare(self, problem: Problem) -> Fitter:
        return OnlyMember(self.prepare_family([self], problem))

    def prepare_family(self, members: Sequence["Leiden"], problem: Problem) -> Fitter:
        return LeidenFitter(members, problem)

    def voters(self, fitted: Fitted) -> Voters:
        return WeightedNeighbours(
            *DrawnItems.of(fitted.hold(), fitted), np.array([self.n_neighbors])
        )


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
        search = Search(problem.X, members[0].metric)
        width = max(_width(member.n_neighbors, problem) for member in members)
        self.table = NeighbourTable(search, problem.data.n_items, width, problem.n_threads)

    def fit(self, samples: Samples) -> np.ndarray:
        return np.array([self._fit_one(sample) for sample in samples])

    def _fit_one(self, sample: Sample) -> np.ndarray:
        """A row that is drawn twice counts once, or it would be its own nearest neighbour."""
        drawn = sample.counts > 0
        labels = np.zeros((len(self.members), len(drawn)), np.int32)
        if np.count_nonzero(drawn) < 2:
            return labels
        for n_neighbors in {member.n_neighbors for member in self.members}:
            ties = self.table.ties(drawn, n_neighbors)
            graph = ties.graph(drawn)
            for row, member in enumerate(self.members):
                if member.n_neighbors == n_neighbors:
                    found = communities(graph, member.resolution, sample.seed)
                    labels[row] = ties.extended(found, drawn)
        return labels
