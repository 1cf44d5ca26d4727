"""Gathers batches of replicates into an ensemble's arrays, and accounts for failed fits."""

from functools import cached_property

import numpy as np

from gpustab._data.labels import label_dtype
from gpustab._fitting.runner import ATTEMPTS, Batch
from gpustab._utils.errors import failed_fit, warn
from gpustab._utils.memory import require_memory

# If this many replicates at the start are all dropped, the clusterer is taken to fail always.
_HOPELESS = 3


class Failures:
    def __init__(self, n_replicates: int) -> None:
        self.n_replicates = n_replicates
        self.n_seen = self.n_dropped = self.n_failed_fits = 0
        self.error: Exception | None = None

    def add(self, batch: Batch) -> np.ndarray:
        """Return which of the batch's replicates are kept."""
        kept = batch.attempts < ATTEMPTS
        n_missing = min(_HOPELESS, self.n_replicates) - self.n_seen
        decides = self.n_dropped == self.n_seen and 0 < n_missing <= len(kept)
        self.n_seen += len(kept)
        self.n_dropped += int(np.count_nonzero(~kept))
        self.n_failed_fits += int(batch.attempts.sum())
        self.error = batch.error or self.error
        if decides and not kept[:n_missing].any():
            raise failed_fit(self.error or ValueError("Every fit of the first replicates failed"))
        return kept

    def report(self) -> None:
        if self.n_dropped:
            cause = f" The last error was {self.error!r}." if self.error else ""
            warn(
                f"{self.n_dropped:,} of {self.n_seen:,} replicates were dropped, because each failed "
                f"on {ATTEMPTS} resamples in a row.{cause}"
            )


def label_bytes(n_replicates: int, n_items: int, n_clusters: int) -> int:
    """A label and a bit for each item in each replicate."""
    return n_replicates * n_items * (8 * label_dtype(n_clusters - 1).itemsize + 1) // 8


class Collector:
    def __init__(self, n_replicates: int, n_items: int, n_clusters: int) -> None:
        self.n_bytes = label_bytes(n_replicates, n_items, n_clusters)
        require_memory(
            self.n_bytes,
            f"The labels of {n_replicates:,} replicates of {n_items:,} items",
            "Use fewer replicates, or TrueCluster, which keeps none.",
        )
        self._shape = n_replicates, n_items
        self._n_clusters = n_clusters
        self._drawn_bits = np.empty((n_replicates, -(-n_items // 8)), np.uint8)
        self.numbers: list[int] = []
        self.failures = Failures(n_replicates)
        self.backends: set[str] = set()
        self.labels_all = True

    @cached_property
    def _labels(self) -> np.ndarray:
        """Not before the reference is fitted, which takes the most memory."""
        return np.empty(self._shape, label_dtype(self._n_clusters - 1))

    @property
    def room(self) -> np.ndarray:
        """Where the labels of the coming replicates belong, if none of them fails."""
        return self._labels[len(self.numbers) :]

    def add(self, batch: Batch) -> None:
        kept = self.failures.add(batch)
        self.backends.add(batch.backend)
        self.labels_all &= batch.labels_all
        widest = np.promote_types(self._labels.dtype, batch.labels.dtype)
        self._labels = self._labels.astype(widest, copy=False)
        rows = slice(len(self.numbers), len(self.numbers) + np.count_nonzero(kept))
        # A mask would make a copy, and NumPy skips labels that are already in their `room`.
        chosen = slice(None) if kept.all() else kept
        self._labels[rows] = batch.labels[chosen]
        self._drawn_bits[rows] = batch.drawn_bits[chosen]
        self.numbers += np.array(batch.replicates)[kept].tolist()

    @property
    def labels(self) -> np.ndarray:
        return self._labels[: len(self.numbers)]

    @property
    def drawn_bits(self) -> np.ndarray:
        return self._drawn_bits[: len(self.numbers)]
