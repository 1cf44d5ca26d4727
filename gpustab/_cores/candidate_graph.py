"""Narrows one cluster's bit planes down to the graph that must be searched for its core."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gpustab._backends.auto import CountWork
from gpustab._backends.protocol import Backend, HeldPlanes, Planes
from gpustab._cores.clique.solve import largest_clique
from gpustab._cores.clique.streamed import Advance, Budget, Core, Doubts, streamed_clique
from gpustab._cores.item_screen import Screen
from gpustab._cores.pair_screen import find_doubtful

# Up to this size, counting every pair of a cluster is quicker than screening it.
MAX_UNSCREENED_ITEMS = 2048
# With fewer pairs left by the first screen, counting them is quicker than preparing the second.
MIN_UNPROVEN_PAIRS = 2**21
# Of the pairs of large, stable clusters, the screens leave about this share to be counted.
_UNPROVEN_SHARE = 1e-4


def work_of_clusters(sizes: Sequence[int], n_replicates: int) -> CountWork:
    shares = [1 if size <= MAX_UNSCREENED_ITEMS else _UNPROVEN_SHARE for size in sizes]
    n_pairs = sum(share * size**2 / 2 for share, size in zip(shares, sizes, strict=True))
    return CountWork(sum(sizes), n_pairs, n_replicates, 1 / 4)


def core_of_cluster(
    planes: HeldPlanes,
    needed: np.ndarray,
    counter: Backend,
    n_threads: int,
    budget: Budget,
    advance: Advance,
) -> Core:
    """Count the links that the cluster's search needs, and search them. May reorder ``planes`` in place."""
    if planes.n_items <= min(MAX_UNSCREENED_ITEMS, budget.max_vertices):
        with budget.holding(planes.n_items**2):
            links = counter.link(planes, planes, needed)
            advance(planes.n_items)
            return largest_clique(links, budget.max_nodes)
    order, n_proven, doubts = _screened(planes.on_host(), needed, n_threads)
    planes = planes.reordered(order)

    def lookup(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        down = planes.take(rows)
        return counter.link(down, down if cols is rows else planes.take(cols), needed)

    budget = budget.within_free_memory(planes.n_items**2)
    core, bound = streamed_clique(lookup, doubts, n_proven, budget, advance)
    return np.sort(order[core]), bound


def _screened(
    planes: Planes, needed: np.ndarray, n_threads: int
) -> tuple[np.ndarray, np.ndarray, Doubts]:
    """The items, steadiest first, and in that order what `streamed_clique` may take as proven."""
    screen = Screen(planes, needed)
    order = np.argsort(-screen.slacks, kind="stable")
    n_proven = np.searchsorted(-screen.slacks[order], screen.slacks[order], "right")
    if np.maximum(0, np.arange(len(order)) - n_proven).sum() < MIN_UNPROVEN_PAIRS:
        return order, n_proven, lambda rows, cols: np.ones(len(rows), bool)
    splits, allowance = screen.second()
    return order, n_proven, partial(find_doubtful, splits.take(order), allowance, n_threads)
