"""What the CPU backends do alike."""

from collections.abc import Callable, Sequence

import numpy as np

from gpustab._backends.protocol import CONSENSUS_UNIT, Backend, LabelTable, Planes
from gpustab._jit.decorators import kernel
from gpustab._utils.threads import slices

_STRIP_PAIRS = 2**23
_MIN_STRIP_ROWS = 64


class HostBackend(Backend[Planes]):
    def __init__(self, n_threads: int) -> None:
        self.n_threads = n_threads

    def packer(self, table: LabelTable, groups: Sequence[np.ndarray]) -> Callable[[int], Planes]:
        return lambda group: self.pack(table, groups[group])

    def hold(self, planes: Planes) -> Planes:
        return planes

    def consensus_sums(self, planes: Planes) -> np.ndarray:
        sums = np.zeros((2, planes.n_items), np.int64)
        for strip in slices(planes.n_items, max(_MIN_STRIP_ROWS, _STRIP_PAIRS // planes.n_items)):
            rows = planes.take(strip)
            cols = planes.take(slice(strip.stop)) if strip.start else rows
            _add_consensus(*self.count(rows, cols), strip.start, sums[0], sums[1])
        return sums


@kernel
def _add_consensus(
    together: np.ndarray, present: np.ndarray, top: int, sums: np.ndarray, n_others: np.ndarray
) -> None:
    """Add each pair left of the diagonal to both of its items."""
    for row in range(len(together)):
        total = n_present = 0
        for col in range(np.uint64(top + row)):
            consensus = int(together[row, col] / max(present[row, col], 1) * CONSENSUS_UNIT)
            is_present = present[row, col] > 0
            sums[col] += consensus
            n_others[col] += is_present
            total += consensus
            n_present += is_present
        sums[top + row] += total
        n_others[top + row] += n_present
