"""Reduce the conflict graph, split it into its connected parts, and search each."""

import numpy as np

from gpustab._cores.clique.bitsets import members, pack_rows, subgraph
from gpustab._cores.clique.reductions import reduce
from gpustab._cores.clique.search import search
from gpustab._utils.threads import run_interruptibly, stop_signal


def largest_clique(links: np.ndarray, max_nodes: int) -> tuple[np.ndarray, int]:
    """Return a clique's sorted vertices and a bound on the size of any. Overwrites ``links``."""
    return run_interruptibly(lambda: _solve(links, max_nodes))


def _solve(links: np.ndarray, max_nodes: int) -> tuple[np.ndarray, int]:
    vertices = np.arange(len(links))
    open_ = pack_rows(np.ones(len(links), bool))
    conflicts = np.invert(links, out=links)
    conflicts &= open_
    conflicts[vertices, vertices >> 6] &= ~(np.uint64(1) << (vertices & 63).astype(np.uint64))
    clique = [reduce(conflicts, open_)]
    upper_bound = len(clique[0])
    for part in sorted(_connected_parts(conflicts, open_), key=len):
        if stop_signal()[0]:
            break
        found, bound, n_nodes = search(subgraph(conflicts, part), max_nodes)
        clique.append(part[found])
        # The relaxation left every vertex at one half, which is a bound too.
        upper_bound += min(bound, len(part) // 2)
        max_nodes -= n_nodes
    return np.sort(np.concatenate(clique)), upper_bound


def _connected_parts(conflicts: np.ndarray, open_: np.ndarray) -> list[np.ndarray]:
    parts = []
    unseen = open_.copy()
    while unseen.any() and not stop_signal()[0]:
        before = unseen.copy()
        frontier = members(unseen)[:1]
        while len(frontier):
            reached = np.zeros_like(unseen)
            for vertex in frontier:
                reached |= conflicts[vertex]
            frontier = members(reached & unseen)
            unseen &= ~reached
        parts.append(members(before & ~unseen))
    return parts
