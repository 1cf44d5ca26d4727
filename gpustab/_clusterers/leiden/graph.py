"""Each replicate's neighbour graph, read from one table of all the items' neighbours.

An item's nearest drawn neighbours are the first drawn entries of its row, so the graph is exactly
that of a fresh search. Edges are weighted as in UMAP (McInnes et al. 2018, section 3.1).
"""

import math
from typing import NamedTuple

import numpy as np

from gpustab._clusterers.leiden.approximate import ApproximateSearch
from gpustab._clusterers.neighbours import Neighbours, Search
from gpustab._data.labels import NOISE
from gpustab._jit.decorators import kernel
from gpustab._jit.simd import prefetch

Array = np.ndarray

# The chance that a row holds too few drawn items, and must be searched again.
_SHORT = 1e-9
_MAX_WIDENING = 12  # Past this, searching each small resample is as quick, and takes less memory.
_LEAST_BANDWIDTH = 1e-3  # Of the mean distance.


class Graph(NamedTuple):
    """Sparse rows. An edge is in the rows of both its nodes, and no node has one to itself."""

    starts: Array
    others: Array
    weights: Array


class Ties(NamedTuple):
    """A row for each item, drawn or not: its nearest drawn items, and its weight for each."""

    items: Array
    weights: Array

    def graph(self, drawn: Array) -> Graph:
        """Its nodes are the drawn items, in order."""
        nodes = np.flatnonzero(drawn)
        node_of = (drawn.cumsum() - 1).astype(np.int32)
        others = node_of.take(self.items.take(nodes, 0))
        weights = self.weights.take(nodes, 0)
        starts = np.zeros(len(nodes) + 2, np.int64)
        back = np.empty_like(weights)
        edges = np.empty(2 * others.size, np.int32), np.empty(2 * others.size, np.float32)
        _unite(others, weights, back, starts, *edges)
        return Graph(starts[:-1], *(part[: starts[-2]] for part in edges))

    def extended(self, communities: Array, drawn: Array) -> Array:
        """A label for every item. An undrawn one takes the weighted vote of its neighbours."""
        labels = np.full(len(drawn), NOISE, np.int32)
        labels[drawn] = communities
        vote_by_weight(self.items, self.weights, np.flatnonzero(~drawn), labels)
        return labels


def table_width(n_wanted: int, share_drawn: float, n_items: int) -> int:
    """0 if no table is worth making."""
    from scipy.special import bdtr

    widths = np.arange(n_wanted, _MAX_WIDENING * (n_wanted + 4))
    enough = widths[bdtr(n_wanted - 1, widths, share_drawn) < _SHORT]
    return min(int(enough[0]), n_items - 1) if len(enough) else 0


class NeighbourTable:
    def __init__(
        self, search: Search | ApproximateSearch, n_items: int, width: int, n_threads: int
    ) -> None:
        everything = np.arange(n_items)
        self._search = search
        self._table = search.nearest(everything, everything, width, n_threads)

    def drawn_neighbours(self, drawn: Array, width: int) -> Neighbours:
        found = Neighbours(np.empty((len(drawn), width), np.int32), np.empty((len(drawn), width)))
        is_short = np.empty(len(drawn), bool)
        _first_drawn(*self._table, drawn, *found, is_short)
        if is_short.any():
            short = np.flatnonzero(is_short)
            again = self._search.nearest(short, np.flatnonzero(drawn), width)
            found.items[short], found.distances[short] = again
        return found

    def ties(self, drawn: Array, n_neighbors: int) -> Ties:
        """As in scanpy, ``n_neighbors`` counts the item itself. At least two items are drawn."""
        items, distances = self.drawn_neighbours(drawn, min(n_neighbors, int(drawn.sum())) - 1)
        weights = np.empty(distances.shape, np.float32)
        weigh(distances.astype(np.float32), weights)  # Rounded as scanpy rounds them.
        return Ties(items, weights)


@kernel
def _first_drawn(
    all_items: Array,
    all_distances: Array,
    drawn: Array,
    items: Array,
    distances: Array,
    is_short: Array,
) -> None:
    for row in range(len(drawn)):
        n_found = at = 0
        while n_found < items.shape[1] and at < all_items.shape[1]:
            items[row, n_found] = all_items[row, at]
            distances[row, n_found] = all_distances[row, at]
            n_found += drawn[all_items[row, at]]
            at += 1
        is_short[row] = n_found < items.shape[1]


@kernel
def weigh(distances: Array, weights: Array) -> None:
    """``exp(-rate * (distance - nearest))``, with the rate at which a row sums to log2(n_neighbors).

    The sum's logarithm is convex in the rate, so Newton's steps rise to it and never pass it.
    """
    width = distances.shape[1]
    target = math.log2(width + 1)
    for row in range(len(distances)):
        lengths = distances[row]
        nearest = total = 0.0
        for at in range(width):
            nearest = nearest if nearest > 0 else lengths[at]
            total += lengths[at]
        highest = (width + 1) / (_LEAST_BANDWIDTH * total) if total > 0 else 0.0
        rate = 0.0
        while True:
            weight_sum = slope = 0.0
            for at in range(width):
                beyond = max(lengths[at] - nearest, 0.0)
                weights[row, at] = math.exp(np.float32(-rate * beyond)) if rate else 1
                weight_sum += weights[row, at]
                slope += weights[row, at] * beyond
            if weight_sum < target + 3e-6 or rate == highest or not slope > 0:
                break
            rate = min(rate + math.log(weight_sum / target) * weight_sum / slope, highest)


@kernel
def _unite(
    others: Array, weights: Array, back: Array, starts: Array, all_others: Array, all_weights: Array
) -> None:
    """The fuzzy union: weights of a and b, in the two directions, make an edge of a + b - ab."""
    n_nodes, width = others.shape
    for node in range(n_nodes):
        for other in others[min(node + 1, n_nodes - 1)]:
            for place in (0, width - 1):
                prefetch(others, (other, place))
                prefetch(weights, (other, place))
        for at in range(width):
            other = np.uint32(others[node, at])
            found = 0
            for place in range(np.uint64(width)):
                found += (np.int64(place) + 1) * (others[other, place] == node)
            back[node, at] = weights[other, max(found - 1, 0)] * (found > 0)
    for node in range(n_nodes):
        for at in range(width):
            is_edge = weights[node, at] > 0
            starts[node + 2] += is_edge
            starts[np.uint32(others[node, at] + 2)] += is_edge & (back[node, at] == 0)
    for node in range(n_nodes):
        starts[node + 2] += starts[node + 1]
    # Until a row is full, the next row's start is where it goes on.
    for node in range(n_nodes):
        for at in range(width):
            other = others[node, at]
            a, b = weights[node, at], back[node, at]
            if a > 0:
                all_others[starts[node + 1]] = other
                all_weights[starts[node + 1]] = a + b - a * b
                starts[node + 1] += 1
                if b == 0:
                    all_others[starts[other + 1]] = node
                    all_weights[starts[other + 1]] = a
                    starts[other + 1] += 1


@kernel
def vote_by_weight(items: Array, weights: Array, undrawn: Array, labels: Array) -> None:
    """A tie goes to the nearer neighbour."""
    for item in undrawn:
        most = total = 0.0
        for weight in weights[item]:
            total += weight
        for neighbour in items[item]:
            votes = 0.0
            for at in range(items.shape[1]):
                votes += weights[item, at] * (labels[items[item, at]] == labels[neighbour])
            if votes > most:
                most = votes
                labels[item] = labels[neighbour]
            if 2 * most > total:
                break
