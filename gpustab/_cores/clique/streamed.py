"""A largest clique of a graph that is too large to hold, and whose links are costly to look up.

Vertices come steadiest first. One pass builds a greedy clique, and gives each vertex outside it a
*partner*: a member that it conflicts with and that no other outsider has. An outsider can then be
dropped and its partner kept, as long as no outsider that remains conflicts with that partner (the
crown rule). The outsiders and members still *in dispute* are few, and go to the exact search.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from gpustab._cores.clique.bitsets import bit_of, first_common, pack_rows, unpack_rows
from gpustab._cores.clique.solve import largest_clique
from gpustab._jit.decorators import kernel
from gpustab._utils.memory import SharedRoom, affordable_bytes
from gpustab._utils.threads import slices, spans

Core = tuple[np.ndarray, int]
"""Positions of a clique within its cluster, and a bound on the size of any."""
Advance = Callable[[int], object]
Lookup = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The link bits between two lists of vertices, which may be one object."""
Doubts = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A cheaper test: for each vertex of the first list, False only if it is linked to all of the second."""

DEFAULT_MAX_MEMORY = 10**9
STRIP_ROWS = 2048
BLOCK_COLUMNS = 2**14
_BOUNDING_BLOCK = 4096
_COPIES_IN_SEARCH = 4  # The graph, its connected part, that part reordered, and the search's stack.
_NOBODY = -1


class Budget(NamedTuple):
    max_nodes: int
    max_memory: int = DEFAULT_MAX_MEMORY
    holding: Callable[[int], AbstractContextManager] = nullcontext
    """Waits until searches on other threads leave room for a matrix of so many entries."""

    @property
    def max_entries(self) -> int:
        return 8 * self.max_memory // _COPIES_IN_SEARCH

    @property
    def max_vertices(self) -> int:
        return max(2, math.isqrt(self.max_entries))

    def within_free_memory(self, n_entries: int) -> "Budget":
        """For graphs whose matrices have this many entries in all."""
        n_wanted = min(self.max_memory, -(-n_entries * _COPIES_IN_SEARCH // 8))
        return self._replace(max_memory=affordable_bytes(n_wanted))

    def shared_by(self, n_entries: int) -> "Budget":
        """For searches side by side, whose matrices could have this many entries in all."""
        room = SharedRoom(self.within_free_memory(n_entries).max_entries)
        return self._replace(holding=room.holding)


def streamed_clique(
    lookup: Lookup, doubts: Doubts, n_proven: np.ndarray, budget: Budget, advance: Advance
) -> Core:
    """Vertex v is known to be linked to all below ``n_proven[v]``."""
    graph = _Graph(lookup, doubts, n_proven)
    graph.build_clique(advance)
    disputed = graph.in_dispute(budget)
    settled = np.flatnonzero(graph.is_member & ~disputed)
    greedy = np.flatnonzero(graph.is_member & disputed)
    disputed = np.flatnonzero(disputed)
    if not len(disputed):
        return settled, len(settled)
    searched = disputed[: budget.max_vertices]
    with budget.holding(len(searched) ** 2):
        found, bound = largest_clique(lookup(searched, searched), budget.max_nodes)
        if len(searched) < len(disputed):
            bound = _bound_by_blocks(lookup, disputed, min(_BOUNDING_BLOCK, len(searched)))
    best = max(searched[found], greedy, key=len)
    return np.sort(np.append(settled, best)), len(settled) + bound


def _bound_by_blocks(lookup: Lookup, vertices: np.ndarray, size: int) -> int:
    """A clique takes no more from a block than the block's own bound. Mixed blocks bound best."""
    n_blocks = -(-len(vertices) // size)
    blocks = (vertices[first::n_blocks] for first in range(n_blocks))
    return sum(largest_clique(lookup(block, block), 1)[1] for block in blocks)


class _Graph:
    def __init__(self, lookup: Lookup, doubts: Doubts, n_proven: np.ndarray) -> None:
        self.lookup = lookup
        self.doubts = doubts
        self.n_proven = n_proven
        self.is_member = np.zeros(len(n_proven), bool)
        self.is_free = np.ones(len(n_proven), bool)
        self.partner = np.full(len(n_proven), _NOBODY)

    def build_clique(self, advance: Advance) -> None:
        n_vertices = len(self.n_proven)
        n_interior = int(np.argmin(np.append(self.n_proven >= np.arange(n_vertices), False)))
        self.is_member[:n_interior] = True
        advance(n_interior)
        for strip in spans(n_vertices, STRIP_ROWS, n_interior):
            rows = np.array(strip)
            for members in self._unproven_members(rows):
                # One conflict is enough to put a row outside, so most weak items cost one block.
                rows = rows[~self._find_partners(rows, members)]
                if not len(rows):
                    break
            else:
                self._admit(rows)
            advance(len(strip))

    def in_dispute(self, budget: Budget) -> np.ndarray:
        """The outsiders left with no partner, and every member that one of them conflicts with."""
        disputed = np.zeros(len(self.partner), bool)
        while len(waiting := np.flatnonzero(~self.is_member & ~disputed & (self.partner < 0))):
            if np.count_nonzero(disputed) > budget.max_vertices:
                return np.ones_like(disputed)  # Too many to search, however the rest turns out.
            for part in slices(len(waiting), STRIP_ROWS):
                self._match_or_dispute(waiting[part], disputed)
            self.partner[disputed[self.partner]] = _NOBODY
        return disputed

    def _unproven_members(self, rows: np.ndarray) -> list[np.ndarray]:
        first = self.n_proven[rows].min()
        members = first + np.flatnonzero(self.is_member[first:])
        return [members[part] for part in slices(len(members), BLOCK_COLUMNS)]

    def _conflicts(self, rows: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The members that may conflict with any of the rows, and each row's conflicts with those."""
        members = members[self.doubts(members, rows)]
        if not len(members):
            return members, np.zeros((len(rows), 0), np.uint64)
        return members, ~self.lookup(rows, members) & pack_rows(np.ones(len(members), bool))

    def _match(self, rows: np.ndarray, members: np.ndarray, conflicts: np.ndarray) -> np.ndarray:
        """Give each row the steadiest free member that it conflicts with; return which got one."""
        chosen = np.empty(len(rows), np.int64)
        _take_first_free(conflicts, pack_rows(self.is_free[members]), chosen)
        partners = members[chosen[chosen >= 0]]
        self.partner[rows[chosen >= 0]] = partners
        self.is_free[partners] = False
        return chosen >= 0

    def _find_partners(self, rows: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return which rows conflict with a member."""
        in_conflict = self.doubts(rows, members)
        if in_conflict.any():
            rows = rows[in_conflict]
            members, conflicts = self._conflicts(rows, members)
            self._match(rows, members, conflicts)
            in_conflict[in_conflict] = conflicts.any(axis=1)
        return in_conflict

    def _admit(self, rows: np.ndarray) -> None:
        """Of rows that are linked to every member, admit those that are linked to each other."""
        self.is_member[rows] = True
        rows = rows[self.doubts(rows, rows)]
        if len(rows) < 2:
            return
        conflicts = ~unpack_rows(self.lookup(rows, rows), len(rows))
        np.fill_diagonal(conflicts, False)
        admitted = np.ones(len(rows), bool)
        for row in np.flatnonzero(conflicts.any(axis=1)):
            admitted[row] = not (conflicts[row, :row] & admitted[:row]).any()
        self.is_member[rows] = admitted

    def _match_or_dispute(self, rows: np.ndarray, disputed: np.ndarray) -> None:
        seen = []
        for block in self._unproven_members(rows):
            members, conflicts = self._conflicts(rows, block)
            unmatched = ~self._match(rows, members, conflicts)
            rows = rows[unmatched]
            seen.append((members, rows, conflicts[unmatched]))
            if not len(rows):
                return
        disputed[rows] = True
        for members, counted, conflicts in seen:
            rivals = np.bitwise_or.reduce(conflicts[np.isin(counted, rows)])
            disputed[members[unpack_rows(rivals, len(members))]] = True


@kernel
def _take_first_free(conflicts: np.ndarray, free: np.ndarray, chosen: np.ndarray) -> None:
    for row in range(len(conflicts)):
        chosen[row] = column = first_common(conflicts[row], free, np.int64(0))
        if column >= 0:
            free[column >> 6] ^= bit_of(column)
