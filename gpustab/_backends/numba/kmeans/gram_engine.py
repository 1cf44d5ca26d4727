"""The k-means engine for wide data, and the rule for when it is the quicker one."""

import threading
from collections.abc import Sequence

import numpy as np

from gpustab._backends.numba.kmeans.batched import BatchedKMeans
from gpustab._backends.numba.kmeans.gram import allocate_gram_lloyd, fit_resample, gram_tiles
from gpustab._backends.numba.kmeans.seeding import allocate_seeding
from gpustab._backends.protocol import KMeansFits, Parallelism, Resamples, Starts
from gpustab._jit.simd import aligned_zeros
from gpustab._utils.threads import stop_signal

_MIN_FEATURES = 128
# Memory that may be taken whatever the size of the data: for the matrix, and for each thread.
_SHARED_BYTES, _THREAD_BYTES = 2**27, 2**24


def gram_is_quicker(direct: BatchedKMeans) -> bool:
    """A fit costs about rows x rows with the Gram matrix, and rows x clusters x features without."""
    n_rows = len(direct.distinct.first_item)
    n_clusters = direct.settings.n_clusters
    return (
        direct.n_features >= _MIN_FEATURES
        and 2 * n_rows <= n_clusters * direct.n_features
        and 4 * n_rows**2 <= max(_SHARED_BYTES, 8 * direct.X.size)
        and 20 * n_rows * direct.n_restarts * n_clusters <= max(_THREAD_BYTES, 4 * direct.X.size)
    )


class GramKMeans:
    """Has no centres. Given starts, and what float32 cannot resolve, go to the ``direct`` engine."""

    parallelism: Parallelism = "threads"

    def __init__(self, direct: BatchedKMeans, n_threads: int) -> None:
        self.direct = direct
        self.settings = direct.settings
        self.gram = gram_tiles(direct.rows(np.float32), direct.n_features, n_threads)
        self._per_thread = threading.local()

    def squared_norms(self) -> np.ndarray:
        return self.direct.squared_norms()

    def fit(self, counts: Resamples, seeds: Sequence[int], starts: Starts = None) -> KMeansFits:
        if starts is not None:
            return self.direct.fit(counts, seeds, starts)
        labels = [self._labels(*resample) for resample in zip(counts, seeds, strict=True)]
        return KMeansFits(np.array(labels), np.empty(0))

    def _labels(self, counts: np.ndarray, seed: int) -> np.ndarray:
        direct, work = self.direct, self._per_thread
        if not hasattr(work, "gram"):
            sizes = len(self.gram.features), direct.n_restarts, self.settings.n_clusters
            work.seeding = allocate_seeding(*sizes, 0, np.float32)
            work.lloyd = allocate_gram_lloyd(*sizes)
            work.gram = self.gram._replace(weights=aligned_zeros(self.gram.rows.shape, np.float32))
        weights = direct.distinct.weights(counts)
        work.gram.weights[: len(weights)] = weights
        work.seeding.random_state[0] = seed
        labels = np.empty(len(weights), np.int32)
        if np.count_nonzero(weights) > self.settings.n_clusters:
            arrays = work.gram, work.seeding, work.lloyd
            if fit_resample(*arrays, direct.n_features, self.settings, labels, stop_signal()):
                return labels[direct.distinct.row_of_item]
        return direct.fit([counts], [seed]).labels[0]
