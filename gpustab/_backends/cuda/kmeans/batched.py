"""Our own k-means on the device: every start of a batch of replicates at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cupy
import numpy as np

from gpustab._backends.cuda import sources
from gpustab._backends.cuda.availability import current_device
from gpustab._backends.cuda.kmeans.engine import DeviceKMeans
from gpustab._backends.cuda.kmeans.weights import Weights
from gpustab._backends.cuda.launch import grid_of_shares, grid_of_warps, launch
from gpustab._backends.cuda.memory import upload
from gpustab._backends.protocol import MAX_DEVICE_BATCH_LABELS, KMeansFits
from gpustab._data.labels import label_dtype
from gpustab._utils.threads import spans

# The device decides when each fit ends. The host only asks whether any is left.
PASSES_PER_WAIT = 8
MAX_BATCH_REPLICATES = 4096
# A larger batch is no quicker, and leaves less for the user's other work.
_MAX_BATCH_BYTES = 2**31
# Multiply-adds in a pass, for each multiprocessor: about a twentieth of a second. That keeps a
# launch far from a display's watchdog, and Ctrl-C and checkpoints close at hand.
_MAX_PASS_WORK = 2**32
_ITEMS_PER_COPYING_BLOCK = 16 * sources.BLOCK


class Fits(NamedTuple):
    """On the device, with a row for each fit or for each replicate's best."""

    inertias: Any
    labels: Any
    centres: Any


class Seeds(NamedTuple):
    centres: Any
    half_norms: Any
    norms: Any
    """For each fit, the weighted sum of its rows' squared norms."""


