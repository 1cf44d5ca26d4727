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
    Starts,
    cpu_bytes_per_fit,
    some_starts,
)
from gpustab._data.conversion import as_matrix
from gpustab._data.labels import pack_drawn
from gpustab._utils.memory import threads_that_fit
from gpustab._utils.threads import map_threads, slices

_TASKS_PER_THREAD = 4


class CpuStandIn:
    parallelism: Parallelism = "serial"

    def __init__(self, X: Any, settings: KMeansSettings, n_threads: int) -> None:
        self.engine = NumbaBackend(n_threads).kmeans(as_matrix(X, keeps_narrow=True), settings)
        self.n_threads = threads_that_fit(n_threads, cpu_bytes_per_fit(*X.shape))
        self.batch_size = _TASKS_PER_THREAD * self.n_threads

    def squared_norms(self) -> np.ndarray:
        return self.engine.squared_norms()

    def fit(
        self,
        counts: Resamples,
        seeds: Sequence[int],
        starts: Starts = None,
        out: np.ndarray | None = None,
    ) -> KMeansFits:
        def fit_part(part: slice) -> KMeansFits:
            return self.engine.fit(counts[part], seeds[part], some_starts(starts, part))

        return KMeansFits(*self._spread(fit_part, len(seeds), out))

    def fit_bootstraps(
        self, draws: Bootstraps, starts: Starts = None, out: np.ndarray | None = None
    ) -> BootstrapFits:
        def fit_part(part: slice) -> BootstrapFits:
            counts = draws.take(part).counts()
            fits = self.engine.fit(counts, draws.seeds[part], some_starts(starts, part))
            return BootstrapFits(fits.labels, pack_drawn(counts > 0))

        return BootstrapFits(*self._spread(fit_part, len(draws.seeds), out))

    def _spread(
        self, fit: Callable[[slice], tuple], n_fits: int, out: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        parts = slices(n_fits, -(-n_fits // self.batch_size))
        fits: list[tuple] = []
        map_threads(fit, parts, self.n_threads, fits.append)
        labels, others = zip(*fits, strict=True)
        return np.concatenate(labels, out=out), np.concatenate(others)
