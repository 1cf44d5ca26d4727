"""Monti et al.'s consensus, ``together / present``, summed over streamed strips of pairs."""

import numpy as np

from gpustab._backends import counting_backend
from gpustab._ensemble.ensemble import Ensemble
from gpustab._runtime.jit import kernel
from gpustab._runtime.threads import spans

_STRIP_PAIRS, _MIN_STRIP_ROWS = 2**23, 64
_STRIP_LINKS = 2**27
_ROWS_WORTH_A_CALL = 1024


def consensus_sums(
    ensemble: Ensemble, items: np.ndarray, backend: str, n_threads: int
) -> np.ndarray:
    """For each item, its consensus summed over the others it was drawn with, and their number."""
    counter = counting_backend(backend, n_threads, len(items) ** 2, ensemble.n_replicates)
    planes, sums = counter.pack(ensemble._table, items), np.zeros((2, len(items)))
    for span in spans(len(items), max(_MIN_STRIP_ROWS, _STRIP_PAIRS // len(items))):
        rows = planes.take(slice(span.start, span.stop))
        cols = planes.take(slice(span.stop)) if span.start else rows
        _add_consensus(*counter.count(rows, cols), span.start, sums[0], sums[1])
    return sums


@kernel
def _add_consensus(
    together: np.ndarray, present: np.ndarray, top: int, sums: np.ndarray, n_others: np.ndarray
) -> None:
    """Add each pair left of the diagonal to both of its items."""
    for row in range(len(together)):
        total, n_present = 0.0, 0
        for col in range(np.uint64(top + row)):
            consensus = together[row, col] / max(present[row, col], 1)
            is_present = present[row, col] > 0
            sums[col] += consensus
            n_others[col] += is_present
            total += consensus
            n_present += is_present
        sums[top + row] += total
        n_others[top + row] += n_present


def ambiguous_share(ensemble: Ensemble, backend: str, n_threads: int) -> float:
    """PAC: of the pairs ever drawn together, the share whose consensus is in (0.1, 0.9].

    Each limit is a rule for links, so the counts themselves never reach memory.
    """
    n_items, n_replicates = ensemble.n_items, ensemble.n_replicates
    counter = counting_backend(backend, n_threads, n_items**2, n_replicates)
    planes = counter.pack(ensemble._table, np.arange(n_items))
    present = np.arange(n_replicates + 1, dtype=np.int32)
    # A pair that passes only the first rule is ambiguous. One that passes only the second was never
    # drawn, since any other pair above 0.9 is also above 0.1.
    above_lower = present // 10 + 1
    above_upper_or_absent = np.where(present > 0, 9 * present // 10 + 1, 0)
    n_ambiguous, n_present = 0, n_items * (n_items - 1) // 2
    # Strips end at the diagonal, and eight or more of them cover little beyond one triangle.
    n_rows = min(max(n_items // 8, _ROWS_WORTH_A_CALL), -(-_STRIP_LINKS // n_items))
    for span in spans(n_items, n_rows):
        rows, cols = planes.take(slice(span.start, span.stop)), planes.take(slice(span.stop))
        lower = counter.link(rows, cols, above_lower)
        upper = counter.link(rows, cols, above_upper_or_absent)
        just_one = (lower ^ upper) & _earlier_items(span, lower.shape[1])
        n_ambiguous += int(np.bitwise_count(just_one & lower).sum())
        n_present -= int(np.bitwise_count(just_one & upper).sum())
    return n_ambiguous / n_present if n_present else float("nan")


def _earlier_items(items: range, n_words: int) -> np.ndarray:
    """For each item, a row of bits that are set for the items before it."""
    masks = np.array([2**n_bits - 1 for n_bits in range(65)], np.uint64)
    return masks.take(np.array(items)[:, None] - 64 * np.arange(n_words), mode="clip")
