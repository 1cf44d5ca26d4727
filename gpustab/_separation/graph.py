"""The graph of each row's nearest neighbours, which follows the data wherever they bend."""

from typing import NamedTuple

import numpy as np

from gpustab._clusterers.neighbours import Search

N_NEIGHBOURS = 10
_MAX_ROWS = 10_000


class Graph(NamedTuple):
    positions: np.ndarray
    """Of its rows, among all that were given."""
    rows: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    lengths: np.ndarray
    has_groups: bool

    @classmethod
    def of(cls, rows: np.ndarray, groups: np.ndarray | None) -> "Graph":
        """No edge joins two rows of one group, or repeated measures would have no other neighbours."""
        positions = np.sort(np.random.default_rng(0).permutation(len(rows))[:_MAX_ROWS])
        rows = rows[positions]
        every = np.arange(len(rows))
        sides = [(every, every)]
        if groups is not None:
            # At random, since cases and controls may be listed in turn.
            is_odd = (
                np.random.default_rng(0).permutation(groups.max() + 1)[groups[positions]] % 2 == 1
            )
            sides = [(every[is_odd], every[~is_odd]), (every[~is_odd], every[is_odd])]
        search = Search(rows, "euclidean")
        sources = []
        targets = []
        lengths = []
        for queries, candidates in sides:
            width = int(np.clip(len(candidates) - 1, 0, N_NEIGHBOURS))
            sources.append(queries.repeat(width))
            found = search.nearest(queries, candidates, width)
            targets.append(found.items.ravel())
            lengths.append(found.distances.ravel())
        edges = np.concatenate(sources), np.concatenate(targets), np.concatenate(lengths)
        return cls(positions, rows, *edges, groups is not None)
