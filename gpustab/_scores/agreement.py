"""How far two clusterings agree on pairs, from their contingency table: O(n), never O(n^2)."""

from typing import NamedTuple

import numpy as np

from gpustab._data.contingency import all_drawn, count_cells
from gpustab._jit.decorators import inline, kernel
from gpustab._utils.memory import require_memory
from gpustab._utils.threads import map_threads, slices

_ITEMS_PER_TASK = 2**22


class Agreement(NamedTuple):
    """Numbers of pairs, for each comparison. Noise is together with nothing."""

    total: np.ndarray
    in_first: np.ndarray
    in_second: np.ndarray
    in_both: np.ndarray

    def distance(self) -> np.ndarray:
        """The share of pairs that are together in just one of the two."""
        return (self.in_first + self.in_second - 2 * self.in_both) / np.maximum(self.total, 1)

    def chance_distance(self) -> np.ndarray:
        """The distance expected if both kept their cluster sizes but were shuffled."""
        a = self.in_first / np.maximum(self.total, 1)
        b = self.in_second / np.maximum(self.total, 1)
        return a * (1 - b) + b * (1 - a)

    def normalized_distance(self) -> np.ndarray:
        """Haslbeck and Wulff's equation 6. Two trivial clusterings count as no better than chance."""
        chance = self.chance_distance()
        return np.divide(self.distance(), chance, out=np.ones(len(chance)), where=chance > 0)

    def jaccard_distance(self) -> np.ndarray:
        """Of the pairs together in either, the share not in both; 1 if there are none."""
        return 1 - self.in_both / np.maximum(self.in_first + self.in_second - self.in_both, 1)


def compare(
    labels: np.ndarray,
    comparisons: np.ndarray,
    drawn_bits: np.ndarray | None = None,
    n_threads: int = 1,
) -> Agreement:
    """Compare the rows of ``labels`` named in each line of ``comparisons``.

    Given ``drawn_bits``, only the items drawn in both count.
    """
    n_labels = max(int(labels.max()), 0) + 2
    what = f"Tables of {n_labels:,} clusters squared"
    require_memory(4 * n_threads * n_labels**2, what, "Use fewer.")
    bits = all_drawn(labels.shape[1])[None] if drawn_bits is None else drawn_bits
    labels, bits = labels.view(), bits.view()
    labels.flags.writeable = bits.flags.writeable = False  # So one compiled version serves all.
    counts = np.empty((len(comparisons), 4), np.int64)

    def work(part: slice) -> None:
        table = np.empty((n_labels, n_labels), np.int32)
        chosen = np.array(comparisons[part], np.int64)
        shared = np.empty_like(bits[0])
        _count_pairs(labels, bits, chosen, shared, table, counts[part])

    n_per_task = max(1, _ITEMS_PER_TASK // labels.shape[1])
    map_threads(work, slices(len(comparisons), n_per_task), n_threads)
    return Agreement(*counts.T)


def successive_pairs(n_replicates: int) -> np.ndarray:
    """Replicates 0 and 1, 2 and 3, and so on, which makes the comparisons independent."""
    return np.arange(n_replicates // 2 * 2).reshape(-1, 2)


@kernel
def _count_pairs(
    labels: np.ndarray,
    bits: np.ndarray,
    comparisons: np.ndarray,
    shared: np.ndarray,
    table: np.ndarray,
    counts: np.ndarray,
) -> None:
    size = len(table)
    for index in range(len(comparisons)):
        first, second = comparisons[index, 0], comparisons[index, 1]
        for byte in range(len(shared)):
            shared[byte] = bits[first % len(bits), byte] & bits[second % len(bits), byte]
        for row in range(size):
            for col in range(size):
                table[row, col] = 0
        count_cells(labels[first], labels[second], shared, table)
        n_shared = in_first = in_second = in_both = 0
        for row in range(size):
            in_row = in_col = 0
            for col in range(size):
                in_row += table[row, col]
                in_col += table[col, row]
                in_both += _n_pairs(table[row, col]) * (row > 0 and col > 0)
            n_shared += in_row
            in_first += _n_pairs(in_row) * (row > 0)
            in_second += _n_pairs(in_col) * (row > 0)
        counts[index, 0] = _n_pairs(n_shared)
        counts[index, 1] = in_first
        counts[index, 2] = in_second
        counts[index, 3] = in_both


@inline
def _n_pairs(n_items: int) -> np.int64:
    return np.int64(n_items) * (n_items - 1) // 2
