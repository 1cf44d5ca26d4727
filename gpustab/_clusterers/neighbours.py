"""Exact nearest neighbours, in order. Of equally near rows, the earlier comes first.

A float32 matrix product gives a lower bound on each distance, and only the few pairs that pass it
are measured, in float64. So no result depends on BLAS, blocks or threads.
"""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from gpustab._clusterers.distances import CORRELATIONS, Distances, Metric, Ruler, measured_rows
from gpustab._data.conversion import as_floats
from gpustab._jit.decorators import inline, kernel
from gpustab._jit.scalars import ONE, lowest_bit
from gpustab._jit.simd import fill, lane_sum, load, mask_bits
from gpustab._utils.threads import end_if_stopped, map_threads, slices

Array = np.ndarray

_QUERIES, _CANDIDATES = 256, 512  # Their products stay in cache.
_RUN = 32
_LANES = 4
_BLOCK_DISTANCES = 2**21
_ANGLES = ("cosine", *CORRELATIONS)
FAST_METRICS = ("euclidean", *_ANGLES)


class Neighbours(NamedTuple):
    """A row for each query."""

    items: Array
    distances: Array


class Search:
    """Among the rows of X, by the ``metric`` or with a ``ruler`` of the caller's."""

    unit = 1.0

    def __init__(self, X: Array, metric: Metric, ruler: Ruler | None = None) -> None:
        self._is_angle = metric in _ANGLES
        self._distances = None
        if metric in FAST_METRICS and ruler is None:
            X = as_floats(X)
            self.unit = 0.5 if self._is_angle else 2.0 ** min(np.frexp(abs(X).max())[1], 1023)
            self._rows = _euclidean_rows(measured_rows(X, metric), metric)
        else:
            self._distances = ruler or Distances(X, metric, False)

    def nearest(
        self, queries: Array, candidates: Array, width: int, n_threads: int = 1
    ) -> Neighbours:
        """An item is not its own neighbour. Distances are in a unit of their own, which ``unit`` undoes."""
        shape = len(queries), width
        found = Neighbours(np.full(shape, -1, np.int32), np.full(shape, np.inf))
        if not found.items.size:
            return found
        queries, candidates = queries.astype(np.int64), candidates.astype(np.int64)
        if self._distances is not None:
            _by_all_distances(self._distances, queries, candidates, found, n_threads)
            return found
        if len(queries) > _CANDIDATES:
            with threadpool_limits(1, "blas"):
                _by_bounds(self._rows, queries, candidates, found, n_threads)
        else:  # Finding the libraries would take longer than the search.
            _by_bounds(self._rows, queries, candidates, found, 1)
        if not self._is_angle:  # One less a cosine is in proportion to the square.
            np.sqrt(found.distances, out=found.distances)
        return found


def _euclidean_rows(X: Array, metric: Metric) -> Array:
    """Scaled by a power of two, which breaks no tie, so that squares stay within range."""
    rows = np.ldexp(X, -np.frexp(abs(X).max())[1])
    if metric in _ANGLES:
        rows -= (metric in CORRELATIONS) * rows.mean(axis=1, keepdims=True)
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
    return np.ascontiguousarray(np.pad(rows, [(0, 0), (0, -X.shape[1] % _LANES)]))


