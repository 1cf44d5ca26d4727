"""Narrows one cluster's bit planes down to the graph that must be searched for its core."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpustab._analysis.screen import screen
from gpustab._analysis.splits import find_doubtful
from gpustab._backends.protocol import Backend, Planes
from gpustab._clique.solve import largest_clique
from gpustab._clique.streamed import Budget, Search, prepare_search
from gpustab._runtime.memory import available_bytes

# Up to this size, counting every pair of a cluster is quicker than screening it.
MAX_UNSCREENED_ITEMS = 2048

Core = tuple[np.ndarray, int]
"""Positions of a clique within its cluster, and a bound on the size of any."""
Advance = Callable[[int], object]


def within_free_memory(budget: Budget) -> Budget:
    return budget._replace(max_memory=min(budget.max_memory, available_bytes() // 2))


def search_of_cluster(
    planes: Planes,
    needed: np.ndarray,
    counter: Backend,
    n_threads: int,
    budget: Budget,
    advance: Advance,
) -> Search:
    """Count the links that the cluster's search needs. May reorder ``planes`` in place."""
    if planes.n_items <= min(MAX_UNSCREENED_ITEMS, budget.max_vertices):
        advance(planes.n_items)
        return partial(largest_clique, counter.link(planes, planes, needed), budget.max_nodes)
    slack, splits, presences = screen(planes, needed)
    order = np.argsort(-slack, kind="stable")
    n_proven = np.searchsorted(-slack[order], slack[order], "right")
    for plane in planes.words.reshape(-1, planes.n_items):
        plane[:] = plane[order]

    def lookup(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        down = planes.take(rows)
        return counter.link(down, down if cols is rows else planes.take(cols), needed)

    doubts = partial(find_doubtful, splits.take(order), presences, n_threads)
    search = prepare_search(lookup, doubts, n_proven, within_free_memory(budget), advance)

    def search_in_given_order() -> Core:
        core, bound = search()
        return np.sort(order[core]), bound

    return search_in_given_order
