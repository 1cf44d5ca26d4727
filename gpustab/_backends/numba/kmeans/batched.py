"""k-means on many resamples of one data set. A resample is a weight on each distinct row.

One source serves rows of int16, float32 and float64: Numba compiles it for the type that it gets.
"""

import copy
import threading
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np

from gpustab._backends.numba.kmeans.bounds import Bounds, allocate_bounds
from gpustab._backends.numba.kmeans.distances import (
    CHUNK,
    TILE,
    CentreSets,
    Tiles,
    allocate_centres,
    allocate_tiles,
    fill_tile,
    gather,
    nearest_centres,
    place_centre,
    score_tile,
)
from gpustab._backends.numba.kmeans.lloyd import Lloyd, allocate_lloyd, converge, start_from
from gpustab._backends.numba.kmeans.rounding import MIN_ROUNDED_VARIANCE, rounded_rows
from gpustab._backends.numba.kmeans.seeding import Seeding, allocate_seeding, choose_seeds
from gpustab._backends.numba.kmeans.stopping import Stopping
from gpustab._backends.protocol import (
    MIN_FLOAT32_VARIANCE,
    MIN_RESOLVED_SHARE,
    SMALLER_RESAMPLES,
    KMeansFits,
    KMeansSettings,
    Parallelism,
    Resamples,
    Starts,
    some_starts,
)
from gpustab._backends.rows import (
    VALUES_PER_THREAD,
    centred_frame,
    check_squares_survive,
    distinct_rows,
)
from gpustab._jit.decorators import inline, kernel, subroutine
from gpustab._jit.simd import aligned_zeros, convert, fill, lane_sum, load, multiply_add, store
from gpustab._utils.memory import require_memory
from gpustab._utils.threads import map_threads, stop_signal

# Restarts that share a pass over the data. More would save little and cost memory.
_MAX_RESTARTS_AT_ONCE = 10
# Larger data are rounded straight from the user's, with no copy in float32 between.
_KEPT_VALUES = 2**24


class _FitSpace(NamedTuple):
    weights: np.ndarray  # (distinct rows,)
    drawn: Tiles
    centres: CentreSets
    seeding: Seeding
    lloyd: Lloyd
    bounds: Bounds
    mean: np.ndarray  # (padded features,)
    row_labels: np.ndarray  # (tiles * TILE,)
    n_features: int
    min_variance: float  # Within clusters. With less, the rows were rounded too coarsely.


class FramedFits(NamedTuple):
    """A row for each resample, in the coordinates of the engine's frame."""

    labels: np.ndarray
    centres: np.ndarray  # (resamples, clusters, padded features)
    inertias: np.ndarray


