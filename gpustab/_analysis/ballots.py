"""Counts votes: each replicate's clusters are matched to the majority so far, and then added."""

import numpy as np

from gpustab._analysis.matching import match
from gpustab._runtime.jit import kernel
from gpustab._runtime.memory import require_memory

_BYTES_PER_CELL = 48  # Nearly all for scoring the votes, if every cell holds some.


class BallotBox:
    def __init__(self, reference: np.ndarray, matching: str, seed: int) -> None:
        self.matching, self.generator = matching, np.random.default_rng(seed)
        self.counts = np.zeros((len(reference), 0), np.int32)
        self._widen(max(int(reference.max()) + 1, 1))
        # Until an item has a vote, its reference label stands in for its majority. That numbers the
        # clusters as in the reference, and lets small resamples that barely overlap be matched.
        self.majority = reference.astype(np.intp)
        self._dissenters = np.empty(len(reference), np.intp)

    def _widen(self, n_columns: int) -> None:
        if n_columns > self.counts.shape[1]:
            what = f"The votes of {len(self.counts):,} items for {n_columns:,} clusters"
            require_memory(
                _BYTES_PER_CELL * len(self.counts) * n_columns, what, "Use fewer clusters."
            )
            self.counts = np.pad(self.counts, [(0, 0), (0, n_columns - self.counts.shape[1])])

    def add(self, labels: np.ndarray) -> None:
        """Items labelled -1 get no vote."""
        own = labels.astype(np.int32)
        n_own = _renumber(own, np.full(int(labels.max()) + 1, -1, np.int32))
        self._widen(n_own)
        table = np.zeros((self.counts.shape[1],) * 2, np.int64)
        _cross(own, self.majority, table)
        matched = match(table, self.matching, self.generator)
        n_dissenters = _cast(own, matched, self.majority, self.counts, self._dissenters)
        items = self._dissenters[:n_dissenters]
        coins = self.generator.integers(2, size=n_dissenters)
        _recount(items, matched.take(own.take(items)), coins, self.counts, self.majority)


@kernel
def _renumber(labels: np.ndarray, numbers: np.ndarray) -> int:
    """Number the clusters in order of appearance, so that their names cannot affect a tie."""
    n_clusters = 0
    for item in range(len(labels)):
        label = labels[item]
        if label >= 0:
            if numbers[label] < 0:
                numbers[label] = n_clusters
                n_clusters += 1
            labels[item] = numbers[label]
    return n_clusters


@kernel
def _cross(labels: np.ndarray, majority: np.ndarray, table: np.ndarray) -> None:
    for item in range(len(labels)):
        if labels[item] >= 0 and majority[item] >= 0:
            table[labels[item], majority[item]] += 1


@kernel
def _cast(
    labels: np.ndarray,
    matched: np.ndarray,
    majority: np.ndarray,
    counts: np.ndarray,
    dissenters: np.ndarray,
) -> int:
    """Vote for the matched clusters. List the items that vote against their majority, and count them."""
    n_dissenters = 0
    for item in range(len(labels)):
        if labels[item] >= 0:
            chosen = matched[labels[item]]
            counts[item, chosen] += 1
            dissenters[n_dissenters] = item
            n_dissenters += chosen != majority[item]
    return n_dissenters


@kernel
def _recount(
    items: np.ndarray,
    chosen: np.ndarray,
    coins: np.ndarray,
    counts: np.ndarray,
    majority: np.ndarray,
) -> None:
    """An item's latest vote takes the majority if it leads, or ties and its coin shows 1."""
    for index, item in enumerate(items):
        held = counts[item, majority[item]] if majority[item] >= 0 else 0
        if counts[item, chosen[index]] + coins[index] > held:
            majority[item] = chosen[index]
