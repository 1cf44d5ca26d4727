"""Weighted Lloyd iterations, for all restarts in each pass over the tiles.

A tile is scored against every unfinished restart while it is in cache, and the float64 sums
behind the centres change only for rows that moved. Once few rows move, a restart goes on alone
and scores only those that its bounds leave unsure.
"""

from typing import NamedTuple

import numpy as np

from gpustab._backends.numba.kmeans.bounds import Bounds, find_unsure, nearest_and_expiry
from gpustab._backends.numba.kmeans.centre_sums import (
    QUEUE_LENGTH,
    Clusters,
    allocate_clusters,
    apply_moves,
    queue_moves,
    sum_rows,
)
from gpustab._backends.numba.kmeans.distances import (
    CHUNK,
    LANES,
    TILE,
    CentreSets,
    Tiles,
    fill_tile,
    nearest_centres,
    place_centre,
    prefetch_tile,
    score_tile,
    score_type,
)
from gpustab._backends.numba.kmeans.stopping import DONE, RUNNING, Stopping, next_state
from gpustab._jit.decorators import inline, subroutine
from gpustab._jit.scalars import popcount, stop_requested
from gpustab._jit.simd import (
    aligned_zeros,
    convert,
    fill,
    is_float64,
    lane_sum,
    load,
    mask_bits,
    multiply_add,
    prefetch,
    store,
)

# About this many rows are unsure for each that moved two passes before.
_UNSURE_PER_MOVE = 5


class Lloyd(NamedTuple):
    labels: np.ndarray  # (restarts, tiles * TILE)
    clusters: Clusters
    inertias: np.ndarray  # (restarts,)
    states: np.ndarray  # (restarts,)
    n_passes: np.ndarray  # (restarts,)
    n_moved: np.ndarray  # (restarts,): in the latest pass
    is_bounded: np.ndarray  # (restarts,): whether its passes measure margins
    scores: np.ndarray  # (centres, TILE)
    nearest: np.ndarray  # (TILE,): one tile's new labels
    previous: np.ndarray  # (TILE,): its old ones


def allocate_lloyd(
    n_tiles: int, n_restarts: int, n_clusters: int, width: int, dtype: type
) -> Lloyd:
    return Lloyd(
        aligned_zeros((n_restarts, n_tiles * TILE), np.int32),
        allocate_clusters(n_restarts, n_clusters, width),
        np.zeros(n_restarts),
        np.zeros(n_restarts, np.int64),
        np.zeros(n_restarts, np.int64),
        np.zeros(n_restarts, np.int64),
        np.zeros(n_restarts, bool),
        aligned_zeros((n_clusters, TILE), score_type(dtype)),
        aligned_zeros((TILE,), np.int32),
        aligned_zeros((TILE,), np.int32),
    )


@subroutine
def _assign_all(
    rows: np.ndarray,
    tiles: Tiles,
    n_tiles: int,
    work: Lloyd,
    bounds: Bounds,
    centres: CentreSets,
    stop: np.ndarray,
) -> None:
    n_restarts, n_clusters = centres.norms.shape
    queue = work.clusters.queue
    n_queued = 0
    for tile in range(n_tiles):
        if stop_requested(stop):
            return
        first = tile * TILE
        for restart in range(n_restarts):
            prefetch_tile(tiles.features, tile + 1, restart, n_restarts)
            if work.states[restart] == DONE:
                continue
            prefetch(work.labels, (restart, first + TILE))
            score_tile(tiles.features, tile, centres, restart, n_clusters, work.scores)
            if work.is_bounded[restart]:
                norms = load(tiles.norms, first, TILE)
                nearest, expiry = nearest_and_expiry(work.scores, norms, bounds, restart)
                store(bounds.expiries, (restart, first), expiry)
            else:
                lowest, nearest = nearest_centres(work.scores, n_clusters, work.labels)
                if is_float64(rows):
                    work.inertias[restart] += lane_sum(lowest * load(tiles.weights, first, TILE))
            previous = load(work.labels, (restart, first), TILE)
            store(work.labels, (restart, first), nearest)
            moved = mask_bits(nearest != previous)
            work.n_moved[restart] += popcount(moved)
            places = load(LANES, 0, TILE) + first
            base = restart * n_clusters
            n_queued = queue_moves(queue, n_queued, places, previous + base, nearest + base, moved)
            if n_queued >= QUEUE_LENGTH:
                apply_moves(rows, tiles, work.clusters, np.int64(n_queued))
                n_queued = 0
    apply_moves(rows, tiles, work.clusters, np.int64(n_queued))


