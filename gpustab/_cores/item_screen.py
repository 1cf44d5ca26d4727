"""Proves most pairs of a stable cluster linked, without counting them.

In each replicate, call one label the cluster's *home*. Let p be the replicates that drew an item,
and s those of them in which it was not at home. A pair is present at least ``p_i + p_j - m`` times
and apart at most ``s_i + s_j`` times. How often it may be apart and still linked is at least a
straight line in ``present``, so each item has a *slack*, and two slacks that sum to 0 or more prove
a link. Any choice of homes or line is exact; a good one only proves more.
"""

from itertools import groupby

import numpy as np

from gpustab._backends.protocol import WORD_BITS, Planes
from gpustab._cores.pair_screen import UNIT, Allowance, Splits

_HOME_SAMPLE = 500
_ONE = UNIT // 2  # Slopes are whole multiples of 1 / _ONE.

# A replicate splits the cluster if more than this share of the items are away from home.
_SPLIT_SHARE = 0.01
# At most one replicate in this many counts as a split, so that testing a pair stays cheap.
_FEW = 4


class Screen:
    def __init__(self, planes: Planes, needed: np.ndarray) -> None:
        self._planes = planes
        self._needed = needed
        self._sample = _, clustered, digits = _sampled_bits(planes)
        self._homes, self._at_home = _majority(clustered, digits)
        self._n_drawn, self._n_away = _drawn_and_away(planes, self._homes)
        self.slacks, self._slope = _slacks_and_slope(self._n_drawn, self._n_away, needed)

    def second(self) -> tuple[Splits, Allowance]:
        """What the second screen needs. The planes must still be in their first order."""
        drawn, clustered, digits = self._sample
        seconds, _ = _majority(clustered & ~self._at_home, digits)
        worst = _worst_replicates(_count_items(drawn & ~self._at_home) / len(drawn))
        off_first, off_second = _off_parts(self._planes, self._homes, seconds, worst)
        n_split_off = np.bitwise_count(off_first).sum(axis=0, dtype=np.int64)
        splits = Splits(
            off_first.view(np.int64),
            off_second.view(np.int64),
            _undrawn(self._planes, len(self._needed) - 1).view(np.int64),
            self.slacks + UNIT * n_split_off,
            self._n_drawn,
            self._n_away - n_split_off,
        )
        return splits, Allowance(self._needed, np.uint32(2 * self._slope))


def _drawn_and_away(planes: Planes, homes: np.ndarray) -> np.ndarray:
    counts = np.zeros((2, planes.n_items), np.int64)
    for word, drawn in enumerate(planes.words[0]):
        counts += np.bitwise_count([drawn, drawn ^ _labelled(planes, homes, word)])
    return counts


def _slacks_and_slope(
    n_drawn: np.ndarray, n_away: np.ndarray, needed: np.ndarray
) -> tuple[np.ndarray, int]:
    n_replicates = len(needed) - 1
    presents = np.arange(max(0, 2 * n_drawn.min() - n_replicates), n_replicates + 1)
    allowed = presents - needed[presents]
    # Under either rule the allowance is convex but for rounding, so follow it where most pairs are.
    middle = max(0, 2 * int(np.median(n_drawn)) - n_replicates - presents[0])
    low, high = max(0, middle - 100), min(len(presents) - 1, middle + 100)
    slope = max(0, _ONE * (allowed[high] - allowed[low]) // max(1, high - low))
    # Disagreements are whole, so the line may pass above the allowance by anything less than one.
    shortfall = (slope * presents - _ONE * allowed).max() - (_ONE - 1)
    return 2 * (slope * n_drawn - _ONE * n_away) - slope * n_replicates - shortfall, slope


def _sampled_bits(planes: Planes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Drawn, clustered, and each digit of the label, as booleans of shape (items, replicates)."""
    sample = planes.words[:, :, :: 1 + planes.n_items // _HOME_SAMPLE].transpose(0, 2, 1).copy()
    bits = np.unpackbits(sample.view(np.uint8), axis=2, bitorder="little").view(bool)
    return bits[0], bits[int(planes.has_noise)], bits[1 + planes.has_noise :]


def _count_items(bits: np.ndarray) -> np.ndarray:
    """The sample is small, and short integers are summed several times as fast."""
    return np.asarray(bits.view(np.uint8).sum(axis=0, dtype=np.uint16))


def _majority(voters: np.ndarray, digits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A label for each replicate, as (label planes, words), and the voters that have it.

    Deciding digit by digit finds the majority label if there is one.
    """
    labels = np.empty((len(digits), voters.shape[1]), bool)
    for label, digit in zip(labels, digits, strict=True):
        label[:] = 2 * _count_items(digit & voters) > _count_items(voters)
        voters = voters & (digit == label)
    return np.packbits(labels, axis=1, bitorder="little").view(np.uint32), voters


def _labelled(planes: Planes, labels: np.ndarray, word: int) -> np.ndarray:
    """One word of each item's bits for "drawn, and given this replicate's label"."""
    same = planes.words[int(planes.has_noise), word]
    digits = planes.words[1 + planes.has_noise :, word]
    for plane, digit in zip(digits, labels[:, word], strict=True):
        same = same & ~(plane ^ digit)
    return np.asarray(same)


def _worst_replicates(away_shares: np.ndarray) -> list[int]:
    """In order, the splits and as many of the next worst as fill their last word."""
    n_splits = min(int((away_shares > _SPLIT_SHARE).sum()), len(away_shares) // _FEW)
    return sorted(np.argsort(-away_shares, kind="stable")[: n_splits + -n_splits % 64].tolist())


def _off_parts(
    planes: Planes, homes: np.ndarray, seconds: np.ndarray, replicates: list[int]
) -> np.ndarray:
    bits = np.zeros((2, -(-len(replicates) // 64), planes.n_items), np.uint64)
    for word, chosen in groupby(enumerate(replicates), lambda pair: pair[1] // WORD_BITS):
        drawn = planes.words[0, word]
        at_home = _labelled(planes, homes, word)
        # Where only noise is away, the second label is arbitrary and may be the first.
        in_second = _labelled(planes, seconds, word) & ~at_home
        off = np.array([drawn ^ at_home, drawn ^ in_second], np.uint64)
        for place, replicate in chosen:
            bits[:, place // 64] |= (off >> replicate % WORD_BITS & 1) << place % 64
    return bits


def _undrawn(planes: Planes, n_replicates: int) -> np.ndarray:
    """In words of 64 replicates."""
    bits = np.zeros((-(-n_replicates // 64), planes.n_items), np.uint64)
    for word, drawn in enumerate(planes.words[0]):
        replicates = np.uint64(2 ** min(WORD_BITS, n_replicates - word * WORD_BITS) - 1)
        bits[word // 2] |= (drawn ^ replicates) << word % 2 * WORD_BITS
    return bits
