"""Our own k-means on the device: every start of a batch of replicates at once."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import cupy
import numpy as np

from gpustab._backends.cuda import sources
from gpustab._backends.cuda.availability import current_device
from gpustab._backends.cuda.kmeans.engine import DeviceKMeans
from gpustab._backends.cuda.kmeans.rows import half_norms_of
from gpustab._backends.cuda.kmeans.weights import Weights
from gpustab._backends.cuda.launch import ample_shared_bytes, grid_of_shares, grid_of_warps, launch
from gpustab._backends.cuda.memory import upload
from gpustab._backends.protocol import MAX_DEVICE_BATCH_LABELS, KMeansFits, Starts
from gpustab._data.labels import label_dtype
from gpustab._utils.threads import spans

MAX_BATCH_REPLICATES = 4096
# A larger batch is no quicker, and leaves less for the user's other work.
_MAX_BATCH_BYTES = 2**31
# Multiply-adds in a launch, for each multiprocessor: about a twentieth of a second, which is far
# from a display's watchdog. A pass is mostly no more, to keep Ctrl-C and checkpoints close at hand.
MAX_LAUNCH_WORK = 2**32
# Whatever their work, since each warp of a block needs a fit, also when most have ended.
_MIN_BATCH_FITS = 8 * sources.WARPS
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


class DeviceLloyd(NamedTuple):
    """The arrays of lloyd.cu that the assignment of rows reads and writes."""

    counts: Any
    n_starts: int
    centres: Any
    half_norms: Any
    labels: Any
    sums: Any


class Pass(NamedTuple):
    number: int
    live: Any
    survivors: Any
    n_live: int
    """When the host last asked."""


def _launch_work() -> int:
    return int(MAX_LAUNCH_WORK * current_device().float_multiprocessors)


class BatchedDeviceKMeans(DeviceKMeans):
    # The device decides when each fit ends. The host only asks whether any is left.
    passes_per_wait = 8

    def replicates_within(self, budget: int) -> int:
        n_rows = len(self.rows.values)
        n_bytes = self._bytes_per_replicate + self.settings.n_init * self._bytes_per_fit
        work_per_fit = n_rows * self.rows.width * self.settings.n_clusters
        n_fits = max(_launch_work() // work_per_fit, _MIN_BATCH_FITS)
        by_memory = min(budget, _MAX_BATCH_BYTES) // n_bytes
        by_work = n_fits // self.settings.n_init
        by_labels = MAX_DEVICE_BATCH_LABELS // n_rows
        return max(1, min(by_memory, by_work, by_labels, MAX_BATCH_REPLICATES))

    @property
    def _label_dtype(self) -> np.dtype:
        return label_dtype(self.settings.n_clusters - 1)

    @property
    def _bytes_per_replicate(self) -> int:
        centres = 4 * self.settings.n_clusters * self.rows.width
        return len(self.rows.values) * (5 + self._label_dtype.itemsize) + centres

    @property
    def _bytes_per_fit(self) -> int:
        n_clusters = self.settings.n_clusters
        n_slots = 1 + sources.n_trials(n_clusters)
        by_row = len(self.rows.values) * (4 + self._label_dtype.itemsize)
        by_feature = (self.rows.width + 1) * (12 * n_clusters + 4 * n_slots)
        return by_row + by_feature + 4 * n_slots * self.rows.n_tiles + 32

    def fit_weights(
        self, weights: Weights, seeds: Sequence[int], starts: Starts, budget: int, out: KMeansFits
    ) -> np.ndarray:
        """The starts take turns only if the device cannot hold those of a single replicate."""
        n_at_once = (budget // len(seeds) - self._bytes_per_replicate) // self._bytes_per_fit
        least = np.full(len(seeds), np.inf)
        for turn in spans(self.settings.n_init, max(1, n_at_once)):
            if starts is None:
                begun = self.choose_seeds(weights, upload(seeds, np.uint64), turn)
            else:
                begun = self.given_seeds(weights, starts)
            best = self.keep_best(self.converge(weights, begun, len(turn), budget), len(turn))
            del begun  # The next turn has no room beside it.
            inertias = best.inertias.get()
            is_better = inertias < least
            if is_better.all():
                best.labels.get(out=out.labels)
            elif is_better.any():
                out.labels[is_better] = best.labels.get()[is_better]
            if self.settings.needs_centres:
                out.centres[is_better] = best.centres.get()[is_better]
            least = np.minimum(least, inertias)
        return least == 0

    def keep_best(self, fits: Fits, n_starts: int) -> Fits:
        n_replicates = len(fits.inertias) // n_starts
        n_items = self.rows.n_items
        best = Fits(
            cupy.empty(n_replicates, np.float32),
            cupy.empty((n_replicates, n_items), self._label_dtype),
            cupy.empty((n_replicates, *fits.centres.shape[1:]), np.float32),
        )
        grid = -(-n_items // _ITEMS_PER_COPYING_BLOCK), n_replicates
        sizes = n_starts, self.rows.n_tiles, n_items, best.centres.size // n_replicates
        program = sources.lloyd_program(self.settings.n_clusters)
        launch(program, "keep_best", grid, *fits, *sizes, *best)
        return best

    def given_seeds(self, weights: Weights, starts: np.ndarray) -> Seeds:
        centres = upload(self.rows.frame.enter_centres(starts, self.rows.width), np.float32)
        return Seeds(centres, half_norms_of(centres), upload(weights.tile_norms.get().sum(axis=1)))

    def choose_seeds(self, weights: Weights, keys: Any, starts: range) -> Seeds:
        rows = self.rows
        n_clusters = self.settings.n_clusters
        n_fits = len(keys) * len(starts)
        program = sources.seeding_program(n_clusters)
        n_trials = sources.n_trials(n_clusters)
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
        staged = sources.staged_bytes(1 + n_trials)
        for number in range(n_clusters + 1):
            common = *data, n_fits, len(starts), number, *trials
            launch(program, "choose_trials", grid_of_warps(n_fits), *common, *drawing)
            if number < n_clusters:
                for grid, span in self._sweeps(n_fits, 1 + n_trials):
                    launch(program, "measure_trials", grid, *common, *span, shared_bytes=staged)
        return seeds

    def converge(self, weights: Weights, seeds: Seeds, n_starts: int, budget: int) -> Fits:
        """Lloyd's algorithm, which moves the seeds in place."""
        rows, settings = self.rows, self.settings
        n_fits, n_clusters, _ = seeds.centres.shape
        inertias = cupy.empty(n_fits, np.float32)
        labels = cupy.empty((n_fits, len(rows.values)), self._label_dtype)
        sums = cupy.zeros((n_fits, n_clusters, rows.width + 1), np.int64)
        lloyd = DeviceLloyd(weights.counts, n_starts, seeds.centres, seeds.half_norms, labels, sums)
        assign = self.assigner(lloyd, budget)

        live = upload(np.r_[n_fits, :n_fits], np.int32)
        now = Pass(0, live, cupy.empty(1 + n_fits, np.int32), n_fits)
        rule = len(rows.frame.varying), settings.max_iter, np.float64(settings.tol)
        stopping = seeds.norms, *rule, inertias, cupy.zeros(n_fits, np.int32)
        program = sources.lloyd_program(n_clusters)
        while now.n_live and now.number <= settings.max_iter:
            assign(now)
            grid = grid_of_warps(now.n_live)
            launch(program, "move_centres", grid, *self._arguments(lloyd, now), *stopping)
            now = Pass(now.number + 1, now.survivors, now.live, now.n_live)
            if now.number % self.passes_per_wait == 0:
                now = now._replace(n_live=int(now.live[:1].get()[0]))
        return Fits(inertias, labels, seeds.centres)

    def assigner(self, lloyd: DeviceLloyd, budget: int) -> Callable[[Pass], None]:
        """What gives each row of the live fits its nearest centre, and brings the sums up to date."""
        return partial(self._assign, lloyd)

    def _assign(self, lloyd: DeviceLloyd, now: Pass) -> None:
        n_clusters = self.settings.n_clusters
        program = sources.lloyd_program(n_clusters)
        staged = sources.staged_bytes(sources.group_size(n_clusters))
        with_sums = staged + sources.WARPS * lloyd.sums.nbytes // len(lloyd.sums)
        shares_sums = with_sums <= ample_shared_bytes()
        shared = with_sums if shares_sums else staged
        arguments = *self._arguments(lloyd, now), shares_sums
        for grid, span in self._sweeps(now.n_live, n_clusters):
            launch(program, "assign_rows", grid, *arguments, *span, shared_bytes=shared)

    def _arguments(self, lloyd: DeviceLloyd, now: Pass) -> tuple:
        """Those with which both kernels of a pass begin."""
        rows = self.rows
        data = rows.values, rows.n_tiles, rows.width, lloyd.counts, lloyd.n_starts, now.number
        state = self.settings.n_clusters, lloyd.centres, lloyd.half_norms, lloyd.labels, lloyd.sums
        return *data, *state, now.live, now.survivors

    def _sweeps(self, n_fits: int, n_centres: int) -> Iterator[tuple[tuple[int, int], tuple]]:
        """Short launches that score all the rows: each one's grid, and its first and end tile."""
        tile_work = sources.TILE_ROWS * self.rows.width * n_centres * max(n_fits, sources.WARPS)
        for tiles in spans(self.rows.n_tiles, max(1, _launch_work() // tile_work)):
            yield grid_of_shares(n_fits, len(tiles)), (tiles.start, tiles.stop)