class BatchedKMeans:
    parallelism: Parallelism = "threads"

    def __init__(self, X: np.ndarray, settings: KMeansSettings, n_threads: int) -> None:
        self.X = X
        self.settings = settings
        finders = distinct_rows, centred_frame
        found: list[Any] = []
        if X.size <= 4 * VALUES_PER_THREAD:
            found = [find(X) for find in finders]
        else:
            map_threads(lambda find: find(X), finders, n_threads, found.append)
        self.distinct, self.frame = found
        check_squares_survive(X, self.frame)
        self.n_features = len(self.frame.varying)
        self.width = -(-self.n_features // CHUNK) * CHUNK
        self._row_of_item = self.distinct.row_of_item.astype(np.uint32)
        self._rows: dict[type, np.ndarray] = {}
        self._rows_lock = threading.Lock()
        self._idle: dict[type, list[_FitSpace]] = defaultdict(list)
        self._scales: dict[type, float] = {np.float32: 1.0, np.float64: 1.0}
        self.dtype: type = np.float32
        if X.size <= _KEPT_VALUES:
            self.rows(np.float32, n_threads)

    @property
    def n_restarts(self) -> int:
        return min(self.settings.n_init, _MAX_RESTARTS_AT_ONCE)

    def with_settings(self, settings: KMeansSettings) -> Self:
        """Another engine on the same prepared rows."""
        engine = copy.copy(self)
        engine.settings = settings
        engine._idle = defaultdict(list)
        return engine

    def round_if_it_pays(self) -> None:
        """Fit in int16 from now on, if the data allow it. Centres are then rounded too."""
        shape = len(self.distinct.first_item), self.width
        rounded = rounded_rows(self._read, shape, self._row_of_item, self.n_features, self.settings)
        if rounded is not None:
            self.dtype = np.int16
            self._rows = {np.int16: rounded.rows}
            self._scales[np.int16] = rounded.scale

    def _read(self, rows: slice | np.ndarray) -> np.ndarray:
        if np.float32 in self._rows:
            return self._rows[np.float32][rows]
        items = self.distinct.first_item[rows]
        return self.frame.enter(self.X, items, np.zeros((len(items), self.width), np.float32))

    def rows(self, dtype: type, n_threads: int = 1) -> np.ndarray:
        """The distinct rows, centred, scaled and padded."""
        with self._rows_lock:
            if dtype not in self._rows:
                items = self.distinct.first_item
                # Each fit takes as much again.
                n_bytes = 2 * len(items) * self.width * np.dtype(dtype).itemsize
                require_memory(
                    n_bytes, f"k-means on these rows in {dtype.__name__}", SMALLER_RESAMPLES
                )
                rows = aligned_zeros((len(items), self.width), dtype)
                self._rows[dtype] = self.frame.enter(self.X, items, rows, n_threads)
            return self._rows[dtype]

    def squared_norms(self) -> np.ndarray:
        rows = self.rows(self.dtype)
        return np.einsum("ij,ij->i", rows, rows, dtype=np.float32)[self._row_of_item]

    def fit(self, counts: Resamples, seeds: Sequence[int], starts: Starts = None) -> KMeansFits:
        framed = None if starts is None else self.frame.enter_centres(starts, self.width)
        labels, centres, _ = self.fit_in_frame(counts, seeds, framed)
        if not self.settings.needs_centres:
            return KMeansFits(labels, np.empty(0))
        return KMeansFits(labels, self.frame.leave(centres))

    def fit_in_frame(
        self, counts: Resamples, seeds: Sequence[int], starts: Starts = None
    ) -> FramedFits:
        """As `fit`, but the starts too are in the frame, and padded."""
        stacked = np.ascontiguousarray(counts, np.int32)
        seed_array = np.array(seeds, np.uint64)
        fits, resolved = self._fit_in(self.dtype, stacked, seed_array, starts)
        if not resolved.all():
            again = np.flatnonzero(~resolved)
            hard = stacked[again], seed_array[again], some_starts(starts, again)
            for whole, part in zip(fits, self._fit_in(np.float64, *hard)[0], strict=True):
                whole[again] = part
        return fits

    def _fit_in(
        self, dtype: type, counts: np.ndarray, seeds: np.ndarray, starts: Starts
    ) -> tuple[FramedFits, np.ndarray]:
        """Also whether ``dtype`` was fine enough for each fit."""
        scale = self._scales[dtype]
        labels = np.empty(counts.shape, np.int32)
        centres = np.zeros((len(seeds), self.settings.n_clusters, self.width))
        if starts is not None:
            np.multiply(starts, scale, out=centres)
        inertias = np.zeros(len(seeds))
        resolved = np.ones(len(seeds), bool)
        data = self.rows(dtype), self._row_of_item
        work = self._space_for(dtype, counts)
        results = labels, centres, inertias, resolved
        has_starts = starts is not None
        _fit_batch(data, work, self.settings, counts, seeds, has_starts, results, stop_signal())
        self._idle[dtype].append(work)
        centres /= scale
        return FramedFits(labels, centres, inertias / scale**2), resolved

    def _space_for(self, dtype: type, counts: np.ndarray) -> _FitSpace:
        """On large data it has room for the drawn rows alone, which a bootstrap makes two thirds."""
        n_needed = n_rows = len(self.distinct.first_item)
        if self.X.size > _KEPT_VALUES:
            n_needed = min(int(np.count_nonzero(counts, axis=1).max()) + 2 * TILE, n_rows)
        with suppress(IndexError):
            work = self._idle[dtype].pop()
            if n_needed <= work.drawn.rows.size <= 1.1 * n_needed + 2 * TILE:
                return work
            del work
        return self._allocate(dtype, min(n_needed + n_needed // 50, n_rows))

    def _allocate(self, dtype: type, n_drawn: int) -> _FitSpace:
        n_rows = len(self.distinct.first_item)
        n_bytes = n_drawn * self.width * np.dtype(dtype).itemsize
        require_memory(n_bytes, f"One fit of k-means on {n_drawn:,} rows", SMALLER_RESAMPLES)
        drawn = allocate_tiles(n_drawn, self.n_features, dtype)
        sizes = self.n_restarts, self.settings.n_clusters, self.width, dtype
        return _FitSpace(
            np.zeros(n_rows, np.int32),
            drawn,
            allocate_centres(*sizes),
            allocate_seeding(len(drawn.features), *sizes, self.settings.n_farthest),
            allocate_lloyd(len(drawn.features), *sizes),
            allocate_bounds(drawn, *sizes[:3]),
            np.zeros(self.width),
            aligned_zeros((-(-n_rows // TILE) * TILE,), np.int32),
            self.n_features,
            MIN_ROUNDED_VARIANCE if dtype == np.int16 else MIN_FLOAT32_VARIANCE,
        )


@subroutine
def _stopping(
    rows: np.ndarray, work: _FitSpace, n_drawn: int, settings: KMeansSettings
) -> Stopping:
    mean, drawn = work.mean, work.drawn
    for feature in range(len(mean)):
        mean[feature] = 0
    squares = fill(mean, 0, CHUNK)
    total = 0.0
    for index in range(n_drawn):
        row = drawn.rows[index]
        total += work.weights[row]
        for first in range(0, len(mean), CHUNK):
            values = convert(load(rows, (row, first), CHUNK), mean)
            weighted = values * work.weights[row]
            store(mean, first, load(mean, first, CHUNK) + weighted)
            squares = multiply_add(weighted, values, squares)
    norms = deviations = lane_sum(squares)
    for feature in range(len(mean)):
        deviations -= mean[feature] * mean[feature] / total
    n_values = total * work.n_features
    return Stopping(settings.max_iter, settings.tol, n_values, norms, deviations)


@subroutine
def _label_rows(rows: np.ndarray, work: _FitSpace, best: np.ndarray) -> None:
    staging, scores = work.bounds.staging, work.lloyd.scores
    zero = np.int64(0)
    for centre in range(len(best)):
        place_centre(work.centres, zero, centre, best[centre], 1.0)
    for first in range(0, len(rows), TILE):
        for lane in range(TILE):
            staging.rows[lane] = min(first + lane, len(rows) - 1)
        fill_tile(rows, staging, zero)
        score_tile(staging.features, zero, work.centres, zero, len(best), scores)
        store(work.row_labels, first, nearest_centres(scores, len(best), work.row_labels)[1])


@inline
def _seed(
    rows: np.ndarray, work: _FitSpace, n_tiles: int, n_restarts: int, stop: np.ndarray
) -> None:
    choose_seeds(rows, work.drawn, n_tiles, work.seeding, n_restarts, work.lloyd.labels, stop)
    for restart in range(n_restarts):
        work.lloyd.inertias[restart] = work.seeding.potentials[n_tiles, restart]
        for centre, row in enumerate(work.seeding.seeds[restart]):
            place_centre(work.centres, restart, centre, rows[row], 1.0)


@kernel
def _fit_batch(
    data: tuple[np.ndarray, np.ndarray],
    work: _FitSpace,
    settings: KMeansSettings,
    counts: np.ndarray,
    seeds: np.ndarray,
    has_starts: bool,
    results: Any,
    stop: np.ndarray,
) -> None:
    """With ``has_starts``, the centres among the results come in as the starts."""
    labels, best_centres, least_inertias, resolved = results
    rows, row_of_item = data
    drawn, lloyd, bounds, centres = work.drawn, work.lloyd, work.bounds, work.centres
    inertias = lloyd.inertias
    for resample in range(len(seeds)):
        best = best_centres[resample]
        for row in range(len(rows)):
            work.weights[row] = 0
        for item in range(counts.shape[1]):
            work.weights[row_of_item[item]] += counts[resample, item]
        n_drawn = gather(rows, work.weights, drawn)
        n_tiles = (n_drawn + TILE - 1) // TILE
        stopping = _stopping(rows, work, n_drawn, settings)
        least = np.inf
        if n_drawn <= settings.n_clusters:
            least = 0.0
            for centre in range(settings.n_clusters):
                index = centre if centre < n_drawn else 0
                for feature in range(rows.shape[1]):
                    best[centre, feature] = rows[drawn.rows[index], feature]
        else:
            work.seeding.random_state[0] = seeds[resample]
            for n_done in range(0, settings.n_init, len(inertias)):
                n_restarts = min(len(inertias), settings.n_init - n_done)
                if has_starts:
                    start_from(best, drawn, n_tiles, lloyd, centres, stop)
                else:
                    _seed(rows, work, n_tiles, n_restarts, stop)
                converge(rows, drawn, n_tiles, lloyd, bounds, centres, n_restarts, stopping, stop)
                for restart in range(n_restarts):
                    if inertias[restart] < least:
                        least = inertias[restart]
                        for centre in range(settings.n_clusters):
                            for feature in range(rows.shape[1]):
                                best[centre, feature] = centres.positions[restart, centre, feature]
        least_inertias[resample] = least
        is_above_rounding = least > MIN_RESOLVED_SHARE * stopping.squared_norms
        resolved[resample] = is_above_rounding and least >= work.min_variance * stopping.n_values
        _label_rows(rows, work, best)
        for item in range(len(row_of_item)):
            labels[resample, item] = work.row_labels[row_of_item[item]]