@subroutine
def _assign_unsure(
    rows: np.ndarray,
    tiles: Tiles,
    n_unsure: int,
    work: Lloyd,
    bounds: Bounds,
    centres: CentreSets,
    restart: int,
) -> None:
    staging, scores = bounds.staging, work.scores
    tile = np.int64(0)
    labels = work.labels[restart]
    expiries = bounds.expiries[restart]
    queue = work.clusters.queue
    n_queued = 0
    base = restart * len(scores)
    for first in range(0, n_unsure, TILE):
        unsure = bounds.unsure[first:]
        ahead = bounds.unsure[first + 2 * TILE :]
        for lane in range(np.uint64(TILE)):
            place = np.uint32(unsure[lane])
            staging.rows[lane] = tiles.rows[place]
            work.previous[lane] = labels[place]
            # The two ends of a row are requested apart, as a burst would stall.
            prefetch(rows, tiles.rows[np.uint32(ahead[lane])])
        fill_tile(rows, staging, tile)
        score_tile(staging.features, tile, centres, restart, len(scores), scores)
        nearest, expiry = nearest_and_expiry(scores, load(staging.norms, 0, TILE), bounds, restart)
        store(work.nearest, 0, nearest)
        store(bounds.latest, 0, expiry)
        for lane in range(np.uint64(min(TILE, n_unsure - first))):
            place = np.uint32(unsure[lane])
            labels[place] = work.nearest[lane]
            expiries[place] = bounds.latest[lane]
            prefetch(rows, (tiles.rows[np.uint32(ahead[lane])], rows.shape[1] - 1))
        previous = load(work.previous, 0, TILE)
        moved = mask_bits(nearest != previous) & mask_bits(load(LANES, 0, TILE) < n_unsure - first)
        work.n_moved[restart] += popcount(moved)
        places = load(unsure, 0, TILE)
        n_queued = queue_moves(queue, n_queued, places, previous + base, nearest + base, moved)
        if n_queued >= QUEUE_LENGTH or first + TILE >= n_unsure:
            apply_moves(rows, tiles, work.clusters, np.int64(n_queued))
            n_queued = 0


@subroutine
def _farthest_row(
    tiles: Tiles, n_tiles: int, work: Lloyd, centres: CentreSets, restart: int
) -> int:
    farthest, greatest = 0, -np.inf
    n_clusters = len(work.scores)
    for tile in range(n_tiles):
        score_tile(tiles.features, tile, centres, restart, n_clusters, work.scores)
        lowest, _ = nearest_centres(work.scores, n_clusters, work.labels)
        store(work.scores, 0, lowest + load(tiles.norms, tile * TILE, TILE))
        for lane in range(TILE):
            if tiles.weights[tile * TILE + lane] > 0 and work.scores[0, lane] > greatest:
                farthest, greatest = tiles.rows[tile * TILE + lane], work.scores[0, lane]
    return farthest


@inline
def _sum_of_scores(work: Lloyd, centres: CentreSets, restart: int) -> float:
    """The inertia less the rows' squared norms, from the sums: unscored rows count too."""
    sums, masses = work.clusters.sums, work.clusters.masses
    total = fill(sums, 0, CHUNK)
    for centre in range(len(work.scores)):
        cluster = restart * len(work.scores) + centre
        for first in range(0, sums.shape[1], CHUNK):
            position = convert(load(centres.positions, (restart, centre, first), CHUNK), sums)
            pull = position * masses[cluster] - load(sums, (cluster, first), CHUNK) * 2
            total = multiply_add(position, pull, total)
    return lane_sum(total)


