"""Replicates clustered by cuML, on data that stay on the device."""

from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from gpustab._backends.cuda.memory import within_device_memory
from gpustab._backends.protocol import KMeansFits, KMeansSettings, Parallelism, Resamples
from gpustab._backends.rows import MEDIAN_SAMPLE, checked_reach, too_few_rows
from gpustab._runtime.labels import label_dtype

# Newer devices round float32 products to about 1e-3. A fit whose inertia is a smaller share of
# the rows' squared norms than this is made again in float64.
_MIN_RESOLVED_SHARE = 1e-2

# cuML also compares tol with the relative change in inertia, which is the looser test.
_TOL_FACTOR = 1e-2
_MIN_TOL = 1e-30

_MIN_BATCH_ROWS = 256
_MAX_BATCH_ROWS = 2**15  # cuML's own default


def device_matrix(X: Any) -> Any:
    """A checked CuPy view of a CuPy or cuDF input, made with no copy through the host."""
    matrix = (
        X.to_cupy(dtype=np.float64, na_value=np.nan) if hasattr(X, "to_cupy") else cupy.asarray(X)
    )
    if matrix.ndim != 2 or matrix.size == 0 or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"X must be a table of real numbers with a row per item, got {matrix.dtype} "
            f"of shape {matrix.shape}"
        )
    finite = cupy.isfinite(matrix)
    if not bool(finite.all()):  # cuML does not always notice.
        row, column = divmod(int(finite.argmin()), matrix.shape[1])
        raise ValueError(
            f"X holds NaN or infinity at row {row}, column {column}. Impute it, or drop such rows: "
            "X[cupy.isfinite(X).all(axis=1)]."
        )
    return matrix


class CumlKMeans:
    parallelism: Parallelism = "serial"

    def __init__(self, X: Any, settings: KMeansSettings) -> None:
        self.settings = settings
        within_device_memory(lambda _: self._load(X), f"the {X.shape[0]:,} x {X.shape[1]:,} data")
        if (n_distinct := int(self.row_of_item.max()) + 1) < settings.n_clusters:
            raise too_few_rows(settings.n_clusters, n_distinct, len(self.row_of_item))

    def _load(self, X: Any) -> None:
        """Centre and rescale to a mean square of 1, since cuML's tolerance is absolute."""
        precise = cupy.asarray(X).astype(np.float64, order="C")
        sample = cupy.sort(precise[:: 1 + len(precise) // MEDIAN_SAMPLE], axis=0)
        origin = sample[len(sample) // 2]
        precise -= origin
        reach = checked_reach(max(float(precise.max()), -float(precise.min()))) or 1.0
        precise /= reach  # First, so that the squares neither overflow nor vanish.
        n_varying = max(1, int((precise.max(axis=0) > precise.min(axis=0)).sum()))
        spread = (float((precise * precise).sum()) / (len(precise) * n_varying)) ** 0.5 or 1.0
        precise /= spread
        # Equal rows have equal fingerprints, and unequal ones all but never do.
        mixture = cupy.asarray(np.random.default_rng(0).uniform(1, 2, precise.shape[1]))
        fingerprints = (precise * mixture).sum(axis=1)
        self.row_of_item = cupy.asnumpy(cupy.unique(fingerprints, return_inverse=True)[1])
        self.norms = cupy.asnumpy((precise * precise).sum(axis=1))
        self.origin, self.scale = cupy.asnumpy(origin), reach * spread
        self.precise, self.rows = precise, precise.astype(np.float32)

    def fit(self, counts: Resamples, seeds: Sequence[int]) -> KMeansFits:
        fits = [self._fit_one(*resample) for resample in zip(counts, seeds, strict=True)]
        labels, centres = map(np.array, zip(*fits, strict=True))
        return KMeansFits(labels, centres * self.scale + self.origin)

    def _fit_one(self, counts: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        n_clusters = self.settings.n_clusters
        # Rows are repeated, because cuML's seeding ignores sample_weight.
        items = np.repeat(np.arange(len(counts)), counts)
        drawn_rows = self.row_of_item[items]

        def work(budget: int) -> tuple[np.ndarray, np.ndarray]:
            if np.count_nonzero(np.bincount(drawn_rows)) <= n_clusters:
                labels, centres = self._one_cluster_each(
                    items[np.unique(drawn_rows, return_index=True)[1]]
                )
            else:
                labels, centres = self._cluster(self.rows, items, seed, budget)
            return cupy.asnumpy(labels.astype(label_dtype(n_clusters))), cupy.asnumpy(centres)

        return within_device_memory(work, "a k-means fit")

    def _cluster(
        self, rows: Any, items: np.ndarray, seed: int, budget: int, tightness: float = 1.0
    ) -> tuple[Any, Any]:
        from cuml.cluster import KMeans

        batch_rows = budget // (4 * 8 * self.settings.n_clusters)
        model = KMeans(
            n_clusters=self.settings.n_clusters,
            init="k-means++",
            n_init=self.settings.n_init,
            max_iter=self.settings.max_iter,
            tol=max(self.settings.tol * _TOL_FACTOR * tightness, _MIN_TOL),
            random_state=int(seed),
            max_samples_per_batch=min(max(batch_rows, _MIN_BATCH_ROWS), _MAX_BATCH_ROWS),
            output_type="cupy",
        )
        model.fit(rows[cupy.asarray(items)])
        share = float(model.inertia_) / float(self.norms[items].sum())
        if share < _MIN_RESOLVED_SHARE and rows is not self.precise:
            return self._cluster(self.precise, items, seed, budget, share / _MIN_RESOLVED_SHARE)
        return model.predict(rows), model.cluster_centers_.astype(np.float64)

    def _one_cluster_each(self, items: np.ndarray) -> tuple[Any, Any]:
        """With no more distinct rows than clusters, cuML would raise or seed from nothing."""
        padded = np.append(items, np.full(self.settings.n_clusters - len(items), items[0]))
        centres = self.precise[cupy.asarray(padded)]
        labels = cupy.zeros(len(self.precise), np.int32)
        least = ((self.precise - centres[0]) ** 2).sum(axis=1)
        for centre in range(1, len(items)):
            squared = ((self.precise - centres[centre]) ** 2).sum(axis=1)
            labels = cupy.where(squared < least, centre, labels)
            least = cupy.where(squared < least, squared, least)
        return labels, centres
