"""Replicates clustered one by one by cuML, on rows and weights that stay on the device."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import cupy
import numpy as np

from gpustab._backends.cuda.kmeans.engine import DeviceKMeans
from gpustab._backends.cuda.kmeans.rows import framed
from gpustab._backends.cuda.kmeans.weights import Weights
from gpustab._backends.protocol import KMeansFits, Starts, some_starts
from gpustab._backends.rows import count_distinct_rows

# Newer devices round float32 products to about 1e-3. A fit whose inertia is a smaller share of
# the rows' squared norms than this is made again in float64.
_MIN_RESOLVED_SHARE = 1e-2
# Below either of these, as beside a far outlier, the fit is left to the CPU.
_MIN_SHARE_IN_FLOAT64, _MIN_VARIANCE = 1e-10, 1e-20

# cuML also compares tol with the relative change in inertia, which is the looser test.
_TOL_FACTOR = 1e-2
_MIN_TOL = 1e-30

_REPLICATES_AT_ONCE = 4


class CumlKMeans(DeviceKMeans):
    n_attempts = 1  # cuML has no setting that makes a fit take less memory.

    def replicates_within(self, budget: int) -> int:
        return _REPLICATES_AT_ONCE

    def fit_weights(
        self, weights: Weights, seeds: Sequence[int], starts: Starts, budget: int, out: KMeansFits
    ) -> np.ndarray:
        n_clusters = self.settings.n_clusters
        is_hard = np.zeros(len(seeds), bool)
        totals = weights.tile_weights.get().sum(axis=1)
        norms = weights.tile_norms.get().sum(axis=1)
        with _pooled_memory():
            for place, seed in enumerate(seeds):
                # Rows are repeated, because cuML's seeding ignores sample_weight.
                ends = cupy.cumsum(weights.counts[place])
                items = cupy.searchsorted(ends, cupy.arange(int(totals[place])), side="right")
                drawn = self.rows.values[items]
                # With no more distinct rows than clusters, cuML would raise or seed from nothing.
                has_too_few = count_distinct_rows(drawn, n_clusters + 1) <= n_clusters
                variance = norms[place] / (totals[place] * len(self.rows.frame.varying))
                if has_too_few or variance < _MIN_VARIANCE:
                    is_hard[place] = True
                    continue
                start = some_starts(starts, place)
                rows = self.rows.values
                model = self._model(drawn, seed, start, variance)
                share = float(model.inertia_) / norms[place]
                if share < _MIN_RESOLVED_SHARE:
                    rows = self._precise
                    finer_variance = variance * share / _MIN_RESOLVED_SHARE
                    model = self._model(rows[items], seed, start, finer_variance)
                    is_hard[place] = float(model.inertia_) < _MIN_SHARE_IN_FLOAT64 * norms[place]
                labels = model.predict(rows)[: self.rows.n_items]
                labels.astype(out.labels.dtype).get(out=out.labels[place])
                if self.settings.needs_centres:
                    out.centres[place] = model.cluster_centers_.get()
        return is_hard

    @cached_property
    def _precise(self) -> Any:
        return framed(self.X, self.rows.frame, np.float64, self.n_threads)

    def _model(self, drawn: Any, seed: int, start: np.ndarray | None, variance: float) -> Any:
        """cuML's tolerance is absolute, so it is scaled by the ``variance`` that matters."""
        from cuml.cluster import KMeans

        init: Any = "k-means++"
        if start is not None:
            init = self.rows.frame.enter_centres(start, self.rows.width).astype(drawn.dtype)
        model = KMeans(
            n_clusters=self.settings.n_clusters,
            init=init,
            n_init=self.settings.n_init,
            max_iter=self.settings.max_iter,
            tol=max(self.settings.tol * _TOL_FACTOR * float(variance), _MIN_TOL),
            random_state=int(seed),
            output_type="cupy",
        )
        return model.fit(drawn)


@contextmanager
def _pooled_memory() -> Iterator[None]:
    """Without a pool, each of cuML's many small arrays waits for the driver. A user's own is kept."""
    from rmm import mr

    before = mr.get_current_device_resource()
    if isinstance(before, mr.CudaMemoryResource):
        mr.set_current_device_resource(mr.PoolMemoryResource(before, initial_pool_size=0))
    try:
        yield
    finally:
        mr.set_current_device_resource(before)
