"""Monti et al.'s consensus, ``together / present``, summed without a matrix of all pairs."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gpustab._backends import with_counter
from gpustab._backends.auto import CountWork
from gpustab._backends.protocol import CONSENSUS_UNIT, Backend
from gpustab._ensemble.ensemble import Ensemble
from gpustab._pairs.each_cluster import map_clusters
from gpustab._utils.threads import spans

_STRIP_LINKS = 2**27
_ROWS_WORTH_A_CALL = 1024


def consensus_sums(
    ensemble: Ensemble, clusters: Sequence[np.ndarray], backend: str, n_threads: int
) -> list[np.ndarray]:
    """For each member, its consensus summed over the others it was drawn with, and their number."""

    def add_up(counter: Backend) -> list[np.ndarray]:
        found = map_clusters(counter.consensus_sums, counter, ensemble.table, clusters, n_threads)
        return [sums / [[CONSENSUS_UNIT], [1]] for sums in found]

    sizes = np.array([len(members) for members in clusters], float)
    work = CountWork(int(sizes.sum()), sizes @ sizes / 2, ensemble.n_replicates, 0)
    return with_counter(backend, n_threads, work, add_up)


def ambiguous_share(ensemble: Ensemble, backend: str, n_threads: int) -> float:
    """PAC: of the pairs ever drawn together, the share whose consensus is in (0.1, 0.9].

    Each limit is a rule for links, so the counts themselves never reach memory.
    """
    work = CountWork(ensemble.n_items, ensemble.n_items**2, ensemble.n_replicates, 1 / 8)
    return with_counter(backend, n_threads, work, partial(_ambiguous_share, ensemble))


def _ambiguous_share(ensemble: Ensemble, counter: Backend) -> float:
    n_items = ensemble.n_items
    planes = counter.pack(ensemble.table, np.arange(n_items))
    present = np.arange(ensemble.n_replicates + 1, dtype=np.int32)
    # A pair that passes only the first rule is ambiguous. One that passes only the second was never
    # drawn, since any other pair above 0.9 is also above 0.1.
    above_lower = present // 10 + 1
    above_upper_or_absent = np.where(present > 0, 9 * present // 10 + 1, 0)
    n_ambiguous = 0
    n_present = n_items * (n_items - 1) // 2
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