class BatchedDeviceKMeans(DeviceKMeans):
    def replicates_within(self, budget: int) -> int:
        n_rows, n_init = len(self.rows.values), self.settings.n_init
        n_bytes = self._bytes_per_replicate + n_init * self._bytes_per_fit
        work = n_init * n_rows * self.rows.width * self.settings.n_clusters
        limits = (
            min(budget, _MAX_BATCH_BYTES) // n_bytes,
            int(_MAX_PASS_WORK * current_device().float_multiprocessors) // work,
            MAX_DEVICE_BATCH_LABELS // n_rows,
            MAX_BATCH_REPLICATES,
        )
        return max(1, min(limits))

    @property
    def _label_dtype(self) -> np.dtype:
        return label_dtype(self.settings.n_clusters - 1)

    @property
    def _bytes_per_replicate(self) -> int:
        centres = 4 * self.settings.n_clusters * self.rows.width
        return len(self.rows.values) * (5 + self._label_dtype.itemsize) + centres

    @property
    def _bytes_per_fit(self) -> int:
        n_clusters, n_slots = (
            self.settings.n_clusters,
            1 + sources.n_trials(self.settings.n_clusters),
        )
        by_row = len(self.rows.values) * (4 + self._label_dtype.itemsize)
        by_feature = (self.rows.width + 1) * (12 * n_clusters + 4 * n_slots)
        return by_row + by_feature + 4 * n_slots * self.rows.n_tiles + 32

    def fit_weights(
        self, weights: Weights, seeds: Sequence[int], budget: int, out: KMeansFits
    ) -> np.ndarray:
        """The starts take turns only if the device cannot hold those of a single replicate."""
        n_at_once = (budget // len(seeds) - self._bytes_per_replicate) // self._bytes_per_fit
        keys, least = upload(seeds, np.uint64), np.full(len(seeds), np.inf)
        for starts in spans(self.settings.n_init, max(1, n_at_once)):
            best = self.best_of_starts(weights, keys, starts)
            inertias = best.inertias.get()
            if (is_better := inertias < least).all():
                best.labels.get(out=out.labels)
            elif is_better.any():
                out.labels[is_better] = best.labels.get()[is_better]
            if self.settings.needs_centres:
                out.centres[is_better] = best.centres.get()[is_better]
            least = np.minimum(least, inertias)
        return least == 0

    def best_of_starts(self, weights: Weights, keys: Any, starts: range) -> Fits:
        fits = self.converge(weights, self.choose_seeds(weights, keys, starts), len(starts))
        n_replicates, n_items = len(keys), self.rows.n_items
        best = Fits(
            cupy.empty(n_replicates, np.float32),
            cupy.empty((n_replicates, n_items), self._label_dtype),
            cupy.empty((n_replicates, *fits.centres.shape[1:]), np.float32),
        )
        grid = -(-n_items // _ITEMS_PER_COPYING_BLOCK), n_replicates
        sizes = len(starts), self.rows.n_tiles, n_items, best.centres.size // n_replicates
        program = sources.lloyd_program(self.settings.n_clusters)
        launch(program, "keep_best", grid, *fits, *sizes, *best)
        return best

    def choose_seeds(self, weights: Weights, keys: Any, starts: range) -> Seeds:
        rows, n_clusters, n_fits = self.rows, self.settings.n_clusters, len(keys) * len(starts)
        program, n_trials = sources.seeding_program(n_clusters), sources.n_trials(n_clusters)
        seeds = Seeds(
            cupy.empty((n_fits, n_clusters, rows.width), np.float32),
            cupy.empty((n_fits, n_clusters), np.float32),
            cupy.empty(n_fits, np.float64),
        )
        trials = (
            cupy.empty((n_fits, 1 + n_trials, rows.width), np.float32),
            cupy.empty((n_fits, 1 + n_trials), np.float32),
            cupy.empty((n_fits, len(rows.values)), np.float32),
            cupy.empty((n_fits, n_trials, rows.n_tiles), np.float32),
        )
        data = rows.values, rows.half_norms, rows.n_tiles, rows.width, weights.counts
        drawing = weights.tile_weights, weights.tile_norms, keys, starts.start, n_clusters, *seeds
        by_warp, by_share = grid_of_warps(n_fits), grid_of_shares(n_fits, rows.n_tiles)
        staged = sources.staged_bytes(1 + n_trials)
        for number in range(n_clusters + 1):
            common = *data, n_fits, len(starts), number, *trials
            launch(program, "choose_trials", by_warp, *common, *drawing)
            if number < n_clusters:
                launch(program, "measure_trials", by_share, *common, shared_bytes=staged)
        return seeds

    def converge(self, weights: Weights, seeds: Seeds, n_starts: int) -> Fits:
        """Lloyd's algorithm, which moves the seeds in place."""
        rows, settings, (n_fits, n_clusters, _) = self.rows, self.settings, seeds.centres.shape
        program = sources.lloyd_program(n_clusters)
        fits = Fits(
            cupy.empty(n_fits, np.float32),
            cupy.empty((n_fits, len(rows.values)), self._label_dtype),
            seeds.centres,
        )
        sums = cupy.zeros((n_fits, n_clusters, rows.width + 1), np.int64)
        live = upload(np.r_[n_fits, :n_fits], np.int32)
        survivors, is_last = cupy.empty(1 + n_fits, np.int32), cupy.zeros(n_fits, np.int32)

        data = rows.values, rows.n_tiles, rows.width, weights.counts, n_starts
        state = n_clusters, seeds.centres, seeds.half_norms, fits.labels, sums
        rule = len(rows.frame.varying), settings.max_iter, np.float64(settings.tol)
        by_warp, by_share = grid_of_warps(n_fits), grid_of_shares(n_fits, rows.n_tiles)
        staged = sources.staged_bytes(sources.group_size(n_clusters))
        with_sums = staged + sources.WARPS * sums.nbytes // n_fits
        shares_sums = with_sums <= sources.MAX_SHARED_BYTES
        shared = with_sums if shares_sums else staged
        for number in range(settings.max_iter + 1):
            common = *data, number, *state, live, survivors
            launch(program, "assign_rows", by_share, *common, shares_sums, shared_bytes=shared)
            stopping = seeds.norms, *rule, fits.inertias, is_last
            launch(program, "move_centres", by_warp, *common, *stopping)
            live, survivors = survivors, live
            if (number + 1) % PASSES_PER_WAIT == 0 and live[:1].get()[0] == 0:
                break
        return fits
