"""Rules that settle vertices without search, and always leave some largest clique possible.

They work on the conflict graph, and shrink the set of ``open_`` vertices in place.
"""

import numpy as np

from gpustab._cores.clique.bitsets import bit_of, first_common, members
from gpustab._jit.decorators import inline, kernel
from gpustab._jit.scalars import ZERO, lowest_bit, popcount, stop_requested
from gpustab._utils.threads import stop_signal

# Word operations that domination may spend on one graph: a few seconds.
_DOMINATION_BUDGET = 2**31


def reduce(conflicts: np.ndarray, open_: np.ndarray) -> np.ndarray:
    """Apply the rules until none changes anything, and return the vertices that they chose."""
    n_vertices, n_words = conflicts.shape
    chosen = np.zeros(n_words, np.uint64)
    sets = np.empty((3, n_words), np.uint64)
    lists = np.empty((4, n_vertices + 1), np.int64)
    budget = _DOMINATION_BUDGET
    while not stop_signal()[0]:
        before = open_.copy()
        _settle_by_relaxation(conflicts, members(open_), open_, chosen, sets, lists, stop_signal())
        budget = _drop_dominators(conflicts, open_, chosen, sets, budget, stop_signal())
        if np.array_equal(before, open_):
            break
    return members(chosen)


@kernel
def _settle_by_relaxation(
    conflicts: np.ndarray,
    vertices: np.ndarray,
    open_: np.ndarray,
    chosen: np.ndarray,
    sets: np.ndarray,
    lists: np.ndarray,
    stop: np.ndarray,
) -> None:
    """Nemhauser and Trotter's rule: keep what the linear relaxation sets to a whole number.

    The relaxation is a maximum matching between a left and a right copy of the vertices. The
    left copies that alternating paths reach from an unmatched one belong to a largest clique,
    and the right copies that they pass are those vertices' conflicts.
    """
    unmatched, unseen, reached = sets[0], sets[1], sets[2]
    left_of, right_of, path, cursor = lists[0], lists[1], lists[2], lists[3]
    for word in range(len(open_)):
        unmatched[word] = open_[word]
    for vertex in vertices:
        right_of[vertex] = -1
    grew = True
    while grew:
        grew = False
        for word in range(len(open_)):
            unseen[word] = open_[word]
            reached[word] = ZERO
        for root in vertices:
            if stop_requested(stop):
                return
            if right_of[root] >= 0:
                continue
            depth = 0
            path[0], cursor[0] = root, -1
            while depth >= 0:
                left = path[depth]
                reached[left >> 6] |= bit_of(left)
                right = -1
                if cursor[depth] < 0:
                    right = first_common(conflicts[left], unmatched, np.int64(0))
                    cursor[depth] = 0
                if right >= 0:
                    unmatched[right >> 6] ^= bit_of(right)
                    for step in range(depth, -1, -1):
                        left_of[right] = path[step]
                        right, right_of[path[step]] = right_of[path[step]], right
                    grew = True
                    break
                right = first_common(conflicts[left], unseen, cursor[depth])
                if right < 0:
                    depth -= 1
                    continue
                unseen[right >> 6] ^= bit_of(right)
                cursor[depth] = right >> 6
                depth += 1
                path[depth], cursor[depth] = left_of[right], -1
    for word in range(len(open_)):
        chosen[word] |= reached[word] & unseen[word]
        open_[word] &= reached[word] ^ unseen[word]


@inline
def _witness(conflicts: np.ndarray, rival: int, others: np.ndarray, flip: np.uint64) -> int:
    """A vertex of ``others`` that is linked to the rival, or with ``flip`` conflicts with it; or -1."""
    for word in range(np.uint64(len(others))):
        failed = others[word] & ~(conflicts[rival, word] ^ flip)
        if failed and np.int64(word) == rival >> 6:
            failed &= ~bit_of(rival)
        if failed:
            return 64 * np.int64(word) + lowest_bit(failed)
    return -1


@inline
def _take_match(
    conflicts: np.ndarray, rivals: np.ndarray, others: np.ndarray, flip: np.uint64
) -> tuple[int, int]:
    """Take rivals until one has no witness. Return it or -1, and how many were tried."""
    rival = first_common(rivals, rivals, np.int64(0))
    n_tried = 0
    while rival >= 0:
        rivals[rival >> 6] ^= bit_of(rival)
        witness = _witness(conflicts, rival, others, flip)
        n_tried += 1
        if witness < 0:
            break
        # It rules out most other rivals too. If it is one itself, this rival is its witness.
        for word in range(np.uint64(rival >> 6), np.uint64(len(rivals))):
            rivals[word] &= conflicts[witness, word] ^ flip
        rival = first_common(rivals, rivals, rival >> 6)
    return rival, n_tried


@kernel
def _drop_dominators(
    conflicts: np.ndarray,
    open_: np.ndarray,
    chosen: np.ndarray,
    sets: np.ndarray,
    budget: int,
    stop: np.ndarray,
) -> int:
    """Drop each vertex that conflicts with another and with all of that one's conflicts.

    The other could take its place in any clique. A vertex left with no conflict is chosen.

    A vertex with few conflicts looks among these *rivals* for those to drop. One with few links
    flips the search, and looks for a stand-in: a rival that has all of its links. A stand-in has
    no fewer links, so between them the two searches find every such pair.
    """
    rivals, others = sets[0], sets[1]
    for vertex in range(len(conflicts)):
        if not open_[vertex >> 6] & bit_of(vertex) or stop_requested(stop):
            continue
        conflicting = conflicts[vertex]
        if budget > 0:
            n_open = n_rivals = 0
            for word in range(len(open_)):
                rivals[word] = conflicting[word] & open_[word]
                n_open += popcount(open_[word])
                n_rivals += popcount(rivals[word])
            flip = ~ZERO if 2 * n_rivals > n_open else ZERO
            for word in range(len(open_)):
                others[word] = (conflicting[word] ^ flip) & open_[word]
            others[vertex >> 6] &= ~bit_of(vertex)
            while open_[vertex >> 6] & bit_of(vertex):
                match, n_tried = _take_match(conflicts, rivals, others, flip)
                budget -= n_tried * len(open_)
                if match < 0:
                    break
                dropped = vertex if flip else match
                open_[dropped >> 6] ^= bit_of(dropped)
        is_open = open_[vertex >> 6] & bit_of(vertex)
        if is_open and first_common(conflicting, open_, np.int64(0)) < 0:
            open_[vertex >> 6] ^= bit_of(vertex)
            chosen[vertex >> 6] |= bit_of(vertex)
    return budget
