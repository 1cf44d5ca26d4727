"""Leiden on a graph of the user's. A replicate is its subgraph on the drawn items."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpustab._backends.protocol import Parallelism
from gpustab._clusterers.distances import Kind
from gpustab._clusterers.leiden.communities import communities
from gpustab._clusterers.leiden.graph import Graph
from gpustab._clusterers.protocol import (
    Fitter,
    Footprint,
    Method,
    OnlyMember,
    Problem,
    Sample,
    Samples,
)
from gpustab._clusterers.voters.protocol import Fitted, Voters
from gpustab._data.conversion import is_sparse
from gpustab._data.dataset import Dataset
from gpustab._data.labels import NOISE
from gpustab._utils.checks import check_number

_BYTES_PER_EDGE = 64


def is_graph(X: Any) -> bool:
    """A sparse matrix that has most of its entries is one of distances."""
    return is_sparse(X) and X.shape[0] == X.shape[1] and 2 * X.nnz <= X.shape[0] ** 2


@dataclass(frozen=True)
class GraphLeiden(Method):
    resolution: float = 1.0

    name = "leiden"
    always_labels_all = True
    suits_bootstrap = False

    @property
    def takes(self) -> Kind:
        return "similarities"

    @property
    def family(self) -> Hashable:
        return GraphLeiden

    def accept(self, data: Dataset) -> Dataset:
        stored = data.scanpy and data.scanpy.own_graph
        graph = _undirected(data.values if stored is None else stored)
        return data.with_values(graph, is_irregular=True)

    def searches(self, problem: Problem) -> str:
        return "your graph"

    def check(self, problem: Problem) -> None:
        if not check_number("resolution", self.resolution) > 0:
            raise ValueError(f"resolution must be above 0, got {self.resolution}")

    def footprint(self, problem: Problem) -> Footprint:
        return Footprint(0, _BYTES_PER_EDGE * problem.X.nnz)

    def prepare(self, problem: Problem) -> Fitter:
        return OnlyMember(self.prepare_family([self], problem))

    def prepare_family(self, members: Sequence["GraphLeiden"], problem: Problem) -> Fitter:
        return _SubgraphFitter(problem.X, [member.resolution for member in members])

    def voters(self, fitted: Fitted) -> Voters:
        raise ValueError(
            "New rows have no place in a graph that you gave. Make the graph of all rows, and fit again."
        )

    def __repr__(self) -> str:
        return f"Leiden(resolution={self.resolution!r}, metric='precomputed')"


def _undirected(graph: Any) -> Any:
    """If it is not symmetric, its entries may be distances, so its edges count alike."""
    from scipy.sparse import csr_array, triu

    graph = csr_array(graph, dtype=np.float32, copy=True)
    if not np.isfinite(graph.data).all() or (graph.data < 0).any():
        raise ValueError("The weights of a graph must be finite, and 0 or more.")
    if abs(graph - graph.T).max() > 1e-5 * graph.max():
        graph.data[:] = 1
    upper = triu(graph.maximum(graph.T), 1)
    graph = csr_array(upper + upper.T)
    graph.eliminate_zeros()
    if not graph.nnz:
        raise ValueError("The graph has no edge between two items.")
    return graph


class _SubgraphFitter:
    parallelism: Parallelism = "threads"
    batch_size = 1

    def __init__(self, graph: Any, resolutions: Sequence[float]) -> None:
        self.graph = graph
        self.resolutions = resolutions

    def fit(self, samples: Samples) -> np.ndarray:
        return np.array([self._fit_one(sample) for sample in samples])

    def _fit_one(self, sample: Sample) -> np.ndarray:
        """An item with no drawn neighbour is noise. An undrawn one takes its neighbours' weighted vote."""
        from scipy.sparse import csr_array

        is_drawn = sample.counts > 0
        nodes = np.flatnonzero(is_drawn & (self.graph @ is_drawn > 0))
        labels = np.full((len(self.resolutions), len(is_drawn)), NOISE, np.int32)
        if not len(nodes):
            return labels
        inside = self.graph[nodes][:, nodes]
        edges = Graph(inside.indptr.astype(np.int64), inside.indices.astype(np.int32), inside.data)
        undrawn = np.flatnonzero(~is_drawn)
        ties = self.graph[undrawn][:, nodes]
        for row, resolution in zip(labels, self.resolutions, strict=True):
            row[nodes] = found = communities(edges, resolution, sample.seed)
            votes = ties @ csr_array((np.ones(len(nodes)), (np.arange(len(nodes)), found)))
            if len(undrawn):
                row[undrawn] = np.where(
                    votes.sum(axis=1) > 0, np.ravel(votes.argmax(axis=1)), NOISE
                )
        return labels