@inline
def _update_centres(
    rows: np.ndarray,
    tiles: Tiles,
    n_tiles: int,
    work: Lloyd,
    centres: CentreSets,
    restart: int,
    stopping: Stopping,
) -> None:
    """After a pass, set the restart's inertia and state, and unless it is done, move its centres."""
    if not is_float64(rows):
        work.inertias[restart] = stopping.squared_norms + _sum_of_scores(work, centres, restart)
    shift = 0.0
    for centre in range(len(work.scores) if work.states[restart] == RUNNING else 0):
        cluster = restart * len(work.scores) + centre
        mass = work.clusters.masses[cluster]
        if mass > 0:
            place_centre(centres, restart, centre, work.clusters.sums[cluster], 1 / mass)
        else:
            row = _farthest_row(tiles, n_tiles, work, centres, restart)
            place_centre(centres, restart, centre, rows[row], 1.0)
        shift += centres.shifts[restart, centre]
    work.n_passes[restart] += 1
    inertia = work.inertias[restart]
    work.states[restart] = next_state(stopping, work.n_passes[restart], shift, inertia)


@subroutine
def start_from(
    start: np.ndarray,
    tiles: Tiles,
    n_tiles: int,
    work: Lloyd,
    centres: CentreSets,
    stop: np.ndarray,
) -> None:
    """Put the first restart's centres at ``start``, with the labels and inertia to match."""
    restart = np.int64(0)
    for centre in range(len(start)):
        place_centre(centres, restart, centre, start[centre], 1.0)
    work.inertias[restart] = 0
    for tile in range(n_tiles):
        if stop_requested(stop):
            return
        first = tile * TILE
        score_tile(tiles.features, tile, centres, restart, len(start), work.scores)
        lowest, nearest = nearest_centres(work.scores, len(start), work.labels)
        store(work.labels, (restart, first), nearest)
        squared = lowest + load(tiles.norms, first, TILE)
        work.inertias[restart] += lane_sum(squared * load(tiles.weights, first, TILE))


@subroutine
def converge(
    rows: np.ndarray,
    tiles: Tiles,
    n_tiles: int,
    work: Lloyd,
    bounds: Bounds,
    centres: CentreSets,
    n_restarts: int,
    stopping: Stopping,
    stop: np.ndarray,
) -> None:
    """Iterate the first ``n_restarts`` restarts, whose labels and inertias must match their centres."""
    max_unsure = bounds.max_share * n_tiles * TILE
    for restart in range(len(work.states)):
        work.states[restart] = RUNNING if restart < n_restarts else DONE
        work.n_passes[restart] = 0
        work.n_moved[restart] = n_tiles * TILE
        work.is_bounded[restart] = False
        for centre in range(len(work.scores)):
            bounds.drifts[restart, centre] = 0
    sum_rows(rows, tiles, n_tiles, work.labels[:n_restarts], work.clusters, stop)
    while not stop_requested(stop):
        n_waiting = 0
        for restart in range(n_restarts):
            while work.states[restart] != DONE and not stop_requested(stop):
                _update_centres(rows, tiles, n_tiles, work, centres, restart, stopping)
                if work.states[restart] == DONE:
                    break
                n_unsure = n_tiles * TILE
                if work.is_bounded[restart]:
                    n_unsure = find_unsure(bounds, centres, work.labels, restart, n_tiles)
                work.is_bounded[restart] = work.n_moved[restart] * _UNSURE_PER_MOVE < max_unsure
                work.inertias[restart] = work.n_moved[restart] = 0
                if n_unsure >= max_unsure:
                    n_waiting += 1
                    break
                work.is_bounded[restart] = True
                _assign_unsure(rows, tiles, n_unsure, work, bounds, centres, restart)
        if not n_waiting:
            return
        _assign_all(rows, tiles, n_tiles, work, bounds, centres, stop)
