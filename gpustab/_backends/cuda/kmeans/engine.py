"""What both k-means of the device do alike: batches, weights, and hard replicates."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpustab._backends.bootstrap import Bootstraps
from gpustab._backends.cpu_stand_in import CpuStandIn
from gpustab._backends.cuda.kmeans.rows import device_rows
from gpustab._backends.cuda.kmeans.weights import Weights, drawn_weights, uploaded_weights
from gpustab._backends.cuda.memory import ATTEMPTS, free_bytes, on_device, within_device_memory
from gpustab._backends.protocol import (
    BootstrapFits,
    KMeansFits,
    KMeansSettings,
    Parallelism,
    Resamples,
    Starts,
    some_starts,
)
from gpustab._data.labels import label_dtype
from gpustab._utils.threads import slices


class DeviceKMeans:
    parallelism: Parallelism = "serial"
    n_attempts = ATTEMPTS

    def __init__(self, X: Any, settings: KMeansSettings, n_threads: int) -> None:
        self.X = X
        self.settings = settings
        self.n_threads = n_threads
        self.rows = device_rows(X, n_threads)

    def replicates_within(self, budget: int) -> int:
        """How many to fit at once; at least one."""
        raise NotImplementedError

    def fit_weights(
        self, weights: Weights, seeds: Sequence[int], starts: Starts, budget: int, out: KMeansFits
    ) -> np.ndarray:
        """Fill ``out``, with centres in the rows' frame. Return which fits are left to the CPU."""
        raise NotImplementedError

    @property
    def batch_size(self) -> int:
        return self.replicates_within(free_bytes() // 2)

    def squared_norms(self) -> np.ndarray:
        return on_device(self.rows.half_norms.get, "k-means")[: self.rows.n_items]

    def fit(
        self,
        counts: Resamples,
        seeds: Sequence[int],
        starts: Starts = None,
        out: np.ndarray | None = None,
    ) -> KMeansFits:
        return self._fit(lambda part: uploaded_weights(self.rows, counts[part]), seeds, starts, out)

    def fit_bootstraps(
        self, draws: Bootstraps, starts: Starts = None, out: np.ndarray | None = None
    ) -> BootstrapFits:
        bits = np.empty((len(draws.seeds), -(-draws.n_items // 8)), np.uint8)

        def draw(part: slice) -> Weights:
            weights = drawn_weights(self.rows, draws.take(part))
            bits[part] = weights.drawn.get().view(np.uint8)[:, : bits.shape[1]]
            return weights

        return BootstrapFits(self._fit(draw, draws.seeds, starts, out).labels, bits)

    @cached_property
    def _cpu(self) -> CpuStandIn:
        return CpuStandIn(self.X, self.settings, self.n_threads)

    def _fit(
        self,
        weigh: Callable[[slice], Weights],
        seeds: Sequence[int],
        starts: Starts,
        labels: np.ndarray | None,
    ) -> KMeansFits:
        n_clusters = self.settings.n_clusters
        if labels is None:
            labels = np.empty((len(seeds), self.rows.n_items), label_dtype(n_clusters - 1))
        n_kept = self.rows.width if self.settings.needs_centres else 0
        centres = np.zeros((len(seeds), n_clusters, n_kept))
        hard: dict[int, np.ndarray] = {}

        def fit_part(budget: int, part: slice) -> None:
            weights = weigh(part)
            out = KMeansFits(labels[part], centres[part])
            is_hard = self.fit_weights(weights, seeds[part], some_starts(starts, part), budget, out)
            if is_hard.any():
                places = np.flatnonzero(is_hard)
                counts = weights.counts.get()[places, : self.rows.n_items]
                hard.update(zip((part.start + places).tolist(), counts, strict=True))

        def work(budget: int) -> None:
            for part in slices(len(seeds), self.replicates_within(budget)):
                fit_part(budget, part)

        within_device_memory(work, "k-means", self.n_attempts)
        fits = KMeansFits(labels, self.rows.frame.leave(centres) if n_kept else np.empty(0))
        if hard:
            hard_seeds = [seeds[place] for place in hard]
            again = self._cpu.fit(list(hard.values()), hard_seeds, some_starts(starts, list(hard)))
            fits.labels[list(hard)] = again.labels
            if n_kept:
                fits.centres[list(hard)] = again.centres
        return fits
