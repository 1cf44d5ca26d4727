"""Leiden's replicates label a new row as they do an undrawn item: by its neighbours' weighted vote."""

from typing import Any, NamedTuple

import numpy as np

from gpustab._clusterers.leiden.graph import vote_by_weight, weigh
from gpustab._clusterers.voters.held_rows import HeldRows, is_within
from gpustab._clusterers.voters.items import DrawnItems
from gpustab._clusterers.voters.protocol import ABSENT, Ballots
from gpustab._jit.decorators import kernel

Array = np.ndarray


class WeightedNeighbours(NamedTuple):
    held: HeldRows
    labels: Array
    """As in `DrawnItems`."""
    n_neighbors: Array
    """An array of one. It counts the row itself."""

    @property
    def shape(self) -> tuple[int, int]:
        return DrawnItems(self.held, self.labels).shape

    def is_sound(self, n_features: int) -> bool:
        is_possible = is_within(self.n_neighbors, 2, 2**31) and self.n_neighbors.shape == (1,)
        return is_possible and DrawnItems(self.held, self.labels).is_sound(n_features)

    def ballots(self, rows: Any, n_threads: int) -> Ballots:
        n_voting = min(int(self.n_neighbors[0]), len(self.labels)) - 1
        near = DrawnItems(self.held, self.labels).neighbours(rows, n_voting, n_threads)
        # Weights do not depend on the unit, and this one is safe in float32.
        distances = (near.distances / np.maximum(near.distances[:, -1:], 1e-300)).astype(np.float32)

        def labels(part: slice) -> Array:
            found = np.full((self.labels.shape[1], len(near.items[part])), ABSENT, np.int32)
            # A graph in which the row is node 0, and its drawn neighbours follow.
            nodes = np.arange(1, n_voting + 1, dtype=np.int32)[None]
            weights = np.empty((2, 1, n_voting), np.float32)
            graph = (
                nodes,
                weights[0],
                weights[1],
                np.zeros(1, np.int64),
                np.empty(n_voting + 1, np.int32),
            )
            _vote(near.items[part], distances[part], self.labels, graph, found)
            return found

        return Ballots(labels, near.distances[:, 0])


@kernel
def _vote(neighbours: Array, distances: Array, labels: Array, graph: tuple, found: Array) -> None:
    nodes, lengths, weights, undrawn, node_labels = graph
    for row in range(len(neighbours)):
        for replicate in range(len(found)):
            n_found = 0
            dissent = 0.0
            for at in range(neighbours.shape[1]):
                label = labels[neighbours[row, at], replicate]
                if label != ABSENT:
                    lengths[0, n_found] = distances[row, at]
                    n_found += 1
                    node_labels[n_found] = label
                    # Weights fall, so the j-th has at most a j-th of their sum.
                    dissent += 0.0 if label == node_labels[1] else 1 / n_found
                    if n_found == nodes.shape[1]:
                        break
            node_labels[0] = node_labels[1] if n_found else ABSENT
            # A copy of a drawn row is never parted from it.
            if dissent >= 0.5 and n_found == nodes.shape[1] and lengths[0, 0] > 0:
                weigh(lengths, weights)
                vote_by_weight(nodes, weights, undrawn, node_labels)
            found[replicate, row] = node_labels[0]
