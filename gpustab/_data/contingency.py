"""The contingency table of two clusterings. Its row 0 and column 0 are noise."""

import numpy as np

from gpustab._jit.decorators import inline, kernel
from gpustab._jit.scalars import ONE


def contingency(first: np.ndarray, second: np.ndarray, n_clusters: tuple[int, int]) -> np.ndarray:
    """How many items have each pair of labels. Those lie below ``n_clusters``."""
    table = np.zeros((n_clusters[0] + 1, n_clusters[1] + 1), np.int64)
    _count_all(first.astype(np.int32), second.astype(np.int32), all_drawn(len(first)), table)
    return table


def all_drawn(n_items: int) -> np.ndarray:
    return np.full(-(-n_items // 8), 255, np.uint8)


@inline
def cell_of(first: np.ndarray, second: np.ndarray, drawn_bits: np.ndarray, item: int) -> tuple:
    """An item's row and column, and 1. For an undrawn item, whatever its labels, three zeros."""
    drawn = drawn_bits[item >> np.uint64(3)] >> (item & np.uint64(7)) & ONE
    return np.uint64(first[item] + 1) * drawn, np.uint64(second[item] + 1) * drawn, np.int64(drawn)


@inline
def count_cells(
    first: np.ndarray, second: np.ndarray, drawn_bits: np.ndarray, table: np.ndarray
) -> None:
    """Add the drawn items to ``table``."""
    for item in range(np.uint64(len(first))):
        row, column, count = cell_of(first, second, drawn_bits, item)
        table[row, column] += count


@kernel
def _count_all(first: np.ndarray, second: np.ndarray, bits: np.ndarray, table: np.ndarray) -> None:
    count_cells(first, second, bits, table)
