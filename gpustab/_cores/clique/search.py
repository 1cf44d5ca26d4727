"""Bitset branch and bound, for what the reductions leave.

Candidates are coloured so that vertices of one colour all conflict. A clique takes at most one of
each colour, so only those coloured beyond what would equal the best clique need a branch.
"""

import numpy as np

from gpustab._cores.clique.bitsets import bit_of, pack_rows, subgraph
from gpustab._cores.clique.degrees import degeneracy_order, greedy_clique
from gpustab._jit.decorators import kernel
from gpustab._jit.scalars import lowest_bit, stop_requested
from gpustab._utils.threads import stop_signal

# A node is charged once more for each this many word operations, so that a budget in nodes also
# bounds the time on huge graphs.
_WORDS_PER_NODE = 2**11
_MAX_PENDING_BRANCHES = 2**23


def search(conflicts: np.ndarray, max_nodes: int) -> tuple[np.ndarray, int, int]:
    """Return a clique, a bound on the size of any, and how many nodes were spent."""
    order = degeneracy_order(conflicts)
    conflicts = subgraph(conflicts, order)
    n_vertices, n_words = conflicts.shape
    greedy = greedy_clique(conflicts)
    best, path, ends = np.zeros((3, n_vertices + 2), np.int64)
    best[: len(greedy)] = greedy
    candidates = np.empty((n_vertices + 1, n_words), np.uint64)
    candidates[0] = pack_rows(np.ones(n_vertices, bool))
    branches = np.empty((min(n_vertices**2, _MAX_PENDING_BRANCHES) + n_vertices, 2), np.int32)
    stack = candidates, branches, path, ends
    sets = np.empty((2, n_words), np.uint64)
    size, bound, n_nodes = _branch_and_bound(
        conflicts, best, len(greedy), stack, sets, max_nodes, stop_signal()
    )
    return order[best[:size]], bound, n_nodes


@kernel
def _branch_and_bound(
    conflicts: np.ndarray,
    best: np.ndarray,
    best_size: int,
    stack: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    sets: np.ndarray,
    max_nodes: int,
    stop: np.ndarray,
) -> tuple[int, int, int]:
    # Level d extends the clique path[:d] from candidates[d]. Its untried (vertex, colour) branches
    # are branches[ends[d]:ends[d + 1]], in rising colour.
    candidates, branches, path, ends = stack
    uncoloured, same_colour = sets[0], sets[1]
    n_vertices, n_words = conflicts.shape
    depth = n_nodes = root_colour = 0
    while True:
        colour = work = 0
        end = ends[depth]
        for word in range(n_words):
            uncoloured[word] = candidates[depth, word]
        for first in range(n_words):
            while uncoloured[first]:
                colour += 1
                for word in range(first, n_words):
                    same_colour[word] = uncoloured[word]
                for word in range(first, n_words):
                    while same_colour[word]:
                        vertex = 64 * word + lowest_bit(same_colour[word])
                        uncoloured[word] ^= bit_of(vertex)
                        for later in range(np.uint64(word), np.uint64(n_words)):
                            same_colour[later] &= conflicts[vertex, later]
                        work += n_words - word + 4
                        if depth + colour > best_size:
                            branches[end, 0], branches[end, 1] = vertex, colour
                            end += 1
        ends[depth + 1] = end
        n_nodes += 1 + work // _WORDS_PER_NODE
        if colour == 0 and depth > best_size:
            best_size = depth
            for level in range(depth):
                best[level] = path[level]
        while (
            ends[depth + 1] == ends[depth] or depth + branches[ends[depth + 1] - 1, 1] <= best_size
        ):
            depth -= 1
            if depth < 0:
                return best_size, best_size, n_nodes
        ends[depth + 1] -= 1
        vertex = np.int64(branches[ends[depth + 1], 0])
        if depth == 0:
            root_colour = branches[ends[1], 1]
        if n_nodes >= max_nodes or end + n_vertices > len(branches) or stop_requested(stop):
            return best_size, max(best_size, root_colour), n_nodes
        candidates[depth, vertex >> 6] ^= bit_of(vertex)
        for word in range(n_words):
            candidates[depth + 1, word] = candidates[depth, word] & ~conflicts[vertex, word]
        path[depth] = vertex
        depth += 1