def _by_all_distances(
    distances: Ruler, queries: Array, candidates: Array, found: Neighbours, n_threads: int
) -> None:
    def search(part: slice) -> None:
        block = distances.between(queries[part], candidates)
        _keep_nearest(block, queries[part], candidates, found.items[part], found.distances[part])

    n_at_once = max(1, _BLOCK_DISTANCES // len(candidates))
    map_threads(search, slices(len(queries), n_at_once), n_threads)


def _by_bounds(
    rows: Array, queries: Array, candidates: Array, found: Neighbours, n_threads: int
) -> None:
    """Blocks of rows that lie together are compared, nearest first, until the rest are too far."""
    centre = np.median(rows[:: 1 + len(rows) // 1000], axis=0)
    # Taking this share off the squared lengths covers all that float32 can round away.
    shrunk = 1 - 2 * (rows.shape[1] + 8) * float(np.finfo(np.float32).eps)
    order = _spatial_order(rows[candidates])
    query_order = order if np.array_equal(queries, candidates) else _spatial_order(rows[queries])
    blocks = [candidates[order[part]] for part in slices(len(candidates), _CANDIDATES)]
    lows = np.array([rows[block].min(axis=0) for block in blocks])
    highs = np.array([rows[block].max(axis=0) for block in blocks])

    def factor(items: Array) -> Array:
        centred = np.pad(rows[items] - centre, [(0, -len(items) % _RUN), (0, 0)])
        lengths = shrunk * np.square(centred).sum(axis=1)
        return np.c_[-2 * centred, lengths].T.astype(np.float32, "C")

    factors = list(map(factor, blocks))

    def search(part: slice) -> None:
        places = query_order[part]
        items = queries[places]
        points = rows[items]
        left = np.c_[points - centre, np.ones(len(points))].astype(np.float32)
        # The last term covers products that underflow.
        lengths = shrunk * np.square(points - centre).sum(axis=1) - 1e-30
        apart = np.maximum(lows - points.max(axis=0), points.min(axis=0) - highs).clip(0)
        least = shrunk * np.square(apart).sum(axis=1)
        middles_apart = np.square((lows + highs) / 2 - points.mean(axis=0)).sum(axis=1)
        best = found.items[places], found.distances[places]
        for block in np.lexsort((middles_apart, least)).tolist():
            end_if_stopped()
            if least[block] > best[1][:, -1].max():
                break
            _measure_near_pairs(left @ factors[block], lengths, rows, items, blocks[block], *best)
        found.items[places], found.distances[places] = best

    map_threads(search, slices(len(queries), _QUERIES), n_threads)


def _spatial_order(rows: Array) -> Array:
    from scipy.spatial import KDTree

    return KDTree(rows, _QUERIES, compact_nodes=False).indices


@kernel
def _measure_near_pairs(
    bounds: Array,
    lengths: Array,
    rows: Array,
    queries: Array,
    candidates: Array,
    items: Array,
    squares: Array,
) -> None:
    """With the query's entry of ``lengths``, ``bounds`` are less than the squared distances."""
    for query in range(len(queries)):
        limit = np.float32(squares[query, -1] - lengths[query])
        for start in range(0, len(candidates), _RUN):
            near = mask_bits(load(bounds, (query, start), _RUN) < limit)
            while near:
                at = start + lowest_bit(near)
                near &= near - ONE
                if at < len(candidates) and candidates[at] != queries[query]:
                    square = _squared_distance(rows, queries[query], candidates[at])
                    _offer(items[query], squares[query], candidates[at], square)
                    limit = np.float32(squares[query, -1] - lengths[query])


@inline
def _squared_distance(rows: Array, first: int, second: int) -> float:
    sums = fill(rows, 0.0, _LANES)
    for feature in range(0, rows.shape[1], _LANES):
        differences = load(rows, (first, feature), _LANES) - load(rows, (second, feature), _LANES)
        sums = sums + differences * differences
    return lane_sum(sums)


@kernel
def _keep_nearest(
    block: Array, queries: Array, candidates: Array, items: Array, distances: Array
) -> None:
    for query in range(len(queries)):
        for at in range(len(candidates)):
            if candidates[at] != queries[query]:
                _offer(items[query], distances[query], candidates[at], block[query, at])


@inline
def _offer(items: Array, distances: Array, item: int, distance: float) -> None:
    """Insert in order, and drop the last."""
    place = len(items)
    while place and (distance, item) < (distances[place - 1], np.int64(items[place - 1])):
        place -= 1
        if place + 1 < len(items):
            items[place + 1], distances[place + 1] = items[place], distances[place]
        items[place], distances[place] = item, distance
