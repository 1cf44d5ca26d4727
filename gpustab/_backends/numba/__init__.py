"""The tuned CPU backend: our batched k-means and our vectorised pair counts."""

import numpy as np

from gpustab._backends.host import HostBackend
from gpustab._backends.numba.counts import packing, pairs
from gpustab._backends.numba.kmeans.batched import BatchedKMeans
from gpustab._backends.numba.kmeans.gram_engine import GramKMeans, gram_is_quicker
from gpustab._backends.protocol import KMeansEngine, KMeansSettings, LabelTable, Planes


class NumbaBackend(HostBackend):
    name = "numba"

    def kmeans(self, X: np.ndarray, settings: KMeansSettings) -> KMeansEngine:
        direct = BatchedKMeans(X, settings, self.n_threads)
        if not settings.needs_centres:
            if settings.for_ensemble and gram_is_quicker(direct):
                return GramKMeans(direct, self.n_threads)
            direct.round_if_it_pays()
        return direct

    def pack(self, table: LabelTable, items: np.ndarray) -> Planes:
        return packing.pack(table, items, self.n_threads)

    def count(self, rows: Planes, cols: Planes) -> tuple[np.ndarray, np.ndarray]:
        return pairs.count(rows, cols, self.n_threads)

    def link(self, rows: Planes, cols: Planes, needed: np.ndarray) -> np.ndarray:
        return pairs.link(rows, cols, needed, self.n_threads)
