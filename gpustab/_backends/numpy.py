"""The fallback backend: scikit-learn's k-means, and pair counts in plain NumPy."""

import warnings
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from gpustab._backends.host import HostBackend
from gpustab._backends.numba.kmeans.batched import BatchedKMeans
from gpustab._backends.protocol import (
    MIN_RESOLVED_SHARE,
    WORD_BITS,
    KMeansFits,
    KMeansSettings,
    LabelTable,
    Parallelism,
    Planes,
    Resamples,
    Starts,
    some_starts,
)
from gpustab._backends.rows import centred_frame, distinct_rows
from gpustab._utils.threads import map_threads, slices

# Rows and columns of one tile. The columns are a multiple of 64, so tiles share no link word.
TILE_SHAPE = (64, 1024)


class NumpyBackend(HostBackend):
    name = "numpy"

    def kmeans(self, X: np.ndarray, settings: KMeansSettings) -> "SklearnKMeans":
        return SklearnKMeans(X, settings)

    def pack(self, table: LabelTable, items: np.ndarray) -> Planes:
        words = np.zeros((*table.planes_shape, len(items)), np.uint32)
        for replicate, bits in enumerate(table.drawn_bits):
            labels = table.labels[replicate][items]
            drawn = np.unpackbits(bits, bitorder="little").view(bool)[items]
            clustered = drawn & (labels >= 0)
            planes = [drawn, clustered] if table.has_noise else [drawn]
            planes += [clustered & (labels >> digit & 1) for digit in range(table.n_label_planes)]
            word, bit = divmod(replicate, WORD_BITS)
            words[:, word] |= np.array(planes, np.uint32) << np.uint32(bit)
        return Planes(words, table.has_noise)

    def count(self, rows: Planes, cols: Planes) -> tuple[np.ndarray, np.ndarray]:
        together, present = (np.empty((rows.n_items, cols.n_items), np.int32) for _ in range(2))

        def keep(down: slice, across: slice, tile: np.ndarray) -> None:
            together[down, across], present[down, across] = tile

        self._for_each_tile(rows, cols, keep)
        return together, present

    def link(self, rows: Planes, cols: Planes, needed: np.ndarray) -> np.ndarray:
        links = np.zeros((rows.n_items, 8 * -(-cols.n_items // 64)), np.uint8)

        def keep(down: slice, across: slice, tile: np.ndarray) -> None:
            bits = np.packbits(tile[0] >= needed[tile[1]], axis=1, bitorder="little")
            links[down, across.start // 8 :][:, : bits.shape[1]] = bits

        self._for_each_tile(rows, cols, keep)
        return links.view(np.uint64)

    def _for_each_tile(
        self, rows: Planes, cols: Planes, keep: Callable[[slice, slice, np.ndarray], None]
    ) -> None:
        def work(tile: tuple[slice, slice]) -> None:
            down, across = tile
            keep(down, across, _count_tile(rows.take(down), cols.take(across)))

        tiles = product(slices(rows.n_items, TILE_SHAPE[0]), slices(cols.n_items, TILE_SHAPE[1]))
        map_threads(work, tiles, self.n_threads)


def _count_tile(rows: Planes, cols: Planes) -> np.ndarray:
    counts = np.zeros((2, rows.n_items, cols.n_items), np.int32)
    for word in range(rows.words.shape[1]):
        left, right = rows.words[:, word, :, None], cols.words[:, word, None, :]
        present = left[0] & right[0]
        together = left[1] & right[1] if rows.has_noise else present
        for plane in range(1 + rows.has_noise, len(left)):
            together = together & ~(left[plane] ^ right[plane])
        counts[0] += np.bitwise_count(together)
        counts[1] += np.bitwise_count(present)
    return counts


class SklearnKMeans:
    parallelism: Parallelism = "processes"

    def __init__(self, X: np.ndarray, settings: KMeansSettings) -> None:
        self.X = X
        self.settings = settings
        self.distinct = distinct_rows(X)
        self.frame = centred_frame(X)
        shape = len(self.distinct.first_item), len(self.frame.varying)
        self.rows = self.frame.enter(X, self.distinct.first_item, np.empty(shape))

    def squared_norms(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.rows, self.rows)[self.distinct.row_of_item]

    def fit(self, counts: Resamples, seeds: Sequence[int], starts: Starts = None) -> KMeansFits:
        from sklearn.cluster import KMeans
        from sklearn.exceptions import ConvergenceWarning

        n_clusters, n_init, max_iter, tol, *_ = self.settings
        labels = np.empty((len(seeds), len(self.rows)), np.int32)
        centres = np.empty((len(seeds), n_clusters, self.rows.shape[1]))
        is_hard = np.zeros(len(seeds), bool)
        for index, seed in enumerate(seeds):
            weights = self.distinct.weights(counts[index])
            drawn = np.flatnonzero(weights)
            n_fitted = min(n_clusters, len(drawn))
            model = KMeans(n_fitted, n_init=n_init, max_iter=max_iter, tol=tol, random_state=seed)
            if starts is not None and n_fitted == n_clusters:
                model.set_params(init=self.frame.enter_centres(starts[index], self.rows.shape[1]))
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                model.fit(self.rows[drawn], sample_weight=weights[drawn])
            labels[index] = model.predict(self.rows)
            centres[index] = model.cluster_centers_[0]
            centres[index, :n_fitted] = model.cluster_centers_
            rows, nearest = self.rows[drawn], labels[index, drawn]
            within = weights[drawn] @ np.square(rows - centres[index, nearest]).sum(axis=1)
            is_tight = within <= MIN_RESOLVED_SHARE * (weights[drawn] @ np.square(rows).sum(axis=1))
            is_hard[index] = n_fitted < len(drawn) and (is_tight or len(set(nearest)) < n_fitted)
        fits = KMeansFits(labels[:, self.distinct.row_of_item], self.frame.leave(centres))
        # scikit-learn centres on the mean and scales its tolerance by the variance. One far outlier
        # ruins both, so such resamples go to the engine that is built for them.
        if hard := np.flatnonzero(is_hard).tolist():
            engine = BatchedKMeans(self.X, self.settings._replace(needs_centres=True), 1)
            resamples = [counts[at] for at in hard], [seeds[at] for at in hard]
            again = engine.fit(*resamples, some_starts(starts, hard))
            fits.labels[hard], fits.centres[hard] = again
        return fits
