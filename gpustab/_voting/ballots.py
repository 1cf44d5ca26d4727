"""Counts votes: each replicate's clusters are matched to the majority so far, and then added."""

import numpy as np

from gpustab._data.contingency import contingency
from gpustab._jit.decorators import kernel
from gpustab._utils.memory import require_memory
from gpustab._voting.matching import match

_BYTES_PER_CELL = 56  # Nearly all for scoring the votes, if every cell holds some.
_ENOUGH_DRAWN = 0.25


class BallotBox:
    def __init__(self, reference: np.ndarray, matching: str, seed: int) -> None:
        self.matching = matching
        self.generator = np.random.default_rng(seed)
        self.counts = np.zeros((len(reference), 0), np.int32)
        self._widen(max(int(reference.max()) + 1, 1))
        # Until an item has a vote, its reference label stands in for its majority. That numbers the
        # clusters as in the reference, and lets small resamples that barely overlap be matched.
        self.majority = reference.astype(np.intp)
        self._dissenters = np.empty(len(reference), np.intp)

    def _widen(self, n_columns: int) -> None:
        if n_columns > self.counts.shape[1]:
            what = f"The votes of {len(self.counts):,} items for {n_columns:,} clusters"
            n_bytes = _BYTES_PER_CELL * len(self.counts) * n_columns
            require_memory(n_bytes, what, "Use fewer clusters.")
            self.counts = np.pad(self.counts, [(0, 0), (0, n_columns - self.counts.shape[1])])

    def add(self, labels: np.ndarray, counted: np.ndarray | None) -> None:
        """Items that are labelled -1, or not counted, get no vote."""
        # They hold ballot 0, which is handled like the others: a branch on a random draw is slow.
        ballots = np.add(labels, 1, dtype=np.int32)
        if counted is not None:
            ballots *= counted
        matched = self._match(ballots)
        n_dissenters = _cast(ballots, matched, self.majority, self.counts, self._dissenters)
        items = self._dissenters[:n_dissenters]
        coins = self.generator.integers(2, size=n_dissenters)
        _recount(items, matched.take(ballots.take(items)), coins, self.counts, self.majority)

    def _match(self, ballots: np.ndarray) -> np.ndarray:
        """The cluster for which each ballot votes; any one for ballot 0, and for those unused."""
        n_labels = int(ballots.max())
        width = self.counts.shape[1]
        crossed = contingency(ballots - 1, self.majority, (n_labels, width))[1:]
        used = np.flatnonzero(crossed.any(axis=1))
        self._widen(len(used))
        rows = np.zeros(n_labels + 1, np.int64)
        table = np.zeros((self.counts.shape[1],) * 2, int)
        _number_by_appearance(ballots, len(used), rows)
        table[rows[used + 1] - 1, :width] = crossed[used, 1:]
        return match(table, self.matching, self.generator).take(rows - 1)


class NoiseTally:
    """How often each item is noise.

    An undrawn item may just follow its nearest drawn one, which makes even a far outlier a member.
    So the replicates that drew an item decide, unless they are too few.
    """

    def __init__(self, n_items: int) -> None:
        # Row 0 is of the replicates that drew the item, and row 1 of all that voted on it.
        self._noise, self._votes = np.zeros((2, 2, n_items), np.int32)

    def add(self, labels: np.ndarray, drawn: np.ndarray, predicts: bool) -> None:
        is_noise = labels < 0
        # Where no undrawn item has a cluster, -1 says only that they were not labelled.
        voted = drawn | (predicts and not (is_noise | drawn).all())
        for row, counted in enumerate((drawn, voted)):
            self._votes[row] += counted
            self._noise[row] += counted & is_noise

    def shares(self) -> np.ndarray:
        of_drawn, of_all = self._noise / np.maximum(self._votes, 1)
        return np.where(self._votes[0] >= _ENOUGH_DRAWN * self._votes[1], of_drawn, of_all)


@kernel
def _number_by_appearance(ballots: np.ndarray, n_used: int, rows: np.ndarray) -> None:
    """From 1 on, so that the ballots' own names cannot affect a tie."""
    n_seen = item = 0
    while n_seen < n_used:
        if ballots[item] > 0 and rows[ballots[item]] == 0:
            rows[ballots[item]] = n_seen = n_seen + 1
        item += 1


@kernel
def _cast(
    ballots: np.ndarray,
    matched: np.ndarray,
    majority: np.ndarray,
    counts: np.ndarray,
    dissenters: np.ndarray,
) -> int:
    """Vote for the matched clusters. List the items that vote against their majority, and count them."""
    n_dissenters = 0
    for item in range(np.uint64(len(ballots))):
        chosen = matched[np.uint32(ballots[item])]
        votes = ballots[item] > 0
        counts[item, np.uint64(chosen)] += votes
        dissenters[np.uint64(n_dissenters)] = item
        n_dissenters += votes & (chosen != majority[item])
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
