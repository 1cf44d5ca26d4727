"""The Numba backend's k-means in place of a device's: whole batches, on all the cores."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpustab._backends.bootstrap import Bootstraps
from gpustab._backends.numba import NumbaBackend
from gpustab._backends.protocol import (
    BootstrapFits,
    KMeansFits,
    KMeansSettings,
    Parallelism,
    Resamples,
    cpu_bytes_per_fit,
)
from gpustab._data.conversion import as_matrix
from gpustab._data.labels import pack_drawn
from gpustab._utils.memory import threads_that_fit
from gpustab._utils.threads import map_threads, slices

_TASKS_PER_THREAD = 4


class CpuStandIn:
    parallelism: Parallelism = "serial"

    def __init__(self, X: Any, settings: KMeansSettings, n_threads: int) -> None:
        self.engine = NumbaBackend(n_threads).kmeans(as_matrix(X), settings)
        self.n_threads = threads_that_fit(n_threads, cpu_bytes_per_fit(*X.shape))
        self.batch_size = _TASKS_PER_THREAD * self.n_threads

    def fit(self, counts: Resamples, seeds: Sequence[int]) -> KMeansFits:
        parts = self._spread(lambda part: self.engine.fit(counts[part], seeds[part]), len(seeds))
        return KMeansFits(*parts)

    def fit_bootstraps(self, draws: Bootstraps) -> BootstrapFits:
        def fit_part(part: slice) -> BootstrapFits:
            counts = draws.take(part).counts()
            labels = self.engine.fit(counts, draws.seeds[part]).labels
            return BootstrapFits(labels, pack_drawn(counts > 0))

        return BootstrapFits(*self._spread(fit_part, len(draws.seeds)))

    def _spread(self, fit: Callable[[slice], tuple], n_fits: int) -> list[np.ndarray]:
        parts: list[tuple] = []
        map_threads(
            fit, slices(n_fits, -(-n_fits // self.batch_size)), self.n_threads, parts.append
        )
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
