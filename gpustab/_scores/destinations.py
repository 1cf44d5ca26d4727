"""Where items and whole clusters go in the replicates that do not keep them where they were."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.contingency import cell_of
from gpustab._data.labels import NOISE
from gpustab._ensemble.ensemble import Ensemble
from gpustab._jit.decorators import kernel
from gpustab._scores.stability import Stability
from gpustab._utils.memory import require_memory
from gpustab._utils.threads import map_threads, slices

Array = np.ndarray

_CELLS_PER_TASK = 2**16  # Their tally stays in cache.
_LEAST_ITEMS_PER_TASK = 256
_BYTES_PER_PAIR = 80


class RunnersUp(NamedTuple):
    clusters: Array
    """-1 for an item that never goes to another cluster."""
    shares: Array


def runners_up(ensemble: Ensemble, stands_for: Array, n_threads: int) -> RunnersUp:
    """Each item's commonest cluster but its own, among the replicates that drew it."""
    table, reference, n_items = ensemble.table, ensemble.reference, ensemble.n_items
    width = ensemble.n_clusters + 1
    found = RunnersUp(np.empty(n_items, np.int64), np.empty(n_items))
    columns = stands_for.astype(np.int32) + 1

    def tally(part: slice) -> None:
        visits = np.zeros((part.stop - part.start, width), np.int32)
        _count_visits(reference, table.labels, table.drawn_bits, columns, part.start, visits)
        n_drawn = visits.sum(axis=1)
        rows = np.arange(len(visits))
        visits[:, 0] = visits[rows, reference[part] + 1] = 0
        best = visits.argmax(axis=1)
        found.clusters[part] = best + NOISE
        found.shares[part] = visits[rows, best] / np.where(n_drawn > 0, n_drawn, np.nan)

    size = max(_CELLS_PER_TASK // width, _LEAST_ITEMS_PER_TASK)
    map_threads(tally, slices(n_items, size), n_threads)
    return found


@kernel
def _count_visits(
    reference: Array, labels: Array, bits: Array, columns: Array, start: int, visits: Array
) -> None:
    for replicate in range(len(labels)):
        given = labels[replicate]
        drawn = bits[replicate]
        column_of = columns[replicate]
        for row in range(np.uint64(len(visits))):
            _, label, count = cell_of(reference, given, drawn, np.uint64(start) + row)
            visits[row, np.uint32(column_of[label])] += count


def merges(stability: Stability) -> pd.DataFrame:
    n_clusters = stability.jaccard.shape[1]
    what = f"A row for each pair of {n_clusters:,} clusters"
    require_memory(_BYTES_PER_PAIR * n_clusters**2 // 2, what, "Read the verdicts instead.")
    shares = [stability.merge_shares(cluster)[cluster + 1 :] for cluster in range(n_clusters)]
    first, second = np.triu_indices(n_clusters, 1)
    table = pd.DataFrame({"cluster": first, "other": second})
    table["share"] = np.concatenate([[], *shares])
    return table.sort_values("share", ascending=False, kind="stable", ignore_index=True)
